"""On every row, the model that comes back says what the builder says."""

import collections
import copy

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
import xarray as xr
from builders import AFFINE, MEASURED, ROWS, at_least
from pyomo.core.expr import replace_expressions
from pyomo.gdp import Disjunct
from pyomo.network import Arc, Port

import pyomo_solpath as solpath


def counted(build):
    def counting(**row):
        counting.rows.append(row)
        return build(**row)

    counting.rows = []
    return counting


def values_in(m, row=None):
    """Of every side, bound and named expression, at one point that goes by the names."""
    given = {}
    for param in m.component_objects(solpath.UncertainParam):
        numbers = np.atleast_1d(param.data[row]).tolist()
        given |= dict(zip(map(id, param.values()), numbers))
        given |= {id(original): given[id(entry)] for original, entry in param.replaced()}

    def each(ctype):
        return m.component_data_objects(ctype, descend_into=(pyo.Block, Disjunct))

    parts = {}
    for v in each(pyo.Var):
        given |= {} if v.fixed else {id(v): 1 + sum(v.name.encode()) % 17 / 7}
        parts[v.name] = v.lower, v, v.upper
    parts |= {c.name: c.expr.args for c in each(pyo.Constraint)}
    parts |= {e.name: [e.expr] for e in each((pyo.Expression, pyo.Objective))}
    return {
        (name, k): pyo.value(replace_expressions(part, given, remove_named_expressions=True))
        for name, own in parts.items()
        for k, part in enumerate(own)
        if part is not None
    }


@pytest.mark.parametrize("name", [*AFFINE, *MEASURED])
def test_every_row_gives_the_builders_own_numbers(name):
    build, histories = (AFFINE | MEASURED)[name]
    before = copy.deepcopy(histories)
    m = solpath.from_builder(calls := counted(build), **histories)
    assert len(calls.rows) < 35 or name in MEASURED
    n = len(next(iter(histories.values())))
    for i in range(3 if name == "deep_recurrence" else n):
        row = {k: getattr(own, "iloc", own)[i] for k, own in histories.items()}
        assert values_in(m, i) == pytest.approx(values_in(build(**row)), rel=1e-11, abs=1e-11)
    assert all(np.array_equal(histories[k], before[k]) for k in before)


def test_numbers_that_each_follow_one_entry_take_few_builds_however_many():
    rows = np.random.default_rng(0).uniform(1, 9, (500, 300))
    m = solpath.from_builder(calls := counted(lambda d: at_least(*(0.3 * d + 2))), d=rows)
    assert len(calls.rows) < 45 and str(m.met[217].expr.args[0]) == "0.3*uncertain_d[217] + 2.0"


@pytest.mark.parametrize("width", [3, 5, 12])
def test_a_penalty_that_one_row_reaches_is_found_in_any_direction(width):
    for seed in range(15):
        rng, a = np.random.default_rng(seed), np.zeros(12)
        rows = rng.normal(10, 1, (150, 12))
        a[rng.choice(12, width, replace=False)] = rng.choice([-1, 1], width)
        start = np.sort(rows @ a)[-2]
        m = solpath.from_builder(lambda d, a=a, c=start: at_least(d[0] + max(d @ a - c, 0)), d=rows)
        i = (rows @ a).argmax()
        assert values_in(m, i)["met[0]", 0] == pytest.approx(rows[i, 0] + rows[i] @ a - start)


def test_a_clip_beyond_the_data_does_not_cost_a_build_for_every_row():
    rows = np.random.default_rng(0).uniform(0, 1, (500, 12))
    solpath.from_builder(calls := counted(lambda d: at_least(*np.maximum(d, 0))), d=rows)
    assert len(calls.rows) < 80


def test_each_distinct_row_is_built_once():
    build = counted(lambda d: at_least(d**2, 3 * d**2 + 1))
    m = solpath.from_builder(build, d=np.arange(600) % 6)
    assert len(build.rows) == 7 and len(m.uncertain_numbers) == 1


def test_no_trace_of_the_rows_is_left_in_affine_coefficients():
    build, _ = AFFINE["baked"]
    first, second = (solpath.from_builder(build, d=rows) for rows in (ROWS[:60], ROWS[60:]))
    assert str(first.met[0].expr) == str(second.met[0].expr)
    assert str(first.total.expr) == str(second.total.expr)


DATES = pd.date_range("2024-01-01", periods=len(ROWS))
FRAME = pd.DataFrame(ROWS, DATES, list("abc"))
Row = collections.namedtuple("Row", "a b c")
CUBE = np.stack([ROWS, -ROWS], axis=1)
CONTAINERS = {
    "frame": (FRAME, pd.Series, lambda d: d["b"]),
    "date column": (FRAME.reset_index(), pd.Series, lambda d: d.iloc[1]),
    "series": (FRAME["b"], float, lambda d: d),
    "long form": (FRAME.stack(), pd.Series, lambda d: d["b"]),
    "polars": (pl.DataFrame({"day": DATES.values, "b": ROWS[:, 1]}), dict, lambda d: d["b"]),
    "xarray": (xr.DataArray(FRAME, dims=["day", "k"]), xr.DataArray, lambda d: float(d.loc["b"])),
    "flat xarray": (xr.DataArray(FRAME["b"]), float, lambda d: d),
    "bare xarray": (xr.DataArray(CUBE), xr.DataArray, lambda d: float(d[0, 1])),
    "polars series": (pl.Series(ROWS[:, 1]), float, lambda d: d),
    "cube": (CUBE, np.ndarray, lambda d: d[0, 1]),
    "lists": (ROWS.tolist(), list, lambda d: d[1]),
    "list": (ROWS[:, 1].tolist(), float, lambda d: d),
    "columns": ({(1, "a"): ROWS[:, 0], 2: ROWS[:, 1]}, dict, lambda d: d[2]),
    "dicts": (FRAME.to_dict("records"), dict, lambda d: d["b"]),
    "series of dicts": (pd.Series(FRAME.to_dict("records")), dict, lambda d: d["b"]),
    "list of series": ([row for _, row in FRAME.iterrows()], pd.Series, lambda d: d["b"]),
    "frames": ([pd.DataFrame(own) for own in CUBE], pd.DataFrame, lambda d: d.loc[0, 1]),
    "tuples": ([Row(*row) for row in ROWS], Row, lambda d: d.b),
    "structured": (FRAME.to_records(index=False), dict, lambda d: d["b"]),
}
DATED = ("frame", "date column", "series", "long form", "polars", "xarray", "flat xarray")


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_row_comes_in_the_containers_own_form(name):
    data, kind, pick = CONTAINERS[name]
    m = solpath.from_builder(build := counted(lambda load: at_least(pick(load))), load=data)
    assert {type(row["load"]) for row in build.rows} == {kind}
    m.safe = solpath.ChanceConstraint(of=m.met, probability=0.5)
    m.x[0].value = 23
    result = solpath.check(m, {"load": data}, dependence="independent")
    assert result.certified and result.constraints["safe[0]"].estimate == (ROWS[:, 1] > 23).mean()
    assert ("2024-01-01" in str(result)) == (name in DATED)


def test_a_builder_that_changes_its_row_changes_no_history():
    def build(d):
        d *= 2
        return at_least(*d)

    frame = FRAME.copy()
    m = solpath.from_builder(build, d=frame)
    assert frame.equals(FRAME) and values_in(m, 5)["met[1]", 0] == 2 * ROWS[5, 1]


def changed(change):
    def build(d):
        m = at_least(*d)
        if d[0] == ROWS[:, 0].max():
            change(m)
        return m

    return build


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: m.add_component("y", pyo.Var()), "'y' is missing on row 0, but a free"),
        (lambda m: m.met.__delitem__(1), r"'met\[1\]' is a limit on row 0, but missing"),
        (lambda m: m.met[1].deactivate(), r"'met\[1\]'.*switched off"),
        (lambda m: m.met[1].set_value(m.x[1] == 2), r"'met\[1\]'.*an equality"),
        (lambda m: m.x[2].fix(0), r"'x\[2\]' is a free.*a fixed"),
        (lambda m: m.x[2].setub(None), r"'x\[2\]'.*each bound.*a lower bound"),
        (lambda m: setattr(m.x[2], "domain", pyo.Integers), r"'x\[2\]'.*Integers"),
        (lambda m: setattr(m.cost, "sense", pyo.maximize), "'cost'.*maximize"),
        (lambda m: 1 / 0, "builder failed.*ZeroDivisionError"),
    ],
)
def test_a_change_of_structure_on_one_row_is_named(change, message):
    with pytest.raises(solpath.ModelError, match=message) as caught:
        solpath.from_builder(changed(change), d=ROWS)
    assert f"row {ROWS[:, 0].argmax()}" in str(caught.value)


def declaring(d):
    m = at_least(*d)
    m.safe = solpath.ChanceConstraint(of=m.met, probability=0.9)
    return m


def with_an_arc(d):
    m = at_least(*d)
    m.outlet, m.inlet = Port(initialize={"f": d[0] * m.x[0]}), Port(initialize={"f": m.x[1]})
    m.pipe = Arc(source=m.outlet, destination=m.inlet)
    return m


@pytest.mark.parametrize(
    "build, histories, message",
    [
        (lambda d: at_least(1), {"d": ROWS}, "same model for every row"),
        (lambda d: at_least(d[0] + np.random.random()), {"d": ROWS}, "two models for the same"),
        (lambda d: None, {"d": ROWS}, "must return a concrete model"),
        (lambda d: pyo.AbstractModel(), {"d": ROWS}, "create_instance"),
        (pyo.AbstractModel(), {"d": ROWS}, "create_instance"),
        (with_an_arc, {"d": ROWS}, "Arc 'pipe'.*transformation in the builder"),
        (declaring, {"d": ROWS}, "declares 'safe"),
        (lambda d: at_least(*d), {"e": ROWS}, r"by keyword: e \(ndarray\)"),
        (at_least, {}, "needs a history"),
        (at_least, {"d": 3}, "functools.partial"),
        (at_least, {"d": []}, "empty"),
        (at_least, {"d": FRAME.iloc[:0]}, "empty"),
        (at_least, {"d": [[1, 2], [3]]}, "differ in length"),
        (at_least, {"d": [1, np.nan]}, "missing"),
        (at_least, {"d": FRAME.assign(name="x")}, "text"),
        (at_least, {"d": ROWS, "e": ROWS[1:]}, "119 rows"),
    ],
)
def test_bad_input(build, histories, message):
    with pytest.raises((solpath.ModelError, solpath.DataError), match=message):
        solpath.from_builder(build, **histories)


def test_a_history_that_reaches_nothing_is_pointed_out():
    with pytest.warns(solpath.SolpathWarning, match="varies with 'e'"):
        solpath.from_builder(lambda d, e: at_least(d), d=ROWS[:, 0], e=ROWS[:, 1])
