import importlib
import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, ar, point, printed, transformed
from scipy import stats
from scipy.optimize import linprog

import pyomo_solpath as solpath
from pyomo_solpath.certify import holdout_size

POLICIES = pytest.mark.parametrize("policy", ["affine", "optimal"])


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


def demands(n=1000, seed=0):
    return np.random.default_rng(seed).normal(50, 5, (n, 2))


def plants(data, policy, within=pyo.NonNegativeReals, unit=1.0, **keywords):
    """Two plants serve two towns. Together they need the total demand as their capacity."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(range(2), initialize=50 * unit, mutable=True)
    m.capacity, m.ship = (
        pyo.Var(range(2), bounds=(0, None)),
        pyo.Var(range(2), range(2), within=within),
    )
    m.serves = pyo.Constraint(range(2), rule=lambda m, j: sum(m.ship[:, j]) == m.need[j])
    m.limit = pyo.Constraint(range(2), rule=lambda m, i: sum(m.ship[i, :]) <= m.capacity[i])
    freight = sum((0.1 if i == j else 0.2) * m.ship[i, j] for i, j in m.ship)
    m.cost = pyo.Objective(expr=sum(m.capacity.values()) + freight)
    m.demand = solpath.UncertainParam(replaces=m.need, data=unit * data)
    m.later = solpath.Recourse(m.ship, probability=0.9, policy=policy, **keywords)
    return m


def risk_of(m, unit=1.0):
    return stats.norm.sf(point(m.capacity).sum() / unit, 100, 50**0.5)


@pytest.mark.parametrize("method", ["auto", "cvar", "scenario"])
def test_the_farmer(method, example):
    farmer = example("farmer")
    m = farmer.with_data(np.outer([0.8, 1, 1.2], farmer.CROPS.harvest))
    result = solpath.solve(m, method, weights=[1 / 3] * 3)
    assert result.objective == pytest.approx(108_390) and result.guarantee == "exact"
    np.testing.assert_allclose(point(m.acres), [170, 80, 250])
    np.testing.assert_allclose(result.recourse()[m.sold["wheat"]], [140, 225, 310])
    assert m.sold["wheat"].value == pytest.approx(225)


def test_the_inventory_at_the_full_width(example):
    inventory = example("inventory")
    m = inventory.with_data(np.outer([800, 1200], inventory.SEASON))
    path = solpath.trace(transformed(m, "box"), [0.5**0.5])
    assert path[0].objective == pytest.approx(44_272.83, abs=0.01)


@POLICIES
@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
def test_capacity_is_pooled_and_the_policy_is_feasible_where_it_says(policy, unit):
    m, fresh = plants(demands(), policy, unit=unit), demands(3000, 1)
    result = solpath.solve(m)
    assert result.guarantee == "finite-sample" and 0.05 < risk_of(m, unit) <= 0.1
    found = result.recourse({"demand": unit * fresh})
    ship = np.array([found[v] for v in m.ship.values()]).reshape(2, 2, -1) / unit
    works = (ship.sum(axis=1).T <= point(m.capacity) / unit + 1e-5).all(axis=1) & (
        ship > -1e-9
    ).all((0, 1))
    np.testing.assert_allclose(ship.sum(axis=0).T[works], fresh[works], atol=1e-5)
    verdict = solpath.check(m, {"demand": unit * fresh})
    assert verdict.constraints["later"].estimate == pytest.approx(1 - works.mean())
    if policy == "optimal":
        assert (works == (fresh.sum(axis=1) <= point(m.capacity).sum() / unit)).all()
        assert np.isnan(ship[:, :, ~works]).all()
    assert sum(m.ship[:, 0])() == pytest.approx(m.demand.data[:, 0].mean())


@pytest.mark.parametrize("seed", range(4))
def test_an_optimal_policy_is_that_of_one_linear_program_for_each_row(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    w, t, q = rng.normal(size=(6, 4)), rng.normal(size=(6, 3)), rng.normal(size=4)
    data, varies = rng.normal(size=(150, 3)), seed % 2
    m.xi, m.x = solpath.UncertainParam(range(3), data=data), pyo.Var(initialize=0.5)
    m.y = pyo.Var(range(4), bounds=(-1, 2))
    y, xi = np.array(list(m.y.values())), np.array(list(m.xi.values()))
    m.rows = pyo.Constraint(
        range(5),
        rule=lambda m, i: w[i] @ y + t[i] @ xi + varies * m.xi[0] * m.y[i % 4] <= 1 + m.x * m.xi[1],
    )
    m.balance = pyo.Constraint(expr=w[5] @ y == t[5] @ xi)
    m.cost = pyo.Objective(expr=q @ y + varies * m.xi[2] * m.y[0])
    m.later = solpath.Recourse(m.y, probability=0.5, policy="optimal")
    result, expected = solpath.check(m), []
    for row in data:
        a, c = (
            w[:5] + varies * row[0] * np.eye(4)[np.arange(5) % 4],
            q + varies * row[2] * np.eye(4)[0],
        )
        found = linprog(c, a, 1 + 0.5 * row[1] - t[:5] @ row, w[5:], t[5:] @ row, bounds=(-1, 2))
        expected.append(found.x if found.success else np.full(4, np.nan))
    np.testing.assert_allclose(np.array(list(result.recourse().values())).T, expected, atol=1e-6)
    assert (
        0 < result.constraints["later"].estimate == pytest.approx(np.isnan(expected)[:, 0].mean())
    )


@pytest.mark.parametrize("executor", [None, "processes"])
def test_an_integer_second_stage(executor, capsys):
    m = pyo.ConcreteModel()
    m.load_ = solpath.UncertainParam(data=np.random.default_rng(0).integers(20, size=400) * 10 + 9)
    m.fleet, m.trucks = pyo.Var(bounds=(0, 50)), pyo.Var(within=pyo.NonNegativeIntegers)
    m.carries = pyo.Constraint(expr=m.load_ <= 30 * m.trucks)
    m.owned = pyo.Constraint(expr=m.trucks <= m.fleet)
    m.cost = pyo.Objective(expr=10 * m.fleet + m.trucks)
    m.later = solpath.Recourse(m.trucks, probability=0.8, policy="optimal")
    result = solpath.solve(m)
    assert 6 <= m.fleet.value < 7
    np.testing.assert_array_equal(
        result.recourse({"load_": [0, 31, 60, 199]})[m.trucks], [0, 2, 2, np.nan]
    )
    loads = np.random.default_rng(1).uniform(0, 200, 400)
    verdict = solpath.check(m, {"load_": loads}, executor=executor, progress=True)
    assert verdict.constraints["later"].estimate == pytest.approx((loads > 180).mean())
    assert "solpath.recourse" in capsys.readouterr().err


@POLICIES
def test_steps_files_pickles_and_series(policy, tmp_path):
    m, new = plants(demands(600), policy), {"demand": demands(5, 3) - 9}
    with pytest.raises(solpath.ModelError, match="Recourse 'later' cannot be read"):
        pyo.SolverFactory("highs").solve(m)
    result = solpath.validate(solpath.trace(transformed(m.clone(), "cvar", rows=range(150))))
    expected = result.recourse(new)["ship[0,0]"]
    result.save(tmp_path / "plan.json")
    loaded = solpath.load(tmp_path / "plan.json")
    with pytest.raises(solpath.SolpathError, match=r"result\.load"):
        loaded.recourse(new)
    with pytest.warns(solpath.SolpathWarning) as caught:
        loaded.load(m)
        assert solpath.check(m).constraints["later"].estimate < 0.1
    assert len(caught) == 1 and "void" in str(caught[0].message)
    for other in (loaded, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(other.recourse(new)[m.ship[0, 0]], expected, atol=1e-6)
    series = plants(50 + 5 * ar(np.random.default_rng(0), 3000, 0.8, 2), policy)
    assert solpath.solve(series).dependence == "serial" and 0.03 < risk_of(series) <= 0.1


@pytest.mark.long
@POLICIES
def test_few_certificates_are_false(policy):
    study = solpath.study(
        lambda data: plants(data, policy),
        "cvar",
        sampler=lambda rng, n: rng.normal(50, 5, (n, 2)),
        n_rows=150,
        replications=30,
        truth=5000,
        executor="serial",
    )
    row = study.summary()["cvar"]
    assert not study.failures and row["wrongly_certified"] <= 0.14 and 118 < row["objective"] < 130


def test_no_policy_reads_an_entry_that_it_was_not_given(example, monkeypatch):
    inventory = example("inventory")
    m, rows = inventory.with_data(inventory.demands(300)), inventory.demands(2, seed=1)
    result = solpath.solve(m, "box", mesh=[1.85], holdout=range(100, 300))
    for t in range(24):
        found = result.recourse({"orders": [rows[0], np.append(rows[0, :t], rows[1, t:])]})
        earlier = [m.made[i, r] for i, r in itertools.product(range(3), range(t + 1))]
        assert all(np.ptp(found[v]) == 0 for v in [*earlier, *(m.stock[r] for r in range(t))])
        assert np.ptp(found[m.stock[t]]) > 0


def test_an_uncertain_bound_and_coefficient():
    m = pyo.ConcreteModel()
    m.sun, m.loss = pyo.Param(initialize=50, mutable=True), pyo.Param(initialize=50, mutable=True)
    m.solar, m.backup = pyo.Var(bounds=(0, m.sun)), pyo.Var()
    m.enough = pyo.Constraint(expr=m.solar * m.loss / 50 + m.backup >= 100)
    m.cost = pyo.Objective(expr=m.backup)
    m.later = solpath.Recourse(m.solar, probability=0.9)
    m.a = solpath.UncertainParam(replaces=m.sun, data=demands(500)[:, 0])
    m.b = solpath.UncertainParam(replaces=m.loss, data=demands(500)[:, 1])
    fresh = demands(50_000, 1)
    for policy in ("affine", "optimal"):
        m.later.policy = policy
        solpath.solve(m)
        assert 0.02 < (fresh.prod(axis=1) / 50 + m.backup.value < 100).mean() <= 0.1


def nonlinear(m):
    m.curved = pyo.Constraint(expr=solpath.maximum(m.ship[0, 0], 1) >= 2)


def declared(m):
    m.often = solpath.ChanceConstraint(expr=m.ship[0, 0] <= m.demand[0], probability=0.9)


def shared(m):
    m.y = pyo.Var()
    m.both = pyo.Constraint(expr=m.y <= m.ship[0, 0])
    m.other = solpath.Recourse(m.y, probability=0.9)


def uncertain_equality(m):
    m.equal = pyo.Constraint(expr=m.need[0] * m.ship[0, 0] == 9)


@pytest.mark.parametrize(
    "policy, change, keywords, message",
    [
        ("optimal", nonlinear, {}, "smooth second stage.*'curved'.*policy='affine'"),
        ("optimal", declared, {}, "'often' uses.*ordinary Constraint"),
        ("affine", shared, {}, "'both' has variables of both"),
        ("affine", uncertain_equality, {}, "'equal' is not affine.*policy='optimal'"),
        ("affine", None, {"within": pyo.Integers}, "integer.*policy='optimal'"),
        ("affine", None, {"depends_on": lambda v: []}, r"'serves\[0\]' varies with 'demand\[0\]'"),
        ("affine", None, {"depends_on": lambda v: [v]}, "not uncertain"),
        ("optimal", None, {"depends_on": lambda v: []}, "policy='affine' only"),
        ("linear", None, {}, "policy of Recourse 'later'"),
    ],
)
def test_what_is_not_supported_says_what_to_do(policy, change, keywords, message):
    with pytest.raises(solpath.SolpathError, match=message):
        m = plants(demands(200), policy, **keywords)
        (change or printed)(m)
        solpath.solve(m)


def test_a_grid_with_two_added_lines_uses_its_risk_and_beats_shares_of_the_total(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    benchmark = importlib.import_module("real_models")
    grid = benchmark.Grid("case118_ieee")
    m = benchmark.grid_with_added_lines(grid)
    assert solpath.solve(m).objective < solpath.solve(benchmark.joint_grid(grid)).objective
    fresh = {"error": grid.errors(20_000, seed=1)}
    assert 0.03 < solpath.check(m, fresh).constraints["later"].estimate < 0.055


def test_a_large_second_stage_is_copied_for_few_rows(monkeypatch):
    monkeypatch.setattr(holdout_size, "_MOST_COPIED", 14 * 80)
    m = plants(demands(3000), "optimal")
    assert 50 <= len(solpath.solve(m, "cvar").path.training_rows) <= 100 and 0.06 < risk_of(m) < 0.1


def test_a_failed_solve_leaves_the_model_as_it_was():
    m = plants(demands(200), "optimal")
    before = printed(m)
    for method in ("ellipsoid", "saa"):
        with pytest.raises(solpath.UnsupportedError, match="'later'"):
            solpath.solve(m, method)
    assert printed(m) == before


@pytest.mark.parametrize("policy", ["affine", "optimal"])
def test_a_linear_cost_that_is_written_as_a_polynomial(policy):
    m, plain = plants(demands(300), policy), plants(demands(300), policy)
    powers = (c * y**k for y in m.ship.values() for k, c in enumerate([1, 0.5, 0]))
    m.cost.expr += sum(powers)
    plain.cost.expr += sum(1 + 0.5 * y for y in plain.ship.values())
    assert solpath.solve(m).objective == pytest.approx(solpath.solve(plain).objective, rel=1e-5)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_quadratic_cost_has_its_mean_over_the_rows(is_weighted):
    data, weights = demands(60) @ [[1, 0.5], [0, 0.5]], np.linspace(1, 3, 60) ** is_weighted
    m = plants(data, "affine")
    m.cost.expr = sum((1 + i + j) * m.ship[i, j] ** 2 / 7 for i, j in m.ship)
    rows = {"weights": weights / weights.sum()} if is_weighted else {"rows": range(60)}
    (candidate,) = solpath.trace(transformed(m, "cvar", **rows), [0.5])
    # Without a price on capacity, each town's demand is split in inverse proportion to the costs.
    least = data**2 @ [1 / (1 + 1 / 2), 1 / (1 / 2 + 1 / 3)] / 7
    assert candidate.objective == pytest.approx(np.average(least, weights=weights), rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_unit_hides_a_violation_of_a_second_stage(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    unit, first, data, row = (10.0 ** rng.integers(-9, 10, (4, 3))).tolist()
    rows = rng.normal(5, 1, (200, 3))
    m.d = solpath.UncertainParam(range(3), data=rows * data)
    m.x, m.y = pyo.Var(range(3), initialize=lambda m, k: first[k]), pyo.Var(range(3))
    m.rows = pyo.ConstraintList()
    for k in range(3):
        need = m.d[k] / data[k] * (m.x[k] / first[k] if k else 1)
        m.rows.add(row[k] * m.y[k] / unit[k] >= row[k] * need)
        m.rows.add(m.y[k] <= 6.5 * unit[k])
    m.rows.add(sum(m.y[k] / unit[k] for k in range(3)) <= 17)
    m.cost = pyo.Objective(expr=m.x[0])
    m.later = solpath.Recourse(m.y, probability=0.5, policy="optimal")
    fails = (rows > 6.5).any(axis=1) | (rows.sum(axis=1) > 17)
    assert solpath.check(m).constraints["later"].estimate == pytest.approx(fails.mean())


@pytest.mark.parametrize("big", [1e2, 1e9, 1e12])
@pytest.mark.parametrize("is_open", [0, 1])
def test_no_big_m_hides_a_violation_of_a_second_stage(big, is_open):
    m, loads = pyo.ConcreteModel(), np.random.default_rng(0).uniform(0, 10, 40)
    m.load_, m.open = solpath.UncertainParam(data=loads), pyo.Var(initialize=is_open)
    m.on, m.made = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
    m.enough = pyo.Constraint(expr=m.made + 3 >= m.load_)
    m.runs = pyo.Constraint(expr=m.made <= big * m.on)
    m.built = pyo.Constraint(expr=m.on <= m.open)
    m.cost = pyo.Objective(expr=m.open + m.on)
    m.later = solpath.Recourse(m.made, m.on, probability=0.5, policy="optimal")
    result = solpath.check(m)
    assert result.constraints["later"].estimate == (0 if is_open else (loads > 3).mean())
    np.testing.assert_array_equal(result.recourse({"load_": [1, 7]})[m.on], [0, is_open or np.nan])


def test_maxima_in_an_optimal_second_stage_equal_variables_of_ones_own():
    results = []
    for by_hand in (False, True):
        m = plants(demands(30), "optimal")
        gap, excess = m.ship[0, 0] - m.ship[1, 1], m.ship[0, 0] - 45
        if by_hand:
            m.del_component(m.later)
            m.over = pyo.Var(bounds=(0, None))
            m.above = pyo.Constraint(expr=m.over >= excess)
            m.later = solpath.Recourse(m.ship, m.over, probability=0.9, policy="optimal")
        m.near = pyo.Constraint(expr=(-4, gap, 4) if by_hand else abs(gap) <= 4)
        m.cost.expr += 0.05 * (m.over if by_hand else solpath.maximum(0, excess))
        for variable in m.capacity.values():
            variable.value = 70
        results.append(solpath.check(m))
    assert results[0].objective == pytest.approx(results[1].objective)
    assert len(results[0].recourse({"demand": demands(2)})) == 4


def test_an_abstract_model_takes_the_added_lines():
    m = pyo.AbstractModel()
    m.need, m.x, m.y = pyo.Param(default=1, mutable=True), pyo.Var(), pyo.Var()
    m.served = pyo.Constraint(rule=lambda m: m.y == m.need)
    m.limit = pyo.Constraint(rule=lambda m: m.y <= m.x)
    m.cost = pyo.Objective(rule=lambda m: m.x)
    m.demand = solpath.UncertainParam(replaces=m.need, data=demands()[:, 0])
    m.later = solpath.Recourse(m.y, probability=0.9)
    assert 56.2 < solpath.solve(m.create_instance()).objective < 57.6


@POLICIES
def test_a_second_stage_that_cannot_be_served_is_blamed_on_the_recourse(policy):
    m = plants(demands(200), policy)
    m.capacity.setub(20)
    with pytest.raises(solpath.InfeasiblePathError, match="'later'"):
        solpath.solve(m)
