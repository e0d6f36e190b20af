"""Reading and evaluating many inequalities at once, against one at a time."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import many_limits, transformed
from pyomo.core.expr import replace_expressions

import pyomo_solpath as solpath
from pyomo_solpath.modeling.components.uncertain import Columns
from pyomo_solpath.modeling.expressions.bilinear import bilinear_terms
from pyomo_solpath.validators.exact import binomial_bound


class OneByOne(solpath.Validator):
    sequential = True

    def upper_bounds(self, evidence, beta, seed):
        return binomial_bound(evidence.totals, evidence.n_rows, beta)


def random_expression(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))]
    a, b = (random_expression(rng, leaves, rng.integers(depth)) for _ in range(2))
    return [a + b, a - b, a * b, -a, a / 4, 3 * a + b][rng.integers(6)]


def test_bilinear_terms_add_up_to_the_expression():
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x, m.p = pyo.Var(range(3)), pyo.Param(initialize=-1.5, mutable=True)
    m.xi = solpath.UncertainParam(range(2), data=np.zeros((3, 2)))
    m.named = pyo.Expression(expr=m.x[0] - 2 * m.x[1] + m.p)
    leaves = [*m.x.values(), *m.xi.values(), m.p, m.named, 2.5, m.xi[0] + m.xi[1] - m.p]
    inputs, read = {id(v): j for j, v in m.x.items()}, 0
    for _ in range(500):
        g = random_expression(rng, leaves, 5)
        x, xi = (np.append(rng.normal(size=n), 1.0) for n in (3, 2))
        numbers = {id(v): own[j] for own, c in ((x, m.x), (xi, m.xi)) for j, v in c.items()}
        if (terms := bilinear_terms(g, inputs, Columns([m.xi]))) is not None:
            read += 1
            expected = pyo.value(replace_expressions(g, numbers))
            assert sum(w * xi[c] * x[j] for w, c, j in terms) == pytest.approx(expected)
    assert read > 200
    for g in (m.x[0] * m.named, m.xi[0] * m.xi[1], m.x[0] / m.xi[0], pyo.exp(m.xi[0]), 1 / m.x[0]):
        assert bilinear_terms(g, inputs, Columns([m.xi])) is None


@pytest.mark.parametrize("seed", range(12))
def test_pooled_violations_are_those_of_each_constraint(seed):
    m = many_limits(seed, count=30, columns=[4, 60][seed % 2], joint=seed % 3 == 0)
    m.rests = solpath.ChanceConstraint(expr=m.xi[0] * (m.x[0] - m.x[0]) <= 0, probability=0.9)
    m.curved = solpath.ChanceConstraint(expr=m.xi[1] * m.x[1] ** 1 <= 50, probability=0.8)
    m.mean = solpath.ExpectationConstraint(expr=m.xi[1] * m.x[2] <= 1e3)
    path = solpath.trace(transformed(m, "ellipsoid", rows=range(100)), np.linspace(0, 4, 9))
    pooled, single = (
        solpath.validate(path, validator, if_uncertified="return").statistics.table
        for validator in ("auto", OneByOne())
    )
    del pooled["mean"]
    assert np.nanmax([table[0] for table in pooled.values()]) > 0.3
    for name, table in pooled.items():
        np.testing.assert_array_equal(table, single[name])


def test_a_violation_outside_the_training_range_is_counted():
    demand = np.random.default_rng(0).normal(size=(400, 20))
    demand[-3:, 7] = 1e6
    m = pyo.ConcreteModel()
    m.demand, m.x = solpath.UncertainParam(range(20), data=demand), pyo.Var(range(20))
    m.met = solpath.ChanceConstraint(
        range(20), rule=lambda m, k: m.demand[k] <= m.x[k], probability=0.9
    )
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    result = solpath.solve(m, "box", mesh=[10], holdout=range(100, 400))
    assert [line.estimate for line in result.constraints.values()] == [0] * 7 + [0.01] + [0] * 12
