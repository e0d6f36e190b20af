"""Where the automatic mesh puts its values of s."""

import importlib
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from models import MEAN, ROOT, knapsack, point, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath


def true_risks(path, m):
    points = np.array([point(c, m.x) for c in path if c.objective is not None])
    return stats.norm.sf(
        (1 - MEAN * points.sum(1)) / np.maximum(np.linalg.norm(points, axis=1), 1e-12)
    )


@pytest.mark.parametrize(
    "method", ["ellipsoid", "box", "scenario", "cvar", "moment", "wasserstein", "discard"]
)
def test_the_mesh_reaches_from_clearly_safe_to_clearly_bold(method):
    m = transformed(knapsack(samples(200, 6)), method, rows=range(60))
    risks = true_risks(solpath.trace(m), m)
    assert risks.min() < 0.02 and risks.max() > 0.2


def test_the_mesh_is_dense_where_the_risk_crosses_the_limit():
    for rows in (400, 20_000):
        m = transformed(knapsack(samples(rows)), "ellipsoid", rows=range(rows // 2))
        risks = np.sort(true_risks(solpath.trace(m), m))
        width = 2 / np.sqrt(rows * 0.9)
        near = risks[(risks > 0.1 - 0.6 * width) & (risks < 0.1)]
        assert len(near) > 15 and np.diff(near).max() < width / 15


def test_the_mesh_finds_a_narrow_window_below_an_infeasible_range():
    demand = np.random.default_rng(0).normal(size=5000)
    m = stock(demand, bounds=(None, 1.4))
    result = solpath.solve(m, "ellipsoid")
    assert result.path[-1].status == "infeasible" and 1.28 < m.x.value < 1.4


def test_a_jump_in_discrete_data_is_approached_closely():
    m = stock(np.random.default_rng(0).choice([0, 1, 5], 500, p=[0.6, 0.37, 0.03]))
    assert 1 <= solpath.solve(m).objective < 1.01


def test_an_extended_s_gives_the_same_solution_on_an_ordinary_solver():
    m = transformed(knapsack(samples(200, 8)), "scenario", rows=range(40))
    result = solpath.validate(solpath.trace(m))
    assert result.s > 40 and "past the family's end" in " ".join(str(result).split())
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.gain) == pytest.approx(result.objective)


def test_a_path_that_ends_too_soon_is_warned_about():
    with pytest.warns(solpath.SolpathWarning, match="before it is bold enough"):
        solpath.solve(knapsack(), "ellipsoid", mesh=[4, 5])
    with pytest.warns(solpath.SolpathWarning, match="before it is safe enough"):
        solpath.trace(transformed(stock(samples()[:, 0], bounds=(None, 1)), "ellipsoid"))


def test_many_slopes_on_few_entries_do_not_make_a_fit_by_moments_look_unsafe(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    planning = importlib.import_module("planning_models")
    m = planning.inventory(planning.inventory_demand(400, periods=10))
    with warnings.catch_warnings():
        warnings.simplefilter("error", solpath.SolpathWarning)
        result = solpath.solve(m, "ellipsoid", holdout=range(100, 400))
    fresh = solpath.check(m, {"demand": planning.inventory_demand(5000, periods=10, seed=1)})
    assert result.certified and 0.03 < fresh.constraints["works"].estimate < 0.1
