"""Changes between the steps are followed or refused, never ignored."""

import pyomo.environ as pyo
import pytest
from models import knapsack, objectives, samples, stock, transformed

import pyomo_solpath as solpath


def model():
    m = knapsack()
    m.price, m.ceiling = (
        pyo.Param(initialize=1, mutable=True),
        pyo.Param(initialize=float("inf"), mutable=True),
    )
    m.part = pyo.Block()
    m.part.sure = solpath.ChanceConstraint(expr=m.x[0] <= 5, probability=0.9)
    m.unlimited = solpath.ExpectationConstraint(expr=m.x[2] <= m.ceiling)
    m.kinked = pyo.Constraint(expr=m.price * solpath.maximum(m.x[0], m.x[1]) <= 5)
    m.gain.expr += 0.01 * m.weight
    return transformed(m, "ellipsoid", rows=range(60))


UNFOLLOWED = [
    lambda m: m.xi.set_data(samples(seed=5)),
    lambda m: m.fits.set_value(m.weight <= 0),
    lambda m: m.weight.set_value(2 * m.xi[0] * m.x[0]),
    lambda m: m.part.sure.set_value(m.x[0] <= 0),
    lambda m: m.kinked.set_value(solpath.maximum(m.x[0], m.x[1]) <= 0),
    lambda m: m.price.set_value(-1),
    lambda m: m.ceiling.set_value(0),
    lambda m: m.gain.set_sense(pyo.minimize),
    lambda m: m.part.deactivate(),
]
FOLLOWED = [
    lambda m: m.limit.set_value(0.1),
    lambda m: m.price.set_value(2),
    lambda m: m.x[0].fix(0.1),
    lambda m: m.x[0].setub(0.1),
    lambda m: setattr(m.x[0], "domain", pyo.NonPositiveReals),
    lambda m: m.add_component("late", pyo.Constraint(expr=m.x[0] <= 0)),
    lambda m: setattr(m.fits, "probability", 0.99),
]


@pytest.mark.parametrize("change", UNFOLLOWED)
def test_trace_refuses_what_the_transformation_cannot_follow(change):
    m = model()
    change(m)
    with pytest.raises(solpath.ModelError, match="has changed since the transformation"):
        solpath.trace(m, [3])


@pytest.mark.parametrize("change", UNFOLLOWED[:-1] + FOLLOWED)
def test_a_path_is_not_validated_for_a_model_that_has_changed(change):
    m = model()
    path = solpath.trace(m, [3])
    change(m)
    with pytest.raises(solpath.ModelError, match="has changed since this path"):
        solpath.validate(path)
    assert change not in FOLLOWED or solpath.trace(m, [3])[0].status == "optimal"


def test_a_constraint_declared_after_the_transformation_is_not_ignored():
    m = model()
    m.late = solpath.ChanceConstraint(expr=m.weight <= 0, probability=0.9)
    with pytest.raises(solpath.ModelError, match="'late'"):
        solpath.trace(m, [3])


def test_a_param_inside_a_maximum_of_data_stays_live():
    m = stock([1.0, 2.0, 6.0])
    m.floor = pyo.Param(initialize=0, mutable=True)
    m.met.set_value(solpath.maximum(m.floor, m.demand) <= m.x)
    transformed(m, "scenario").floor.set_value(4)
    assert objectives(solpath.trace(m, [2, 3])) == pytest.approx([4, 6])


def test_an_objective_that_is_swapped_after_the_transformation_decides():
    m = transformed(stock(samples(300)[:, 0]), "ellipsoid", rows=range(100))
    m.cost.deactivate()
    m.saving = pyo.Objective(expr=-m.x, sense=pyo.maximize)
    assert solpath.validate(solpath.trace(m, [3, 4])).s == 3
