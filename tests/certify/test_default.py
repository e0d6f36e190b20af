"""``solve(m)`` certifies what can be certified, at no needless price, and with bounded work."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ar, point, stock
from scipy import optimize, stats

import pyomo_solpath as solpath
from pyomo_solpath.certify import automatic
from pyomo_solpath.modeling import all_rows
from pyomo_solpath.path import driver


def mix(probability, limit=1.0, gains=None, **source):
    """The most of some x ≥ 0 whose uncertain load is within a limit."""
    m, keys = pyo.ConcreteModel(), range(len(gains) if gains else source["data"].shape[1])
    m.x, m.xi = pyo.Var(keys, bounds=(0, None)), solpath.UncertainParam(keys, **source)
    load = sum(m.xi[j] * m.x[j] for j in keys)
    m.fits = solpath.ChanceConstraint(expr=load <= limit, probability=probability)
    m.cost = pyo.Objective(expr=-sum((gains[j] if gains else 1) * m.x[j] for j in keys))
    return m


@pytest.mark.parametrize("method", ["auto", "cvar", "ellipsoid"])
def test_a_heavy_tail_that_training_hardly_shows_is_certified(method):
    for seed in range(15):
        data = np.random.default_rng(seed).pareto(2, (900, 4))
        assert solpath.solve(mix(0.99, 100, data=data), method).objective < 0


@pytest.mark.parametrize("method", ["auto", "ellipsoid", "cvar"])
def test_the_path_reaches_past_storms_that_the_training_stretch_lacks(method):
    rng = np.random.default_rng(0)
    delay = 10 + 2 * ar(rng, 3000, 0.5)
    for start in range(1100, 3000, 400):
        delay[start : start + 30] += rng.uniform(20, 50, 30)
    result = solpath.solve(stock(delay, 0.95), method, if_uncertified="return")
    assert result.certified and result.objective < 100


def test_one_constraint_gets_its_order_statistic():
    data = np.random.default_rng(0).pareto(2.5, 1500)
    allowed = int(stats.binom.ppf(0.05, 1500, 0.01)) - 1
    assert solpath.solve(stock(data, 0.99)).objective == pytest.approx(np.sort(data)[-1 - allowed])


def test_a_policy_is_not_given_to_a_family_that_would_overfit_it():
    rng, m, periods = np.random.default_rng(1), pyo.ConcreteModel(), range(8)
    history = 100 + 10 * (rng.normal(size=(800, 1)) + rng.normal(size=(800, 8)))
    m.sales, m.make = (
        solpath.UncertainParam(periods, data=history),
        pyo.Var(periods, bounds=(0, 200)),
    )
    held = list(itertools.accumulate(m.make[t] - m.sales[t] for t in periods))
    m.served = pyo.Constraint(periods, rule=lambda m, t: held[t] >= 0)
    m.later = solpath.Recourse(
        m.make, probability=0.9, depends_on=lambda v: [m.sales[t] for t in range(v.index())]
    )
    m.cost = pyo.Objective(expr=sum(held))
    assert solpath.solve(m).objective < 1.03 * solpath.solve(m, "ellipsoid").objective


@pytest.mark.parametrize("shape, tried", [("elliptical", 1), ("lopsided", 2)])
def test_a_rival_is_written_only_where_the_tail_is_not_elliptical(shape, tried, monkeypatch):
    names, make = [], automatic.make_family
    monkeypatch.setattr(automatic, "make_family", lambda n, o: names.append(n) or make(n, o))
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, 3)) / np.sqrt(rng.chisquare(6, (20_000, 1)) / 6)
    data[:, 0] = data[:, 0] if shape == "elliptical" else 1.5 - rng.lognormal(0, 1, 20_000)
    result = solpath.solve(mix(0.95, data=data))
    assert names == ["ellipsoid", "cvar"][:tried] and result.method == names[-1]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_a_cvar_of_a_minimum_comes_near_its_optimum_in_any_unit(unit):
    demand, m = stats.gamma(25, scale=2 * unit), pyo.ConcreteModel()
    m.demand = solpath.UncertainParam(data=demand.rvs(1500, random_state=0))
    m.stock, m.floor = pyo.Var(bounds=(0, 200 * unit)), pyo.Var()
    profit = 7.7 * solpath.minimum(m.demand, m.stock) - 3.3 * m.stock
    m.bad_days = solpath.CVaRConstraint(expr=profit >= m.floor, level=0.9)
    m.goal = pyo.Objective(expr=m.floor, sense=pyo.maximize)
    worst = demand.ppf((np.arange(1000) + 0.5) / 10_000)
    best = max(7.7 * np.minimum(worst, q).mean() - 3.3 * q for q in worst)
    assert 0.92 * best < solpath.solve(m).objective < 1.02 * best


def test_a_bounded_cvar_stays_within_its_range():
    m = stock(100 * np.random.default_rng(0).beta(5, 5, 1000))  # Its CVaR is 79.7.
    m.del_component(m.met)
    m.tail = solpath.CVaRConstraint(expr=m.demand <= m.x, level=0.95, bounds=(0, 100))
    result = solpath.solve(m)
    assert result.guarantee == "finite-sample" and 79.7 < result.objective < 88


@pytest.mark.parametrize("noise", [7e-15, 1e-13, 1e-11])
@pytest.mark.parametrize("has_share", [True, False])
@pytest.mark.parametrize("method", ["auto", "cvar"])
@pytest.mark.long
def test_round_off_in_a_coefficient_costs_nothing(noise, has_share, method):
    def cost(noise):
        m, keys = pyo.ConcreteModel(), range(2)
        m.e = solpath.UncertainParam(keys, data=np.random.default_rng(1).normal(0, 80, (600, 2)))
        m.x, m.share = pyo.Var(keys, bounds=(0, None)), pyo.Var()
        m.radial = pyo.Constraint(expr=m.share == 0)
        flow = m.x[0] + (noise - int(has_share) * m.share) * (m.e[0] + m.e[1])
        m.line = solpath.ChanceConstraint(expr=flow <= 731.3, probability=0.95)
        supply = m.x[0] + m.x[1] * (1 + m.e[1] / 4000) + m.e[0]
        m.met = solpath.ChanceConstraint(expr=supply >= 1500, probability=0.95)
        m.cost = pyo.Objective(expr=m.x[0] + 3 * m.x[1])
        return solpath.solve(m, method).objective

    assert cost(noise) == pytest.approx(cost(0.0), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["value at risk", "knapsack"])
def test_few_weighted_scenarios_get_the_true_optimum_without_bounds(form, seed):
    rng = np.random.default_rng(seed)
    data, weights = rng.lognormal(0, 0.8, (9, 3)), rng.dirichlet(np.full(9, 3.0))
    m = mix(0.75, data=data)
    program = {"c": -np.ones(3)}
    if form == "value at risk":
        m.level, m.whole = pyo.Var(), pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.fits.set_value(sum(m.xi[j] * m.x[j] for j in m.x) <= 1 + m.level)
        m.cost.expr, data = m.level, np.column_stack([data, -np.ones(9)])
        program = {"c": [0, 0, 0, 1], "A_eq": [[1, 1, 1, 0]], "b_eq": [1]}
        program["bounds"] = [(0, None)] * 3 + [(None, None)]
    kept = (np.array(k) for k in itertools.product([True, False], repeat=9))
    least = (k for k in kept if 0.75 <= weights[k].sum() < 0.75 + weights[k].min())
    best = min(optimize.linprog(A_ub=data[k], b_ub=np.ones(k.sum()), **program).fun for k in least)
    assert solpath.solve(m, weights=weights).objective == pytest.approx(best, abs=1e-6)


def test_the_report_says_what_stands_in_the_way_of_the_true_optimum():
    data = np.random.default_rng(0).normal(size=(20, 2))
    (note,) = solpath.solve(mix(0.9, data=data), weights=np.full(20, 0.05)).notes
    assert "true optimum" in note and "Var 'x[0]' has no upper bound" in note
    data = np.random.default_rng(0).normal(size=(200, 2))
    assert "method='saa'" in solpath.solve(mix(0.9, data=data), weights=[0.005] * 200).notes[0]


def test_weights_may_meet_the_risk_exactly():
    hours = np.arange(1.0, 25)
    assert solpath.solve(stock(hours, 23 / 24), weights=np.full(24, 1 / 24)).objective == 23


@pytest.mark.parametrize("weights, holds", [([0.5, 0.48, 0.02], True), ([0.1, 0.1, 0.8], False)])
def test_a_check_of_the_data_alone_reads_the_weights(weights, holds):
    m = stock(np.array([10.0, 20, 90]), 0.9, bounds=(0, 100))
    m.grid = solpath.ChanceConstraint(expr=m.demand <= 50, probability=0.9 if holds else 0.5)
    assert solpath.solve(m, "saa", weights=weights, if_uncertified="return").certified == holds


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(all_rows, "_HELD", 2000)
    monkeypatch.setattr(all_rows, "_FEWEST_DRAWN", 800)


def test_parts_are_all_counted_and_none_is_kept(small_parts, tmp_path):
    parts = []

    def sampler(rng, n):
        parts.append(rng.normal(size=(n, 2)))
        return parts[-1]

    m = mix(0.995, gains=[1, 1], sampler=sampler)
    result = solpath.solve(m, samples=30_500)
    rows = np.concatenate(parts)[result.holdout_rows]
    assert max(map(len, parts)) == 1000 and len(rows) + len(result.path.training_rows) == 30_500
    violations, line = (rows @ point(m.x) > 1).sum(), result.constraints["fits"]
    assert line.estimate == violations / len(rows)
    assert line.test_bound == pytest.approx(
        stats.beta.ppf(0.95, violations + 1, len(rows) - violations)
    )
    assert solpath.validate(result.path).objective == result.objective
    assert len(solpath.check(m, samples=9000).holdout_rows) == 9000
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(pickle.loads(pickle.dumps(result)))


def test_parts_keep_the_guarantee(small_parts):
    risks = []
    for seed in range(40):
        m = mix(0.99, gains=[1, 1], sampler=stats.norm())
        solpath.solve(m, seed=seed, confidence=0.8)
        risks.append(stats.norm.sf(1 / np.linalg.norm(point(m.x))))
    assert np.mean(np.array(risks) > 0.01) <= 0.3 and np.mean(risks) > 0.0085


def test_a_sampler_that_repeats_itself_is_refused(small_parts):
    m = mix(0.99, gains=[1, 1], sampler=lambda rng, n: np.random.default_rng(5).normal(size=(n, 2)))
    with pytest.raises(solpath.DataError, match="same rows twice"):
        solpath.solve(m)


@pytest.mark.parametrize(
    "call, probability",
    [
        (solpath.solve, 1 - 1e-7),
        (solpath.check, 1 - 1e-7),
        (lambda m: solpath.solve(m, samples=10**9), 0.9),
        (lambda m: solpath.solve(m, holdout=0.5, samples=4 * 10**8), 0.9),
        (pyo.TransformationFactory("solpath.cvar").apply_to, 1 - 1e-7),
    ],
)
def test_too_many_draws_are_refused_before_the_first(call, probability):
    m = mix(probability, gains=[1, 1], sampler=lambda rng, n: pytest.fail("It was asked."))
    with pytest.raises(solpath.SizeLimitError, match="samples="):
        call(m)


def test_a_search_that_only_proves_is_stopped(monkeypatch):
    """A market split, whose optimum takes hours to prove."""
    monkeypatch.setattr(driver, "_STALLED_NODES", 20)
    sizes, m = np.random.default_rng(0).integers(100, size=(5, 40)).tolist(), stock(np.ones(100))
    m.z, m.miss = pyo.Var(range(40), within=pyo.Binary), pyo.Var(range(5))
    m.split = pyo.ConstraintList()
    for i, own in enumerate(sizes):
        for side in (1, -1):
            m.split.add(
                side * (sum(a * m.z[j] for j, a in enumerate(own)) - sum(own) // 2) <= m.miss[i]
            )
    m.cost.expr += sum(m.miss.values())
    result = solpath.solve(m)
    assert result.candidate.status == "feasible" and "not proven optimal" in result.notes[0]
