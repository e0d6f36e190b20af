"""Models that were built or edited in less usual ways must not get a wrong verdict or warning."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from models import stock

import pyomo_solpath as solpath

EQUAL = np.full(20, 0.05)


def existing(data=None):
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(initialize=5, mutable=True), pyo.Var(bounds=(0, 100), initialize=0.5)
    m.cost = pyo.Objective(expr=m.x)
    m.u = solpath.UncertainParam(replaces=m.d, data=np.arange(1.0, 21) if data is None else data)
    return m


def test_a_loss_that_needs_two_unusual_entries_is_a_thin_tail():
    m = existing(np.repeat([10.0, 0], [20, 180]))
    m.exposure = solpath.UncertainParam(data=np.repeat([0, 10.0], [180, 20]))
    m.covered = solpath.ExpectationConstraint(expr=m.d * m.exposure <= m.x)
    result = solpath.check(m, dependence="independent")
    assert not result.certified and "Only 0 of the 200" in result.reason


def test_a_new_variable_does_not_hide_that_a_solution_was_fitted():
    m = stock(np.random.default_rng(0).normal(size=200), probability=0.8)
    solpath.solve(m, "box", mesh=[0.1, 3])
    m.unused = pyo.Var()
    with pytest.warns(solpath.SolpathWarning):
        assert not solpath.check(m).certified


def test_a_taken_constraint_whose_block_is_deleted_is_an_error():
    m = existing()
    m.b = pyo.Block([1, 2])
    for k in m.b:
        m.b[k].need = pyo.Constraint(expr=k * m.d <= m.x)
    m.met = solpath.ChanceConstraint(of=m.b[:].need, probability=0.8)
    m.del_component(m.b)
    with pytest.raises(solpath.ModelError, match="has been deleted"):
        solpath.solve(m, "saa", weights=EQUAL)


def with_recourse(policy="affine"):
    m = existing(np.arange(20.0))
    m.y = pyo.Var()
    m.need = pyo.Constraint(expr=m.y >= (m.d if policy == "affine" else 1 / (1 + 1 / m.d)))
    m.cap = pyo.Constraint(expr=m.y <= m.x)
    m.later = solpath.Recourse(m.y, policy=policy, probability=0.8)
    return m


def test_a_bound_on_a_policy_is_in_the_fingerprint(tmp_path):
    solpath.solve(with_recourse(), "box", weights=EQUAL).save(tmp_path / "c.json")
    m = with_recourse()
    m.later_policy["y", "u"].setub(0.5)
    with pytest.warns(solpath.SolpathWarning, match="fingerprint"):
        solpath.load(tmp_path / "c.json").load(m)


def test_a_second_stage_does_not_serve_a_row_on_which_it_is_undefined():
    m = with_recourse("optimal")
    m.x = 1.0
    assert solpath.check(m, weights=EQUAL).constraints["later"].estimate == pytest.approx(0.05)


def test_data_reaches_a_constraint_through_a_policy():
    m = with_recourse()
    m.tail = solpath.CVaRConstraint(expr=m.y <= m.x, level=0.8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solpath.solve(m, "cvar", weights=EQUAL)
    assert not [each for each in caught if "No data reaches" in str(each.message)]


def test_a_reference_to_mutable_params_can_be_replaced():
    m = pyo.ConcreteModel()
    m.b, m.x = pyo.Block([1, 2]), pyo.Var(bounds=(0, 100))
    for k in m.b:
        m.b[k].d = pyo.Param(initialize=1, mutable=True)
    m.d, m.cost = pyo.Reference(m.b[:].d), pyo.Objective(expr=m.x)
    m.u = solpath.UncertainParam(replaces=m.d, data=np.outer(np.arange(1.0, 21), [1, 2]))
    m.met = solpath.ChanceConstraint(expr=m.b[1].d + m.b[2].d <= m.x, probability=0.8)
    assert solpath.solve(m, "saa", weights=EQUAL).objective == pytest.approx(48)


def test_a_param_that_holds_an_expression_is_refused():
    m = existing()
    m.twice = pyo.Param(mutable=True, within=pyo.Any)
    m.twice.set_value(2 * m.d)
    m.met = solpath.ChanceConstraint(expr=m.d + m.twice <= m.x, probability=0.8)
    with pytest.raises(solpath.ModelError, match="Make it an Expression"):
        solpath.solve(m, "saa", weights=EQUAL)
