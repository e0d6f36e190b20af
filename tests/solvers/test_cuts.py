"""Cones on HiGHS, against enumeration, SCIP and Clarabel."""

import importlib
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, gains, knapsack, objectives, samples, transformed

import pyomo_solpath as solpath
from pyomo_solpath.solvers.compiled import cuts, norms

MESH = [0, 0.5, 1, 1.7, 3]


@pytest.mark.parametrize("seed", range(6))
def test_an_integer_model_reaches_the_best_of_all_assignments(seed):
    unit = 10.0 ** (3 * seed - 6)
    data = unit * samples(d=5, seed=seed) @ np.random.default_rng(seed).uniform(0, 1, (5, 5))
    m = knapsack(data, limit=2 * unit, within=pyo.Integers)
    path = solpath.trace(transformed(m, "ellipsoid"), MESH)
    x = np.array(list(itertools.product(range(-2, 3), repeat=5)))
    loads = data @ x.T
    best = [
        (x @ gains(5))[loads.mean(axis=0) + s * loads.std(axis=0, ddof=1) <= 2 * unit].max()
        for s in MESH
    ]
    assert (path.solver, path.problem_class) == ("highspy", "mixed-integer conic")
    np.testing.assert_allclose(objectives(path), best, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_mixed_model_with_a_quadratic_constraint_agrees_with_scip(seed):
    m = knapsack(samples(d=6, seed=seed), limit=3, bounds=(None, None))
    for j in range(3):
        m.x[j].domain = pyo.Integers
    m.ball = pyo.Constraint(expr=sum((v - 0.3) ** 2 for v in m.x.values()) <= 7)
    transformed(m, "ellipsoid")
    ours, scip = (solpath.trace(m, MESH, solver) for solver in ("highspy", "scip"))
    assert {c.status for c in ours} == {"optimal"}
    np.testing.assert_allclose(objectives(ours), objectives(scip), rtol=1e-5)


def test_infeasible_and_unbounded_integer_models():
    m = knapsack(bounds=(1, None), limit=3, within=pyo.Integers)
    m.free = pyo.Var()
    assert solpath.trace(transformed(m.clone(), "ellipsoid"), [50])[0].status == "infeasible"
    m.gain.expr += m.free
    assert solpath.trace(transformed(m, "ellipsoid"), [0.1])[0].status == "unbounded"


@pytest.mark.parametrize("rounds", [cuts.ROUNDS, 1])
@pytest.mark.parametrize("curvature", [0, 0.02])
def test_thin_cones_agree_with_clarabel_which_takes_over_if_need_be(rounds, curvature, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(cuts, "ROUNDS", rounds)
    grid = importlib.import_module("power_flow").Grid("case39_epri")
    grid.quadratic += curvature
    m = transformed(grid.build(grid.errors(300)), "ellipsoid")
    ours, interior = (solpath.trace(m, MESH, solver) for solver in (None, "clarabel"))
    monkeypatch.setattr(norms, "_MANY", np.inf)
    np.testing.assert_allclose(objectives(interior), objectives(solpath.trace(m, MESH)), rtol=1e-7)
    assert ours.solver == ("clarabel" if curvature else "highspy") and np.ptp(objectives(ours)) > 50
    np.testing.assert_allclose(objectives(ours), objectives(interior), rtol=1e-7)


@pytest.mark.parametrize("rounds", [cuts.ROUNDS, 1])
@pytest.mark.parametrize("seed", range(3))
def test_wide_cones_among_many_equalities_agree_with_clarabel(seed, rounds, monkeypatch):
    monkeypatch.setattr(cuts, "ROUNDS", rounds)
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(4), data=samples(d=4, seed=seed))
    m.x = pyo.Var(range(14), range(4), bounds=(0, 3))
    m.safe = solpath.ChanceConstraint(
        range(14), rule=lambda m, k: sum(m.xi[j] * m.x[k, j] for j in m.xi) <= k, probability=0.9
    )
    weights, x = rng.uniform(0, 1, (150, 56)), np.array(list(m.x.values()))
    m.use = pyo.Var(range(150), bounds=(0, 40))
    m.shared = pyo.Constraint(range(150), rule=lambda m, i: weights[i] @ x == m.use[i])
    m.gain = pyo.Objective(expr=gains(56) @ x, sense=pyo.maximize)
    transformed(m, "ellipsoid")
    ours, interior = (solpath.trace(m, MESH[1:], solver) for solver in (None, "clarabel"))
    assert ours.solver == "highspy" and np.ptp(objectives(ours)) > 1
    np.testing.assert_allclose(objectives(ours), objectives(interior), rtol=1e-6)
