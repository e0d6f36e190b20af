"""Whole paths on random instances, with and without the shortcuts."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import PHIS
from models import gains, knapsack, objectives, point, samples, transformed

import pyomo_solpath as solpath
from pyomo_solpath.solvers.compiled.backend import CompiledBackend
from pyomo_solpath.solvers.compiled.sampled_cuts import SampledCuts


def correlated(n, d, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)) @ rng.normal(size=(d, d)) / np.sqrt(d) + rng.uniform(0, 0.5, d)


def reference(d, constraints, curvature=0.0):
    x = cp.Variable(d)
    goal = cp.Maximize(gains(d) @ x - curvature * cp.sum_squares(x - cp.sum(x) / d))
    return cp.Problem(goal, [cp.abs(x) <= 2, *constraints(x)]).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed, d", list(enumerate([2, 5, 12, 40])))
@pytest.mark.parametrize("curvature", [0.0, 0.3])
def test_ellipsoid_and_scenario(seed, d, curvature):
    data = correlated(90, d, seed)
    factor = np.linalg.cholesky(np.cov(data.T)).T

    def path(method, mesh):
        m = knapsack(data)
        m.gain.expr -= curvature * sum((x - sum(m.x.values()) / d) ** 2 for x in m.x.values())
        return pytest.approx(objectives(solpath.trace(transformed(m, method), mesh)), 1e-6, 1e-6)

    radii, counts = [2.0, 0.0, 0.5, 2.1, 2.2, 1.9, 6.0], [90, 1, 30, 31, 32, 33, 60, 30]
    assert path("ellipsoid", radii) == [
        reference(d, lambda x, s=s: [data.mean(0) @ x + s * cp.norm(factor @ x) <= 1], curvature)
        for s in radii
    ]
    assert path("scenario", counts) == [
        reference(d, lambda x, s=s: [data[:s] @ x <= 1], curvature) for s in counts
    ]


def test_convex_quadratic_constraints_compile_to_cones():
    data = correlated(40, 4, 1)
    m = knapsack(data)
    m.ball = pyo.Constraint(expr=-((m.x[0] + m.x[1]) ** 2) - 2 * m.x[2] ** 2 + m.x[3] >= -0.05)
    m.fits.set_value(m.weight + m.x[0] ** 2 <= 1)
    path = solpath.trace(transformed(m, "scenario"), [5, 40])

    def rows(x, s):
        return [(x[0] + x[1]) ** 2 + 2 * x[2] ** 2 - x[3] <= 0.05, data[:s] @ x + x[0] ** 2 <= 1]

    expected = [reference(4, lambda x, s=s: rows(x, s)) for s in (5, 40)]
    assert path.solver == "clarabel"
    assert objectives(path) == pytest.approx(expected, abs=1e-6)


def test_the_expected_objective_uses_the_training_rows():
    data = correlated(60, 3, 2)
    m = knapsack(data)
    m.gain.expr = m.weight - 2 * solpath.maximum(0, m.xi[0] - m.x[0]) - (m.weight - 0.5) ** 2
    (candidate,) = solpath.trace(transformed(m, "scenario", rows=range(40)), [40])
    x, rows = cp.Variable(3), data[:40]
    each = rows @ x - 2 * cp.pos(rows[:, 0] - x[0]) - (rows @ x - 0.5) ** 2
    best = cp.Problem(cp.Maximize(cp.sum(each) / 40), [rows @ x <= 1, cp.abs(x) <= 2])
    assert candidate.objective == pytest.approx(best.solve(solver="CLARABEL"), abs=1e-6)


def test_discard_removes_the_row_that_helps_most():
    data, kept, expected = samples(25, 3, 5), list(range(25)), []
    for _ in range(3):
        options = {
            i: reference(3, lambda x, i=i: [data[[k for k in kept if k != i]] @ x <= 1])
            for i in kept
        }
        kept.remove(max(options, key=options.get))
        expected.append(max(options.values()))
    path = solpath.trace(transformed(knapsack(data), "discard"), [1, 2, 3])
    assert objectives(path) == pytest.approx(expected, abs=1e-6)


def test_discard_recovers_from_rows_that_no_solution_meets():
    m = knapsack(np.vstack([samples(30, 2), [[99, 99], [80, 80]]]), bounds=(0.05, 2))
    path = solpath.trace(transformed(m, "discard"), [0, 1, 2])
    assert [candidate.status for candidate in path] == ["infeasible", "infeasible", "optimal"]


@pytest.mark.parametrize(
    "safe_point",
    [[0.1, 0.0, -0.1], {"x": {0: 0.1, 1: 0, 2: -0.1}}, {"x[0]": 0.1, "x[1]": 0, "x[2]": -0.1}],
)
def test_fast_walks_the_segment(safe_point):
    m, other = transformed(knapsack(), "fast", safe_point=safe_point), knapsack()
    end = point(solpath.trace(transformed(other, "scenario"), [120])[0], other.x)
    for candidate in solpath.trace(m, [0, 0.25, 1]):
        expected = (1 - candidate.s) * np.array([0.1, 0, -0.1]) + candidate.s * end
        assert point(candidate, m.x) == pytest.approx(expected)


TALL = [
    ("ellipsoid", "chance", 40, np.linspace(0.3, 3, 25), {}),
    ("cvar", "chance", 4, np.linspace(0.6, 1, 25), {}),
    ("wasserstein", "chance", 4, np.linspace(0, 0.1, 20), {}),
    ("wasserstein", "shortfall", 4, np.linspace(0, 0.1, 20), {"norm": 1}),
    ("saa", "shortfall", 4, np.linspace(-0.3, 0.25, 20), {}),
    *(("divergence", "mean", 6, np.linspace(0, 0.4, 15), {"phi": phi}) for phi in PHIS),
]


@pytest.mark.parametrize("method, kind, d, mesh, options", TALL)
@pytest.mark.parametrize("shape", ["smooth", "tied", "quadratic", "shortfall objective"])
def test_shortcuts_change_no_optimum(method, kind, d, mesh, options, shape, monkeypatch):
    data = correlated(400, d, 7)
    m = knapsack(np.round(data) if shape == "tied" else data, kind)
    if shape == "quadratic":
        m.gain.expr -= 0.2 * (m.x[0] - m.x[1]) ** 2
        m.tie = pyo.Constraint(expr=m.x[2] + m.x[3] == 0.1)
    if shape == "shortfall objective":
        m.gain.expr -= solpath.maximum(0, m.xi[1] + m.x[0], -2 * m.xi[2] - m.x[1])
    transformed(m, method, **options)
    taken, original = [], CompiledBackend.by_shortcut

    def counted(*arguments):
        taken.append(original(*arguments))
        return taken[-1]

    monkeypatch.setattr(SampledCuts, "of", lambda *_: None)  # they would take the shortcuts' place
    monkeypatch.setattr(CompiledBackend, "by_shortcut", counted)
    quick = solpath.trace(m, mesh)
    monkeypatch.setattr(CompiledBackend, "by_shortcut", lambda *_: None)
    plain = solpath.trace(m, mesh)
    assert [c.status for c in quick] == [c.status for c in plain]
    assert objectives(quick) == pytest.approx(objectives(plain), 1e-6, 1e-6, nan_ok=True)
    if shape == "smooth":
        assert sum(solved is not None for solved in taken) >= len(mesh) / 3
