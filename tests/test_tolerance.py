"""The tolerance absorbs solver noise at a tie, and nothing else."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import stock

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


@pytest.mark.parametrize("big_m", [1e5, 1e8])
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
