"""Order statistics, a tail for each constraint, and risk allocation."""

import importlib

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, ar, many_limits, objectives, point, transformed
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.modeling.directions import count_quantiles
from pyomo_solpath.modeling.problem import read_model


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    return importlib.import_module("many_constraints")


def products(data, probability=0.95, prices=None, joint=False):
    m, each = pyo.ConcreteModel(), range(data.shape[1])
    m.demand, m.x = solpath.UncertainParam(each, data=data), pyo.Var(each)
    kind = solpath.JointChanceConstraint if joint else solpath.ChanceConstraint
    m.met = kind(each, rule=lambda m, k: m.demand[k] <= m.x[k], probability=probability)
    m.cost = pyo.Objective(expr=sum((1 if prices is None else prices[k]) * m.x[k] for k in each))
    return m


def order_statistic(values, risk, beta):
    allowed = np.flatnonzero(stats.binom.cdf(np.arange(len(values)), len(values), risk) <= beta)[-1]
    return np.sort(values)[-1 - allowed]


@pytest.mark.parametrize("solver", [None, "clarabel", "highs"])
@pytest.mark.parametrize("unit, offset", [(1, 0), (1e-7, 0), (1e3, 1e9)])
def test_the_default_is_the_order_statistic_of_all_rows(unit, offset, solver, tmp_path):
    data, risks = offset + unit * np.random.default_rng(0).lognormal(size=(600, 5)), [0.05, 0.1] * 3
    m = products(data, {k: 1 - risks[k] for k in range(5)})
    result = solpath.solve(m, solver=solver)
    expected = np.array([order_statistic(data[:, k], risks[k], 0.01) for k in range(5)])
    np.testing.assert_allclose(point(m.x) - offset, expected - offset, rtol=1e-6)
    assert (result.method, result.guarantee) == ("order_statistics", "finite-sample")
    assert "5 order statistics" in result.choice and len(result.to_frame()) == 4 and result.plot()
    assert solpath.validate(result.path).objective == result.objective
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)


@pytest.mark.parametrize(
    "inequality, quantiles",
    [
        (lambda m: m.xi[0] + 2 * m.xi[1] <= m.free**2, 1),
        (lambda m: (m.xi[0] - m.xi[1]) * (m.plus + 2) <= 1, 1),
        (lambda m: -m.xi[0] * m.plus <= 1, 1),
        (lambda m: m.xi[0] * m.free <= 1, 2),
        (lambda m: m.xi[0] * (m.plus - 1) <= 1, 2),
        (lambda m: m.xi[0] * pyo.sin(m.plus) <= 1, 2),
        (lambda m: m.xi[0] * m.plus + m.xi[1] <= 1, 0),
        (lambda m: m.xi[0] * m.plus + 1e-9 * m.xi[1] * m.free <= 1, 0),
        (lambda m: m.xi[0] * m.plus**2 + m.xi[1] * m.plus <= 1, 0),
        (lambda m: (m.xi[0] - m.plus) ** 2 <= 1, 0),
        (lambda m: solpath.maximum(m.xi[0], m.xi[1]) <= m.plus, 0),
        (lambda m: (-1, m.xi[0] - m.free, 1), 0),
    ],
)
def test_only_an_exposure_that_cannot_turn_is_settled_by_quantiles(inequality, quantiles):
    m = pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(2), data=np.ones((3, 2)))
    m.plus, m.free = pyo.Var(bounds=(0, None)), pyo.Var()
    m.twice = solpath.ChanceConstraint([1, 2], rule=lambda m, k: inequality(m), probability=0.9)
    m.cost = pyo.Objective(expr=m.plus)
    assert count_quantiles(read_model(m).events) == quantiles


def test_a_variable_of_either_sign_gets_both_tails():
    data = np.random.default_rng(0).gamma(2, size=(500, 2)) - 1.5
    m = products(data)
    for k in range(2):
        m.met[k].set_value(m.demand[k] * m.x[k] <= 1)
    m.cost.expr = m.x[0] - m.x[1]
    solpath.solve(m)
    ends = [-order_statistic(-data[:, 0], 0.05, 0.0125), order_statistic(data[:, 1], 0.05, 0.0125)]
    np.testing.assert_allclose(point(m.x), 1 / np.array(ends))


def test_rows_are_held_out_wherever_the_argument_does_not_apply():
    data = np.random.default_rng(0).normal(size=(400, 4))
    for arguments in ({"holdout": 0.7}, {"validator": "gaussian"}, {"mesh": [3, 4, 5]}):
        result = solpath.solve(products(data), "order_statistics", **arguments)
        assert not set(result.path.training_rows) & set(result.holdout_rows)
    few = solpath.solve(products(data[:85]))  # 0.95**86 is the first power below 0.05 / 4
    assert few.method != "order_statistics" and "With 86 independent rows" in few.notes[0]
    assert solpath.solve(products(data[:86])).objective == pytest.approx(data[:86].max(0).sum())
    with pytest.raises(solpath.UnsupportedError, match=r"'met'.*direction"):
        solpath.solve(products(data, joint=True), "order_statistics")


def test_order_statistics_on_series_groups_and_weights():
    rng = np.random.default_rng(0)
    series, groups = ar(rng, 12_000, 0.9, 6), np.arange(12_000) // 12
    plain = solpath.solve(products(series), dependence="independent")
    for arguments in ({}, {"groups": groups}):
        m = products(series)
        result = solpath.solve(m, **arguments)
        assert result.method == "order_statistics" and result.s == plain.s
        assert result.objective > plain.objective and stats.norm.sf(point(m.x)).min() > 0.015
        bounds = [line.test_bound for line in result.constraints.values()]
        assert 0.049 < min(bounds) <= max(bounds) <= 0.05
    m = products(np.array([[1, 9], [2, 8], [3, 7.0]]), 0.8)
    assert solpath.solve(m, weights=[0.2, 0.7, 0.1]).guarantee == "exact"
    assert point(m.x).tolist() == [2, 8]


def test_order_statistics_keep_the_guarantee_in_groups():
    groups, false = np.repeat(np.arange(300), 5), 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        m = products(rng.normal(size=(300, 4))[groups], 0.8)
        solpath.solve(m, groups=groups, confidence=0.8)
        false += point(m.x).min() < stats.norm.ppf(0.8)
    assert false <= 12


@pytest.mark.parametrize(
    "name, most",
    [
        ("40 products", 1.28),
        ("20 products with tied demands", 1.6),
        pytest.param("24 hours jointly", 1.06, marks=pytest.mark.long),
    ],
)
def test_the_price_and_the_coverage(name, most, benchmark):
    row = benchmark.measure(benchmark.CASES[name](), "auto", 20, executor="serial")["auto"]
    assert row["objective"] <= most and row["wrongly_certified"] <= 0.2 and not row["uncertified"]


def test_allocation_makes_each_density_proportional_to_its_price():
    prices, data = np.geomspace(1, 100, 6), np.random.default_rng(0).normal(size=(50_000, 6))
    m = products(data, 0.9, prices, joint=True)
    assert solpath.solve(m).method == "allocation"
    ratios = stats.norm.pdf(point(m.x)) / prices
    assert ratios.max() < 1.3 * ratios.min()


def test_calibration_gives_each_shape_its_own_quantile(benchmark):
    m = products(benchmark.mixed(8, np.random.default_rng(0), 40_000))
    path = solpath.trace(transformed(m, "calibrated"), [stats.norm.ppf(0.95)])
    np.testing.assert_allclose(benchmark.risks(point(path[0], m.x)), 0.05, atol=0.015)


@pytest.mark.parametrize("method, joint", [("calibrated", False), ("allocation", True)])
def test_fitted_tails_with_few_inequalities_written(method, joint):
    mesh, arguments = [1.5, 2.5, 3.5], {"holdout": range(500, 2000), "validator": "average"}
    lazy = solpath.solve(many_limits(2, joint=joint, rows=2000), method, mesh=mesh, **arguments)
    whole = transformed(many_limits(2, joint=joint, rows=2000), method, rows=range(500))
    np.testing.assert_allclose(
        objectives(lazy.path), objectives(solpath.trace(whole, mesh)), rtol=1e-4
    )


def test_a_point_of_probability_costs_what_solving_again_shows():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(3), data=rng.normal(size=(20_000, 3)) * [1, 4, 1])
    m.x, m.p = pyo.Var(range(3), bounds=(0, 50)), pyo.Param(range(3), initialize=0.9, mutable=True)
    limits = [m.xi[0] + 2 <= m.x[0], m.xi[1] * (1 + m.x[0] / 9) <= m.x[1], m.xi[2] <= 9 + m.x[2]]
    m.met = solpath.ChanceConstraint(range(3), rule=lambda m, k: limits[k], probability=m.p)
    m.total = pyo.Constraint(expr=m.x[2] == m.x[0] / 2)
    m.cost = pyo.Objective(expr=100 * m.x[0] + 7 * m.x[1] + 20 * m.x[2])
    result = solpath.solve(m)

    def best(first, second):
        x = 2 + stats.norm.ppf(first)
        return 110 * x + 7 * 4 * stats.norm.ppf(second) * (1 + x / 9)

    expected = [best(0.905, 0.9) - best(0.895, 0.9), best(0.9, 0.905) - best(0.9, 0.895), 0]
    assert [line.price for line in result.constraints.values()] == pytest.approx(expected, rel=0.12)
    assert (
        str(result).index("a point costs")
        < str(result).index("met[0]")
        < str(result).index("met[1]")
    )
