"""The solvers that users have: cones, time limits, incumbents and duals."""

import functools
import logging
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from models import Scripted, knapsack, objectives, samples, stock, transformed
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_solpath as solpath
from pyomo_solpath.solvers.external import discovery, interfaces

pytestmark = pytest.mark.filterwarnings("ignore:Using the Community license")
PACKAGES = {"gurobi": "gurobipy", "cplex": "cplex", "xpress": "xpress", "scip": "pyscipopt"}
PROGRAMS = {"glpk": "glpsol", "cbc": "cbc"}
COMMERCIAL = [
    "gurobi",
    "gurobi_direct",
    "gurobi_persistent",
    "gurobi_persistent_v2",
    "appsi_gurobi",
    "cplex_direct",
    "cplex_persistent",
    "appsi_cplex",
    "xpress",
    "xpress_persistent",
]
RADII = [3, 2, 1]


def need(solver):
    for key, package in PACKAGES.items():
        if key in str(solver) and not discovery.installed(package):
            pytest.skip(f"needs {package}")
    if solver in PROGRAMS and not shutil.which(PROGRAMS[solver]):
        pytest.skip(f"needs {PROGRAMS[solver]}")
    if solver is not None and solver not in ("clarabel", *pyo.SolverFactory):
        pytest.skip("needs a later Pyomo")
    return solver


@functools.cache
def reference(within, method="ellipsoid"):
    m = transformed(knapsack(limit=4, within=getattr(pyo, within), bounds=(-5, 5)), method)
    path = solpath.trace(m, RADII, {"Reals": "clarabel", "Integers": "scip"}[within])
    return m, objectives(path)


@pytest.mark.parametrize("within", ["Reals", "Integers"])
@pytest.mark.parametrize("solver", COMMERCIAL)
def test_commercial_solvers_agree_on_an_ellipsoid(solver, within):
    m, expected = reference(within)
    path = solpath.trace(m, RADII, need(solver))
    assert objectives(path) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("solver", ["gurobi_direct", "cplex_direct", "xpress"])
@pytest.mark.parametrize(
    "method, options",
    [
        ("divergence", {"phi": "chi2"}),
        ("divergence", {"phi": "hellinger"}),
        ("wasserstein", {"order": 2}),
    ],
)
def test_commercial_solvers_take_gated_and_rotated_cones(solver, method, options):
    m = transformed(knapsack(samples(15), "shortfall"), method, **options)
    expected = objectives(solpath.trace(m, [0.3, 0.05]))
    assert objectives(solpath.trace(m, [0.3, 0.05], need(solver))) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize("solver", ["gurobi_direct", "cplex_direct", "xpress"])
def test_a_transformation_writes_cones_for_the_solver_that_it_is_told_of(solver):
    m = transformed(knapsack(limit=4, bounds=(-5, 5)), "ellipsoid", solver=need(solver))
    m.solpath.s.set_value(RADII[0])
    pyo.SolverFactory(solver).solve(m)
    assert pyo.value(m.gain) == pytest.approx(reference("Reals")[1][0], rel=1e-4)
    with pytest.raises(solpath.SolverError, match="cannot solve this conic"):
        solpath.solve(knapsack(kind="shortfall"), "divergence", solver=solver)


def test_auto_picks_the_same_family_on_gurobi():
    result = solpath.solve(knapsack(), solver=need("gurobi_direct"))
    assert result.method == "ellipsoid" and "safe enough" not in result.choice


@pytest.mark.parametrize(
    "solver, name",
    [
        ("gurobi", "TimeLimit"),
        ("gurobi_direct", "TimeLimit"),
        ("appsi_gurobi", "TimeLimit"),
        ("cplex_direct", "timelimit"),
        ("appsi_cplex", "timelimit"),
        ("xpress", "timelimit"),
        ("scip_direct", "limits/time"),
        ("scip_persistent", "limits/time"),
        ("highs", "time_limit"),
        ("pounce", "max_cpu_time"),
        ("glpk", "tmlim"),
        ("cbc", "sec"),
    ],
)
@pytest.mark.parametrize("make", [str, pyo.SolverFactory], ids=["name", "object"])
def test_an_ample_time_limit_reaches_each_solver_and_changes_nothing(
    solver, name, make, monkeypatch
):
    m, sent, call = knapsack(samples(80)), [], interfaces.call
    arguments = {"method": "box", "mesh": [3, 2], "solver": make(need(solver))}
    monkeypatch.setattr(interfaces, "call", lambda *given: sent.append(given[2]) or call(*given))
    results = pyo.SolverFactory("solpath").solve(m, timelimit=60, **arguments)
    assert results.solpath.objective == pytest.approx(
        solpath.solve(m, "box", mesh=[3, 2]).objective, 1e-5
    )
    assert sent and all(0 < options[name] <= 60 for options in sent)


def hard_knapsack():
    rng = np.random.default_rng(1)
    weights = rng.uniform(10, 60, 40)
    m = knapsack(
        weights * rng.normal(1, 0.1, (200, 40)), limit=500, bounds=(0, 1), within=pyo.Binary
    )
    m.gain.expr = (weights + rng.uniform(0, 3, 40)) @ np.array(list(m.x.values()))
    return m


@pytest.mark.parametrize(
    "solver, options",
    [
        (None, {"mip_max_nodes": 1}),
        (None, {"mip_max_improving_sols": 1}),
        ("highs", {"mip_max_improving_sols": 1}),
        ("appsi_highs", {"mip_max_improving_sols": 1}),
        ("scip_direct", {"limits/nodes": 1}),
        ("scip_direct", {"limits/solutions": 2}),
        ("gurobi_direct", {"SolutionLimit": 1}),
        ("cplex_direct", {"mip_limits_solutions": 1}),
        ("xpress", {"maxmipsol": 1}),
    ],
)
def test_the_incumbent_of_a_solve_that_stopped_early_is_a_candidate(solver, options):
    m = hard_knapsack()
    result = solpath.solve(m, "box", mesh=[3, 2, 1], solver=need(solver), solver_options=options)
    assert result.certified and "feasible" in [candidate.status for candidate in result.path]
    assert result.objective == pytest.approx(pyo.value(m.gain))
    assert (result.candidate.status == "feasible") == (
        "not proven optimal" in " ".join(result.notes)
    )


@pytest.mark.parametrize("solver", [None, "highs"])
def test_the_thread_count_of_highs_can_change(solver):
    found = [
        solpath.solve(knapsack(), "box", mesh=[3], solver=solver, solver_options={"threads": n})
        for n in (1, 2, 1)
    ]
    assert [result.objective for result in found] == pytest.approx([found[0].objective] * 3)


def priced(sense, unit=1.0):
    """Each kind of constraint binds, and has a mutable limit."""
    m = knapsack(samples(120, 5), limit=3, bounds=(-9, 9))
    m.end = pyo.Param(range(4), initialize=dict(enumerate([-0.1, 0.2, 0.15, 50.0])), mutable=True)
    m.c = pyo.ConstraintList()
    m.c.add(unit * m.x[0] <= unit * m.end[0])
    m.c.add((m.end[1], m.x[1], 4))
    m.c.add(m.x[2] + m.x[0] / 2 == m.end[2])
    m.c.add(m.x[3] <= m.end[3])
    m.gain.set_value(sense * -m.gain.expr)
    m.gain.sense = sense
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def slope(m, limit, method, s):
    ends = []
    for step in (1e-3, -2e-3, 1e-3):
        limit.set_value(limit.value + step)
        ends.append(solpath.solve(m.clone(), method, mesh=[s], holdout=range(60)).objective)
    return (ends[0] - ends[1]) / 2e-3


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("unit", [1.0, 1e-7])
@pytest.mark.parametrize(
    "method, solver",
    [
        ("box", None),
        ("ellipsoid", None),
        ("box", "highs"),
        ("box", "appsi_highs"),
        ("box", "new-style"),
        ("box", "glpk"),
        ("ellipsoid", "pounce"),
        ("ellipsoid", "gurobi_direct"),
        ("box", "cplex_direct"),
        ("box", "xpress"),
    ],
)
def test_duals_are_the_slopes_of_the_chosen_objective(method, solver, sense, unit):
    m = priced(sense, unit)
    solver = SolverFactory("highs") if solver == "new-style" else need(solver)
    result = solpath.solve(m, method, mesh=[4, 3, 2.5, 0], holdout=range(60), solver=solver)
    expected = [slope(m, limit, method, result.s) for limit in m.end.values()]
    found = np.array([m.dual[entry] for entry in m.c.values()]) * [unit, 1, 1, 1]
    assert found == pytest.approx(expected, abs=2e-3) and np.abs(found[:3]).min() > 0.01
    assert len(m.dual) == 4


def test_the_dual_of_a_quadratic_constraint_and_a_reduced_cost():
    m = priced(pyo.maximize)
    m.radius, m.most = (pyo.Param(initialize=end, mutable=True) for end in (0.1, 0.05))
    m.ball = pyo.Constraint(expr=m.x[3] ** 2 + m.x[4] ** 2 + m.x[3] <= m.radius)
    m.c[2].deactivate()
    m.x[1].setlb(-m.most)
    s = solpath.solve(m, "ellipsoid", mesh=[3], holdout=range(60)).s
    assert m.dual[m.ball] == pytest.approx(slope(m, m.radius, "ellipsoid", s), rel=1e-3)
    assert -m.rc[m.x[1]] == pytest.approx(slope(m, m.most, "ellipsoid", s), rel=1e-3)


@pytest.mark.parametrize("method, solver", [("box", None), ("ellipsoid", None), ("box", "highs")])
def test_an_integer_model_is_solved_and_keeps_no_stale_dual(method, solver):
    m = priced(pyo.maximize)
    solpath.solve(m, "box", mesh=[3])
    assert len(m.dual) == 4
    m.x[4].domain = pyo.Integers
    assert solpath.solve(m, method, mesh=[3], solver=solver).certified
    assert not m.dual and not m.rc


def test_duals_wait_with_a_solution_that_is_not_loaded():
    m = priced(pyo.maximize)
    m.dual[m.c[1]] = 99.0
    results = pyo.SolverFactory("solpath").solve(m, method="box", mesh=[3], load_solutions=False)
    assert dict(m.dual.items()) == {m.c[1]: 99.0}
    m.solutions.load_from(results)
    expected = priced(pyo.maximize)
    solpath.solve(expected, "box", mesh=[3])
    assert [m.dual[c] for c in m.c.values()] == [expected.dual[c] for c in expected.c.values()]


def crash(*_):
    raise OSError("no licence")


def test_a_failing_solver_is_blamed_and_not_the_family(caplog):
    class NoCones(Scripted):
        def solve(self, model, **keywords):
            is_ellipsoid = model.solpath.record.method == "ellipsoid"
            return crash() if is_ellipsoid else super().solve(model, **keywords)

    caplog.set_level(logging.ERROR)
    for m in (knapsack(), knapsack(samples(900))):
        result = solpath.solve(m, solver=NoCones())
        assert result.method == "cvar" and "no licence" in result.choice
        assert "safe enough" not in result.choice and "did better" not in result.choice
    demand, fails_when_safe = samples(300)[:, 0], Scripted(lambda s: crash() if s > 0.7 else None)
    with (
        pytest.warns(solpath.SolpathWarning, match="failed at the safer values.*no licence"),
        pytest.raises(solpath.NotCertifiedError, match=r"failed at .* safer values.*no licence"),
    ):
        solpath.solve(stock(demand), "box", solver=fails_when_safe)
    fails_when_bold = Scripted(lambda s: crash() if s < 3 else None)
    with pytest.raises(solpath.SolverError, match="no licence"):
        solpath.solve(stock(demand, bounds=(0, 2.5)), "box", mesh=[4, 2], solver=fails_when_bold)
