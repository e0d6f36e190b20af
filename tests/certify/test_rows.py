"""Series, groups, weights and samplers."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import ar, knapsack, many_limits, point, printed, samples, stock, transformed
from scipy import stats
from scipy.optimize import linprog

import pyomo_solpath as solpath


def text(result):
    return " ".join(str(result).split())


def grouped(rng, count=400, size=24):
    groups = rng.permutation(np.repeat(np.arange(count), size))
    return 0.8**0.5 * rng.normal(size=count)[groups] + 0.2**0.5 * rng.normal(
        size=len(groups)
    ), groups


def test_a_series_is_noticed_split_in_time_and_counted_at_its_worth(tmp_path):
    m = stock(ar(np.random.default_rng(0), 8000, 0.9), 0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = solpath.solve(m, "ellipsoid")
    trained, tested = result.path.training_rows, result.holdout_rows
    assert (result.dependence, result.guarantee) == ("serial", "asymptotic")
    assert trained.max() + 10 < tested[0] and (np.diff(tested) == 1).all() and tested[-1] == 7999
    assert 300 < result.effective_rows < 2000
    assert "stationary" in text(result) and f"about {result.effective_rows:.0f} indep" in text(
        result
    )
    assert solpath.solve(m, "ellipsoid", dependence="serial").objective == result.objective
    assert solpath.validate(result.path).objective == result.objective
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    with pytest.warns(solpath.SolpathWarning, match="'demand' look serially correlated"):
        assert solpath.solve(m, dependence="independent").objective < result.objective


def test_independent_rows_are_taken_as_they_were():
    auto, stated = (solpath.solve(knapsack(), dependence=d) for d in ("auto", "independent"))
    assert str(auto) == str(stated) and auto.guarantee == "finite-sample"
    serial = solpath.solve(knapsack(samples(2000)), dependence="serial")
    assert serial.effective_rows <= len(serial.holdout_rows)


@pytest.mark.parametrize("validator", ["auto", "gaussian", "supremum", "bootstrap"])
@pytest.mark.parametrize("kind", ["chance", "shortfall", "joint", "many"])
@pytest.mark.long
def test_every_margin_widens_on_a_series(kind, validator):
    data = ar(np.random.default_rng(1), 4000, 0.9, 4)
    m = (
        many_limits(0, 20, joint=kind == "joint")
        if kind in ("joint", "many")
        else knapsack(data, kind)
    )
    m.xi.set_data(data)
    path = solpath.trace(transformed(m, "saa" if kind == "shortfall" else "box", rows=range(800)))
    margins = []
    for dependence in ("independent", "auto"):
        result = solpath.validate(path, validator, dependence=dependence)
        margins.append(max(c.test_bound - c.estimate for c in result.constraints.values()))
    assert result.dependence == "serial" and margins[1] > 1.5 * margins[0]


def test_a_short_series_is_told_how_long_it_must_be():
    series = ar(np.random.default_rng(0), 40_000, 0.97)
    with pytest.raises(solpath.TooFewSamplesError, match="too short") as caught:
        solpath.solve(stock(series[:600], 0.95), dependence="serial")
    needed = int(re.search(r"at least about (\d+) rows", str(caught.value))[1])
    assert 1000 < needed < 8000 and solpath.solve(stock(series[: 5 * needed], 0.95)).certified


@pytest.mark.parametrize("shape", [lambda t: 5 * t, lambda t: 2 * np.sin(2 * np.pi * t)])
def test_a_trend_or_one_long_season_is_refused(shape):
    data = shape(np.linspace(0, 1, 3000)) + np.random.default_rng(0).normal(size=3000)
    with pytest.raises(solpath.TooFewSamplesError, match=r"'demand' drifts.*trend"):
        solpath.solve(stock(data))


def test_sorted_rows_and_interleaved_ones_are_pointed_out():
    rng = np.random.default_rng(0)
    with pytest.warns(solpath.SolpathWarning, match="sorted"):
        assert solpath.solve(stock(np.sort(rng.normal(size=400)))).dependence == "independent"
    with pytest.warns(solpath.SolpathWarning, match="between the held-out rows"):
        solpath.solve(stock(ar(rng, 6000, 0.9)), holdout=range(0, 6000, 2))


def test_groups_stay_whole_and_keep_a_finite_sample_guarantee():
    data, groups = grouped(np.random.default_rng(0))
    result = solpath.solve(stock(data, 0.95), "ellipsoid", groups=groups)
    assert not set(groups[result.path.training_rows]) & set(groups[result.holdout_rows])
    assert result.guarantee == "finite-sample" and "random row in a random group" in text(result)
    assert result.effective_rows == len(set(groups[result.holdout_rows]))
    assert 0.015 < stats.norm.sf(result.objective) < 0.05
    assert solpath.validate(result.path).objective == result.objective
    names = pd.Series([f"site {g}" for g in groups]).sample(frac=1, random_state=0)
    assert (
        solpath.solve(stock(pd.Series(data), 0.95), "ellipsoid", groups=names).objective
        == result.objective
    )
    with pytest.raises(solpath.OptionError, match="whole groups"):
        solpath.solve(stock(data, 0.95), groups=groups, holdout=range(5000))
    with pytest.raises(solpath.TooFewSamplesError, match=r"held-out groups.*20 groups in all"):
        solpath.solve(stock(data, 0.95), groups=groups % 20)


def test_large_groups_that_fare_worse_are_pointed_out():
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(1500) < 0.02, 200, 1)
    groups = np.repeat(np.arange(1500), sizes)
    data = rng.normal(size=len(groups)) + 5 * (sizes[groups] > 1)
    with pytest.warns(solpath.SolpathWarning, match="large ones fare worse"):
        solpath.solve(stock(data), groups=groups)


@pytest.mark.parametrize("method", ["auto", "ellipsoid", "cvar", "box"])
@pytest.mark.parametrize("probability, expected", [(0.71, 35), (0.9, 35), (0.901, 80)])
def test_weights_give_the_quantile_itself(method, probability, expected):
    m = stock(np.array([35, 10, 1000, 80, 20.0]), probability, bounds=(0, 2000))
    result = solpath.solve(m, method, weights=[0.2, 0.3, 0, 0.1, 0.4])
    line = result.constraints["met"]
    assert result.guarantee == "exact" and "whole distribution" in text(result)
    assert expected <= m.x.value <= expected * (1 + 1e-6)
    assert line.estimate == line.bound == {35: 0.1, 80: 0}[expected]


@pytest.mark.parametrize("seed", range(5))
def test_weights_reach_the_optimum_over_all_choices_of_scenarios(seed):
    rng = np.random.default_rng(seed)
    data, weights = samples(7, seed=seed), rng.dirichlet(np.ones(7))
    m = knapsack(data, probability=0.7)
    m.gain.expr = sum(m.x.values()) + 0.3 * m.weight
    m.mean = solpath.ExpectationConstraint(expr=m.xi[0] * m.x[1] <= 0.1)
    mean = weights @ data
    kept = (np.array([k >> i & 1 for i in range(7)], bool) for k in range(128))
    best = max(
        -linprog(
            -1 - 0.3 * mean, [*data[own], [0, mean[0], 0]], [1] * own.sum() + [0.1], bounds=(-2, 2)
        ).fun
        for own in kept
        if weights[own].sum() >= 0.7
    )
    assert solpath.solve(m, weights=weights).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["ellipsoid", "scenario", "wasserstein", "discard"])
def test_any_family_averages_the_objective_by_weight(method):
    data, weights = samples(30), np.random.default_rng(0).dirichlet(np.ones(30))
    m = knapsack(data, probability=0.8)
    m.gain.expr = m.weight + m.x[0]
    transformed(m, method, weights=weights)
    result = solpath.validate(solpath.trace(m))
    x = point(m.x)
    assert result.objective == pytest.approx(weights @ data @ x + x[0], rel=1e-6)
    assert result.constraints["fits"].estimate == pytest.approx(weights @ (data @ x > 1 + 1e-12))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"weights": [0.5, 0.5]}, "2 entries.*3 rows"),
        ({"weights": [1, 2, 3]}, "sum to 6"),
        ({"weights": [0.7, 0.5, -0.2]}, "-0.2 at row 2"),
        ({"weights": [0.5, np.nan, 0.5]}, "nan at row 1"),
        ({"weights": ["0.5", 0.25, 0.25]}, "'0.5' at row 0"),
        ({"weights": np.ones((3, 1)) / 3}, "flat list"),
        ({"weights": 1}, "one entry for each row"),
        ({"weights": pd.Series([0.2, 0.3, 0.5], list("abx"))}, "index of weights"),
        ({"weights": [0.2, 0.3, 0.5], "holdout": 0.5}, "Drop holdout"),
        ({"weights": [0.2, 0.3, 0.5], "validator": "gaussian"}, "nothing to estimate"),
        ({"weights": [0.2, 0.3, 0.5], "groups": [1, 2, 3]}, "Give one"),
        ({"groups": [1, 2, 3], "dependence": "serial"}, "Give one"),
        ({"groups": [1, None, 2]}, "None at row 1"),
        ({"groups": pd.array([1, None, 2])}, "at row 1"),
        ({"groups": "day"}, "one entry for each row"),
        ({"dependence": "series"}, "Did you mean 'serial'"),
        ({"samples": 100}, "sampler"),
    ],
)
def test_bad_descriptions_of_the_rows_are_refused(arguments, message):
    m = stock(pd.Series([1.0, 2, 3], list("abc")))
    before = printed(m)
    with pytest.raises(solpath.SolpathError, match=message):
        solpath.solve(m, **arguments)
    assert printed(m) == before


def drawn(*sets, sampler):
    m = pyo.ConcreteModel()
    m.demand, m.x = solpath.UncertainParam(*sets, sampler=sampler), pyo.Var()
    m.met = solpath.ChanceConstraint(expr=sum(m.demand.values()) <= m.x, probability=0.95)
    m.cost = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize(
    "sets, sampler",
    [
        ((), stats.norm(0, 2)),
        ((), lambda rng, n: 2 * rng.normal(size=n)),
        ((range(4),), stats.norm),
        ((range(2), range(2)), stats.norm()),
        ((range(2),), stats.norm([-1, 1], [1, 3**0.5])),
        ((range(2),), stats.multivariate_normal([0, 0], [[1.5, 0.5], [0.5, 1.5]])),
        ((["a", "b"],), lambda rng, n: {"b": 2 * rng.normal(size=n), "a": np.zeros(n)}),
        *([((range(4),), stats.Normal())] if hasattr(stats, "Normal") else []),
    ],
)
def test_a_sampler_comes_within_about_a_tenth_of_the_risk(sets, sampler):
    m = drawn(*sets, sampler=sampler)
    result = solpath.solve(m)
    assert 0.038 < stats.norm.sf(m.x.value / 2) < 0.052
    assert len(result.holdout_rows) >= solpath.required_samples(0.95, margin=0.005)


def test_draws_follow_the_seed_and_leave_the_model_alone(tmp_path):
    m = drawn(sampler=stats.norm())
    first, again, other = (solpath.solve(m, samples=500, seed=seed) for seed in (1, 1, 2))
    assert first.objective == again.objective != other.objective
    assert len({*first.holdout_rows, *first.path.training_rows}) == 500
    assert "sampler" in printed(m.clone())
    first.save(tmp_path / "plan.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solpath.load(tmp_path / "plan.json").load(drawn(sampler=stats.norm()))
    path = solpath.trace(transformed(m, "cvar", rows=range(100), samples=700, seed=3))
    assert len(solpath.validate(path).holdout_rows) == 600


def test_samplers_are_independent_and_match_the_rows_of_data():
    m = stock(np.zeros(3000), 0.95)
    m.a, m.b = (solpath.UncertainParam(sampler=stats.norm()) for _ in range(2))
    m.met.set_value(m.demand + m.a - m.b <= m.x)
    result = solpath.solve(m)
    assert len({*result.holdout_rows, *result.path.training_rows}) == 3000
    assert m.x.value == pytest.approx(1.7 * 2**0.5, rel=0.08)


@pytest.mark.parametrize(
    "sampler, message",
    [
        (lambda rng, n: rng.normal(size=(2, n)), "transposed.*sampler"),
        (lambda rng, n: rng.normal(size=(n, 3)), "shape.*sampler"),
        (lambda rng, n: rng.normal(size=(10, 2)), "10 rows where"),
        (lambda rng, n: np.full((n, 2), np.nan), "missing"),
        (lambda rng, n: 1 / 0, "sampler failed.*ZeroDivision"),
        (stats.multivariate_normal(np.zeros(3)), "shape"),
        (lambda n: n, r"f\(rng, n\)"),
        (np.zeros((5, 2)), r"f\(rng, n\)"),
    ],
)
def test_a_bad_sampler_is_named(sampler, message):
    with pytest.raises(solpath.DataError, match=f"(?s)'demand'.*{message}"):
        solpath.solve(drawn(range(2), sampler=sampler))


def test_a_matrix_takes_the_same_arguments():
    rng, stocks = np.random.default_rng(0), np.linspace(3, 1, 41)
    series, (data, groups) = ar(rng, 6000, 0.9), grouped(rng)

    def chosen(demand, **arguments):
        return solpath.validate_matrix(
            demand[:, None] - stocks, stocks, probability=0.95, **arguments
        )

    assert chosen(series).dependence == "serial"
    assert chosen(series).index < chosen(series, dependence="independent").index
    assert chosen(data, groups=groups).index < chosen(data).index
    exact = chosen(np.array([0, 1.99, 2.49]), weights=[0.9, 0.05, 0.05])
    assert (stocks[exact.index], exact.guarantee) == (2, "exact")


@pytest.mark.long
def test_studies_draw_series_and_groups():
    rng = np.random.default_rng(0)
    data, groups = grouped(rng, 3000, 10)
    procedures = {"aware": "box", "naive": solpath.Procedure("box", dependence="independent")}
    for rows in (
        {"data": data, "groups": groups},
        {"data": ar(rng, 200_000, 0.9), "dependence": "serial"},
    ):
        study = solpath.study(
            stock, procedures, n_rows=3000, replications=30, executor="serial", **rows
        )
        aware, naive = study.summary().values()
        assert aware["wrongly_certified"] <= 0.1 < naive["wrongly_certified"] and not study.failures
    short = solpath.study(
        stock,
        sampler=lambda rng, n: ar(rng, n, 0.99),
        n_rows=200,
        replications=3,
        executor="serial",
    )
    assert short.summary()["auto"]["uncertified"] == 1 and not short.failures
