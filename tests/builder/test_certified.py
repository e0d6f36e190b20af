"""Models from their builders, from the first line to the certificate and to new rows."""

import pickle
import threading

import cloudpickle
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from builders import at_least
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath.builder import terms

DAT = """
set FOODS := oats milk beans;
param: cost protein := oats 3 4  milk 5 8  beans 6 11;
param need := 60;
"""


def test_an_abstract_model_with_a_dat_file(tmp_path):
    diet = pyo.AbstractModel()
    diet.FOODS = pyo.Set()
    diet.cost, diet.protein, diet.need = pyo.Param(diet.FOODS), pyo.Param(diet.FOODS), pyo.Param()
    diet.buy = pyo.Var(diet.FOODS, within=pyo.NonNegativeReals)
    diet.bill = pyo.Objective(rule=lambda m: pyo.summation(m.cost, m.buy))
    diet.fed = pyo.Constraint(rule=lambda m: pyo.summation(m.protein, m.buy) >= m.need)
    (tmp_path / "diet.dat").write_text(DAT)

    def build(protein):
        data = pyo.DataPortal(model=diet, filename=str(tmp_path / "diet.dat"))
        data["protein"] = protein.to_dict()
        return diet.create_instance(data)

    mean, spread = np.array([4, 8, 11]), np.array([0.3, 1, 2.5])
    rows = np.random.default_rng(0).normal(mean, spread, (1500, 3))
    m = solpath.from_builder(build, protein=pd.DataFrame(rows, columns=["oats", "milk", "beans"]))
    m.safe = solpath.ChanceConstraint(of=m.fed, probability=0.9)
    assert solpath.solve(m).certified
    x = np.array([v.value for v in m.buy.values()])
    assert 0.05 < stats.norm.cdf(60, mean @ x, np.linalg.norm(spread * x)) < 0.1


def power(speed):
    return np.where((speed < 3) | (speed > 25), 0, np.minimum(speed / 12, 1) ** 3)


def wind_farm(speed, load):
    m = pyo.ConcreteModel()
    m.turbines = pyo.Var(range(2), within=pyo.NonNegativeIntegers)
    m.diesel = pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=0.1 * sum(m.turbines.values()) + m.diesel)
    wind = sum(float(power(speed[k])) * m.turbines[k] for k in range(2) if power(speed[k]))
    m.supply = pyo.Constraint(expr=wind + m.diesel >= load)
    return m


def weather(n, seed):
    rng = np.random.default_rng(seed)
    return {"speed": 11 * rng.weibull(2.5, (n, 2)), "load": rng.normal(100, 5, n)}


def is_short(m, speed, load):
    return power(speed) @ [v.value for v in m.turbines.values()] + m.diesel.value < load


def test_data_that_passes_through_a_power_curve():
    m = solpath.from_builder(wind_farm, **weather(1000, 0))
    m.safe = solpath.ChanceConstraint(of=m.supply, probability=0.9)
    result = solpath.solve(m)
    assert result.certified and m.turbines[0].value > 0
    assert "uncertain_numbers (from speed and load) in safe\n" in str(result)
    assert 0.05 < is_short(m, **weather(200_000, 1)).mean() < 0.1
    new = weather(300, 2)
    assert solpath.check(m, new).constraints["safe"].estimate == is_short(m, **new).mean()
    for keyword, rows in new.items():
        m.component(f"uncertain_{keyword}").set_data(rows)
    assert solpath.check(m).constraints["safe"].estimate == is_short(m, **new).mean()
    with pytest.raises(solpath.DataError, match="no samples for UncertainParam 'load'"):
        solpath.check(m, {"speed": new["speed"]})
    with pytest.raises(solpath.DataError, match="derived"):
        m.uncertain_numbers.set_data(m.uncertain_numbers.data)


DEMAND = np.random.default_rng(0).normal(50, 5, 600)


def plant(need):
    """What is made follows the need, which is a fixed variable, up to a size that comes first."""
    m = pyo.ConcreteModel()
    m.size, m.made, m.need = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.slack, m.share = pyo.Var(bounds=(0, need)), pyo.Param(initialize=1, mutable=True)
    m.need.fix(need)
    m.balance = pyo.Constraint(expr=m.made + m.slack == m.need)
    m.fits = pyo.Constraint(expr=m.made <= m.share * m.size)
    m.cost = pyo.Objective(expr=m.size + m.made + 100 * m.slack)
    return m


def with_recourse(build, policy="affine"):
    m = solpath.from_builder(build, load=DEMAND)
    m.slack.fix(0)
    m.later = solpath.Recourse(m.made, probability=0.9, policy=policy)
    return m


@pytest.mark.parametrize("policy", ["affine", "optimal"])
@pytest.mark.parametrize("curve", [lambda d: d, lambda d: 2 * d + 1, np.sqrt])
def test_recourse_on_new_rows_after_a_clone_and_a_pickle(curve, policy):
    m = with_recourse(lambda load: plant(curve(load)), policy).clone()
    result = pickle.loads(pickle.dumps(solpath.solve(m)))
    low, high = curve(stats.norm.isf([0.1, 0.05], 50, 5))
    assert result.certified and low < m.size.value < high
    new = np.array([41.0, 47.5])
    assert result.recourse({"load": new})["made"] == pytest.approx(curve(new), rel=1e-5)


def test_a_pickled_model_and_a_certificate_file(tmp_path):
    m = cloudpickle.loads(cloudpickle.dumps(with_recourse(lambda load: plant(2 * load))))
    solpath.solve(m).save(tmp_path / "plan.json")
    rebuilt, result = (
        with_recourse(lambda load: plant(2 * load)),
        solpath.load(tmp_path / "plan.json"),
    )
    result.load(rebuilt)
    assert rebuilt.size.value == m.size.value
    assert result.recourse({"load": [40]})["made"] == pytest.approx([80])


def test_a_result_pickles_although_its_builder_does_not():
    def locked(curve, lock=threading.Lock()):  # noqa: B008
        result = solpath.solve(with_recourse(lambda load: lock and plant(curve(load))))
        return pickle.loads(pickle.dumps(result))

    assert locked(lambda d: 2 * d).recourse({"load": [40]})["made"] == pytest.approx([80])
    with pytest.raises(solpath.ModelError, match="could not be pickled"):
        locked(np.sqrt).recourse({"load": [40]})


def test_what_the_user_changes_afterwards_stands():
    m = with_recourse(lambda load: plant(load))
    solpath.solve(m)
    size = m.size.value
    m.share = 0.5
    m.size.setub(500)
    m.cost.expr += 3
    m.fits.set_value(m.made + 1 <= m.share * m.size)
    assert solpath.solve(m).certified and m.size.value == pytest.approx(2 * size + 2, rel=0.01)


def safe(build, rows=DEMAND):
    m = solpath.from_builder(build, d=rows)
    m.safe = solpath.JointChanceConstraint(of=m.met, probability=0.9)
    return m


def test_new_rows_that_reach_a_kink_which_the_history_did_not_are_refused():
    m = safe(lambda d: at_least(d + 100 * max(d - 70, 0)))
    m.x[0].value = 99
    new = np.append(DEMAND + 0.1, 71)
    assert solpath.check(m, {"d": new[:-1]}).certified
    for step in (lambda: solpath.check(m, {"d": new}), lambda: m.uncertain_d.set_data(new)):
        with pytest.raises(solpath.DataError, match=r"row 600 of the new data.*met\[0\]"):
            step()
    assert np.array_equal(m.uncertain_d.data, DEMAND)


def test_in_the_replay_the_builder_is_the_truth():
    margin = [0]
    m = safe(lambda d: at_least(d + margin[0]))
    margin[0] = 3
    with pytest.raises(solpath.NotCertifiedError, match=r"Built again for row \d+, 'met\[0\]'"):
        solpath.solve(m)


def test_the_replay_catches_a_fault_in_reading_the_builds(monkeypatch):
    total = terms._total  # noqa: SLF001
    monkeypatch.setattr(terms, "_total", lambda parts: total(parts[:1]))

    def build(d):
        m = at_least(d)
        m.met[0].set_value(m.x[0] >= d + 0.1 * m.x[0])
        return m

    with pytest.raises(solpath.NotCertifiedError, match="Built again"):
        solpath.solve(safe(build))


def test_a_forecast_keeps_its_dates_and_its_assumption():
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-01", periods=1200)
    known = pd.DataFrame({"heat": rng.normal(20, 5, 1200)}, dates)
    sales = 2 * known["heat"] + rng.normal(0, 1, 1200)
    m = safe(
        lambda d: at_least(d**2 / 100), solpath.Forecast(sales, features=known).given({"heat": 25})
    )
    result = solpath.solve(m)
    assert result.guarantee == "asymptotic" and "past errors" in str(result)
    assert "The tested rows run" in str(result)
    assert 0.04 < stats.norm.sf(10 * m.x[0].value ** 0.5, 50) < 0.12


def test_names_that_the_model_has_are_left_alone():
    def build(build, x):
        m = at_least(build + x)
        m.uncertain_x = pyo.Var()
        return m

    m = solpath.from_builder(build, build=DEMAND, x=DEMAND[::-1])
    m.safe = solpath.ChanceConstraint(of=m.met, probability=0.5)
    m.x[0].value = 99
    assert m.uncertain_x.ctype is pyo.Var
    assert solpath.check(m, {"build": DEMAND - 9, "x": DEMAND - 9}).certified


def dated_loads(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"load": rng.normal(50, 5, 600), "key": rng.integers(1, 13, 600)})


def test_a_rule_for_one_month_is_found():
    for seed in range(12):
        days = dated_loads(seed)
        m = solpath.from_builder(lambda d: at_least(d.load + 40 * (d.key == 8)), d=days)
        needs = days.load + 40 * (days.key == 8)
        assert m.uncertain_numbers.data.ravel() == pytest.approx(needs.to_numpy())


def test_a_special_case_in_a_band_of_the_data_is_found_or_withholds_the_certificate():
    outcomes = []
    for seed in range(12):
        days = dated_loads(seed).assign(key=np.random.default_rng(seed + 99).random(600))
        m = solpath.from_builder(lambda d: at_least(d.load + 40 * (0.6 < d.key < 0.67)), d=days)
        m.safe = solpath.ChanceConstraint(of=m.met, probability=0.95)
        result = solpath.solve(m, if_uncertified="return")
        outcomes.append(result.certified)
        assert result.objective > 80 if result.certified else "Built again" in result.reason
    assert any(outcomes) and not all(outcomes)


def test_a_column_of_notes_is_named_with_the_remedy():
    with pytest.raises(solpath.DataError, match=r"column 'note'.*Leave out any column"):
        solpath.from_builder(lambda d: at_least(d.load), d=dated_loads(0).assign(note="ok"))
