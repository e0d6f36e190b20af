"""No solution becomes a candidate unless it meets all of the user's own model."""

import multiprocessing

import numpy as np
import pyomo.environ as pyo
import pytest
import random_models
from models import Noisy, Scripted, knapsack, point, stock, transformed

import pyomo_solpath as solpath

DEMAND = np.random.default_rng(0).normal(85, 10, 300)
WEIGHTS = np.random.default_rng(0).normal(1, 0.2, (300, 2))
LEVELS = [0.99, 0.95, 0.9, 0.8]


def packing(weights=WEIGHTS, limit=10, **variable):
    m = knapsack(weights, limit=limit, **{"bounds": (0, None), **variable})
    m.gain.expr = sum(m.x.values())
    return m


@pytest.mark.filterwarnings("ignore:Using the Community license")
@pytest.mark.parametrize("route", random_models.INSTALLED, ids=lambda route: "-".join(route[:2]))
@pytest.mark.long
def test_no_certified_answer_breaks_a_random_awkward_model(route):
    count = 40 if route[1] in ("highspy", "clarabel") else 10
    verdicts = [random_models.trial(seed, route) for seed in range(count)]
    assert "broken" not in verdicts and verdicts.count("right") >= 0.9 * count


def test_the_independent_check_sees_a_fault():
    awkward = random_models.RandomModel(1, integers=False)
    awkward.solve("ellipsoid", None)
    assert not awkward.faults()
    for x, unit in zip(awkward.model.x.values(), awkward.units):
        x.set_value(x.value + 20 * unit, skip_validation=True)
    assert any(name.startswith("ordinary") for name in awkward.faults())


def fixed_charge(big_m, form="on"):
    m = stock(DEMAND, bounds=(0, None))
    m.extra, m.y = pyo.Var(bounds=(0, None)), pyo.Var(within=pyo.Binary)
    on = m.y if form == "on" else 1 - m.y
    m.link = pyo.Constraint(expr=m.x + m.extra <= big_m * on)
    m.no_real_limit = pyo.Constraint(expr=m.extra <= 1e12)
    m.cost.expr += 2 * m.extra + 50 * on
    return m, on


@pytest.mark.parametrize("solver", [None, "highs", "scip_direct"])
@pytest.mark.parametrize("form", ["on", "off"])
@pytest.mark.parametrize("big_m", [1e6, 1e9, 1e12])
def test_a_big_m_forces_its_binary(big_m, form, solver):
    m, on = fixed_charge(big_m, form)
    result = solpath.solve(m, "cvar", mesh=LEVELS, solver=solver)
    assert pyo.value(on) == 1 and result.objective == pytest.approx(m.x.value + 50)


def solve_with_absurd_big_ms():
    for big_m in (1e15, 1e20):
        for solver in (None, "highs"):
            m, on = fixed_charge(big_m)
            solpath.solve(m, "cvar", mesh=LEVELS, solver=solver)
            assert pyo.value(on) == 1
            m.link.set_value(m.x + m.extra == big_m * m.y)
            with pytest.raises(solpath.SolpathError):
                solpath.solve(m, "cvar", mesh=LEVELS, solver=solver)


def test_a_big_m_that_highs_rejects_does_not_end_the_process():
    process = multiprocessing.get_context("spawn").Process(target=solve_with_absurd_big_ms)
    process.start()
    process.join()
    assert process.exitcode == 0


@pytest.mark.parametrize("solver", [None, "highs", "scip_direct"])
@pytest.mark.parametrize("big_m", [1e8, 1e11])
def test_lot_sizing_with_loose_big_ms_costs_what_it_does_with_tight_ones(big_m, solver):
    def cost(big_m, solver):
        periods = range(8)
        m = pyo.ConcreteModel()
        m.demand = solpath.UncertainParam(
            periods, data=np.random.default_rng(0).normal(20, 3, (200, 8))
        )
        m.make, m.setup = pyo.Var(periods, bounds=(0, None)), pyo.Var(periods, within=pyo.Binary)
        m.link = pyo.Constraint(periods, rule=lambda m, t: m.make[t] <= big_m * m.setup[t])
        left = [sum(m.make[k] - m.demand[k] for k in range(t + 1)) for t in periods]
        m.met = solpath.ChanceConstraint(periods, rule=lambda m, t: left[t] >= 0, probability=0.9)
        m.cost = pyo.Objective(expr=sum(left) + 100 * sum(m.setup.values()))
        result = solpath.solve(m, "box", mesh=[3], solver=solver)
        assert all(m.make[t].value == 0 or m.setup[t].value == 1 for t in periods)
        return result.objective

    assert cost(big_m, solver) == pytest.approx(cost(400, None), rel=1e-4)


def test_a_small_limit_holds_beside_huge_ones():
    m = packing(np.random.default_rng(0).normal([-0.3, 1.7], 0.3, (200, 2)))
    m.x[0].setub(1e9)
    m.z = pyo.Var(bounds=(0, 1e10))
    m.gain.expr += 2.4 * m.x[0] + m.z
    m.small, m.slack = pyo.Constraint(expr=m.x[0] <= 0.001), pyo.Constraint(expr=-m.x[0] <= 1e7)
    solpath.solve(m, "ellipsoid", mesh=[3, 2])
    assert m.x[0].value <= 0.001 * (1 + 1e-9) and m.z.value == pytest.approx(1e10)


@pytest.mark.parametrize("solver", [None, "scip_direct", "highs", "pounce"])
@pytest.mark.parametrize("curved", [False, True])
def test_a_constraint_in_tiny_units_holds(solver, curved):
    if curved and solver == "highs":
        solver = None
    m = packing()
    first = pyo.log(1 + pyo.exp(m.x[0])) if curved else m.x[0]
    m.tiny = pyo.Constraint(expr=1e-9 * first + 2e-9 * m.x[1] <= 5e-9)
    solpath.solve(m, "box", mesh=[3], solver=solver)
    assert 4.99 < pyo.value(first + 2 * m.x[1]) <= 5 * (1 + 1e-9)


@pytest.mark.parametrize(
    "method, solver", [("ellipsoid", None), ("ellipsoid", "pounce"), ("cvar", None)]
)
def test_a_gap_between_two_unix_times_is_kept(method, solver):
    m, now = packing(), 1.7e9
    m.start, m.end = pyo.Var(), pyo.Var()
    m.after, m.before = pyo.Constraint(expr=m.start >= now), pyo.Constraint(expr=m.end <= now + 5)
    m.lasts = pyo.Constraint(expr=m.end - m.start >= m.x[0] + m.x[1])
    solpath.solve(m, method, solver=solver, mesh={"cvar": [1], "ellipsoid": [3]}[method])
    assert m.start.value >= now - 0.01 and m.end.value <= now + 5.01
    assert 4.9 < sum(point(m.x)) <= m.end.value - m.start.value + 0.01


@pytest.mark.parametrize("level", [1, 2])
def test_a_variable_that_is_only_in_an_sos_constraint_is_loaded(level):
    m = packing()
    m.spare = pyo.Var(bounds=(0, 5), initialize=3)
    members = [m.x[0], m.x[1], m.spare]
    m.few = pyo.SOSConstraint(rule=lambda m: (members, [1, 2, 3]), sos=level)
    solpath.solve(m, "cvar", mesh=LEVELS)
    assert m.spare.value == 0 and np.count_nonzero(point(m.x)) == level


def test_a_solver_that_drops_an_sos_constraint_gets_no_certificate():
    class Forgetful(Scripted):
        def solve(self, model, **keywords):
            model.few.deactivate()
            return super().solve(model, **keywords)

    m = packing(bounds=(1, None))
    m.few = pyo.SOSConstraint(var=m.x, sos=1)
    with pytest.raises(solpath.SolverError, match="breaks 'few'"):
        solpath.solve(m, "box", mesh=[3], solver=Forgetful())


@pytest.mark.parametrize("solver", [None, "highs", "scip_direct"])
@pytest.mark.parametrize("bound, expected", [(0.3 / 0.1, 3), (2.9999, 2), (3.5, 3)])
def test_an_integer_is_loaded_as_a_whole_number(bound, expected, solver):
    m = packing(WEIGHTS[:, :1], 30, within=pyo.Integers, bounds=(0, bound))
    assert solpath.solve(m, "box", mesh=[3], solver=solver).objective == m.x[0].value == expected


@pytest.mark.parametrize("method", ["ellipsoid", "cvar"])
@pytest.mark.parametrize("huge", [1e9, 1e12, 1e15])
def test_a_huge_bound_still_bounds_the_objective(huge, method):
    m = packing(bounds=(0, huge))
    m.z = pyo.Var(bounds=(0, huge))
    m.above = pyo.Constraint(expr=m.z >= m.x[0])
    m.gain.expr = m.z
    assert solpath.solve(m, method).objective == pytest.approx(huge)


@pytest.mark.parametrize("within, value", [(pyo.Reals, 7), (pyo.Integers, 0.5)])
def test_a_variable_that_is_fixed_outside_its_domain_is_refused(within, value):
    m = packing(bounds=(0, 5), within=within)
    m.x[0].fix(value, skip_validation=True)
    with pytest.raises(solpath.InfeasibleModelError, match=r"'x\[0\]' is fixed at .* outside"):
        solpath.solve(m, "box")


def test_noise_is_repaired_without_solving_again():
    m, solver = transformed(packing(), "box"), Noisy(1e-7)
    m.even = pyo.Constraint(expr=m.x[0] == 2 * m.x[1])
    m.idle = pyo.Var(range(2))
    m.none = pyo.Constraint(range(2), rule=lambda m, k: m.idle[k] == (m.idle[0] if k else 0))
    for candidate in solpath.trace(m, [3, 2], solver):
        x = point(candidate, m.x)
        assert candidate.status == "optimal" and x[0] == pytest.approx(2 * x[1], rel=1e-11)
        assert not point(candidate, m.idle).any() and candidate.objective == pytest.approx(
            x.sum(), 1e-14
        )
    assert len(solver.calls) == 2


def policy_on_twin_columns():
    """Opposite slopes on the two columns cancel on every row."""
    m = pyo.ConcreteModel()
    m.d = solpath.UncertainParam(range(2), data=np.column_stack([DEMAND, DEMAND]))
    m.base, m.slope = pyo.Var(), pyo.Var(range(2))
    m.covers = solpath.ChanceConstraint(
        expr=m.base + sum(m.slope[j] * m.d[j] for j in range(2)) >= 100, probability=0.9
    )
    m.cost = pyo.Objective(expr=m.base)
    return m


@pytest.mark.parametrize(
    ("base", "slope", "holds"), [(0, 1e17, False), (99, 1e14, False), (100, 1e3, True)]
)
def test_slopes_that_cancel_hide_no_violation(base, slope, holds):
    m = policy_on_twin_columns()
    m.base.value, m.slope[0].value, m.slope[1].value = base, slope, -slope
    result = solpath.check(m)
    assert result.certified == holds and ("cancel" in result.reason) != holds


def test_a_solution_whose_slopes_cancel_is_no_candidate():
    m = policy_on_twin_columns()
    m.slope[0].fix(2.0**44)
    m.slope[1].fix(-(2.0**44))
    candidate = solpath.trace(transformed(m, "scenario"), [20])[0]
    assert candidate.status == "failed" and "'covers' coefficients" in candidate.message
