"""Changes between the steps are followed or refused, never ignored."""

import pyomo.environ as pyo
import pytest
from models import knapsack, objectives, samples, stock, transformed
from pyomo.gdp import Disjunction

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


def with_dormant_parts():
    m = knapsack(samples(300), bounds=(0, 2))
    m.part = pyo.Block()
    m.part.inner = pyo.Block([1])
    m.part.inner[1].tight = solpath.ChanceConstraint(expr=m.xi[0] * m.x[0] <= 0.1, probability=0.9)
    m.plain = pyo.Block()
    m.plain.tight = pyo.Constraint(expr=m.x[0] <= 0)
    m.one_of = pyo.SOSConstraint(var=m.x, sos=1)
    m.either = Disjunction(expr=[[m.x[0] <= 0], [m.x[2] <= 0]])
    m.logic = pyo.LogicalConstraint(expr=pyo.lnot(m.either.disjuncts[0].indicator_var))
    m.other = pyo.Objective(expr=m.x[0])
    for part in (m.part, m.plain, m.one_of, m.either, *m.either.disjuncts, m.logic, m.other):
        part.deactivate()
    return m


def by_trace(m):
    return solpath.trace(transformed(m, "box", rows=range(100)), [3, 2])


def by_solve(m):
    return solpath.solve(m, "box", mesh=[3, 2]).path


def by_a_list_of_methods(m):
    return solpath.solve(m, ["box", "ellipsoid"], mesh=[3, 2]).alternatives[0].path


every_route = pytest.mark.parametrize("route", [by_trace, by_solve, by_a_list_of_methods])


@every_route
@pytest.mark.parametrize(
    "change",
    [
        *(
            lambda m, name=name: m.component(name).activate()
            for name in ("part", "plain", "one_of", "either", "logic", "other")
        ),
        lambda m: m.either.disjuncts[0].activate(),
        lambda m: m.xi.set_data(10 * m.xi.data),
        lambda m: m.limit.set_value(0.1),
        lambda m: setattr(m.fits, "probability", 0.9000001),
        lambda m: m.x[0].setlb(1),
        lambda m: m.add_component("late", pyo.SOSConstraint(var=m.x, sos=2)),
        lambda m: m.add_component(
            "late", solpath.ChanceConstraint(expr=m.weight <= 0, probability=0.9)
        ),
        lambda m: m.del_component(m.xi),
    ],
)
def test_every_change_is_noticed_after_trace_and_after_solve(route, change):
    m = with_dormant_parts()
    path = route(m)
    change(m)
    with pytest.raises(solpath.ModelError, match="has changed since this path"):
        solpath.validate(path)


@every_route
def test_what_changes_nothing_is_no_change(route):
    m = with_dormant_parts()
    path = route(m)
    m.report, m.dual = pyo.Expression(expr=2 * m.x[0]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.xi.set_data(m.xi.data.copy())
    m.fits.set_value(m.weight <= m.limit)
    m.x[0].set_value(1.234)
    result = solpath.validate(path)
    assert result.certified and m.x[0].value == result.value(m.x[0])
