"""Solver noise never counts as a violation, and a real violation always does."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import Noisy, stock

import pyomo_solpath as solpath

DEMAND = np.random.default_rng(0).normal(1, 0.1, 2000)


def reported_and_true_risk(m, violated, *method):
    result = solpath.solve(m, *method)
    return result.constraints["met"].estimate, violated(m)[result.holdout_rows].mean()


@pytest.mark.parametrize("solver", [None, "pounce"])
def test_solver_noise_at_a_tie_is_no_violation(solver):
    m = stock(np.random.default_rng(0).choice([0.3, 0.7], 200))
    m.cost.expr = m.x**2
    result = solpath.solve(m, "scenario", mesh=[50], holdout=0.5, solver=solver)
    assert m.x.value == pytest.approx(0.7) and result.constraints["met"].estimate == 0


@pytest.mark.parametrize("excess, holds", [(2e-9, True), (1e-5, False)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("shape", ["limit", "homogeneous", "nonlinear"])
def test_a_tie_is_judged_alike_in_any_form_and_unit(shape, unit, excess, holds):
    m = stock(unit * np.random.default_rng(0).choice([0.0, 2.0], 200, p=[0.7, 0.3]))
    m.other = solpath.UncertainParam(data=m.demand.data + unit * (np.arange(200) % 3))
    m.y = pyo.Var()
    m.pinned = pyo.Constraint(expr=m.y == 2 * unit)
    forms = {
        "limit": m.demand * m.x <= 2 * unit,
        "homogeneous": m.demand * m.x <= m.other * m.y / (2 * unit),
        "nonlinear": pyo.sqrt(m.demand**2) * m.x <= m.y,
    }
    m.met.set_value(forms[shape])

    def build(block, event, s):
        block.at = pyo.Constraint(expr=m.x == 1 + excess)

    options = {"method_options": {"build": build}, "mesh": [0], "if_uncertified": "return"}
    assert solpath.solve(m, "custom", **options).certified == holds


@pytest.mark.parametrize("offset", [0, 1e5, 1e8])
def test_a_large_offset_hides_no_violation(offset):
    reported, true = reported_and_true_risk(
        stock(DEMAND + offset), lambda m: DEMAND + offset > m.x.value
    )
    assert 0 < reported == true < 0.1


@pytest.mark.parametrize("big_m", [1e5, 1e8, 1e10 / 3])
@pytest.mark.parametrize("within", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize("rare", [False, True])
def test_a_big_m_hides_no_violation(big_m, within, rare):
    demand = np.where(np.arange(2000) < 300, 0, DEMAND) if rare else DEMAND
    m = stock(demand, bounds=(0, 100))
    m.y = pyo.Var(within=within)
    m.on = pyo.Constraint(expr=m.y >= 1)
    m.met.set_value(m.demand <= m.x + big_m * (1 if rare else m.demand) * (1 - m.y))
    result = solpath.solve(m, "scenario", holdout=range(500, 2000))
    true = np.mean(demand[500:] > m.x.value)
    assert result.constraints["met"].estimate == true < 0.1


@pytest.mark.parametrize("huge", [1e7, 1e9, 1e12])
@pytest.mark.parametrize("method", ["auto", "cvar"])
def test_huge_harmless_samples_hide_no_violation(huge, method):
    capacity = np.where(np.arange(2000) % 50, DEMAND, huge)
    m = stock(capacity, bounds=(0, 100))
    m.met.set_value(m.x <= m.demand)
    m.cost.sense = pyo.maximize
    reported, true = reported_and_true_risk(m, lambda m: capacity < m.x.value, method)
    assert reported == true < 0.1 and m.x.value > 0.8


def departure(now, seed, bounded=True, unit=1.0):
    """Of the rare delays, half must fit, so the slack must reach their median of 110 seconds."""
    rng = np.random.default_rng(seed)
    delays = unit * np.where(rng.random(6000) < 0.004, rng.uniform(60, 160, 6000), 0)
    m = stock(delays, 0.998, bounds=(now, now + 7200 * unit) if bounded else None)
    m.met.set_value(m.x + m.demand <= now + 3600 * unit)
    m.cost.sense = pyo.maximize
    result = solpath.solve(m, if_uncertified="return")
    return (now - m.x.value) / unit + 3600 if result.certified else np.nan


def test_rare_delays_on_unix_times_are_not_excused():
    slacks = np.array([departure(1.7e9, seed) for seed in range(40)])
    assert (slacks < 110).sum() <= 6 and np.isnan(slacks).sum() <= 8


@pytest.mark.parametrize("now, unit", [(1.7e9, 1), (1.7e12, 1e3), (1.7e12, 1), (0, 1e-9)])
@pytest.mark.parametrize("bounded", [True, False])
def test_shifting_or_rescaling_changes_no_verdict(now, unit, bounded):
    expected = [departure(0, seed, bounded) for seed in range(4)]
    found = [departure(now, seed, bounded, unit) for seed in range(4)]
    assert found == pytest.approx(expected, rel=0.02, nan_ok=True)


@pytest.mark.parametrize(
    "holds_at_infinity",
    [
        lambda x, d: x * (1 / d) >= 1,
        lambda x, d: pyo.log(d) <= x,
        lambda x, d: pyo.exp(-x / d) <= 0.5,
        lambda x, d: x * d**-1 >= 1,
    ],
)
def test_an_infinite_value_never_holds(holds_at_infinity):
    rng = np.random.default_rng(0)
    m = stock(
        np.where(rng.random(400) < 0.5, 0, rng.uniform(1, 2, 400)), bounds=(0, 100), initialize=1
    )
    m.met.set_value(holds_at_infinity(m.x, m.demand))
    for fixed in (False, True):
        m.x.fixed = fixed
        with pytest.raises(solpath.SolpathError):
            solpath.solve(m)


@pytest.mark.parametrize("kind", [solpath.ChanceConstraint, solpath.JointChanceConstraint])
@pytest.mark.parametrize("unit", [1, 1e-5, 1e6])
def test_a_policy_that_rests_on_its_bound_is_not_violated(kind, unit):
    periods, m = range(4), pyo.ConcreteModel()
    m.demand = solpath.UncertainParam(
        periods, data=unit * np.random.default_rng(2).normal(100, 15, (400, 4))
    )
    m.base, m.share = pyo.Var(periods), pyo.Var([(t, k) for t in periods for k in range(t)])
    order = [m.base[t] + sum(m.share[t, k] * m.demand[k] for k in range(t)) for t in periods]
    left = [sum(order[k] - m.demand[k] for k in range(t + 1)) for t in periods]
    limits = [g for t in periods for g in (order[t] >= 0, order[t] <= 300 * unit, left[t] >= 0)]
    m.limits = kind(range(12), rule=dict(enumerate(limits)), probability=0.9)
    m.cost = pyo.Objective(expr=sum((1 + 2 * (t % 2)) * order[t] + 0.1 * left[t] for t in periods))
    # Fixed orders of 243, 0, 217, 0 are safe and cost 501.
    assert solpath.solve(m, "ellipsoid").objective <= 501 * unit


@pytest.mark.parametrize(
    "method, solver, mesh",
    [
        ("ellipsoid", None, [3, 2.5]),
        pytest.param("ellipsoid", "pounce", [3, 2.5], marks=pytest.mark.long),
        ("scenario", Noisy(1e-7), [150]),
    ],
)
@pytest.mark.parametrize("curved", [False, True])
def test_idle_and_full_generators_are_exactly_so(method, solver, mesh, curved):
    if curved and method == "ellipsoid":
        method, solver, mesh = "scenario", solver or "clarabel", [150]
    units, m = range(12), pyo.ConcreteModel()
    m.wind = solpath.UncertainParam(range(2), data=np.random.default_rng(0).normal(0, 3, (300, 2)))
    m.p, m.share = pyo.Var(units), pyo.Var(units)
    error = m.wind[0] + (pyo.sin(m.wind[1]) if curved else m.wind[1])
    m.balance = pyo.Constraint(expr=sum(m.p.values()) == 350)
    m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.limits = solpath.JointChanceConstraint(
        units, rule=lambda m, g: (0, m.p[g] - m.share[g] * error, 100), probability=0.9
    )
    m.cost = pyo.Objective(expr=sum((1 + g) * m.p[g] for g in units))
    result = solpath.solve(m, method, mesh=mesh, solver=solver, holdout=0.5)
    assert result.constraints["limits"].estimate == 0
    assert [m.p[g].value for g in units] == pytest.approx([100] * 3 + [50] + [0] * 8, abs=1e-5)


@pytest.mark.parametrize("form", ["affine", "maximum", "expectation"])
def test_a_noisy_tie_with_a_value_that_recurs_is_repaired(form):
    m = stock(np.random.default_rng(0).choice([0.3, 0.7], 200))
    if form == "maximum":
        m.met.set_value(solpath.maximum(m.demand - m.x, -1) <= 0)
    if form == "expectation":
        m.del_component(m.met)
        m.met = solpath.ExpectationConstraint(expr=solpath.maximum(m.demand - m.x, 0) <= 0)
    method, mesh = ("saa", [0]) if form == "expectation" else ("scenario", [50, 49, 48, 47])
    for size in (1e-7, -1e-7):
        result = solpath.solve(m, method, mesh=mesh, holdout=0.5, solver=Noisy(size))
        assert result.constraints["met"].estimate <= 0 and result.to_frame().passed.all()
