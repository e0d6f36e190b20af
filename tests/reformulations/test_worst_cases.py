"""Each dual reformulation against its primal worst case, computed with CVXPY.

With x fixed, the least t for which "g <= t" is allowed equals the worst case of g.
"""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import FACES, PHIS, WASSERSTEIN
from models import objectives, samples, transformed
from scipy.optimize import brentq

import pyomo_solpath as solpath

DATA = samples(25, seed=3) * [1.0, 0.5, 0.8]
N, MEAN, SIGMA, COVARIANCE = len(DATA), DATA.mean(0), DATA.std(0, ddof=1), np.cov(DATA.T)
X = np.array([1.2, -0.7, 0.4])
RISK = 0.2
KAPPA = np.sqrt((1 - RISK) / RISK)
PIECES = [(X, 0.0), (-0.5 * X, 0.3), (0 * X, 0.2)]


@pytest.fixture(params=["fixed", "bounded"])
def worst(request):
    """Fixed variables give closed forms; variables held by their bounds give the cones."""

    def worst(method, mesh, kind="chance", pieces=PIECES[:1], **options):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=lambda m, j: (X[j], X[j]))
        for j in range(3) if request.param == "fixed" else ():
            m.x[j].fix(X[j])
        m.t = pyo.Var(bounds=(-50, 50))
        m.xi = solpath.UncertainParam(range(3), data=DATA)
        y = sum(m.xi[j] * m.x[j] for j in range(3))
        g = solpath.maximum(a[0] / X[0] * y + b if a.any() else b for a, b in pieces)
        if kind == "chance":
            m.c = solpath.ChanceConstraint(expr=g <= m.t, probability=1 - RISK)
        else:
            m.c = solpath.ExpectationConstraint(expr=g <= m.t)
        m.least = pyo.Objective(expr=m.t)
        return pytest.approx(
            objectives(solpath.trace(transformed(m, method, **options), mesh)), abs=1e-5
        )

    return worst


def maximum(objective, constraints):
    return cp.Problem(cp.Maximize(objective), constraints).solve(solver="CLARABEL")


def test_ellipsoid(worst):
    u, mesh = cp.Variable(3), [0, 0.7, 3]
    xi = MEAN + np.linalg.cholesky(COVARIANCE) @ u
    assert [maximum(X @ xi, [cp.norm(u) <= s]) for s in mesh] == worst("ellipsoid", mesh)


def test_box_and_budget(worst):
    u = cp.Variable(3)

    def primal(width, budget):
        return maximum(X @ MEAN + (X * SIGMA) @ u, [cp.abs(u) <= width, cp.norm1(u) <= budget])

    assert [primal(s, 100) for s in (0, 1.5)] == worst("box", [0, 1.5])
    grid = list(itertools.product([0, 1, 2], [0, 0.5, 2.5, 9]))
    assert [primal(*s) for s in grid] == worst("budget", grid)


def test_polyhedron(worst):
    xi, z, e, mesh = cp.Variable(3), np.linspace(0.2, 1, 8), np.linspace(1, 0, 8), [0, 0.5, 4]
    primal = [maximum(X @ xi, [FACES @ xi <= z + s * e]) for s in mesh]
    assert primal == worst("polyhedron", mesh, W=FACES, z=z, e=e)


def test_moment_delta_region(worst):
    centred, (i, j) = DATA - MEAN, np.triu_indices(3)
    influence = np.column_stack([centred, centred[:, i] * centred[:, j]])
    root = np.linalg.cholesky(np.cov(influence.T))
    u, sigma, mesh = cp.Variable(9), cp.Variable((3, 3), PSD=True), [0, 3, 17, 200]
    shift = root @ u
    region = [sigma[i, j] == COVARIANCE[i, j] + shift[3:]]
    value = X @ (MEAN + shift[:3]) + KAPPA * cp.sqrt(X @ sigma @ X)
    primal = [maximum(value, [*region, cp.norm(u) <= np.sqrt(s / N)]) for s in mesh]
    assert primal == worst("moment", mesh)


def test_moment_product_region(worst):
    u, sigma = cp.Variable(3), cp.Variable((3, 3), PSD=True)
    value = X @ (MEAN + np.linalg.cholesky(COVARIANCE) @ u) + KAPPA * cp.sqrt(X @ sigma @ X)
    grid = [(0, 1), (0.3, 1), (0.5, 2.5)]
    primal = [maximum(value, [cp.norm(u) <= a**0.5, sigma << b * COVARIANCE]) for a, b in grid]
    assert primal == worst("moment", grid, region="product")


def worst_weighted(losses, phi, s):
    if s == 0:
        return losses.mean()
    t = cp.Variable(N, nonneg=True)
    distance = {
        "kl": cp.kl_div(t, 1),
        "chi2": (t - 1) ** 2,
        "burg": t - 1 - cp.log(t),
        "hellinger": t - 2 * cp.sqrt(t) + 1,
        "variation": cp.abs(t - 1),
    }[phi]
    return maximum(losses @ t / N, [cp.sum(t) == N, cp.sum(distance) <= N * s])


@pytest.mark.parametrize("phi", PHIS)
def test_divergence_expectation(worst, phi):
    losses, mesh = np.max([DATA @ a + b for a, b in PIECES], axis=0), [0, 1e-3, 0.1, 1.5]
    primal = [worst_weighted(losses, phi, s) for s in mesh]
    assert primal == worst("divergence", mesh, "mean", PIECES, phi=phi)


@pytest.mark.parametrize("phi", PHIS)
def test_divergence_chance(worst, phi):
    y, mesh = DATA @ X, [0, 0.01, 0.06, 0.2, 1.0]

    def least_limit(s):
        return next(
            t for t in np.sort(y)[-8:] if worst_weighted(1.0 * (y > t), phi, s) <= RISK + 1e-8
        )

    assert list(map(least_limit, mesh)) == worst("divergence", mesh, phi=phi)


def worst_transported(pieces, s, norm, order, support, mass=None):
    """Row i sends the share w[i] to piece k, moved by q[i]/w[i]. ``mass`` caps the total share."""
    value, cost, constraints, shares = 0, 0, [], []
    for a, b in pieces:
        w, q = cp.Variable(N, nonneg=True), cp.Variable((N, 3))
        value += w @ (DATA @ a + b) + cp.sum(q @ a)
        lengths = cp.norm(q, norm, axis=1)
        if order == 2:
            bound = cp.Variable(N)
            constraints.append(lengths <= bound)
            lengths = cp.hstack([cp.quad_over_lin(bound[i], w[i]) for i in range(N)])
        cost += cp.sum(lengths)
        for end, sign in zip(support or (), (-1, 1)):
            if end is not None:
                constraints.append(sign * q <= cp.multiply(w[:, None], sign * (end - DATA)))
        constraints += [q == 0] * (s == 0)
        shares.append(w)
    total = [sum(shares) == 1] if mass is None else [shares[0] <= 1, cp.sum(shares[0]) == mass * N]
    budget = [cost <= N * s**order] * (s > 0)
    return maximum(value / N / (mass or 1), [*constraints, *total, *budget])


TIGHT = (DATA.min(0) - 0.1, DATA.max(0) + 0.1)
TRANSPORTS = [{**o, "support": o["support"] and TIGHT} for o in WASSERSTEIN]
TRANSPORTS += [{"norm": 2, "order": 1, "support": (None, TIGHT[1])}]
TRANSPORTS += [{"norm": 1, "order": 1, "support": (TIGHT[0], None)}]


@pytest.mark.parametrize("options", TRANSPORTS)
@pytest.mark.parametrize("pieces", [PIECES[:1], PIECES])
def test_wasserstein_expectation(worst, options, pieces):
    mesh = [0, 0.2, 2.0]
    primal = [worst_transported(pieces, s, **options) for s in mesh]
    assert primal == worst("wasserstein", mesh, "mean", pieces, **options)


@pytest.mark.parametrize("options", TRANSPORTS)
def test_wasserstein_cvar(worst, options):
    mesh = [0, 0.05, 0.5]
    primal = [worst_transported(PIECES[:1], s, **options, mass=RISK) for s in mesh]
    assert primal == worst("wasserstein", mesh, **options)


@pytest.mark.parametrize("norm, dual", [(1, np.inf), (2, 2), (np.inf, 1)])
def test_wasserstein_exact(worst, norm, dual):
    y, mesh = np.sort(DATA @ X)[::-1], [0, 0.003, 0.03, 0.3]
    k = round(RISK * N)

    def cost_of_breaking(t):
        return np.maximum(t - y[:k], 0).sum() / np.linalg.norm(X, dual) / N

    primal = [brentq(lambda t, s=s: cost_of_breaking(t) - s, -9, 40) if s else y[k] for s in mesh]
    assert primal == worst("wasserstein", mesh, norm=norm, form="exact")


def test_cvar_and_saa(worst):
    y = np.sort(DATA @ X)[::-1]
    assert [y.mean(), y[:10].mean(), y[:1].mean(), y[0]] == worst("cvar", [0, 0.6, 0.96, 1])
    assert [y[10], y[5], y[4], y[4], y[0]] == worst("saa", [-0.2, 0, 0.01, 0.04, 0.2])
    assert [y.mean() - 1, y.mean() + 0.5] == worst("saa", [-1, 0.5], "mean")
    assert [y[0], y[3], y[20]] == worst("discard", [0, 3, 20])


def test_moment_divides_the_risk_among_joint_rows():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(range(3))
    m.xi = solpath.UncertainParam(range(3), data=DATA)
    m.c = solpath.JointChanceConstraint(
        range(3), rule=lambda m, j: m.xi[j] <= m.t[j], probability=0.7
    )
    m.least = pyo.Objective(expr=sum(m.t.values()))
    (candidate,) = solpath.trace(transformed(m, "moment"), [0])
    assert candidate.objective == pytest.approx((MEAN + 3 * SIGMA).sum())


def test_wasserstein_exact_on_joint_right_hand_sides():
    m = pyo.ConcreteModel()
    m.t = pyo.Var(bounds=(-9, 9))
    m.xi = solpath.UncertainParam(range(3), data=DATA)
    m.c = solpath.JointChanceConstraint(
        range(3), rule=lambda m, j: (j + 1) * m.xi[j] <= m.t, probability=1 - RISK
    )
    m.least = pyo.Objective(expr=m.t)
    (candidate,) = solpath.trace(transformed(m, "wasserstein", form="exact"), [0.02])
    distances = np.maximum(candidate.objective / np.arange(1, 4) - DATA, 0).min(axis=1)
    assert np.sort(distances)[: round(RISK * N)].sum() / N == pytest.approx(0.02, abs=1e-6)
