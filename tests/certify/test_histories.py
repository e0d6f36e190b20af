"""Dependence as the constraints see it, and rows with dates."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
from models import ar, stock
from scipy import stats

import pyomo_solpath as solpath


def days(n):
    return pd.date_range("2015-01-01", periods=n)


def cover(data, side, probability=0.95):
    m = pyo.ConcreteModel()
    m.d, m.x = solpath.UncertainParam(range(data.shape[1]), data=data), pyo.Var()
    m.met = solpath.ChanceConstraint(expr=side(m.d) <= m.x, probability=probability)
    m.cost = pyo.Objective(expr=m.x)
    return m


def products(data, keys):
    m = pyo.ConcreteModel()
    m.d, m.x = solpath.UncertainParam(keys, data=data), pyo.Var(keys)
    m.met = solpath.ChanceConstraint(keys, rule=lambda m, k: m.d[k] <= m.x[k], probability=0.9)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def test_every_entry_point_sees_a_persistent_spread_between_noisy_prices():
    rng = np.random.default_rng(0)
    market, spread = rng.normal(size=4000), 0.05 * ar(rng, 4000, 0.9)
    m = cover(np.c_[market + spread, market], lambda d: d[0] - d[1])
    found = [solpath.solve(m), solpath.solve(m, "ellipsoid")]
    m.x.value = 0.15
    found += [
        solpath.check(m),
        solpath.validate_matrix(spread[:, None] - [0.15, 0.1], probability=0.95),
    ]
    pyo.TransformationFactory("solpath.box").apply_to(m, rows=range(500))
    found.append(solpath.validate(solpath.trace(m)))
    assert {(own.dependence, own.guarantee) for own in found} == {("serial", "asymptotic")}


def test_a_season_that_cancels_is_not_seen():
    forecast = 100 + 30 * np.sin(2 * np.pi * np.arange(730) / 365)
    actual = forecast + np.random.default_rng(0).normal(0, 4, 730)
    result = solpath.solve(cover(np.c_[actual, forecast], lambda d: d[0] - d[1]))
    assert result.guarantee == "finite-sample" and 6.3 < result.objective < 8


def hedge(data):
    m = pyo.ConcreteModel()
    m.r, m.x = solpath.UncertainParam(range(2), data=data), pyo.Var(range(2), bounds=(-1e3, 1e3))
    m.met = solpath.ChanceConstraint(expr=m.r[0] * m.x[0] + m.r[1] * m.x[1] <= 1, probability=0.9)
    m.cost = pyo.Objective(expr=-m.x[0])
    return m


def test_a_series_that_only_the_solution_sees_is_tested_again():
    rng = np.random.default_rng(0)
    market = rng.normal(size=6000)
    m = hedge(np.c_[market + 0.02 * ar(rng, 6000, 0.9), market])
    with pytest.warns(solpath.SolpathWarning, match="between the held-out rows"):
        result = solpath.solve(m)
    assert (result.dependence, result.guarantee) == ("serial", "asymptotic")
    assert result.objective > solpath.solve(m, dependence="independent").objective


def test_a_drift_that_the_solution_avoids_is_not_refused():
    rng = np.random.default_rng(0)
    m = hedge(np.c_[rng.normal(size=3000), np.linspace(5, 10, 3000) + rng.normal(size=3000)])
    m.x[1].setlb(0)
    assert solpath.solve(m).certified and m.x[1].value == 0


def test_a_shortfall_that_no_row_reaches_is_judged_by_its_entries():
    m = pyo.ConcreteModel()
    data = stats.norm.cdf(ar(np.random.default_rng(0), 8000, 0.9))
    m.d, m.x = solpath.UncertainParam(data=data), pyo.Var(initialize=1.0)
    m.met = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.d - m.x) <= 0.1, bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    assert solpath.check(m).dependence == "serial"


def test_no_constraint_of_many_goes_unread():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(3000, 402))
    data[:, 1] = ar(rng, 3000, 0.8)
    m = products(data, range(402))
    m.x.set_values(dict.fromkeys(m.x, 2.5))
    assert "'d[1]'" in solpath.check(m).finding


def test_a_column_that_only_rises_hides_no_series():
    data = np.c_[ar(np.random.default_rng(0), 4000, 0.9), np.repeat([100.0, 100.5], 2000)]
    assert solpath.solve(cover(data, lambda d: 10 * d[0] - d[1])).dependence == "serial"


def test_rows_sorted_by_a_column_of_the_objective_are_independent():
    rng = np.random.default_rng(0)
    price = np.sort(rng.normal(size=1000))
    m = cover(np.c_[price, price + rng.normal(size=1000)], lambda d: d[1])
    m.cost.expr = m.x + m.d[0]
    with pytest.warns(solpath.SolpathWarning, match="sorted"):
        assert solpath.solve(m).dependence == "independent"


DATED = {
    "index": lambda s: s,
    "time zone": lambda s: s.tz_localize("Asia/Tokyo"),
    "periods": lambda s: s.to_period("D"),
    "text": lambda s: s.set_axis(s.index.strftime("%Y-%m-%d")),
    "date objects": lambda s: s.set_axis(s.index.date),
    "level": lambda s: s.set_axis(pd.MultiIndex.from_arrays([["a"] * len(s), s.index])),
    "column": lambda s: s.rename("demand").reset_index(),
    "polars": lambda s: pl.DataFrame({"day": s.index.to_numpy(), "demand": s.to_numpy()}),
    "xarray": lambda s: s.to_xarray(),
}


@pytest.mark.parametrize("method", ["auto", "box"])
@pytest.mark.parametrize("form", DATED)
def test_dates_give_the_order(form, method):
    history = pd.Series(ar(np.random.default_rng(0), 3000, 0.8), days(3000))
    expected = solpath.solve(stock(history.to_numpy()), method)
    result = solpath.solve(stock(DATED[form](history.sample(frac=1, random_state=0))), method)
    assert result.dependence == "serial" and result.objective == pytest.approx(expected.objective)
    if form != "time zone":
        first = history.index[expected.holdout_rows[0]].date()
        assert f"The tested rows run from {first} to 2023-03-19." in result.notes


def test_dates_that_run_in_different_orders_are_refused():
    m = stock(pl.DataFrame({"day": days(100).to_numpy(), "demand": np.arange(100.0)}))
    m.price = solpath.UncertainParam(data=pd.Series(1.0, days(100)[::-1]))
    with pytest.raises(solpath.DataError, match=r"'demand' and 'price'.*different orders"):
        solpath.solve(m)


def two_tables(first, second):
    noise = np.random.default_rng(0).normal(size=len(first))
    m = stock(pd.DataFrame({"day": first, "demand": noise}))
    m.price = solpath.UncertainParam(data=pd.DataFrame({"day": second, "price": noise}))
    return m


def test_tables_that_each_lack_another_day_are_refused():
    m = two_tables(days(300).delete(5), days(300).delete(290))
    with pytest.raises(solpath.DataError, match=r"Row 5 .* 2015-01-07 in one and 2015-01-06 in"):
        solpath.solve(m)


@pytest.mark.parametrize("fit", [solpath.solve, solpath.baselines.scenario, solpath.baselines.fast])
def test_tables_that_are_a_week_apart_get_a_warning(fit):
    with pytest.warns(solpath.SolpathWarning, match="Row 0 .* unless that lag is meant"):
        assert fit(two_tables(days(300), days(307)[7:])).certified
    assert "lag" not in str(fit(two_tables(days(300), days(300))))


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%y", "%d-%m-%Y %H:%M", "%Y/%m/%d"])
def test_dates_that_are_not_read_get_a_warning(form):
    table = pd.DataFrame({"day": days(50).strftime(form), "a": 1.0})
    for data in (table, table.set_index("day")):
        m = pyo.ConcreteModel()
        with pytest.warns(solpath.SolpathWarning, match="is not read as a date"):
            m.d = solpath.UncertainParam(["a"], data=data)


def long_memory(rng, n, hurst=0.9):
    k, h = np.arange(n + 1.0), 2 * hurst
    c = ((k + 1) ** h - 2 * k**h + np.abs(k - 1) ** h) / 2
    roots = np.sqrt(np.maximum(np.fft.fft(np.r_[c, c[-2:0:-1]]).real, 0) / (2 * n))
    return np.fft.fft(roots * (rng.normal(size=2 * n) + 1j * rng.normal(size=2 * n))).real[:n]


def panel(rng):
    return pd.Series(rng.permuted(ar(rng, 40, 0.95, 100), axis=1).ravel(), days(40).repeat(100))


@pytest.mark.parametrize(
    "draw, words",
    [
        (lambda rng: rng.choice(rng.normal(size=200), 5000), "only 200 distinct"),
        (lambda rng: ar(rng, 40, 0.95, 100).ravel(), "100 apart|long memory"),
        (panel, "long memory"),
        (lambda rng: long_memory(rng, 4000), "long memory"),
    ],
)
def test_rows_that_no_test_covers_get_a_warning(draw, words):
    with pytest.warns(solpath.SolpathWarning, match=words):
        solpath.solve(stock(draw(np.random.default_rng(0))))


def test_a_panel_is_named():
    result = solpath.solve(stock(panel(np.random.default_rng(0))))
    assert "a panel of 40 dates with 100 each" in result.notes[0]


def test_groups_that_form_a_series_get_a_warning():
    rng = np.random.default_rng(0)
    m = stock(np.repeat(ar(rng, 365, 0.8), 24) + 0.3 * rng.normal(size=8760))
    with pytest.warns(solpath.SolpathWarning, match="Neighbouring groups of 'demand'"):
        solpath.solve(m, groups=np.repeat(np.arange(365), 24))


def test_rare_spells_are_seen_at_the_constraints_own_risk():
    rng = np.random.default_rng(0)
    data = rng.normal(size=6000)
    data[rng.integers(5990, size=(10, 1)) + np.arange(4)] += 6
    assert solpath.solve(stock(data, 0.99)).dependence == "serial"


@pytest.mark.parametrize("method", ["auto", "ellipsoid"])
def test_whole_seasons_are_no_drift(method):
    year = 2**0.5 * np.sin(2 * np.pi * np.arange(1600) / 365)
    m = stock(year + 0.5 * np.random.default_rng(0).normal(size=1600), 0.95)
    result = solpath.solve(m, method)
    assert 0.02 < stats.norm.sf((m.x.value - year[:365]) / 0.5).mean() <= 0.05
    assert len(result.holdout_rows) / 365 == pytest.approx(4 if method == "auto" else 3, abs=0.05)


def test_a_drift_names_its_entry_and_the_remedy():
    items = [f"item{k}" for k in range(30)]
    sales = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (900, 30)), columns=items)
    sales["item17"] += np.linspace(0, 60, 900)
    total = cover(sales.to_numpy(), lambda d: sum(d.values()))
    for m, entry in ((products(sales, items), "item17"), (total, "17")):
        with pytest.raises(solpath.TooFewSamplesError, match=rf"'d\[{entry}\]' drifts.*Forecast"):
            solpath.solve(m)
        assert all(v.value is None for v in m.x.values())


def test_a_matrix_with_a_trend_gets_a_warning():
    data = np.random.default_rng(0).normal(size=4000) + np.linspace(0, 1, 4000)
    with pytest.warns(solpath.SolpathWarning, match="drifts"):
        solpath.validate_matrix(data[:, None] - [5, 4], probability=0.8)


def test_independent_rows_seldom_get_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rng in map(np.random.default_rng, range(200)):
            solpath.solve(stock(pd.Series(rng.gamma(2, size=300).round(1), days(300))))
    assert len(caught) <= 4


def test_a_policy_gives_each_decision_as_soon_as_its_entries_are_known():
    m, periods = pyo.ConcreteModel(), range(3)
    data = np.random.default_rng(0).normal(100, 10, (600, 3))
    m.demand, m.make = solpath.UncertainParam(periods, data=data), pyo.Var(periods)
    m.price = solpath.UncertainParam(data=data[:, 0])
    left = [sum(m.make[k] - m.demand[k] for k in range(t + 1)) for t in periods]
    m.served = pyo.Constraint(periods, rule=lambda m, t: left[t] >= 0)
    m.later = solpath.Recourse(
        m.make, probability=0.9, depends_on=lambda v: [m.demand[k] for k in range(v.index())]
    )
    m.cost = pyo.Objective(expr=sum(left))
    result = solpath.solve(m)
    whole = result.recourse({"demand": [[90, 120, 0]], "price": [1]})
    for so_far in ({0: [90]}, [[90, np.nan, np.nan]]):
        now = result.recourse({"demand": so_far})
        assert dict(now) == {name: whole[name] for name in ("make[0]", "make[1]")}
        with pytest.raises(solpath.DataError, match=r"'demand\[1\]'.*'make\[2\]'"):
            now[m.make[2]]
    assert list(result.recourse({})) == ["make[0]"]
