"""Cuts on sums of maxima give the optimum of the model that writes every row."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import objectives, transformed
from scipy import optimize, sparse

import pyomo_solpath as solpath
from pyomo_solpath.solvers import highs
from pyomo_solpath.solvers.compiled import backend, sampled_cuts
from pyomo_solpath.solvers.options import Options


@pytest.fixture
def answers(monkeypatch):
    """The status of each solve by cuts."""
    found, solve = [], sampled_cuts.SampledCuts.solve

    def noted(self, imposed):
        answer = solve(self, imposed)
        found.append(answer[0])
        return answer

    monkeypatch.setattr(sampled_cuts.SampledCuts, "solve", noted)
    monkeypatch.setattr(backend.CompiledBackend, "by_shortcut", lambda *_: None)
    return found


def random_model(seed):
    """With free, bounded and whole variables, and maxima side by side, nested and in the cost."""
    rng, m, keys = np.random.default_rng(seed), pyo.ConcreteModel(), range(3)
    unit = 10.0 ** rng.integers(-3, 4)
    m.x = pyo.Var(keys, bounds=(None, None) if seed % 5 == 0 else (-1, 8))
    m.x[0].domain = pyo.Integers if seed % 3 == 1 else pyo.Reals
    m.xi = solpath.UncertainParam(keys, data=unit * rng.gamma(4, 0.5, (700, 3)))
    load = sum(m.xi[j] * m.x[j] for j in keys)
    short = sum(solpath.maximum(0, m.xi[j] - unit * m.x[j], 2 * m.xi[j] - 9 * unit) for j in keys)
    cost = -sum(float(c) * m.x[j] for j, c in enumerate(rng.uniform(0.5, 1, 3)))
    m.cost = pyo.Objective(expr=cost + (seed % 2) * short / unit)
    kind = seed % 4
    if kind == 0:
        m.c = solpath.ChanceConstraint(expr=load <= 20 * unit, probability=0.9)
    elif kind == 1:
        sides = [load <= 20 * unit, m.xi[1] <= unit * m.x[2]]
        m.c = solpath.JointChanceConstraint([0, 1], rule=lambda m, k: sides[k], probability=0.8)
    elif kind == 2:
        m.c = solpath.CVaRConstraint(expr=short + load / 4 <= 9 * unit, level=0.8)
    else:
        m.c = solpath.ExpectationConstraint(expr=short <= unit)
        m.room = pyo.Constraint(expr=sum(m.x.values()) == 9)
    if kind < 2:
        return transformed(m, "cvar"), [1, 0.9, 0.6, 0]
    return transformed(m, "saa", margin="inside"), [5, 0.1, 0, -0.2]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long
def test_the_path_is_that_of_the_whole_model(seed, answers, monkeypatch):
    m, mesh = random_model(seed)
    by_cuts = solpath.trace(m, mesh)
    assert len(answers) >= len(mesh) and "optimal" in answers
    monkeypatch.setattr(sampled_cuts.SampledCuts, "of", lambda *_: None)
    whole = solpath.trace(m, mesh)
    assert [c.status for c in by_cuts] == [c.status for c in whole]
    np.testing.assert_allclose(objectives(by_cuts), objectives(whole), rtol=1e-6)


def test_a_cvar_portfolio_against_scipy(answers):
    n, d = 1500, 6
    losses, m = np.random.default_rng(0).standard_t(4, (n, d)) - 0.1, pyo.ConcreteModel()
    gains = np.linspace(1, 2, d)
    m.x, m.loss = pyo.Var(range(d), bounds=(0, None)), solpath.UncertainParam(range(d), data=losses)
    m.c = solpath.ChanceConstraint(expr=sum(m.loss[j] * m.x[j] for j in m.x) <= 1, probability=0.9)
    m.cost = pyo.Objective(expr=-sum(gains[j] * m.x[j] for j in m.x))
    rows = sparse.bmat(
        [[losses, -np.ones((n, 1)), -sparse.identity(n)], [None, [[1]], [[5 / n] * n]]]
    )
    bounds = [(0, None)] * d + [(None, None)] + [(0, None)] * n
    best = optimize.linprog(
        np.append(-gains, np.zeros(n + 1)), rows, np.eye(1, n + 1, n), bounds=bounds
    )
    assert solpath.trace(transformed(m, "cvar"), [0.8])[0].objective == pytest.approx(best.fun)
    assert answers == ["optimal"]


def test_a_simplex_that_uses_up_its_pivots_gives_way_to_interior_points(monkeypatch):
    monkeypatch.setattr(highs, "_FEWEST_PIVOTS", 1)
    monkeypatch.setattr(highs, "_PIVOTS_PER_ROW", 0)
    matrix = sparse.csr_array(np.random.default_rng(0).random((30, 20)))
    model = highs.HighsModel(Options())
    model.add_columns(np.zeros(20), np.full(20, np.inf))
    model.set_cost(-np.ones(20))
    model.add_rows(np.full(30, -np.inf), np.ones(30), matrix.indptr, matrix.indices, matrix.data)
    assert model.solve(np.inf) == "optimal" and model.option("solver") == "choose"
    assert -model.point().sum() == pytest.approx(
        optimize.linprog(-np.ones(20), matrix, [1] * 30).fun
    )
