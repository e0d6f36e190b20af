"""The report answers what safety costs, what more rows would gain, and what binds."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from models import knapsack, printed, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath


def numbers(result, pattern):
    return [float(x) for x in re.search(pattern, " ".join(str(result).split())).groups()]


COST = r"cost of safety (\S+) .*?at the mean of the data, which reaches (\S+)"
GAIN = r"four times as many would gain about (\S+), and unlimited rows about (\S+)"


@pytest.mark.parametrize("method", ["auto", "cvar", "scenario", "budget", ["box", "cvar"]])
@pytest.mark.parametrize("within", [pyo.Reals, pyo.Integers])
def test_the_cost_of_safety_is_measured_against_the_model_at_the_mean(method, within):
    m = knapsack(samples(150), limit=2, bounds=(0, 9), within=within)
    nominal = m.clone()
    nominal.del_component(nominal.fits)
    nominal.c = pyo.Constraint(
        expr=m.xi.data.mean(axis=0) @ np.array(list(nominal.x.values())) <= 2
    )
    pyo.SolverFactory("highs").solve(nominal)
    result, best = solpath.solve(m, method), pyo.value(nominal.gain)
    assert numbers(result, COST) == pytest.approx([best - result.objective, best], rel=1e-3)


def test_validate_reports_that_cost_too_and_leaves_the_model_as_it_was():
    m = stock(5 + samples(300)[:, 0])
    m.cost.expr += m.demand
    path = solpath.trace(transformed(m, "box", rows=range(100)), [3])
    solpath.validate(path)
    before = printed(m)
    result = solpath.validate(solpath.trace(m, [3]))
    assert printed(m) == before
    assert numbers(result, COST)[1] == pytest.approx(2 * m.demand.data[:100].mean(), rel=1e-5)


def test_a_cost_that_cannot_be_given_is_explained():
    m = knapsack(bounds=(None, None))
    assert "unknown: the model at the mean of the data is unbounded" in str(solpath.solve(m))
    text = str(solpath.solve(knapsack(limit=100)))
    assert "none: the model at the mean" in text and "would gain nothing" in text


def test_the_gain_from_more_rows_is_about_what_they_bring():
    def solved(rows, seed):
        return solpath.solve(stock(np.random.default_rng(seed).normal(size=rows)))

    few, many = ([solved(rows, seed) for seed in range(50)] for rows in (1000, 4000))
    fourfold, unlimited = np.mean([numbers(result, GAIN) for result in few], axis=0)
    now, then = (np.mean([result.objective for result in results]) for results in (few, many))
    assert fourfold == pytest.approx(now - then, abs=0.03)
    assert unlimited == pytest.approx(now - stats.norm.ppf(0.9), abs=0.03) and fourfold < unlimited


def test_binding_constraints_are_listed_and_the_rest_are_counted():
    m = stock(samples(2000)[:, 0])
    m.loose = solpath.ChanceConstraint(
        range(30), rule=lambda m, k: m.demand <= m.x + 2 + k, probability=0.9
    )
    m.sure = solpath.ChanceConstraint(expr=m.x <= 9, probability=0.9)
    text = str(solpath.solve(m))
    assert "\n  met " in text and "loose[" not in text
    assert "30 more with room to spare; 1 more without uncertainty" in text
    m.twins = solpath.ChanceConstraint(
        range(20), rule=lambda m, k: m.demand <= m.x, probability=0.9
    )
    assert "9 more binding; 30 more with room" in str(solpath.solve(m))
    assert "9 more failing" in str(solpath.solve(m, "box", mesh=[0], if_uncertified="return"))


def test_rounded_amounts_have_no_exponent():
    text = str(solpath.solve(stock(np.random.default_rng(0).normal(1e6, 1e5, 300))))
    assert "e+0" not in text.partition("objective")[2].partition("\n")[2].partition("against")[0]
    assert re.search(r"would gain (about|at least) \d{4,5}\b", " ".join(text.split()))
