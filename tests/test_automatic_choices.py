"""The mesh, the split, the method and the estimators that ``solve`` picks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import MEAN, knapsack, point, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.reformulations import estimators
from pyomo_solpath.solvers import discovery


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


def held_out(n, d, probability=0.9):
    m = knapsack(samples(n, d), probability=probability)
    return len(solpath.solve(m, mesh=[9], if_uncertified="return").holdout_rows)


@pytest.mark.parametrize("n, probability", [(100, 0.9), (200, 0.9), (500, 0.95), (700, 0.99)])
def test_the_split_wastes_no_confidence(n, probability):
    size = held_out(n, 5, probability)
    allowed = stats.binom.ppf(0.05, [size - 1, size], 1 - probability)
    assert allowed[0] < allowed[1]


def test_more_dimensions_get_more_training_rows():
    assert held_out(500, 50) < held_out(500, 10) < held_out(500, 2)


def test_auto_follows_the_structure(monkeypatch):
    curved = knapsack()
    curved.fits.set_value(sum(pyo.exp(curved.xi[j] / 3) * curved.x[j] for j in range(3)) <= 1)
    whole = knapsack(within=pyo.Integers, limit=4)
    assert solpath.solve(knapsack()).method == "ellipsoid"
    assert solpath.solve(curved).method == "cvar"
    assert solpath.solve(knapsack(), solver="highs").method == "cvar"
    assert solpath.solve(knapsack(kind="mean", within=pyo.Integers, limit=4)).method == "saa"
    assert solpath.solve(whole).path.solver == "scip_direct"
    monkeypatch.setattr(discovery, "installed", lambda package: False)
    assert solpath.solve(whole).path.solver == "highspy"


def test_auto_follows_the_training_rows():
    """The first entry's variance is all in its harmless tail, which an ellipsoid cannot see."""
    rng = np.random.default_rng(0)
    data = np.column_stack([1 - rng.lognormal(0, 1.5, 3000) / 3, rng.normal(0.5, 1, 3000)])
    m = knapsack(data, bounds=(0, 2))
    m.gain.expr = m.x[0] + m.x[1]
    result = solpath.solve(m)
    rival = solpath.solve(m, "ellipsoid", holdout=result.holdout_rows)
    assert result.method == "cvar" and "did better than 'ellipsoid'" in result.choice
    assert result.objective > 1.05 * rival.objective


@pytest.mark.parametrize("n, d", [(30, 20), (15, 40)])
def test_shrinkage_is_closer_to_the_truth_where_rows_are_few(n, d):
    rng = np.random.default_rng(0)
    scale = np.geomspace(1e-3, 1e3, d)
    truth = 0.5 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    data = rng.multivariate_normal(np.zeros(d), truth, n) * scale
    shrunk, sample = (f(data) / scale for f in (estimators.shrunk_factor, estimators.sample_factor))
    assert sample.T @ sample == pytest.approx(np.cov((data / scale).T))
    errors = [np.linalg.norm(f.T @ f - truth) for f in (shrunk, sample)]
    assert errors[0] < 0.9 * errors[1] and np.linalg.matrix_rank(shrunk) == d


def test_shrinkage_leaves_what_the_data_is_sure_of():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, 4)) @ rng.normal(size=(4, 4)) + 1
    factor = estimators.shrunk_factor(data)
    assert factor.T @ factor == pytest.approx(np.cov(data.T), abs=0.01)
    assert estimators.shrunk_mean(data) == pytest.approx(data.mean(axis=0), rel=1e-3)
    noise = rng.normal(size=(50, 20))
    assert np.linalg.norm(estimators.shrunk_mean(noise)) < np.linalg.norm(noise.mean(axis=0)) / 2


def test_a_shortfall_can_be_certified_past_the_largest_training_row():
    demand = np.random.default_rng(0).lognormal(0, 0.6, 1000)
    demand[:20] = np.sort(demand)[:700:35]
    m = stock(demand)
    m.del_component(m.met)
    m.service = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.demand - m.x) <= 0.02)
    result = solpath.solve(m, holdout=range(20, 1000))
    assert result.method == "saa" and m.x.value > 2 * demand[:20].max()
    with pytest.raises(solpath.NotCertifiedError, match="safer values of s are infeasible"):
        solpath.solve(m, "saa", holdout=range(20, 1000))
    assert "thin support" in solpath.solve(m, holdout=range(20, 60)).notes[0]


@pytest.mark.parametrize("periods", [1, 6])
def test_auto_leaves_an_ellipsoid_that_turns_infeasible_before_it_is_safe(periods):
    supply = np.random.default_rng(0).lognormal(3, 1.5, (500, periods))
    m = pyo.ConcreteModel()
    m.x, m.supply = (
        pyo.Var(range(periods), bounds=(0, None)),
        solpath.UncertainParam(range(periods), data=supply),
    )
    m.c = solpath.JointChanceConstraint(
        range(periods), rule=lambda m, t: m.x[t] <= m.supply[t], probability=0.9
    )
    m.use = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    result = solpath.solve(m)
    assert result.objective > 0.5 * solpath.solve(m, "cvar").objective > 0


def test_auto_can_go_below_the_mean():
    assert solpath.solve(stock(samples(2000)[:, 0], probability=0.2)).objective < MEAN - 0.7


@pytest.mark.parametrize("validator", ["gaussian", "supremum", "average"])
def test_an_asymptotic_validator_gets_as_many_rows_as_the_exact_one(validator):
    def size(n, probability, validator):
        m = knapsack(samples(n, 10), probability=probability)
        return len(
            solpath.solve(m, mesh=[9], validator=validator, if_uncertified="return").holdout_rows
        )

    assert size(400, 0.9, validator) == pytest.approx(size(400, 0.9, "exact"), abs=15)
    assert size(100, 0.99, validator) == 80


@pytest.mark.parametrize("limit", [0.05, 0.002])
def test_auto_certifies_a_cvar_limit_where_cash_is_safe(limit):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        m = knapsack(
            rng.normal(np.linspace(0.05, 0.12, 5), np.linspace(0.05, 0.25, 5), (200, 5)),
            bounds=(0, 1),
        )
        m.del_component(m.fits)
        m.tau, m.budget = pyo.Var(), pyo.Constraint(expr=sum(m.x.values()) <= 1)
        tail = m.tau + solpath.maximum(0, -m.weight - m.tau) / 0.05
        m.cvar = solpath.ExpectationConstraint(expr=tail <= limit)
        m.gain.expr = m.weight
        assert solpath.solve(m).objective > 0


def test_stretching_multiplies_the_deviations_from_the_mean():
    data = samples(40)
    stretched = knapsack(data.mean(axis=0) + 1.6 * (data - data.mean(axis=0)), "shortfall")
    (expected,) = solpath.trace(transformed(stretched, "saa"), [0])
    (found,) = solpath.trace(
        transformed(knapsack(data, "shortfall"), "saa", margin="stretch"), [0.3]
    )
    assert found.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("rows", [300, 2000])
@pytest.mark.parametrize("seed", range(4))
def test_auto_certifies_a_band_around_the_large_mode(seed, rows):
    rng = np.random.default_rng(seed)
    m = stock(rng.normal(10 * (rng.random(rows) > 0.85), 0.3), bounds=(0, 1.5))
    m.centre = pyo.Var(bounds=(-20, 20))
    m.del_component(m.met)
    m.band = solpath.JointChanceConstraint(
        [1, -1], rule=lambda m, side: side * (m.demand - m.centre) <= m.x, probability=0.7
    )
    assert solpath.solve(m).certified and abs(m.centre.value) < m.x.value


@pytest.mark.parametrize("order", ["ascending", "outside in"])
def test_the_split_is_random_whatever_the_order_of_the_rows(order):
    """One fixed permutation would hold out the same ranks in every data set."""
    wrong, counts = 0, np.zeros(340)
    for seed in range(200):
        demand = np.sort(np.random.default_rng(seed).normal(100, 10, 340))
        demand = demand if order == "ascending" else demand[np.argsort(-abs(demand - 100))]
        m = stock(demand, probability=0.8)
        result = solpath.solve(m, "box", mesh=np.linspace(0, 2.5, 40), if_uncertified="return")
        wrong += result.certified and m.x.value < stats.norm.ppf(0.8, 100, 10)
        counts[result.holdout_rows] += 1
    assert stats.binom.sf(wrong - 1, 200, 0.05) > 0.001
    assert counts.std() < 1.2 * np.sqrt(counts.mean() * (1 - counts.mean() / 200))


def test_the_split_ignores_units_signs_and_the_order_of_the_columns():
    def held(data):
        return list(solpath.solve(knapsack(data), mesh=[9], if_uncertified="return").holdout_rows)

    data = np.column_stack([samples(150, 2), np.random.default_rng(0).poisson(3, 150)])
    assert held(data) == held(data[:, ::-1] * [0.1, -1e7, 3e-9]) == held(data + 1e6)
    assert held(data) != held(samples(150, seed=1))
