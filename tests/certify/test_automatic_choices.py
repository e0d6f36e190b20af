"""The size of the split and the method that ``solve`` picks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import MEAN, knapsack, samples, stock
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.solvers.external import discovery


def held_out(n, d, probability=0.9):
    m = knapsack(samples(n, d), probability=probability)
    return len(solpath.solve(m, mesh=[9], if_uncertified="return").holdout_rows)


@pytest.mark.parametrize("n, probability", [(100, 0.9), (200, 0.9), (500, 0.95), (700, 0.99)])
def test_the_split_wastes_no_confidence(n, probability):
    size = held_out(n, 5, probability)
    allowed = stats.binom.ppf(0.05, [size - 1, size], 1 - probability)
    assert allowed[0] < allowed[1]


def test_more_dimensions_get_more_training_rows():
    assert held_out(500, 50) < held_out(500, 10) < held_out(500, 2)


def test_auto_follows_the_structure(monkeypatch):
    curved = knapsack()
    curved.fits.set_value(sum(pyo.exp(curved.xi[j] / 3) * curved.x[j] for j in range(3)) <= 1)
    whole = knapsack(within=pyo.Integers, limit=4)
    assert solpath.solve(knapsack()).method == "ellipsoid"
    assert solpath.solve(curved).method == "cvar"
    assert solpath.solve(knapsack(), solver="highs").method == "cvar"
    assert solpath.solve(knapsack(kind="mean", within=pyo.Integers, limit=4)).method == "saa"
    monkeypatch.setattr(discovery, "installed", lambda package: False)
    path = solpath.solve(whole).path
    assert (path.method, path.solver) == ("ellipsoid", "highspy")


def test_auto_follows_the_training_rows():
    """The first entry's variance is all in its harmless tail, which an ellipsoid cannot see."""
    rng = np.random.default_rng(0)
    data = np.column_stack([1 - rng.lognormal(0, 1.5, 3000) / 3, rng.normal(0.5, 1, 3000)])
    m = knapsack(data, bounds=(0, 2))
    m.gain.expr = m.x[0] + m.x[1]
    result = solpath.solve(m)
    rival = solpath.solve(m, "ellipsoid", holdout=result.holdout_rows)
    assert result.method == "cvar" and "did better than 'ellipsoid'" in result.choice
    assert result.objective > 1.05 * rival.objective


def test_a_shortfall_can_be_certified_past_the_largest_training_row():
    demand = np.random.default_rng(0).lognormal(0, 0.6, 1000)
    demand[:20] = np.sort(demand)[:700:35]
    m = stock(demand)
    m.del_component(m.met)
    m.service = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.demand - m.x) <= 0.02)
    result = solpath.solve(m, holdout=range(20, 1000))
    assert result.method == "saa" and m.x.value > 2 * demand[:20].max()
    with pytest.raises(solpath.NotCertifiedError, match="safer values of s are infeasible"):
        solpath.solve(m, "saa", holdout=range(20, 1000))
    assert "thin support" in solpath.solve(m, holdout=range(20, 60)).notes[0]


@pytest.mark.parametrize("periods", [1, 6])
def test_auto_leaves_an_ellipsoid_that_turns_infeasible_before_it_is_safe(periods):
    supply = np.random.default_rng(0).lognormal(3, 1.5, (500, periods))
    m = pyo.ConcreteModel()
    m.x, m.supply = (
        pyo.Var(range(periods), bounds=(0, None)),
        solpath.UncertainParam(range(periods), data=supply),
    )
    m.c = solpath.JointChanceConstraint(
        range(periods), rule=lambda m, t: m.x[t] <= m.supply[t], probability=0.9
    )
    m.use = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    result = solpath.solve(m)
    assert result.objective > 0.5 * solpath.solve(m, "cvar").objective > 0


def test_auto_can_go_below_the_mean():
    assert solpath.solve(stock(samples(2000)[:, 0], probability=0.2)).objective < MEAN - 0.7


@pytest.mark.parametrize("validator", ["gaussian", "supremum", "average"])
def test_an_asymptotic_validator_gets_as_many_rows_as_the_exact_one(validator):
    def size(n, probability, validator):
        m = knapsack(samples(n, 10), probability=probability)
        return len(
            solpath.solve(m, mesh=[9], validator=validator, if_uncertified="return").holdout_rows
        )

    assert size(400, 0.9, validator) == pytest.approx(size(400, 0.9, "exact"), abs=15)
    assert size(100, 0.99, validator) == 80


@pytest.mark.parametrize("limit", [0.05, 0.002])
def test_auto_certifies_a_cvar_limit_where_cash_is_safe(limit):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        m = knapsack(
            rng.normal(np.linspace(0.05, 0.12, 5), np.linspace(0.05, 0.25, 5), (600, 5)),
            bounds=(0, 1),
        )
        m.del_component(m.fits)
        m.tau, m.budget = pyo.Var(), pyo.Constraint(expr=sum(m.x.values()) <= 1)
        tail = m.tau + solpath.maximum(0, -m.weight - m.tau) / 0.05
        m.cvar = solpath.ExpectationConstraint(expr=tail <= limit)
        m.gain.expr = m.weight
        assert solpath.solve(m).objective > 0


@pytest.mark.parametrize("rows", [300, 2000])
@pytest.mark.parametrize("seed", range(4))
def test_auto_certifies_a_band_around_the_large_mode(seed, rows):
    rng = np.random.default_rng(seed)
    m = stock(rng.normal(10 * (rng.random(rows) > 0.85), 0.3), bounds=(0, 1.5))
    m.centre = pyo.Var(bounds=(-20, 20))
    m.del_component(m.met)
    m.band = solpath.JointChanceConstraint(
        [1, -1], rule=lambda m, side: side * (m.demand - m.centre) <= m.x, probability=0.7
    )
    assert solpath.solve(m).certified and abs(m.centre.value) < m.x.value
