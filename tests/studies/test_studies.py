import concurrent.futures
import dataclasses
import multiprocessing
import os
import signal
import threading

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.path.driver import Driver

PROCEDURES = ["auto", solpath.Procedure("cvar", "gaussian"), solpath.baselines.scenario]


def experiment(on_draw=lambda rng: None, **arguments):
    """Everything is a closure, as in a notebook."""

    def build(demand):
        m = pyo.ConcreteModel()
        m.demand, m.x = solpath.UncertainParam(data=demand), pyo.Var()
        m.met = solpath.ChanceConstraint(expr=m.demand <= m.x, probability=0.9)
        m.cost = pyo.Objective(expr=m.x + m.demand)
        return m

    def sampler(rng, n):
        on_draw(rng)
        return rng.normal(size=n)

    defaults = {
        "procedures": PROCEDURES,
        "sampler": sampler,
        "truth": lambda m: m.x.value >= 1.2815516,
        "n_rows": 100,
        "replications": 10,
        "executor": "serial",
    }
    return solpath.study(build, **{**defaults, **arguments})


def answers(result):
    return [dataclasses.replace(record, seconds=0) for record in result.records]


@pytest.fixture(scope="module")
def expected():
    result = experiment()
    assert len(result.records) == 30 and not result.failures
    return answers(result)


@pytest.mark.long
def test_every_executor_gives_identical_results(expected, client):
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        for executor, workers in (
            ("processes", 2),
            (threads, None),
            (client, None),
            (client.get_executor(), 1),
        ):
            assert answers(experiment(executor=executor, workers=workers)) == expected
    assert answers(experiment(replications=4)) == expected[:12] != answers(experiment(seed=1))[:12]


def die_once(marker):
    parent = os.getpid()

    def on_draw(rng):
        if (
            os.getpid() != parent
            and rng.bit_generator.seed_seq.spawn_key[1] == 5
            and not marker.exists()
        ):
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return on_draw


@pytest.mark.parametrize("pool", ["ours", "standard", "dask"])
@pytest.mark.long
def test_a_killed_worker_loses_no_replication(pool, expected, client, tmp_path):
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, mp_context=spawn) as standard:
        executor = {"ours": "processes", "standard": standard, "dask": client}[pool]
        result = experiment(die_once(tmp_path / "died"), executor=executor, workers=2)
    assert (tmp_path / "died").exists() and answers(result) == expected


@pytest.mark.long
def test_a_replication_that_always_kills_its_worker_is_counted_as_failed(expected):
    def on_draw(rng):
        if rng.bit_generator.seed_seq.spawn_key[1] == 1:
            os._exit(1)

    result = experiment(on_draw, executor="processes", workers=1, replications=3)
    assert {record.replication for record in result.failures} == {1}
    assert answers(result)[:3] + answers(result)[6:] == expected[:3] + expected[6:9]


def test_failures_are_counted_and_reported():
    def flaky(m):
        if m.demand.data[0] > 0:
            raise RuntimeError("out of licences")
        return solpath.solve(m)

    with pytest.warns(solpath.SolpathWarning, match="out of licences"):
        result = experiment(procedures=[flaky, "auto"])
    summary = result.summary()
    assert 0 < summary["flaky"]["failed"] < summary["flaky"]["runs"] == 10
    assert summary["auto"]["failed"] == 0 and "out of licences" in str(result)


def test_ctrl_c_keeps_what_has_finished_and_a_checkpoint_resumes(expected, tmp_path):
    drawn, checkpoint = [], tmp_path / "study.jsonl"

    def on_draw(rng):
        drawn.append(rng)
        if len(drawn) == 5:
            raise KeyboardInterrupt

    with pytest.warns(solpath.SolpathWarning, match="interrupted after 4"):
        partial = experiment(on_draw, checkpoint=checkpoint)
    assert partial.interrupted and answers(partial) == expected[:12]
    with checkpoint.open("a") as file:
        file.write('[{"replication": 4, "proc')
    assert answers(experiment(on_draw, checkpoint=checkpoint)) == expected and len(drawn) == 11
    assert answers(experiment(on_draw, checkpoint=checkpoint)) == expected and len(drawn) == 11
    with pytest.raises(solpath.OptionError, match=r"another study.*seed"):
        experiment(checkpoint=checkpoint, seed=1)


def test_ctrl_c_with_processes_keeps_what_has_finished(expected, tmp_path):
    checkpoint, done = tmp_path / "study.jsonl", threading.Event()

    def interrupt():
        while not done.wait(0.02):
            if checkpoint.exists() and checkpoint.read_text().count("\n") > 10:
                return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        partial = experiment(
            executor="processes", workers=1, replications=10_000, checkpoint=checkpoint
        )
    finally:
        done.set()
        signal.signal(signal.SIGINT, previous)
    assert partial.interrupted and answers(partial)[:30] == expected


def test_a_checkpoint_of_format_1_opens_and_other_files_are_left_alone(tmp_path):
    checkpoint = tmp_path / "study.jsonl"
    checkpoint.write_text(
        '{"solpath_study": 1, "seed": 0, "n_rows": 100, "confidence": 0.95, '
        '"procedures": ["budget"]}\n'
        '[{"replication": 0, "procedure": "budget", "certified": true, "feasible": false, '
        '"objective": 7.5, "s": [1.0, 2.0], "seconds": 0.25, "error": "", "none_passed": false}]\n'
    )
    (record,) = experiment(procedures="budget", replications=1, checkpoint=checkpoint).records
    assert dataclasses.astuple(record) == (0, "budget", True, False, 7.5, (1, 2), 0.25, "", False)
    checkpoint.write_text("my notes")
    with pytest.raises(solpath.OptionError, match="not the checkpoint"):
        experiment(checkpoint=checkpoint)
    assert checkpoint.read_text() == "my notes"


def test_validators_share_one_path(monkeypatch):
    plans, original = [], Driver.plan
    monkeypatch.setattr(Driver, "plan", lambda *arguments: plans.append(1) or original(*arguments))
    columns = [
        solpath.Procedure("box", v, mesh=np.arange(9) / 2) for v in ("exact", "supremum", "average")
    ]
    summary = experiment(procedures=columns).summary()
    assert len(plans) == 10 and list(summary) == ["box/exact", "box/supremum", "box/average"]
    assert summary["box/average"]["uncertified"] == 1 and summary["box/average"]["none_passed"] == 0


def test_truth_can_be_a_sample_or_the_resampled_data():
    population = pd.Series(np.arange(1000.0))
    resampled = experiment(
        procedures="auto", sampler=None, data=population, truth=None, confidence=0.5
    )
    stocks = [record.objective - population.mean() for record in resampled.records]
    assert [record.feasible for record in resampled.records] == [
        stock >= 899 - 1e-3 for stock in stocks
    ]
    assert len({record.feasible for record in resampled.records}) == 2
    fresh, exact = (
        experiment(truth=t, objective=lambda m: m.x.value)
        for t in (None, lambda m: m.x.value > 1.28)
    )
    assert answers(fresh) == answers(exact)


@pytest.mark.long
def test_the_summary_the_frames_and_the_plot_agree_with_the_records():
    result = experiment(replications=30, confidence=0.6)
    runs, frame = result.to_frame(records=True), result.to_frame()
    own = runs[runs.procedure == "auto"]
    row, feasible = frame.loc["auto"], stats.binomtest(int(own.feasible.sum()), 30)
    assert (row.feasible_low, row.feasible_high) == pytest.approx(feasible.proportion_ci())
    assert row.wrongly_certified == pytest.approx(1 - feasible.statistic) != 0
    interval = stats.ttest_1samp(own.objective, 0).confidence_interval()
    assert (row.objective_low, row.objective_high) == pytest.approx(interval)
    assert f"{100 * row.feasible:.1f}" in str(result)
    assert list(result.plot().axes[0].lines[0].get_xdata()) == list(frame.objective)


@pytest.mark.long
def test_classes_registered_in_a_notebook_reach_the_workers():
    @solpath.register_family
    class Padded(solpath.Family):
        name = "padded"

        def write(self, block, event, s):
            block.safe = solpath.Rows(event.sampled()[0].mean() + s <= 0)

    @solpath.register_validator
    class Plain(solpath.Validator):
        name = "plain"

        def upper_bounds(self, evidence, beta, seed):
            return evidence.mean

    arguments = {"procedures": solpath.Procedure("padded", "plain"), "replications": 2}
    remote = experiment(executor="processes", workers=1, **arguments)
    assert not remote.failures and answers(remote) == answers(experiment(**arguments))
