"""Second stages that are nonlinear, and states that nonlinear equalities determine."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.recourse import nonlinear

FLOWS = np.random.default_rng(0).normal(2, 0.2, 500)


def tank(limit_as_bound=False, flows=FLOWS, probability=0.9):
    """The outlet is 5f/(f + 0.8v), which is at most 1 where v ≥ 5f."""
    m = pyo.ConcreteModel()
    m.flow = solpath.UncertainParam(data=flows)
    m.volume, m.outlet = pyo.Var(bounds=(0.1, 100), initialize=10), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.flow * (5 - m.outlet) == 0.8 * m.volume * m.outlet)
    if limit_as_bound:
        m.outlet.setub(1)
    else:
        m.clean = pyo.Constraint(expr=m.outlet <= 1)
    m.cost = pyo.Objective(expr=m.volume + 0.1 * m.outlet**2)
    m.later = solpath.Recourse(m.outlet, policy="optimal", probability=probability)
    return m


@pytest.mark.parametrize("as_bound, method", [(False, "auto"), (True, "auto"), (False, "cvar")])
@pytest.mark.long
def test_a_state_follows_the_data(as_bound, method):
    m = tank(as_bound)
    result = solpath.solve(m, method)
    assert 0.05 < stats.norm.sf(m.volume.value / 5, 2, 0.2) <= 0.1
    fails = FLOWS[result.holdout_rows] > m.volume.value / 5
    assert result.constraints["later"].estimate == pytest.approx(fails.mean())
    outlets = pickle.loads(pickle.dumps(result)).recourse({"flow": [1.5, 3]})["outlet"]
    np.testing.assert_allclose(outlets, [7.5 / (1.5 + 0.8 * m.volume.value), np.nan])


def test_weighted_states():
    m = tank(flows=[1.0, 2, 3], probability=None)
    result = solpath.solve(m, weights=[0.5, 0.3, 0.2])
    outlets = 5 * np.array([1, 2, 3]) / (np.array([1, 2, 3]) + 12)
    assert result.objective == pytest.approx(15 + 0.1 * outlets**2 @ [0.5, 0.3, 0.2])


def pumps(demand):
    """Two pumps with concave curves. At speed s each, they give 3√s together."""
    m = pyo.ConcreteModel()
    m.demand, m.top = solpath.UncertainParam(data=demand), pyo.Var(bounds=(0.1, 99), initialize=9)
    m.speed, m.flow = pyo.Var([1, 2], bounds=(0.01, None)), pyo.Var([1, 2])
    m.curve = pyo.Constraint([1, 2], rule=lambda m, k: m.flow[k] == k * pyo.sqrt(m.speed[k]))
    m.within = pyo.Constraint([1, 2], rule=lambda m, k: m.speed[k] <= m.top)
    m.met = pyo.Constraint(expr=sum(m.flow.values()) >= m.demand)
    m.cost = pyo.Objective(expr=20 * m.top + sum(m.speed.values()))
    m.later = solpath.Recourse(m.speed, m.flow, policy="optimal", probability=0.8)
    return m


@pytest.mark.long
def test_a_control_is_chosen_at_least_cost():
    demand = np.random.default_rng(0).normal(10, 1, 200)
    m = pumps(demand)
    result = solpath.solve(m)
    fails = demand[result.holdout_rows] > 3 * m.top.value**0.5
    assert 0.1 < result.constraints["later"].estimate == pytest.approx(fails.mean())
    # Where no limit binds, the speeds are as the squares of 1 and 2.
    speeds = result.recourse({"demand": [5.0]})
    assert [speeds[v][0] for v in m.speed.values()] == pytest.approx([1, 4], rel=1e-4)


def test_rows_on_which_the_solver_fails_are_violations_and_are_counted_apart(monkeypatch):
    demand = np.random.default_rng(0).normal(10, 1, 60)
    m, call, calls = pumps(demand), nonlinear.interfaces.call, []
    m.top.value, m.cost.expr = 30, m.top

    def flaky(solver, model, options):
        calls.append(model)
        raise RuntimeError("no licence")

    monkeypatch.setattr(nonlinear.interfaces, "call", flaky)
    failed = solpath.check(m)
    monkeypatch.setattr(nonlinear.interfaces, "call", call)
    assert not failed.certified and failed.constraints["later"].estimate == 1
    assert "The solver failed on 60 tested rows of 'later'" in failed.notes[0]
    assert len(calls) < 20  # and not one for each row
    assert solpath.check(m).constraints["later"].estimate == 0
    assert all(variable.value is None for variable in m.speed.values())


def test_a_state_that_is_undefined_at_a_bolder_solution():
    m = pyo.ConcreteModel()
    m.duty = solpath.UncertainParam(data=np.random.default_rng(3).normal(5, 1, 200))
    m.size, m.slack = pyo.Var(bounds=(0, 20), initialize=12), pyo.Var(bounds=(-1, None))
    m.law = pyo.Constraint(expr=m.slack == pyo.log(m.size - m.duty))
    m.cost = pyo.Objective(expr=m.size)
    m.later = solpath.Recourse(m.slack, policy="optimal", probability=0.9)
    solpath.solve(m)
    assert 0.02 < stats.norm(5, 1).sf(m.size.value - np.exp(-1)) < 0.1


def test_integers_beside_a_nonlinear_term_are_refused():
    m = pumps(FLOWS)
    m.speed[1].domain = pyo.Integers
    with pytest.raises(solpath.UnsupportedError, match=r"integer 'speed\[1\]'.*sqrt"):
        solpath.solve(m)
