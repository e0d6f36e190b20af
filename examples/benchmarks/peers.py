"""The loops over s that a user would write without this package. Each returns its objectives."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import work
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.solvers.highs import Highs


def along(problem: cp.Problem, s: cp.Parameter, mesh: np.ndarray, solver: str) -> list[float]:
    objectives = []
    for s.value in mesh:
        objectives.append(problem.solve(solver=solver))
    return objectives


def moments(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return data.mean(axis=0), np.linalg.cholesky(np.cov(data.T)).T


def cvxpy_ellipsoid(case: work.Case, solver: str) -> list[float]:
    mean, factor = moments(case.data)
    x, s = cp.Variable(len(mean)), cp.Parameter(nonneg=True)
    rows = [mean @ x + s * cp.norm(factor @ x) <= case.limit, x >= 0, x <= 1]
    return along(cp.Problem(cp.Maximize(case.gain @ x), rows), s, case.mesh, solver)


def cvxpy_sampled(case: work.Case, solver: str) -> list[float]:
    n, d = case.data.shape
    x, s, eta = cp.Variable(d), cp.Parameter(nonneg=True), cp.Variable()
    g, mesh = case.data @ x - case.limit, case.mesh
    if case.method == "cvar":
        rows, mesh = [s * eta + cp.sum(cp.pos(g - eta)) / n <= 0], 1 - mesh
    elif case.method == "wasserstein":
        slope = cp.norm(x, {1: "inf", 2: 2}[case.options["norm"]])
        rows = [work.RISK * eta + s * slope + cp.sum(cp.pos(g - eta)) / n <= 0]
    elif case.options["phi"] == "chi2":
        rows, mesh = [eta + s * cp.norm(cp.pos(g - eta)) <= 0], np.sqrt((1 + mesh) / n)
    elif case.options["phi"] == "variation":
        lam = cp.Variable(nonneg=True)
        rows = [eta + s * lam + cp.sum(cp.maximum(g - eta, -lam)) / n <= 0, g - eta <= lam]
    else:
        lam, z = cp.Variable(nonneg=True), cp.Variable(n)
        cones = cp.ExpCone(g - eta, lam * np.ones(n), z)
        rows = [eta + s * lam + cp.sum(z) / n - lam <= 0, cones]
    problem = cp.Problem(cp.Maximize(case.gain @ x), [*rows, x >= 0, x <= 1])
    return along(problem, s, mesh, solver)


def rsome_ellipsoid(case: work.Case) -> list[float]:
    """RSOME has no parameters, so each s is a new model. ECOS is its open conic solver."""
    import rsome
    from rsome import eco_solver, ro

    mean, factor = moments(case.data)
    objectives = []
    for s in case.mesh:
        model = ro.Model()
        x, u = model.dvar(len(mean)), model.rvar(len(mean))
        model.max(case.gain @ x)
        model.st(((mean + u @ factor) @ x <= case.limit).forall(rsome.norm(u) <= s), x >= 0, x <= 1)
        with capture_output(capture_fd=True):  # ECOS logs regardless
            model.solve(eco_solver, display=False)
        objectives.append(model.get())
    return objectives


def pyomo_ellipsoid(case: work.Case) -> list[float]:
    import pyomo_pounce  # noqa: F401  (registers the solver)

    mean, factor = moments(case.data)
    m = work.decisions(case)
    m.s = pyo.Param(initialize=1.0, mutable=True)
    m.y = pyo.Var(range(len(mean)), initialize=1.0)
    m.link = pyo.Constraint(m.y.index_set(), rule=lambda m, i: m.y[i] == work.dot(factor[i], m.x))
    spread = pyo.sqrt(sum(y**2 for y in m.y.values()))
    m.safe = pyo.Constraint(expr=work.dot(mean, m.x) + m.s * spread <= case.limit)
    solver, objectives = pyo.SolverFactory("pounce"), []
    for s in case.mesh:
        m.s.set_value(s)
        solver.solve(m)
        objectives.append(pyo.value(m.goal))
    return objectives


def pyomo_scenario(case: work.Case) -> list[float]:
    """Persistent HiGHS, told of each new row, with its search for other changes switched off."""
    m, solver, objectives = work.decisions(case), Highs(), []
    m.rows = pyo.ConstraintList()
    solver.set_instance(m)
    for check in solver.config.auto_updates:
        solver.config.auto_updates[check] = False
    for row in case.data:
        solver.add_constraints([m.rows.add(work.dot(row, m.x) <= case.limit)])
        objectives.append(solver.solve(m).incumbent_objective)
    return objectives
