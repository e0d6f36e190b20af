"""A row counts as served only where a second stage meets the user's own constraints."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_solpath as solpath

RNG = np.random.default_rng(2)
DEMAND, IS_UP = RNG.gamma(25, 2, 400), 1.0 * (RNG.random(400) > 0.3)


def supply(limit, policy="optimal", data=IS_UP, within=pyo.Reals, **old):
    """Own capacity, and a purchase that ``limit`` holds back."""
    m = pyo.ConcreteModel()
    m.need, m.line = pyo.Param(mutable=True), pyo.Param(mutable=True, **old)
    m.own, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None), within=within)
    m.met = pyo.Constraint(expr=m.own + m.bought >= m.need)
    limit(m)
    m.cost = pyo.Objective(expr=m.own)
    m.demand = solpath.UncertainParam(replaces=m.need, data=DEMAND[: len(data)])
    m.lines = solpath.UncertainParam(replaces=m.line, data=data)
    m.later = solpath.Recourse(m.bought, policy=policy, probability=0.9)
    return m


def constraint(relation):
    return lambda m: m.add_component("limit", pyo.Constraint(expr=relation(m)))


BIG_MS = {
    "bound": lambda big: lambda m: m.bought.setub(big * m.line),
    "side": lambda big: constraint(lambda m: m.bought <= big * m.line),
    "complement": lambda big: constraint(lambda m: m.bought + big * (1 - m.line) <= big),
}


@pytest.mark.parametrize("big", [1e4, 1e9, 1e12])
@pytest.mark.parametrize("form", BIG_MS)
def test_a_big_m_on_an_uncertain_switch_widens_nothing(form, big):
    m = supply(BIG_MS[form](big))
    result = solpath.solve(m)
    fails = (IS_UP == 0) & (m.own.value < DEMAND)
    assert 0.03 < fails.mean() <= 0.1
    assert (np.isnan(result.recourse()[m.bought]) == fails).all()
    m.own.value = 0
    assert solpath.check(m).constraints["later"].estimate == np.mean(IS_UP == 0)


def test_a_big_m_in_the_data_itself_widens_nothing():
    m = supply(constraint(lambda m: m.bought <= m.line), data=np.where(IS_UP, 1e10, 5.0))
    m.own.value = 45
    expected = np.mean((IS_UP == 0) & (DEMAND > 50))
    assert solpath.check(m).constraints["later"].estimate == expected


@pytest.mark.parametrize("policy", ["affine", "optimal"])
@pytest.mark.parametrize("old", [{"initialize": np.inf}, {}])
@pytest.mark.parametrize(
    "limit",
    [
        lambda m: m.bought.setub(m.line),
        constraint(lambda m: m.bought <= m.line),
        constraint(lambda m: pyo.inequality(-m.line, -m.bought, 0)),
    ],
)
def test_a_replaced_limit_counts_whatever_its_old_value(limit, old, policy):
    limits = np.random.default_rng(1).uniform(10, 30, 400)
    m = supply(limit, policy, limits, **old)
    solpath.solve(m)
    assert 0.03 < np.mean(m.own.value + limits < DEMAND) <= 0.1


@pytest.mark.parametrize("domain", [pyo.RangeSet(0, 100, 25), pyo.Set(initialize=[0, 7, 30])])
def test_a_domain_with_gaps_is_refused(domain):
    domain.construct()
    m = supply(BIG_MS["side"](100), within=domain)
    with pytest.raises(solpath.ModelError, match="'bought' has the domain"):
        solpath.solve(m)
