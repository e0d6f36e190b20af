"""``time_limit`` and Ctrl-C, on a clock that only solves move."""

import signal
import types

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from models import Scripted, knapsack, many_limits, point, printed, samples

import pyomo_solpath as solpath
from pyomo_solpath._util import stopping
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.solvers.checking.checked import Checked

MESH = np.linspace(3, 1, 21)


@pytest.fixture
def solves(monkeypatch):
    """Each takes a second."""
    done, solve = [], Checked.unchecked

    def timed(self, s):
        outcome = solve(self, s)
        done.extend([s] * (outcome.status != "time_limit"))
        return outcome

    monkeypatch.setattr(Checked, "unchecked", timed)
    monkeypatch.setattr(stopping, "time", types.SimpleNamespace(monotonic=lambda: len(done)))
    return done


def model(**keywords):
    return knapsack(samples(600), **keywords)


def test_the_answer_is_the_best_so_far_and_says_so(solves, tmp_path):
    m = model()
    with pytest.warns(solpath.SolpathWarning, match="Stopped early, at the time limit"):
        result = solpath.solve(m, "ellipsoid", mesh=MESH, time_limit=4)
    assert result.certified and result.stopped_early and result.s == MESH[3] and len(solves) == 4
    np.testing.assert_array_equal(point(m.x), point(result, m.x))
    result.save(tmp_path / "plan.json")
    assert solpath.load(tmp_path / "plan.json").stopped_early


@pytest.mark.parametrize("limit", [5, 9, 15])
@pytest.mark.parametrize("method", ["auto", "discard", ["box", "cvar"]])
@pytest.mark.parametrize(
    "build", [model, lambda: model(within=pyo.Integers), lambda: many_limits(0)]
)
def test_no_solve_begins_after_the_limit(build, method, limit, solves):
    result = solpath.solve(build(), method, time_limit=limit, if_uncertified="return")
    assert len(solves) <= limit
    assert result.certified or (method == "discard" and "time limit" in result.reason)


def test_an_ample_limit_changes_nothing():
    plain, limited = solpath.solve(model()), solpath.solve(model(), time_limit=1e4)
    assert limited.objective == pytest.approx(plain.objective) and not limited.stopped_early


def test_a_limit_that_leaves_no_time_loads_nothing(tmp_path):
    m = model()
    before = printed(m)
    with pytest.raises(solpath.NotCertifiedError, match="Raise time_limit") as caught:
        solpath.solve(m, time_limit=1e-9)
    result = caught.value.result
    assert printed(m) == before and result.stopped_early and result.to_frame().empty
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan, True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(solpath.OptionError, match="time_limit"):
        solpath.solve(model(), time_limit=limit)


def test_a_pyomo_solver_is_told_the_time_that_is_left(solves):
    class Told(Scripted):
        def solve(self, model, **keywords):
            limits.append(keywords["options"]["time_limit"])
            return super().solve(model, **keywords)

    limits = []
    solpath.solve(
        model(),
        "box",
        mesh=[4, 3, 2.5],
        solver=Told(),
        solver_options={"time_limit": 8},
        time_limit=10,
    )
    assert limits == pytest.approx([8, 8, 7.5])


@pytest.mark.parametrize("where, name", [(Checked, "unchecked"), (HoldoutTest, "_examine")])
def test_ctrl_c_keeps_what_is_certified(where, name, monkeypatch):
    calls, original = [], getattr(where, name)

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(where, name, interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(solpath.SolpathWarning, match="on an interrupt"):
            result = solpath.solve(model(), "ellipsoid", mesh=MESH)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (
        result.certified and result.stopped_early and result.s == MESH[2 + (where is not Checked)]
    )


def test_ctrl_c_reaches_inside_a_branch_and_bound(monkeypatch):
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x, m.miss = pyo.Var(range(50), within=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
    weights, x = rng.integers(100, size=(6, 50)), np.array(list(m.x.values()))
    # A market split, which no solver finishes.
    m.split = pyo.Constraint(
        range(6), rule=lambda m, i: weights[i] @ x + m.miss[i] == weights[i].sum() // 2
    )
    m.xi = solpath.UncertainParam(data=rng.normal(size=200))
    m.safe = solpath.ChanceConstraint(expr=m.xi <= 10 + m.x[0], probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.miss.values()))
    run = highspy.Highs.run

    def interrupted_at_the_first_solution(solver):
        def once(_):
            if not stopping.clock().reason:
                signal.raise_signal(signal.SIGINT)

        solver.cbMipImprovingSolution.subscribe(once)
        return run(solver)

    monkeypatch.setattr(highspy.Highs, "run", interrupted_at_the_first_solution)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = solpath.solve(m, "box", mesh=[2, 1], solver_options={"time_limit": 60})
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.certified and result.stopped_early and result.candidate.status == "feasible"
