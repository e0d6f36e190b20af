"""Large models get a few solves, and candidates between them."""

import importlib

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, many_limits, objectives, point, transformed
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.path import driver


def count(path, status):
    return sum(candidate.status == status for candidate in path)


@pytest.mark.parametrize("seed", range(4))
def test_chords_come_close_to_solving_every_s(seed, monkeypatch):
    few = solpath.solve(many_limits(seed, rows=1000), "ellipsoid")
    monkeypatch.setattr(driver, "_LARGE", np.inf)
    every = solpath.solve(many_limits(seed, rows=1000), "ellipsoid")
    assert count(few.path, "optimal") <= 8 < count(few.path, "interpolated")
    assert not count(every.path, "interpolated")
    assert few.objective == pytest.approx(every.objective, rel=0.01)


def test_a_chord_says_so_and_has_its_true_objective(tmp_path):
    m = many_limits(0)
    m.gain.expr -= solpath.maximum(0, m.xi[0] * m.x[0] + m.x[1]) + m.x[2] ** 2 / 10
    result = solpath.solve(m)
    rows = m.xi.data[result.path.training_rows, 0]
    slopes = np.array([term.args[0] for term in many_limits(0).gain.expr.args])
    between = [c for c in result.path if c.status == "interpolated"]
    assert between and "interpolated" in str(result)
    for candidate in between:
        x = point(candidate, m.x)
        expected = slopes @ x - np.maximum(0, rows * x[0] + x[1]).mean() - x[2] ** 2 / 10
        assert candidate.objective == pytest.approx(expected, rel=1e-9)
        assert "between s = " in candidate.message
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)


def test_a_given_mesh_and_a_model_with_duals_are_solved_exactly():
    m = many_limits(1)
    assert {c.status for c in solpath.solve(m, mesh=np.linspace(1, 3, 30)).path} <= {
        "optimal",
        "skipped",
    }
    m.total = pyo.Constraint(expr=m.gain.expr <= 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert not count(solpath.solve(m).path, "interpolated")
    assert m.dual[m.total] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(2))
def test_integers_are_held_between_two_solves(seed):
    m = many_limits(seed)
    for j in range(3):
        m.x[j].domain = pyo.Integers
    path = solpath.trace(transformed(m, "box", rows=range(100)))
    between = [c for c in path if c.status == "interpolated"][::5]
    exact = objectives(solpath.trace(m, [c.s for c in between]))
    assert count(path, "optimal") <= 10 and len(between) > 5
    assert all((point(c, m.x)[:3] % 1 == 0).all() for c in between)
    np.testing.assert_allclose(objectives(between), exact, rtol=0.05)


def test_a_real_grid_is_safe_at_a_fair_price_and_stays_readable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    grid = importlib.import_module("power_flow").Grid("case300_ieee")
    m = grid.build(grid.errors(4000))
    result = solpath.solve(m)
    exposure = grid.wind_flows - (grid.to_flows @ point(m.response))[:, None]
    spread = np.linalg.norm(exposure @ np.linalg.cholesky(grid.covariance), axis=1)
    room = grid.rating - np.abs(grid.to_flows @ point(m.angle))
    assert 0.035 < stats.norm.sf(room[spread > 1e-6] / spread[spread > 1e-6]).max() <= 0.05
    assert len(str(result).splitlines()) < 40 and len(result.plot().axes) == 5
    whole, narrow = result.to_frame(), result.to_frame("binding")
    assert whole.shape[1] == 2 * len(result.constraints) + 7 and narrow.shape[1] < 40
    examined = narrow.dropna(subset="failing")
    assert (examined.failing[examined.passed] == 0).all() and examined.failing.max() > 1
    assert f"{narrow.tightest[narrow.chosen].item()} estimate" in narrow
