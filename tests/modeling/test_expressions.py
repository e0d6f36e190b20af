"""The affine split, the NumPy evaluation and Vectors, against Pyomo's own ``value``."""

import math
import operator

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import objectives, stock, transformed
from pyomo.core.expr.visitor import replace_expressions

import pyomo_solpath as solpath
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.expressions import piecewise
from pyomo_solpath.modeling.expressions.affine import NotAffine, split
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.problem import read_model
from pyomo_solpath.reformulations.framework.training import Training

DATA = np.random.default_rng(0).uniform(-2, 2, (5, 3))
X = np.array([0.7, -1.3, 2.1])
m = pyo.ConcreteModel()
m.x = pyo.Var(range(3), initialize=dict(enumerate(X)))
m.p = pyo.Param(initialize=1.5, mutable=True)
m.xi = solpath.UncertainParam(range(3), data=DATA)
m.named = pyo.Expression(expr=m.xi[0] * m.x[1] - m.p)
m.cost = pyo.Expression(expr=m.x[0] ** 2 + 1)
INPUTS = {id(variable): j for j, variable in m.x.items()}


def position(entry):
    return entry.position


def on_row(expr, row):
    numbers = {id(m.xi[j]): float(row[j]) for j in range(3)}
    return pyo.value(replace_expressions(expr, numbers, remove_named_expressions=True))


def apply(functions, *parts):
    return st.builds(lambda f, *args: f(*args), st.sampled_from(functions), *parts)


def grow(children):
    unary = [
        operator.neg,
        abs,
        pyo.sin,
        pyo.atan,
        pyo.tanh,
        lambda e: e**2,
        lambda e: pyo.exp(pyo.cos(e)),
        lambda e: pyo.log(1 + e**2),
        lambda e: pyo.sqrt(1 + e**2),
    ]
    binary = [
        operator.add,
        operator.sub,
        operator.mul,
        solpath.maximum,
        lambda a, b: a / (1 + b**2),
        lambda a, b: pyo.Expr_if(a + m.x[0] <= 0.123, b, a),
    ]
    return apply(unary, children) | apply(binary, children, children)


certain = st.recursive(st.sampled_from([*m.x.values(), m.p, m.cost, 2, -0.5]), grow, max_leaves=3)
uncertain = st.sampled_from([*m.xi.values(), m.named])
anything = st.recursive(certain | uncertain, grow, max_leaves=5)
factors = certain.filter(lambda expr: "max" not in str(expr))
affine = st.recursive(
    uncertain,
    lambda inner: (
        apply([operator.add, operator.sub], inner | certain, inner)
        | apply([operator.mul, lambda a, b: b * a, lambda a, b: a / (1 + b**2)], inner, factors)
        | apply([operator.neg], inner)
    ),
    max_leaves=6,
)


@given(affine)
def test_the_affine_split_adds_up(expr):
    parts = split(expr, position)
    for row in DATA:
        total = pyo.value(parts.constant)
        total += sum(row[j] * pyo.value(a) for j, a in parts.coefficients.items())
        total += sum(on_row(node, row) * pyo.value(c) for node, c in parts.maxima)
        assert total == pytest.approx(on_row(expr, row), abs=1e-9)


@given(anything)
def test_numpy_evaluation_matches_pyomo(expr):
    (values,) = Tape([expr], INPUTS, position)(X, DATA.T)
    expected = [on_row(expr, row) for row in DATA]
    assert np.broadcast_to(values, 5) == pytest.approx(expected, abs=1e-9)


@given(anything)
def test_validation_sees_the_same_values(expr):
    model = pyo.ConcreteModel()
    model.inner = m.clone()
    memo = {
        id(old): new
        for name in ("x", "xi", "p")
        for old, new in zip(m.component(name).values(), model.inner.component(name).values())
    }
    own = replace_expressions(expr + m.xi[2], memo, remove_named_expressions=True)
    model.c = solpath.ExpectationConstraint(expr=own <= 0)
    model.goal = pyo.Objective(expr=0)
    problem = read_model(model)
    values = Training(problem, samples_of(problem), np.arange(5)).values_at(0, X)
    assert values == pytest.approx([on_row(expr, row) + row[2] for row in DATA], 1e-5, 1e-5)


def test_the_split_keeps_params_symbolic_and_names_the_term_that_is_not_affine():
    assert "p" in str(split(m.p * m.xi[0] * m.x[0], position).coefficients[0])
    for term in (m.xi[0] * m.xi[1], pyo.exp(m.xi[0]), 1 / m.xi[2]):
        with pytest.raises(NotAffine) as caught:
            split(m.x[1] + 2 * term, position)
        assert str(caught.value.term) == str(term)


@pytest.mark.parametrize(
    "expr",
    [
        pyo.log(m.xi[0] - 9),
        solpath.maximum(0, pyo.sqrt(m.xi[0] - 9)),
        pyo.Expr_if(pyo.log(m.xi[0] - 9) <= m.x[0], 1, 0),
        (m.p / m.p) ** pyo.log(m.xi[0] - 9),
    ],
)
def test_an_undefined_term_stays_undefined(expr):
    assert np.isnan(Tape([expr], INPUTS, position)(X, DATA.T)[0]).all()


def test_deep_and_shared_expressions_are_no_trouble():
    model = stock(np.arange(5.0))
    level = model.demand - model.x
    model.level = pyo.Expression(range(3000))
    for entry in model.level.values():
        entry.set_value(0.5 * level + 0.5 * level)
        level = entry
    assert split(level, position).coefficients.keys() == {0}
    assert list(Tape([level], {id(model.x): 0}, position)([1.0], [np.arange(3.0)])[0]) == [-1, 0, 1]


@given(st.integers(0, 10**6))
def test_vectors_behave_like_arrays(seed):
    rng = np.random.default_rng(seed)
    matrix, weights = rng.normal(size=(6, 3)) * (rng.random((6, 3)) < 0.7), rng.normal(size=6)
    picks = rng.integers(6, size=4)

    def formula(x, p, stack, total):
        y = (matrix @ x) * weights - 2 + x[:1] * p
        return stack([y[picks], 1 - p * total(y) / 3, -y])

    vector = formula(Vector.of(m.x.values()), m.p, Vector.stack, Vector.sum)
    assert [pyo.value(entry) for entry in vector] == pytest.approx(
        formula(X, 1.5, np.hstack, np.sum)
    )


@given(st.floats(-1e6, 1e6), st.sampled_from([0.0, 1e-12, -1e-9, 0.5, -3.0]))
def test_switches_are_exact_enough(level, offset):
    threshold = level + offset
    assert piecewise.step(level, threshold) == pytest.approx(float(level >= threshold), abs=1e-12)
    assert piecewise.positive_part(level) == pytest.approx(max(level, 0), abs=1e-9)
    assert piecewise.root(abs(level)) == pytest.approx(math.sqrt(abs(level)), abs=1e-9)


def test_maximum_takes_numbers_iterables_and_ordinary_constraints():
    assert solpath.maximum(1, 3.5) == 3.5
    assert (
        pyo.value(solpath.maximum(m.x))
        == pyo.value(solpath.maximum(x for x in m.x.values()))
        == 2.1
    )
    model = stock(np.arange(5.0))
    model.y = pyo.Var()
    model.floor = pyo.Constraint(expr=solpath.maximum(model.x, 2 * model.x - 3) <= model.y)
    model.cost.expr = model.y + solpath.maximum(0, model.x - 1)
    assert objectives(solpath.trace(transformed(model, "scenario"), [2, 5])) == pytest.approx(
        [1, 8]
    )
    with pytest.raises(solpath.ModelError, match="numeric expressions"):
        solpath.maximum()
