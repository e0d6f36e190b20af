"""Whatever has labels is read by them, or refused."""

import collections
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyomo.environ as pyo
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from models import knapsack, objectives, samples, stock, transformed
from scipy import stats

import pyomo_solpath as solpath

KEYS, VALUES = list("abc"), samples(6)
WIDE = pd.DataFrame(VALUES, columns=KEYS, index=pd.date_range("2020", periods=6))
WIDE = WIDE.rename_axis(index="day", columns="item")
TURNED = WIDE[list("cab")]
Row = collections.namedtuple("Row", list("cab"))
FORMS = {
    "long, items first": TURNED.T.stack(),
    "long, rows labelled twice": TURNED.assign(site="x").set_index("site", append=True).stack(),
    "array": xr.DataArray(TURNED),
    "array, samples last": xr.DataArray(TURNED).T,
    "array, rows unlabelled": xr.DataArray(TURNED).drop_vars("day"),
    "array, labels in a plain coordinate": xr.DataArray(
        TURNED.to_numpy(), dims=("day", "k"), coords={"name": ("k", list("cab"))}
    ),
    "array without labels": xr.DataArray(VALUES),
    "dataset": xr.Dataset(TURNED),
    "list of series": [row.sample(3, random_state=i) for i, (_, row) in enumerate(WIDE.iterrows())],
    "list of series without labels": [pd.Series(row) for row in VALUES],
    "list of dicts": TURNED.assign(note="x").to_dict("records"),
    "list of named tuples": [Row(*row) for row in TURNED.to_numpy()],
    "list of arrays": list(xr.DataArray(TURNED)),
    "series of dicts": pd.Series(TURNED.to_dict("records")),
    "structured array": TURNED.to_records(index=False),
    "polars": pl.DataFrame(TURNED.to_dict("list")),
    "polars structs": pl.Series(TURNED.to_dict("records")),
    "arrow": pa.table(TURNED.to_dict("list")),
}


def read(data, *sets):
    m = pyo.ConcreteModel()
    for name, members in zip(("first", "second"), sets or [KEYS]):
        m.add_component(name, pyo.Set(initialize=members))
    m.xi = solpath.UncertainParam(*m.component_objects(pyo.Set), data=data)
    return m.xi.data


@pytest.mark.parametrize("form", FORMS)
def test_every_container_is_read_by_label(form):
    assert (read(FORMS[form]) == VALUES).all()


@pytest.mark.parametrize("form", ["array", "dataset", "list of series", "list of dicts", "arrow"])
def test_a_study_resamples_without_losing_the_labels(form):
    seen = []

    def build(data):
        seen.extend(read(data).tolist())
        return knapsack(samples(60))

    column = solpath.Procedure("box", mesh=[3])
    solpath.study(build, column, data=FORMS[form], n_rows=9, replications=1, executor="serial")
    assert len(seen) >= 9 and all(row in VALUES.tolist() for row in seen)


@given(st.integers(0, 10**6), st.permutations(range(3)), st.booleans())
def test_any_order_of_axes_and_labels_gives_the_same_samples(seed, axes, is_long):
    rng = np.random.default_rng(seed)
    values, sets = rng.normal(size=(5, 3, 3)), ([1, 2, 3], [3, 1, 2])
    array = xr.DataArray(values, coords={"day": range(5), "first": sets[0], "second": sets[1]})
    array = array[:, rng.permutation(3), rng.permutation(3)].transpose(*np.take(array.dims, axes))
    data = array.to_series().sample(frac=1, random_state=seed) if is_long else array
    assert sorted(read(data, *sets).tolist()) == sorted(values.reshape(5, 9).tolist())


def test_whole_numbers_that_label_both_the_samples_and_the_index():
    frame = pd.DataFrame(VALUES)
    for data in (frame.stack(), frame.T.stack(), xr.DataArray(frame), xr.DataArray(frame.T)):
        assert (read(data, [2, 1, 0]) == VALUES[:, ::-1]).all()
    assert (read([pd.Series(row) for row in VALUES], [2, 1, 0]) == VALUES[:, ::-1]).all()


def test_two_sets_from_a_table_for_each_sample_or_from_named_levels():
    values = samples(5, 4)
    tables = [pd.DataFrame(row.reshape(2, 2), [1, 2], list("uv")).iloc[::-1] for row in values]
    assert (read(tables, [1, 2], list("uv")) == values).all()
    pairs = list(itertools.product([1, 2], repeat=2))
    columns = pd.MultiIndex.from_tuples([p[::-1] for p in pairs], names=["second", "first"])
    assert (read(pd.DataFrame(values, columns=columns), [1, 2], [1, 2]) == values).all()


RECORDS = TURNED.to_dict("records")


@pytest.mark.parametrize(
    "data, message",
    [
        (xr.DataArray(WIDE.rename(columns=str.upper)), "missing some of the labels"),
        (xr.DataArray(WIDE).expand_dims(site=[1, 2]), "left over for the samples"),
        (WIDE.rename(columns=str.upper).stack(), "missing some of the labels"),
        (WIDE.stack().iloc[:-1], r"row 5.*column 'c' is missing"),
        (pd.concat([WIDE.stack()] * 2), "two values labelled"),
        (WIDE.stack().reset_index(), "missing the labels.*pivot"),
        (pl.DataFrame(RECORDS).lazy(), "lazy frame"),
        ([*RECORDS, {"a": 1, "b": 2}], "row 6, column 'c' is missing"),
        ([*RECORDS, [1, 2, 3]], "row 6 has no labels"),
        ([pd.Series([1, 2, 3], list("abb"))], "row 0 has a label twice"),
        ([pd.Series(row, list("xyz")) for row in VALUES], "missing the labels"),
        ({key: xr.DataArray(WIDE[key][:: -1 if key == "b" else 1]) for key in KEYS}, "disagree"),
    ],
)
def test_labels_that_do_not_fit_are_refused(data, message):
    with pytest.raises(solpath.DataError, match=f"'xi'.*{message}"):
        read(data)


def test_the_rows_of_two_arrays_must_have_the_same_labels():
    m = knapsack(samples(6))
    m.a, m.b = (solpath.UncertainParam(data=xr.DataArray(WIDE.a[::step])) for step in (1, -1))
    with pytest.raises(solpath.DataError, match="'a' and 'b' disagree"):
        solpath.solve(m)


@pytest.mark.parametrize("labels", [[0, 1, 2], ["xi[0]", "xi[1]", "xi[2]"]])
def test_options_with_labels_are_read_by_them(labels):
    def objective(method, **options):
        return objectives(solpath.trace(transformed(knapsack(), method, **options), [0.2]))[0]

    frame = pd.DataFrame(samples() * [1, 2, 3], columns=labels)
    turned, faces = frame.iloc[:, ::-1], np.vstack([np.eye(3), -2 * np.eye(3)])
    expected = objective("ellipsoid", mean=frame.mean().to_numpy(), covariance=np.cov(frame.T))
    assert objective("ellipsoid", mean=turned.mean(), covariance=turned.cov()) == pytest.approx(
        expected
    )
    expected = objective("wasserstein", norm=1, support=(None, frame.max().to_numpy()))
    assert objective("wasserstein", norm=1, support=(None, dict(turned.max()))) == expected
    labelled = pd.DataFrame(faces, columns=labels).iloc[:, ::-1]
    assert objective("polyhedron", W=labelled, z=np.arange(6)) == objective(
        "polyhedron", W=faces, z=np.arange(6)
    )
    with pytest.raises(solpath.OptionError, match=r"'mean' has the labels \['p', 'q', 'r'\]"):
        objective("ellipsoid", mean=pd.Series(0.0, list("pqr")))


def drawn_means(sampler, *sets):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam(*sets, sampler=sampler)
    return m.demand.draw(20, (0,)).values.mean(axis=0).round().tolist()


LEVELS = pd.Series({"b": 100.0, "a": 10.0, "spare": 0.0})
GRID = pd.DataFrame({"b": [4.0, 2.0], "a": [3.0, 1.0]}, index=["y", "x"])
DISTRIBUTIONS = [
    lambda mean: stats.norm(mean, 1e-3),
    lambda mean: stats.uniform(scale=1e-3, loc=mean),
    *([lambda mean: stats.Normal(mu=mean, sigma=1e-3)] if hasattr(stats, "Normal") else []),
]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_labels_of_a_distributions_parameters_are_matched(distribution):
    assert drawn_means(distribution(LEVELS), ["a", "b"]) == [10, 100]
    assert drawn_means(distribution(LEVELS), ["x", "y"], ["a", "b"]) == [10, 100, 10, 100]
    assert drawn_means(distribution(GRID), ["x", "y"], ["a", "b"]) == [1, 2, 3, 4]
    assert drawn_means(distribution(pd.Series([5.0, 7.0])), ["a", "b"]) == [5, 7]
    assert drawn_means(distribution(pd.Series([5.0, 7.0])), [1, 0]) == [7, 5]
    with pytest.raises(solpath.DataError, match=r"missing the labels \['c'\].*its sampler"):
        drawn_means(distribution(LEVELS), ["a", "c"])


def test_a_labelled_mask_of_rows_is_matched():
    demand = pd.Series(np.random.default_rng(0).normal(size=100), index=range(100, 200))
    mask = pd.Series(demand.index >= 140, demand.index)[::-1]
    assert solpath.solve(stock(demand), holdout=mask).holdout_rows.tolist() == list(range(40, 100))


def test_the_labels_of_a_matrix_are_matched():
    demand = np.random.default_rng(0).normal(size=(200, 1))
    values = pd.DataFrame(demand - [5, 4], columns=["safe", "bold"], index=range(200, 0, -1))
    costs = pd.Series({"bold": 1.0, "safe": 2.0})
    assert solpath.validate_matrix(values, costs, probability=0.9).index == 1
    weights = pd.Series(0.0, range(1, 201))
    weights[200] = 1.0
    estimates = solpath.validate_matrix(values, weights=weights).estimates
    assert estimates == pytest.approx(values.loc[200])


@pytest.mark.parametrize("spell", [int, str])
def test_data_options_and_settings_find_an_entry_alike(spell):
    def with_labels(labels):
        m, values = pyo.ConcreteModel(), pd.Series([0.9, 0.8, 0.7][: len(labels)], labels)
        m.x = pyo.Var([1, 2])
        m.xi = solpath.UncertainParam([1, 2], data=samples(20)[:, :2])
        m.c = solpath.ChanceConstraint([1, 2], rule=lambda m, i: m.xi[i] <= m.x[i], probability=0.5)
        m.c.probability = values
        return m, values

    m, values = with_labels([spell(2), spell(1)])
    assert [m.c.probability_of(m.c[i]) for i in (1, 2)] == [0.8, 0.9]
    assert solpath.terms.by_label(values, "mean", [m.xi]).tolist() == [0.8, 0.9]

    m, values = with_labels([spell(2), spell(1), spell(1)])
    with pytest.raises(solpath.ModelError, match="twice"):
        m.c.probability_of(m.c[1])
    with pytest.raises(solpath.OptionError, match="once"):
        solpath.terms.by_label(values, "mean", [m.xi])
