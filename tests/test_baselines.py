import math

import numpy as np
import pyomo.environ as pyo
import pytest
from models import knapsack, objectives, point, samples, stock, transformed
from scipy import optimize, stats

import pyomo_solpath as solpath
from pyomo_solpath import baselines

DEMAND = samples(400)[:, 0]


def test_safe_approximation_and_the_moment_region_use_their_classical_sizes():
    m = stock(DEMAND)
    with pytest.warns(solpath.SolpathWarning, match="does not certify"):
        result = baselines.safe_approximation(m, mean=1, covariance=4)
    assert m.x.value == pytest.approx(1 + 2 * math.sqrt(2 * math.log(10))) and not result.certified
    result, size = baselines.moment_region(knapsack()), stats.chi2.ppf(0.95, 9)
    assert (result.s, result.guarantee) == (pytest.approx(size), "asymptotic")
    assert [result.objective] == pytest.approx(
        objectives(solpath.trace(transformed(knapsack(), "moment"), [size]))
    )


@pytest.mark.parametrize("n", [60, 61, 62, 200])
def test_scenario_certifies_exactly_when_campi_and_garatti_do(n):
    m = knapsack(samples(n))
    result = baselines.scenario(m)
    assert result.certified == (stats.binom.cdf(2, n, 0.1) <= 0.05)
    assert stats.binom.cdf(2, n, result.risk_bound) == pytest.approx(0.05)
    assert (samples(n) @ point(m.x)).max() == pytest.approx(1)


def test_the_scenario_bounds_are_not_claimed_outside_their_theory():
    whole, estimated = knapsack(samples(400), within=pyo.Integers), knapsack(samples(400))
    estimated.gain.expr += estimated.weight
    for baseline in (baselines.scenario, baselines.wait_and_judge, baselines.sample_and_discard):
        assert "convex" in baseline(whole).reason
        assert "objective" in baseline(estimated).reason
        with pytest.raises(solpath.UnsupportedError):
            baseline(knapsack(kind="mean"))


def test_wait_and_judge_gains_where_few_rows_bind():
    m = knapsack(samples(80, 8), bounds=(0, 2))
    m.gain.expr = m.x[0] - sum(m.x[j] for j in range(1, 8))
    result = baselines.wait_and_judge(m)

    def polynomial(t):
        return 0.05 / 81 * sum(k * t ** (k - 1) for k in range(1, 81)) - 80 * t**79

    assert result.risk_bound == pytest.approx(1 - optimize.brentq(polynomial, 0.5, 0.9999))
    assert result.certified and not baselines.scenario(m).certified


def test_sample_and_discard_removes_what_its_bound_allows():
    result = baselines.sample_and_discard(stock(DEMAND))
    removed = int(stats.binom.ppf(0.05, 400, 0.1)) - 1
    assert result.certified and result.objective == pytest.approx(np.sort(DEMAND)[-removed - 1])


def test_fast_takes_the_longest_step_that_the_held_out_rows_allow():
    data = samples(200)
    m = knapsack(data)
    result = baselines.fast(m, safe_point=0, holdout=range(40, 200))
    assert result.s < 1 and (data[40:] @ point(m.x)).max() == pytest.approx(1, abs=1e-5)
    assert result.risk_bound == pytest.approx(1 - 0.05 ** (1 / 160)) and result.certified
    assert not baselines.fast(m, safe_point=0, holdout=range(20)).certified


def test_rows_that_hold_a_decision_at_zero_count_as_support():
    """At x[0] = 0 the first inequality is the same on every row, yet the rows put it there."""
    m = pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(2), data=np.random.default_rng(0).normal(size=(300, 2)))
    m.x = pyo.Var(range(2), bounds=(0, 5))
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    m.fits = solpath.JointChanceConstraint(
        range(2), rule=lambda m, j: m.xi[j] * m.x[j] <= j, probability=0.9
    )
    assert not solpath.baselines.wait_and_judge(m).certified
