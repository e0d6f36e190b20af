import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ar, knapsack, many_limits, printed, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath

pytestmark = pytest.mark.filterwarnings("error::pyomo_solpath.SolpathWarning")
DEMAND = np.random.default_rng(0).normal(size=500)


@pytest.mark.parametrize("level, passes", [(1.7, True), (1.3, False), (0, False)])
def test_the_verdict_is_the_binomial_test_on_all_rows(level, passes, tmp_path):
    m = stock(DEMAND, initialize=level)
    before, result = printed(m), solpath.check(m)
    violations, line = (level < DEMAND).sum(), result.constraints["met"]
    assert result.certified == passes == line.passed and printed(m) == before
    assert result.guarantee == ("finite-sample" if passes else "none")
    assert line.test_bound == pytest.approx(stats.beta.ppf(0.95, violations + 1, 500 - violations))
    assert str(result).startswith("Certified" if passes else "NOT certified. This solution fails")
    assert result.objective == level and len(result.to_frame()) == 1 and result.plot()
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)


def test_fitted_rows_void_the_verdict_and_new_ones_do_not(tmp_path):
    m, fresh = knapsack(samples(400)), samples(5000, seed=1)
    solpath.solve(m).save(tmp_path / "plan.json")
    rebuilt = knapsack(samples(400))
    solpath.load(tmp_path / "plan.json").load(rebuilt)
    for model, data in (
        (m, None),
        (rebuilt, None),
        (m, {"xi": np.vstack([m.xi.data[-50:], fresh])}),
    ):
        with pytest.warns(solpath.SolpathWarning, match="void"):
            solpath.check(model, data)
    assert solpath.check(m, {"xi": fresh}).certified and len(m.xi.data) == 400
    assert not solpath.check(m, {"xi": 2 * fresh}).certified
    m.x[0].value /= 2
    solpath.check(m)


def test_counts_that_recur_by_chance_are_no_overlap():
    rng = np.random.default_rng(0)
    m = stock(rng.poisson(5, 400))
    solpath.solve(m)
    solpath.check(m, {"demand": rng.poisson(5, 400)})
    with pytest.warns(solpath.SolpathWarning, match="void"):
        solpath.check(m)


def test_a_transformed_model_solved_by_another_solver():
    m = transformed(knapsack(samples(400)), "box", rows=range(100))
    pyo.SolverFactory("highs").solve(m)
    assert solpath.check(m, {"xi": m.xi.data[100:]}).certified
    with pytest.warns(solpath.SolpathWarning, match="void"):
        solpath.check(m)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_the_ordinary_constraints_count_too_but_noise_does_not(unit):
    m = stock(unit * DEMAND, initialize=3 * unit)
    m.y, m.on = (
        pyo.Var(bounds=(0, None), initialize=-1e-9 * min(unit, 100)),
        pyo.Var(within=pyo.Binary),
    )
    m.on.set_value(1e-7, skip_validation=True)
    m.room = pyo.Constraint(expr=m.x + m.y <= 3 * unit * (1 - 1e-9))
    m.switch = pyo.Constraint(expr=m.y <= 1e7 * unit * m.on)
    assert solpath.check(m).certified
    m.x.value, m.y.value = 2 * unit, 0.5 * unit
    assert "breaks 'switch'" in solpath.check(m).reason
    m.x.value, m.y.value = 3.001 * unit, 0
    assert not solpath.check(m).certified and "breaks 'room'" in str(solpath.check(m))


def test_series_groups_weights_and_samplers():
    m = stock(DEMAND, initialize=2.5)
    series = solpath.check(m, {"demand": ar(np.random.default_rng(0), 4000, 0.9)})
    assert (series.certified, series.dependence) == (True, "serial")
    assert solpath.check(m, groups=np.arange(500) % 100).effective_rows == 100
    exact = solpath.check(m, {"demand": [1, 3]}, weights=[0.9, 0.1])
    assert exact.guarantee == "exact" and exact.constraints["met"].estimate == 0.1
    m.del_component(m.met)
    m.noise = solpath.UncertainParam(sampler=stats.norm())
    m.del_component(m.demand)
    m.met = solpath.ChanceConstraint(expr=m.noise <= m.x, probability=0.9)
    solpath.solve(m, samples=300)
    assert len(solpath.check(m, samples=300).holdout_rows) == 300


def test_many_constraints_and_an_expectation():
    m = many_limits(0)
    m.mean = solpath.ExpectationConstraint(expr=m.xi[0] * m.x[0] <= 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solpath.solve(m)
    result = solpath.check(m, {"xi": many_limits(1, rows=20_000).xi.data})
    assert result.certified and result.guarantee == "asymptotic" and len(result.constraints) == 121


@pytest.mark.parametrize(
    "data, value, message",
    [
        (None, None, "'x' has no value"),
        (DEMAND, 1, "dict from the name"),
        ({"demnd": DEMAND}, 1, "Did you mean 'demand'"),
        ({}, 1, "no samples for UncertainParam 'demand'"),
        ({"demand": DEMAND[:5]}, 1, "at least 29"),
        ({"demand": [np.nan] * 50}, 1, "missing"),
    ],
)
def test_bad_input(data, value, message):
    with pytest.raises(solpath.SolpathError, match=message):
        solpath.check(stock(DEMAND, initialize=value), data)


def loaded_candidate(m):
    solpath.solve(m, "box", mesh=[4, 3]).path[0].load()


def solved_by_hand(m):
    transformed(m, "scenario").solpath.s.set_value(500)
    pyo.SolverFactory("highs").solve(m)


@pytest.mark.parametrize(
    "fit", [solpath.solve, solpath.baselines.scenario, loaded_candidate, solved_by_hand]
)
def test_a_void_verdict_is_no_certificate(fit):
    m = stock(DEMAND)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(m)
    with pytest.warns(solpath.SolpathWarning, match="void"):
        result = solpath.check(m)
    assert (result.certified, result.guarantee) == (False, "none") and "void" in result.reason
    assert str(result).count("void") == 1


def test_an_integer_is_rounded_for_the_declared_constraints_too():
    m = stock(DEMAND, within=pyo.Binary)
    m.met.set_value(m.demand <= 1e9 * m.x)
    m.x.set_value(1e-7, skip_validation=True)
    assert solpath.check(m).constraints["met"].estimate == np.mean(DEMAND > 0)
