"""A model's digest changes with all that it says, and not with how it is written."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_solpath as solpath

ROWS = np.random.default_rng(0).gamma(25, 2, (200, 2))


def warns_of_the_model(solved, other, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solpath.solve(solved, "cvar", mesh=[1], if_uncertified="most_conservative").save(
            tmp_path / "plan.json"
        )
        solpath.load(tmp_path / "plan.json").load(other)
    return any("the model has changed" in str(warning.message) for warning in caught)


def limited(side, nominal=50):
    m = pyo.ConcreteModel()
    m.need = pyo.Param([0, 1], initialize=nominal, mutable=True)
    m.demand = solpath.UncertainParam(replaces=m.need, data=ROWS)
    m.x = pyo.Var(bounds=(0, 100))
    m.safe = solpath.ChanceConstraint(expr=side(m.need[0], m.need[1], m.x) <= 900, probability=0.8)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def hinge(shift):
    return lambda a, b, x: solpath.maximum(0, a * x - shift) + b


@pytest.mark.parametrize(
    "first, second",
    [
        (hinge(480), hinge(240)),
        (hinge(1e15), hinge(1e15 + 1)),
        (lambda a, b, x: a * x + b, lambda a, b, x: b * x + a),
        (
            lambda a, b, x: x * pyo.Expr_if(a > 70, 9, 1) + b,
            lambda a, b, x: x * pyo.Expr_if(a > 60, 9, 1) + b,
        ),
        (lambda a, b, x: x * pyo.log(a - 9) + b, lambda a, b, x: x * pyo.log(a - 8) + b),
        (lambda a, b, x: x * abs(a) + b, lambda a, b, x: x * a + b),
    ],
)
def test_a_change_inside_any_function_shows(first, second, tmp_path):
    assert warns_of_the_model(limited(first), limited(second), tmp_path)


@pytest.mark.parametrize(
    "first, second",
    [
        (lambda a, b, x: (a + b) * x / 4, lambda a, b, x: 0.25 * x * b + x * a * 0.25),
        (lambda a, b, x: 0.3 * x + a + b, lambda a, b, x: b + 0.1 * x + 0.2 * x + a),
        (hinge(480), lambda a, b, x: b + solpath.maximum(-480 + x * a, 0)),
    ],
)
def test_another_way_to_write_it_and_another_nominal_value_do_not(first, second, tmp_path):
    assert not warns_of_the_model(limited(first), limited(second, nominal=7), tmp_path)


def staged(limits=(40, 5), costs=(1, 2), policy="optimal", **options):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam([0, 1], data=ROWS)
    m.own = pyo.Var([0, 1], bounds=(0, None))
    m.bought = pyo.Var([0, 1], bounds=lambda m, i: (0, limits[i]))
    m.met = pyo.Constraint([0, 1], rule=lambda m, i: m.own[i] + m.bought[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(3 * m.own[i] + costs[i] * m.bought[i] for i in (0, 1)))
    m.later = solpath.Recourse(m.bought, policy=policy, probability=0.8, **options)
    return m


@pytest.mark.parametrize(
    "change, differs",
    [
        ({}, False),
        ({"limits": (5, 40)}, True),
        ({"costs": (2, 1)}, True),
        ({"policy": "affine"}, True),
    ],
)
def test_where_the_numbers_of_a_second_stage_stand_shows(change, differs, tmp_path):
    assert warns_of_the_model(staged(), staged(**change), tmp_path) == differs
