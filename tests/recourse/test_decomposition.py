"""Second stages that join the model by cuts, or on a few copies."""

import importlib
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import highspy
import loky
import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, ar, point, printed
from recourse_models import KINDS, RandomStages
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.recourse import serving


@pytest.fixture
def models(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    return importlib.import_module("two_stage_models")


@pytest.fixture
def runs(monkeypatch):
    count, run = [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda self: count.append(1) or run(self))
    return count


@pytest.mark.parametrize("seed, unit", [(0, 1), (1, 1e5), (2, 1e-5)])
@pytest.mark.parametrize("kind", KINDS)
def test_weighted_scenarios_get_the_optimum_of_the_extensive_form(kind, seed, unit):
    rng, stages = np.random.default_rng(seed), RandomStages(kind, seed, unit)
    rows = rng.normal(size=(8 if kind == "integers" else 60, 3)).clip(-3, 3)
    weights = rng.dirichlet(np.ones(len(rows)))
    m = stages.model(rows, probability=[1, None][seed % 2])
    result = solpath.solve(m, weights=weights)
    assert result.guarantee == "exact" and result.objective_interval is None
    best = pytest.approx(stages.extensive(rows, weights), rel=2e-4 if "integers" in kind else 1e-6)
    assert result.objective == best


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_the_test_counts_the_rows_that_one_program_for_each_cannot_serve(kind):
    rows, stages = np.random.default_rng(0).normal(size=(200, 3)), RandomStages(kind, 3)
    m = stages.model(rows, probability=0.8)
    result = solpath.solve(m)
    costs = stages.costs(rows[result.holdout_rows], stages.first_stage(m))
    assert result.constraints["later"].estimate == pytest.approx(np.isinf(costs).mean())
    low, high = result.objective_interval
    assert low < costs[np.isfinite(costs)].mean() < high < 1.2 * low


@pytest.mark.parametrize("method", ["auto", "cvar", "ellipsoid"])
@pytest.mark.parametrize("policy", ["affine", "optimal"])
def test_without_a_probability_the_risk_is_bounded(policy, method):
    m, data = pyo.ConcreteModel(), np.random.default_rng(0).normal(100, 10, 400)
    m.need, m.size, m.run = solpath.UncertainParam(data=data), pyo.Var(), pyo.Var()
    m.met, m.fits = pyo.Constraint(expr=m.run == m.need), pyo.Constraint(expr=m.run <= m.size)
    m.cost = pyo.Objective(expr=3 * m.size + m.run)
    m.later = solpath.Recourse(m.run, policy=policy)
    result = solpath.solve(m, method)
    assert m.size.value == pytest.approx(data[result.path.training_rows].max())
    failed, line = (data[result.holdout_rows] > m.size.value).sum(), result.constraints["later"]
    exact = stats.beta.ppf(0.95, failed + 1, len(result.holdout_rows) - failed)
    assert result.certified and line.bound == line.limit == pytest.approx(exact)
    assert f"at most {exact:.2%}" in result.notes[0] and len(result.path) == 1

    m.often = solpath.ChanceConstraint(expr=1.2 * m.need <= m.size, probability=0.9)
    both = solpath.solve(m, method)
    assert both.certified and 0.05 < stats.norm.sf(m.size.value / 1.2, 100, 10) < 0.1
    # Two claims share the error rate, and the open one's is shared among the candidates.
    assert both.constraints["later"].bound > 1 - 0.025 ** (1 / len(both.holdout_rows))


def test_no_sample_can_certify_always():
    m = RandomStages("sides", 0).model(np.zeros((50, 3)), probability=1)
    before = printed(m)
    for call in (solpath.solve, solpath.check):
        m.x.set_values(dict.fromkeys(m.x, 20))
        with pytest.raises(solpath.OptionError, match=r"'later'.*Leave out probability.*weights="):
            call(m)
    m.x.set_values(dict.fromkeys(m.x))
    assert printed(m) == before


def capacity(data, probability=0.9, within=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    m.need, m.size = solpath.UncertainParam(data=data), pyo.Var(bounds=(0, None))
    m.run, m.idle = pyo.Var(within=within), pyo.Var(bounds=(0, 0))
    m.met = pyo.Constraint(expr=m.run + m.idle == m.need)
    m.fits = pyo.Constraint(expr=m.run <= m.size)
    m.cost = pyo.Objective(expr=10 * m.size + m.run)
    m.later = solpath.Recourse(m.run, m.idle, policy="optimal", probability=probability)
    return m


@pytest.mark.parametrize("method", ["auto", "cvar"])
def test_a_pinned_variable_costs_nothing(method):
    m = capacity(np.random.default_rng(0).normal(100, 10, 600))
    m.cost.expr = m.size
    assert solpath.solve(m, method).certified and 0.06 < stats.norm.sf(m.size.value, 100, 10) < 0.11


@pytest.mark.parametrize("within", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
@pytest.mark.parametrize("odd", [-5, 1e6, 100])
def test_hopeless_and_wild_rows_are_given_up(odd, within):
    data = np.random.default_rng(0).poisson(100, 1000) * 1.0
    data[::40] = odd
    m = capacity(data, 0.85, within)
    assert solpath.solve(m).certified and 110 <= m.size.value < 116
    m = capacity([10, 21, odd], 0.85, within)
    assert solpath.solve(m, weights=[0.5, 0.4, 0.1]).certified and m.size.value == pytest.approx(21)


def test_a_fixed_charge_stays_whole_on_any_number_of_rows():
    m = pyo.ConcreteModel()
    m.need = solpath.UncertainParam(data=np.linspace(10, 60, 70))
    m.stock, m.rush = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.call = pyo.Var(within=pyo.Binary)
    m.met = pyo.Constraint(expr=m.stock + m.rush >= m.need)
    m.switch = pyo.Constraint(expr=m.rush <= 1000 * m.call)
    m.cost = pyo.Objective(expr=2 * m.stock + m.rush + 300 * m.call)
    m.later = solpath.Recourse(m.rush, m.call, policy="optimal", probability=0.999)
    assert solpath.solve(m, weights=np.full(70, 1 / 70)).objective == pytest.approx(120)


@pytest.mark.parametrize("seed", range(3))
def test_integers_in_both_stages(models, seed):
    servers = models.servers(3, 7)
    rows = servers.draw(np.random.default_rng(seed), 6)
    m, whole = servers.with_recourse(rows), servers.extensive_form(rows)
    for own in (m, whole):  # A tight limit, which fractions of a client would fill.
        own.is_open[seed].fix(0)
    pyo.SolverFactory("highs").solve(whole)
    assert solpath.solve(m, weights=[1 / 6] * 6).objective == pytest.approx(whole.cost(), rel=2e-4)


def test_a_stage_that_always_has_a_solution_takes_few_solves(runs):
    m = pyo.ConcreteModel()
    m.rate = solpath.UncertainParam(data=np.random.default_rng(0).uniform(0.5, 1.5, 300))
    m.hours, m.made = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 30))
    m.work = pyo.Constraint(expr=m.rate * m.made <= m.hours)
    m.profit = pyo.Objective(expr=5 * m.made - 2 * m.hours, sense=pyo.maximize)
    m.later = solpath.Recourse(m.made, policy="optimal", probability=0.9)
    assert solpath.solve(m).certified and len(runs) < 2 * 300


@pytest.mark.long
def test_two_second_stages_beside_a_chance_constraint():
    m, data = pyo.ConcreteModel(), np.random.default_rng(2).normal(100, 10, (400, 3))
    m.d, m.x = solpath.UncertainParam(range(3), data=data), pyo.Var(range(3))
    m.real, m.whole = pyo.Var(), pyo.Var(within=pyo.NonNegativeIntegers)
    m.met = pyo.ConstraintList()
    for k, y in enumerate([m.real, m.whole]):
        m.met.add(m.d[k] <= y)
        m.met.add(y <= m.x[k])
    m.first = solpath.Recourse(m.real, policy="optimal", probability=0.9)
    m.second = solpath.Recourse(m.whole, policy="optimal", probability=0.8)
    m.third = solpath.ChanceConstraint(expr=m.d[2] <= m.x[2], probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    assert solpath.solve(m).guarantee == "finite-sample"
    shares = stats.norm.sf(point(m.x), 100, 10) / [0.1, 0.2, 0.1]
    assert 0.2 < shares.min() <= shares.max() < 1


def test_a_network_of_many_cuts(models):
    """Every run of k products has k + 1 plants, or all ten."""
    chain, rng = models.chain(10), np.random.default_rng(0)
    m = chain.with_recourse(chain.draw(rng, 1000), probability=0.9)
    solpath.solve(m)
    fresh, sizes = chain.draw(rng, 20_000), np.tile(point(m.size), 2)
    runs = [
        (np.arange(i, i + k) % 10, sizes[i : i + min(k + 1, 10)])
        for i in range(10)
        for k in range(1, 11)
    ]
    fails = np.any([fresh[:, own].sum(axis=1) > plants.sum() for own, plants in runs], axis=0)
    even = np.max([fresh[:, own].sum(axis=1) / len(plants) for own, plants in runs], axis=0)
    assert 0.06 < fails.mean() < 0.105
    assert m.cost() < 1.05 * 10 * np.quantile(even, 1 - fails.mean())


def test_facilities_cost_what_an_extensive_form_does_at_their_capacity(models, runs):
    region, rng = models.facilities(4, 6), np.random.default_rng(0)
    rows = region.draw(rng, 600)
    m = region.with_recourse(rows, probability=0.9)
    result = solpath.solve(m)
    assert len(runs) < 3 * 600
    trained = rows[result.path.training_rows]
    whole = region.extensive_form(trained[trained.sum(axis=1) <= point(m.size).sum()])
    pyo.SolverFactory("highs").solve(whole)
    assert result.objective == pytest.approx(pyo.value(whole.cost), rel=0.01)


@pytest.mark.parametrize(
    "executor",
    ["serial", *(pytest.param(e, marks=pytest.mark.long) for e in ("processes", "pool", "dask"))],
)
def test_an_executor_changes_no_answer(executor, monkeypatch, request):
    monkeypatch.setattr(serving, "_JOB_ROWS", 10)
    rows, stages = np.random.default_rng(0).normal(size=(300, 3)), RandomStages("coefficients", 0)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        given = request.getfixturevalue("client") if executor == "dask" else executor
        first, second = (
            solpath.solve(stages.model(rows, probability=0.9), executor=own).objective
            for own in (None, pool if executor == "pool" else given)
        )
    assert first == pytest.approx(second)


@pytest.mark.long
def test_one_call_starts_its_processes_once_and_leaves_none(monkeypatch):
    pools, start = [], loky.ProcessPoolExecutor

    def counted(*arguments, **keywords):
        pools.append(start(*arguments, **keywords))
        return pools[-1]

    monkeypatch.setattr(loky, "ProcessPoolExecutor", counted)
    monkeypatch.setattr(serving, "_JOB_ROWS", 10)
    rows, stages = np.random.default_rng(0).normal(size=(300, 3)), RandomStages("coefficients", 0)
    assert solpath.solve(stages.model(rows, probability=0.9), executor="processes").certified
    (pool,) = pools
    with pytest.raises(RuntimeError, match="shutdown"):
        pool.submit(int)


def test_a_transformed_stage_refuses_a_changed_price_and_follows_a_changed_limit():
    m = capacity(np.random.default_rng(0).normal(100, 10, 200))
    m.price, m.spare = (pyo.Param(initialize=number, mutable=True) for number in (1, 0))
    m.fits.set_value(m.run <= m.size + m.spare)
    m.cost.expr = 10 * m.size + m.price * m.run
    pyo.TransformationFactory("solpath.cvar").apply_to(m, rows=range(50))
    before = solpath.trace(m, [1.0])[0].value(m.size)
    m.spare = 7
    assert solpath.trace(m, [1.0])[0].value(m.size) == pytest.approx(before - 7)
    m.price = 10
    with pytest.raises(solpath.ModelError, match="'price', in a second stage, has changed"):
        solpath.trace(m, [1.0])


def test_scenarios_that_must_all_hold_get_the_best_affine_policy():
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam([0, 1], data=[[28, 23], [45, 23], [29, 36]])
    m.x, m.short = pyo.Var(bounds=(0, None)), pyo.Var([0, 1], bounds=(0, None))
    m.met = pyo.Constraint([0, 1], rule=lambda m, i: m.x + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=3 * m.x + 5 * sum(m.short.values()))
    m.later = solpath.Recourse(m.short, probability=0.95)
    assert solpath.solve(m, weights=[0.5, 0.3, 0.2]).objective == pytest.approx(3 * 29 + 24 + 7)


@pytest.mark.parametrize("policy", ["affine", "optimal"])
def test_an_uncertain_bound_on_a_fixed_entry_still_counts(policy):
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.wind = pyo.Param([1, 2], initialize=40, mutable=True)
    m.winds = solpath.UncertainParam(replaces=m.wind, data=rng.uniform(20, 40, (1000, 2)))
    m.own, m.run = pyo.Var(), pyo.Var([1, 2], bounds=lambda m, i: (0, m.wind[i]))
    m.met = pyo.Constraint(expr=m.own + sum(m.run.values()) >= 80)
    m.cost = pyo.Objective(expr=m.own)
    m.later = solpath.Recourse(m.run, probability=0.9, policy=policy)
    m.run[2].fix(0)
    assert 57.5 < solpath.solve(m).objective < 59.5
    m.run[2].fix(30)
    with pytest.raises(solpath.NotCertifiedError):
        solpath.solve(m)


def portfolio(returns):
    m, assets = pyo.ConcreteModel(), range(returns.shape[1])
    m.r, m.x = solpath.UncertainParam(assets, data=returns), pyo.Var(assets, bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Objective(expr=sum(m.r[a] * m.x[a] for a in assets), sense=pyo.maximize)
    m.safe = solpath.ChanceConstraint(expr=m.gain.expr >= -3, probability=0.8)
    return m


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(200, 8)),
        lambda rng: rng.lognormal(0, 0.8, (200, 8)) - np.exp(0.32),
        lambda rng: ar(rng, 1500, 0.6, 8),
    ],
    ids=["normal", "skewed", "series"],
)
def test_the_interval_covers_the_true_mean_where_the_training_average_overstates_it(draw):
    each = (portfolio(draw(np.random.default_rng(seed))) for seed in range(50))
    results = [solpath.solve(m, "ellipsoid", mesh=[0.5], confidence=0.9, holdout=0.6) for m in each]
    low, high = np.array([result.objective_interval for result in results]).T
    assert 40 <= ((low < 0) & (0 < high)).sum() < 50
    assert np.mean([result.objective for result in results]) > 0.04 + np.mean(low + high) / 2


def test_the_interval_is_printed_and_stored(tmp_path):
    result = solpath.solve(portfolio(np.random.default_rng(0).normal(size=(200, 3))))
    assert f"{result.objective_interval[0]:.6g} to " in str(result)
    result.save(tmp_path / "plan.json")
    again = solpath.validate(pickle.loads(pickle.dumps(result.path)))
    for other in (solpath.load(tmp_path / "plan.json"), again):
        assert other.objective_interval == result.objective_interval
