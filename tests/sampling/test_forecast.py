import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
from models import stock
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import pyomo_solpath as solpath

DAYS = pd.date_range("2020-01-01", periods=1000)


def shop(seed=0):
    """Sales are 5 for each degree and 20 more in the sun, give or take a tenth."""
    rng = np.random.default_rng(seed)
    known = pd.DataFrame(
        {"heat": rng.uniform(10, 30, 1000), "sky": rng.choice(["sun", "rain"], 1000)}, DAYS
    )
    mean = 5 * known.heat + 20 * (known.sky == "sun")
    return (mean * rng.normal(1, 0.1, 1000)).rename("sales"), known


def pipeline():
    encoder = make_column_transformer((OneHotEncoder(), ["sky"]), remainder="passthrough")
    return make_pipeline(encoder, LinearRegression())


@pytest.mark.parametrize("predictor", [None, pipeline()])
@pytest.mark.parametrize("heat, sky, mean", [(12, "rain", 60), (28, "sun", 160)])
def test_rows_have_the_mean_and_the_spread_of_the_occasion(predictor, heat, sky, mean):
    sales, known = shop()
    forecast = solpath.Forecast(sales, features=known, predictor=predictor)
    rows = np.asarray(forecast.given({"sky": sky, "heat": heat, "unused": 1}))
    assert rows.shape == (900,) and rows.mean() == pytest.approx(mean, rel=0.03)
    assert rows.std() == pytest.approx(0.1 * mean, rel=0.15)
    assert predictor is None or not hasattr(predictor[-1], "coef_")


def test_no_error_comes_from_a_fit_that_had_seen_its_row():
    calls = []

    class Spy:
        def fit(self, x, y):
            self.seen = x[:, 0]

        def predict(self, x):
            calls.append((self.seen, x[:, 0]))
            return np.zeros(len(x))

    order = np.random.default_rng(0).permutation(600)
    dates = DAYS[:200].repeat(3)[order]
    forecast = solpath.Forecast(pd.Series(1.0 * order, dates), features=order // 3, predictor=Spy())
    assert len(calls) == 20 and all(seen.max() < asked.min() for seen, asked in calls)
    assert sum(len(asked) for _, asked in calls) == len(forecast.given(200)) == 540
    assert len(calls[-1][0]) == 600


def test_a_predictor_that_learns_its_rows_by_heart_shows_its_true_errors():
    x, y = np.random.default_rng(0).normal(size=(2, 400))
    trees = ExtraTreesRegressor(5, warm_start=True, random_state=0).fit(x[:, None], y)
    assert np.std(np.asarray(solpath.Forecast(y, features=x, predictor=trees).given(0.0))) > 1


def test_certificates_hold_on_their_occasion():
    risks = []
    for seed in range(40):
        sales, known = shop(seed)
        m = stock(
            solpath.Forecast(sales, features=known).given(pd.Series([20, "sun"], known.columns)),
            0.95,
        )
        risks.append(stats.norm(120, 12).sf(solpath.solve(m).objective))
    assert np.sum(np.array(risks) > 0.05) <= 5 and np.mean(risks) > 0.025


def test_the_report_says_what_is_assumed(tmp_path):
    sales, known = shop()
    known["yesterday"] = sales.shift()
    forecast = pickle.loads(pickle.dumps(solpath.Forecast(sales[:-1], features=known)))
    rows = forecast.given(known.iloc[-1])
    m = stock(rows)
    result = solpath.solve(m)
    text = " ".join(str(result).split())
    assert result.guarantee == "asymptotic" and "to 2022-09-25" in text
    assert "long-run share" in text and "missing features were left out (1)" in text
    assert result.objective == solpath.solve(stock(np.asarray(rows))).objective
    result.save(tmp_path / "plan.json")
    assert str(solpath.load(tmp_path / "plan.json")) == str(result)
    cold = forecast.given({"heat": 0, "sky": "rain", "yesterday": 100})
    verdict = solpath.check(m, {"demand": cold})
    assert verdict.guarantee == "asymptotic" and "beyond all past ones" in verdict.notes[1]


FORMS = {
    "pandas": lambda t: t,
    "polars": lambda t: pl.DataFrame(
        {"day": t.index.to_numpy(), **{c: t[c].to_numpy() for c in t}}
    ),
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
    "xarray": lambda t: t.rename_axis(index="day", columns="item").stack().to_xarray(),
}


@pytest.mark.parametrize("form", FORMS)
def test_many_columns_keep_their_labels_and_their_correlation(form):
    rng = np.random.default_rng(0)
    made = pd.DataFrame(rng.uniform(50, 150, (1000, 2)), DAYS, ["a", "b"])
    actual = made + rng.multivariate_normal([3, 0], [[4, 6], [6, 16]], 1000)
    forecast = solpath.Forecast(FORMS[form](actual), forecasts=FORMS[form](made[["b", "a"]]))
    rows = forecast.given({"b": 120, "a": 70})
    m = pyo.ConcreteModel()
    m.d, m.a = solpath.UncertainParam(["b", "a"], data=rows), solpath.UncertainParam(data=rows["a"])
    assert m.d.data.mean(axis=0) == pytest.approx([120, 73], abs=0.5)
    assert np.corrcoef(m.d.data.T)[0, 1] == pytest.approx(0.75, abs=0.04)
    assert np.array_equal(m.a.data, np.asarray(rows)[:, 0]) and len(rows[-50:]) == 50


def test_an_array_keeps_its_shape_and_a_certain_column_stays_so():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    y = (x[:, :1] + rng.normal(size=(300, 6))) * [0, 1, 1, 1, 1, 1]
    rows = np.asarray(solpath.Forecast(y.reshape(300, 2, 3), features=x).given([1, 0]))
    assert rows.shape == (270, 2, 3) and not rows[:, 0, 0].any()


def test_a_rough_spell_widens_the_rows_and_a_calm_one_does_not_narrow_them():
    noise, latest = np.random.default_rng(0).normal(size=1000), np.arange(1000) >= 950
    rough, calm = (
        np.std(
            np.asarray(solpath.Forecast(noise * size**latest, forecasts=np.zeros(1000)).given(0))
        )
        for size in (3.0, 0.1)
    )
    assert rough > 2.3 and calm > 0.9


SALES, KNOWN = shop()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "either features="),
        ({"features": KNOWN, "forecasts": SALES}, "one of the two"),
        ({"forecasts": SALES, "predictor": LinearRegression()}, "Drop predictor"),
        ({"features": KNOWN, "predictor": LinearRegression}, "an object with fit"),
        ({"features": KNOWN, "predictor": LinearRegression()}, "LinearRegression.fit failed"),
        ({"features": np.ones(999)}, "999 rows of features"),
        ({"features": KNOWN.shift(2000, "D")}, "do not match"),
        ({"features": KNOWN.assign(heat=np.inf)}, "infinite at row 0"),
        ({"features": KNOWN.assign(heat=np.nan)}, "0 of 1000"),
        ({"forecasts": KNOWN.sky}, "not only numbers"),
        ({"outcomes": SALES.mask(DAYS == "2020-01-05"), "features": KNOWN}, "NaN. at row 4"),
    ],
)
def test_a_bad_history_is_refused(arguments, message):
    with pytest.raises(solpath.SolpathError, match=message):
        solpath.Forecast(**{"outcomes": SALES, **arguments})


@pytest.mark.parametrize(
    "x, message",
    [
        ({"heat": 20}, "each of .'sky'"),
        ({"heat": None, "sky": "sun"}, "missing column 'heat'"),
        ({"heat": 20, "sky": "snow"}, "'snow'.*one of"),
        ({"heat": "hot", "sky": "sun"}, "'hot'.*a number"),
        ([20], "1 values in a row"),
        (KNOWN[:2], "one row"),
    ],
)
def test_a_bad_occasion_is_refused(x, message):
    with pytest.raises(solpath.DataError, match=message):
        solpath.Forecast(SALES, features=KNOWN).given(x)
