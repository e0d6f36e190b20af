import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from models import Scripted, knapsack, objectives, point, printed, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath

DEMAND = np.random.default_rng(0).normal(10, 2, 300)


def test_solve_changes_only_the_values():
    m = knapsack()
    m.gain.expr += m.weight
    m.unused = pyo.Var(initialize=7)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = printed(m)
    for solver in (None, "pounce"):
        result = solpath.solve(m, solver=solver)
        assert point(m.x) == pytest.approx(point(result.candidate, m.x), abs=0)
        for x in m.x.values():
            x.set_value(None)
        assert (
            printed(m).replace("True :", "False :").split()
            == before.replace("True :", "False :").split()
        )
        assert m.fits.active and m.gain.active and not m.dual and result.value(m.unused) is None


def test_the_same_seed_gives_the_same_answer():
    first, again, other = (solpath.solve(knapsack(), seed=seed) for seed in (1, 1, 2))
    assert first.objective == again.objective != other.objective
    assert sorted([*first.path.training_rows, *first.holdout_rows]) == list(range(120))


METHODS = [
    "auto",
    "ellipsoid",
    "scenario",
    "cvar",
    "budget",
    "discard",
    "fast",
    "wasserstein",
    "saa",
]


@pytest.mark.parametrize("method", METHODS)
def test_held_out_rows_change_neither_the_mesh_nor_any_candidate(method):
    data, n = samples(150), 20 if method == "saa" else 100
    altered = np.vstack([data[:n], 0.3 * samples(150 - n, seed=9)])
    paths = []
    for rows in (data, altered):
        m = knapsack(rows)
        m.gain.expr += 0.1 * m.weight
        result = solpath.solve(
            m, method, holdout=range(n, 150), validator="gaussian", if_uncertified="return"
        )
        lazy = solpath.solve(m, method, holdout=range(n, 150), if_uncertified="return")
        assert lazy.path.mesh == result.path.mesh
        paths.append([(c.s, c.status, c.objective, c.value(m.x)) for c in result.path])
    assert paths[0] == paths[1]


@pytest.mark.parametrize(
    "method, kind", [("ellipsoid", "chance"), ("scenario", "chance"), ("saa", "shortfall")]
)
@pytest.mark.parametrize("seed", range(3))
def test_stopping_early_gives_the_answer_of_the_full_path(method, kind, seed):
    data = samples(300, seed=seed)
    lazy = solpath.solve(knapsack(data, kind), method, holdout=range(100, 300))
    m = transformed(knapsack(data, kind), method, rows=range(100))
    full = solpath.validate(solpath.trace(m))
    assert (lazy.s, lazy.objective) == (full.s, full.objective)
    assert m.solpath.s.value == full.s and m.x[0].value == full.value(m.x[0])
    again = solpath.validate(solpath.trace(m, lazy.path.mesh))
    assert again.objective == pytest.approx(lazy.objective)


def test_nothing_past_the_stop_is_solved():
    solver, mesh = Scripted(), [0.0, 0.5, 1.0, 2.0, 3.0]
    result = solpath.solve(stock(DEMAND), "ellipsoid", mesh=mesh, holdout=0.5, solver=solver)
    assert solver.calls == [3.0, 2.0, 1.0] and result.s == 2.0
    assert [c.status for c in result.path] == ["skipped"] * 2 + ["optimal"] * 3


def test_the_three_ways_to_end_uncertified():
    m, arguments = stock(DEMAND, initialize=1.0), {"method": "ellipsoid", "mesh": [0.1, 0.5]}
    with pytest.raises(solpath.NotCertifiedError, match=r"fails 'met'.*safer values") as caught:
        solpath.solve(m, **arguments)
    assert not pickle.loads(pickle.dumps(caught.value)).result.certified and m.x.value == 1
    with pytest.warns(solpath.SolpathWarning, match="No solution is certified"):
        result = solpath.solve(m, **arguments, if_uncertified="return")
    assert (result.certified, result.s, result.objective, m.x.value) == (False, None, None, 1)
    with pytest.warns(solpath.SolpathWarning, match="most conservative"):
        result = solpath.solve(m, **arguments, if_uncertified="most_conservative")
    assert (result.certified, result.guarantee, result.s) == (False, "none", 0.5)
    assert m.x.value == result.objective and str(result).startswith("NOT certified")


def test_the_plain_average_is_never_called_certified():
    m = stock(DEMAND)
    with pytest.warns(solpath.SolpathWarning, match="no guarantee"):
        result = solpath.solve(m, validator="average")
    assert not result.certified and result.guarantee == "none" and m.x.value == result.objective


@pytest.mark.parametrize("probability, needed", [(0.9, 29), (0.99, 299)])
def test_too_few_rows_are_refused_before_any_solve(probability, needed):
    demand, solver = np.random.default_rng(0).normal(size=needed + 20), Scripted()
    for rows, holdout in ((demand, range(needed - 1)), (demand[:needed], None)):
        with pytest.raises(solpath.TooFewSamplesError, match=f"at least {needed} held-out"):
            solpath.solve(stock(rows, probability), "discard", holdout=holdout, solver=solver)
    assert not solver.calls
    assert solpath.solve(stock(demand, probability), holdout=range(needed)).certified


def test_validating_on_training_rows_is_refused():
    with pytest.raises(solpath.TooFewSamplesError, match="nothing to validate on"):
        solpath.validate(solpath.trace(transformed(stock(DEMAND), "ellipsoid"), [3]))
    path = solpath.trace(transformed(stock(DEMAND), "ellipsoid", rows=range(100)), [3])
    with pytest.raises(solpath.OptionError, match="Row 99 was trained on"):
        solpath.validate(path, rows=range(99, 300))
    assert len(solpath.validate(path, rows=range(200, 300)).holdout_rows) == 100


def test_the_result_reports_itself_and_pickles_without_the_model():
    m = knapsack(samples(400))
    m.local = pyo.Constraint(rule=lambda m: m.x[0] <= 9)
    result = solpath.solve(m)
    line, text = result.constraints["fits"], " ".join(str(result).split())
    violations = round(line.estimate * len(result.holdout_rows))
    upper = stats.beta.ppf(0.95, violations + 1, len(result.holdout_rows) - violations)
    assert (
        line.test_bound == pytest.approx(upper)
        and line.test_bound <= line.bound == line.limit == 0.1
    )
    for phrase in (
        "Certified",
        "95% confidence",
        "finite-sample",
        "chosen because",
        "cost of safety",
    ):
        assert phrase in text
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and copy.value(m.x) == copy.candidate.value(m.clone().x)
    assert copy.value(2 * m.x[0]) == 2 * copy.value("x[0]") == 2 * m.x[0].value
    assert solpath.validate(copy.path).s == result.s
    frame = result.to_frame()
    assert len(frame) == len(result.path) and frame[frame.chosen].s.item() == result.s
    assert frame[frame.chosen]["fits estimate"].item() == line.estimate


@pytest.mark.parametrize(
    "method, kind", [("auto", "chance"), ("budget", "chance"), ("saa", "shortfall")]
)
def test_the_plot_shows_the_limit_and_the_chosen_point(method, kind):
    result = solpath.solve(knapsack(samples(400), kind), method)
    top, bottom = result.plot().axes
    curves = {line.get_label(): line.get_ydata() for line in (*top.lines, *bottom.lines)}
    assert set(curves["limit"]) == {10 if kind == "chance" else 0.2}
    assert [y[0] for label, y in curves.items() if "chosen" in label] == [result.objective]


def test_the_solver_factory_does_the_same():
    m = knapsack()
    with pyo.SolverFactory("solpath", options={"seed": 3}) as solver:
        results = solver.solve(m, method="cvar", options={"confidence": 0.9})
        direct = solpath.solve(knapsack(), "cvar", confidence=0.9, seed=3)
        assert pyo.check_optimal_termination(results) and "Certified" in str(results)
        assert results.solpath.objective == direct.objective == pytest.approx(pyo.value(m.gain))
        failed = solver.solve(m, method="cvar", mesh=[0], if_uncertified="most_conservative")
        assert not pyo.check_optimal_termination(failed)
        with pytest.raises(solpath.OptionError, match="Did you mean 'confidence'"):
            solver.solve(m, confidense=0.9)


def test_a_list_of_methods_shares_the_error_rate():
    data, holdout, methods = samples(400), range(150, 400), ["box", "ellipsoid", "cvar"]
    options = {"ellipsoid": {"covariance": "shrinkage"}}
    best = solpath.solve(knapsack(data), methods, method_options=options, holdout=holdout)
    alone = {
        name: solpath.solve(
            knapsack(data),
            name,
            method_options=options.get(name),
            holdout=holdout,
            confidence=1 - 0.05 / 3,
        ).objective
        for name in methods
    }
    assert best.objective == max(alone.values()) == alone[best.method]
    assert best.confidence == 0.95 and len(best.alternatives) == 2


def test_a_bounded_expectation_gets_a_finite_sample_guarantee():
    share = np.random.default_rng(2).beta(2, 2, 600)
    m = pyo.ConcreteModel()
    m.share, m.x = solpath.UncertainParam(data=share), pyo.Var(bounds=(0, 1))
    m.output = solpath.ExpectationConstraint(expr=m.share * m.x >= 0.3, bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    result = solpath.solve(m)
    line = result.constraints["output"]
    assert (result.guarantee, result.validator, line.sense) == ("finite-sample", "exact", ">=")
    assert line.estimate > line.test_bound >= 0.3 and 0.6 < m.x.value < 0.7
    m.output.bounds = (0, 0.5)
    with pytest.raises(
        solpath.DataError, match=r"'output' takes the value .* on row \d+ .* bounds"
    ):
        solpath.solve(m)
    m.output.bounds = None
    assert solpath.solve(m).validator == "bootstrap"
    with pytest.raises(solpath.OptionError, match="needs the range of 'output'"):
        solpath.solve(m, validator="exact")


@pytest.mark.parametrize(
    "method", ["auto", "ellipsoid", "cvar", "wasserstein", "saa", "divergence"]
)
def test_chance_and_expectation_constraints_mix(method):
    data = samples(2030, 2)
    m = stock(data[:, 0], bounds=(-9, 9))
    m.other, m.y = solpath.UncertainParam(data=20 * data[:, 1]), pyo.Var(bounds=(-99, 99))
    m.on_average = solpath.ExpectationConstraint(expr=m.other <= m.y)
    m.cost.expr += m.y
    options = {"phi": "variation"} if method == "divergence" else None
    result = solpath.solve(m, method, method_options=options, holdout=range(30, 2030))
    assert m.x.value > 0.3 + 1.28 and m.y.value > 6
    assert (result.guarantee, result.validator) == ("asymptotic", "exact and bootstrap")


def test_progress_is_shown_when_asked_for_and_not_on_short_runs(capsys):
    solpath.solve(knapsack())
    assert not capsys.readouterr().err
    solpath.solve(knapsack(), progress=True)
    assert re.search(r"solpath.*point", capsys.readouterr().err)


@pytest.mark.long
def test_a_path_spreads_over_processes():
    m = transformed(knapsack(samples(20)), "saa")
    mesh = [0.1, 0, -0.1, -0.2]
    for solver in (None, "highs"):
        spread = solpath.trace(m, mesh, solver, executor="processes")
        assert objectives(spread) == pytest.approx(objectives(solpath.trace(m, mesh)), abs=1e-5)


def test_every_public_name_loads():
    assert all(getattr(solpath, name) is not None for name in solpath.__all__)
    assert "study" in dir(solpath) and not hasattr(solpath, "missing")


def test_the_solver_factory_can_leave_loading_to_the_user():
    m = knapsack()
    results = pyo.SolverFactory("solpath").solve(m, load_solutions=False)
    assert m.x[0].value is None
    m.solutions.load_from(results)
    assert pyo.value(m.gain) == pytest.approx(results.solpath.objective)


def test_progress_does_not_flood_a_log(capsys):
    solpath.solve(stock(DEMAND), "box", solver="highs", mesh=np.linspace(2, 4, 100), progress=True)
    assert 0 < capsys.readouterr().err.count("\r") <= 5
