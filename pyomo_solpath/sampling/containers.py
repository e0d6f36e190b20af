"""Finds the labels in the containers that hold samples, without importing their libraries."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Data


class Unreadable(Exception):
    """Carries the cause and the remedy. The caller knows which component they concern."""


class RowSource(Protocol):
    """Stands behind several UncertainParams: one for each keyword, and one derived from those."""

    keywords: list[str]

    def derived(self, columns: Mapping[str, np.ndarray], is_tested: bool = True) -> np.ndarray:
        """For new rows by keyword. It raises if the model cannot follow them."""


@dataclass(frozen=True)
class Layout(Stored):
    """What the samples must be matched to."""

    keys: list[Any]
    """[None] for a scalar."""
    shape: tuple[int, ...] | None
    """The sizes of the index sets, or None if they have no order."""
    set_names: tuple[str, ...] = ()
    source: RowSource | None = None
    keyword: str = ""
    """With a source, the name under which new rows are given; empty if they are derived."""

    @property
    def is_scalar(self) -> bool:
        return self.keys == [None]


class Labels:
    """Finds an entry among the labels of data, of an option, or of a setting."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self._places: dict[Any, list[int]] = {}
        for position, label in enumerate(labels):
            self._places.setdefault(label, []).append(position)
        self.are_positions = list(labels) == list(range(len(labels)))
        """Whether they are a default index, which stands for no names at all."""

    def places_of(self, *names: Any) -> list[int]:
        """Wherever the first name that occurs does. Files and polars spell the index 1 as "1"."""
        spellings = (*names, *map(str, names))
        return next((self._places[name] for name in spellings if name in self._places), [])


@dataclass(frozen=True)
class LabelledColumns:
    labels: list[Any]
    column_at: Callable[[int], Any]
    row_labels: Any = None


@dataclass(frozen=True, eq=False)
class MadeRows:
    """Rows that a model of the data made. They slice like ``rows``, which is a usual container."""

    rows: Any
    dates: np.ndarray | None
    assumption: str

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        is_dict = isinstance(self.rows, Mapping)
        return np.array(np.column_stack([*self.rows.values()]) if is_dict else self.rows, dtype)

    def __len__(self) -> int:
        return len(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and isinstance(self.rows, Mapping):
            part: Any = {label: column[key] for label, column in self.rows.items()}
        else:
            part = self.rows[key]
        if not isinstance(part, Mapping) and not np.ndim(part):
            return part
        is_cut = isinstance(key, slice) and self.dates is not None
        return MadeRows(part, self.dates[key] if is_cut else self.dates, self.assumption)  # type: ignore[index]

    def __repr__(self) -> str:
        return repr(self.rows)


def hides_its_rows(data: Data) -> bool:
    """Whether it takes the index sets to tell which of its axes holds the samples."""
    if isinstance(data, Mapping):
        return any(map(hides_its_rows, data.values()))
    if is_pandas(data):
        return bool(data.ndim == 1 and data.index.nlevels > 1)
    return bool(is_xarray(data) and data.ndim > 1)


def row_labels_of(data: Data) -> Any:
    """The pandas Index along axis 0, if there is one."""
    if isinstance(data, MadeRows):
        return row_labels_of(data.rows)
    if is_xarray(data):
        return data.indexes.get(data.dims[0]) if data.dims else None
    return data.index if is_pandas(data) else None


def take_rows(data: Data, rows: np.ndarray, n_rows: int) -> Any:
    """Some of its ``n_rows``, perhaps repeated. They keep the columns' labels, not their own."""
    if isinstance(data, MadeRows):
        return MadeRows(take_rows(data.rows, rows, n_rows), None, data.assumption)
    if isinstance(data, Mapping):
        return {key: take_rows(part, rows, n_rows) for key, part in data.items()}
    if is_pandas(data) and len(data) != n_rows:
        return _take_from_long_form(data, rows, n_rows)
    if is_pandas(data):
        return data.iloc[rows].reset_index(drop=True)
    if is_xarray(data):
        dim = data.dims[data.shape.index(n_rows)]
        return data.isel({dim: rows}).drop_vars(dim, errors="ignore")
    if hasattr(data, "column_names"):
        return data.take(rows)
    if isinstance(data, Sequence) and _has_records(data):
        return [data[row] for row in rows]
    is_polars = hasattr(data, "to_frame") or hasattr(data, "columns")
    return data[rows] if is_polars else np.asarray(data)[rows]


def _take_from_long_form(series: Any, rows: np.ndarray, n_rows: int) -> Any:
    index, levels = series.index, range(series.index.nlevels)
    subsets = (axes for count in levels[1:] for axes in itertools.combinations(levels, count))
    for key_axes in sorted(subsets, reverse=True):
        row_of, row_labels = index.droplevel(list(key_axes)).factorize()
        if len(row_labels) == n_rows:
            members = np.split(np.argsort(row_of, kind="stable"), np.cumsum(np.bincount(row_of)))
            taken = series.iloc[np.concatenate([members[row] for row in rows])]
            numbers = np.repeat(np.arange(len(rows)), [len(members[row]) for row in rows])
            keys = [taken.index.get_level_values(axis) for axis in key_axes]
            return taken.set_axis(type(index).from_arrays([numbers, *keys]))
    raise Unreadable(f"no levels of the data's index tell its {n_rows} rows apart.")


def labelled_columns(data: Data, layout: Layout) -> LabelledColumns | None:
    """None only if nothing in ``data`` says which column is which."""
    if is_xarray(data):
        return _from_xarray(data, layout)
    if isinstance(data, Mapping):
        return LabelledColumns(list(data), list(data.values()).__getitem__)
    if is_pandas(data):
        return _from_series(data, layout) if data.ndim == 1 else _from_pandas(data, layout)
    if hasattr(data, "collect"):
        raise Unreadable("the data is a lazy frame. Pass data.collect().")
    if hasattr(getattr(data, "dtype", None), "to_schema"):  # a polars Series of structs
        data = data.struct.unnest()
    names = (
        getattr(data, "column_names", None)  # pyarrow
        or getattr(getattr(data, "dtype", None), "names", None)  # a structured array
        or getattr(data, "columns", None)  # polars
    )
    if names is not None:
        return LabelledColumns(list(names), lambda j: data[names[j]])
    is_objects = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    is_list = is_objects or isinstance(data, Sequence)
    return _from_records(data, layout) if is_list and _has_records(data) else None


def is_pandas(data: Data) -> bool:
    return hasattr(type(data), "iloc")


def is_xarray(data: Data) -> bool:
    return hasattr(type(data), "coords") and not isinstance(data, Mapping)


def is_blank(cell: Any) -> bool:
    """None, or pandas's NA."""
    return cell is None or type(cell).__name__ == "NAType"


def _has_keys(labels: Any, keys: Any) -> bool:
    known = set(labels)
    return all(key in known or str(key) in known for key in keys)


def _flat(parts: Any) -> Any:
    """Labels from several axes as one index, the way Pyomo flattens them."""
    flat = tuple(x for part in parts for x in (part if isinstance(part, tuple) else (part,)))
    return flat[0] if len(flat) == 1 else flat


def _from_pandas(frame: Any, layout: Layout) -> LabelledColumns:
    columns = frame.columns
    if columns.nlevels > 1 and sorted(map(str, columns.names)) == sorted(layout.set_names):
        columns = columns.reorder_levels(list(layout.set_names))
    if not _has_keys(columns, layout.keys) and all(key in frame.index for key in layout.keys):
        labelled_rows = type(frame.index).__name__ != "RangeIndex"
        if labelled_rows or len(frame) == len(layout.keys):
            raise Unreadable(
                "its labels are missing from the columns but are in the row index, so the "
                "data looks transposed. Pass data.T, with one row for each sample."
            )
    return LabelledColumns(list(columns), lambda j: frame.iloc[:, j])


def _from_series(series: Any, layout: Layout) -> LabelledColumns | None:
    """One record for each row, one sequence for each label, or long form."""
    if layout.is_scalar or not len(series):
        return None
    if np.ndim(series.iloc[0]) > 0 and _has_keys(series.index, layout.keys):
        return LabelledColumns(list(series.index), series.iloc.__getitem__)
    if series.dtype == object and _has_records(series.tolist()):
        return _from_records(series.tolist(), layout, series.index)
    if series.index.nlevels > 1:
        return _from_long_form(series, layout)
    return LabelledColumns(layout.keys, lambda _: series) if len(layout.keys) == 1 else None


def _from_long_form(series: Any, layout: Layout) -> LabelledColumns:
    # Not Series.unstack, which mislabels values on pandas 2.1 to 2.3 unless it may sort.
    index = series.index
    if not index.is_unique:
        raise Unreadable(
            f"the data has two values labelled {index[index.duplicated()][0]!r}. Keep one."
        )
    levels = [index.unique(level).tolist() for level in range(index.nlevels)]
    axes = _key_axes(levels, list(index.names), layout)
    row_of, row_labels = index.droplevel(axes).factorize()
    parts = zip(*(index.get_level_values(axis).tolist() for axis in axes))
    labels: dict[Any, int] = {}
    column_of = [labels.setdefault(label, len(labels)) for label in map(_flat, parts)]
    cells = np.asarray(series)
    kind = float if cells.dtype.kind in "biuf" else object
    table = np.full((len(labels), len(row_labels)), np.nan, dtype=kind)
    table[column_of, row_of] = cells
    return LabelledColumns(list(labels), table.__getitem__, row_labels)


def _axis_labels(array: Any, dim: Any) -> list[Any] | None:
    if dim in array.indexes:
        return list(array.indexes[dim])
    along = (coordinate for coordinate in array.coords.values() if coordinate.dims == (dim,))
    return next((coordinate.values.tolist() for coordinate in along), None)


def _from_xarray(array: Any, layout: Layout) -> LabelledColumns | None:
    if layout.is_scalar or array.ndim < 2:
        return None
    levels = [_axis_labels(array, dim) for dim in array.dims]
    if not any(levels[1:]) and not _has_keys(levels[0] or (), layout.keys):
        named = tuple(dim for dim in array.dims if dim in layout.set_names)
        if named and array.dims[1:] != layout.set_names and set(named) == set(layout.set_names):
            raise Unreadable(
                f"the dimensions {array.dims} have no coordinates and are not in the order of "
                f"its index sets. Transpose them to (samples, {', '.join(layout.set_names)})."
            )
        return None
    axes = _key_axes([level or [] for level in levels], list(array.dims), layout)
    others = [axis for axis in range(array.ndim) if axis not in axes]
    if len(others) > 1:
        raise Unreadable(
            f"the dimensions {[array.dims[axis] for axis in others]} are left over for the "
            "samples. Select or stack them, so that one remains."
        )
    labels = list(map(_flat, itertools.product(*(levels[axis] or [] for axis in axes))))
    table = np.asarray(array).transpose([*axes, *others]).reshape(len(labels), -1)
    return LabelledColumns(labels, table.__getitem__, array.indexes.get(array.dims[others[0]]))


def _key_axes(levels: list[list[Any]], names: list[Any], layout: Layout) -> list[int]:
    """The axes that hold the index, in its order. At least one is left for the samples."""
    keys = [key if isinstance(key, tuple) else (key,) for key in layout.keys]
    widths = [len(level[0]) if level and isinstance(level[0], tuple) else 1 for level in levels]

    def spare_labels(axes: tuple[int, ...]) -> int | None:
        if sum(widths[axis] for axis in axes) != len(keys[0]):
            return None
        spare = 0
        for axis, stop in zip(axes, itertools.accumulate(widths[axis] for axis in axes)):
            wanted = {_flat(key[stop - widths[axis] : stop]) for key in keys}
            if not _has_keys(levels[axis], wanted):
                return None
            spare += len(levels[axis]) - len(wanted)
        return spare

    # Whole numbers can label the samples and the index alike. Names decide, then the closest
    # fit, then the convention that the samples come first.
    fits = [
        (tuple(names[axis] for axis in axes) != layout.set_names, spare, -min(axes), axes)
        for count in range(1, len(levels))
        for axes in itertools.permutations(range(len(levels)), count)
        if (spare := spare_labels(axes)) is not None
    ]
    if not fits:
        found = ", ".join(f"{name!r} has {level[:3]}" for name, level in zip(names, levels))
        raise Unreadable(
            f"the data is missing some of the labels {layout.keys[:5]} on every axis ({found}). "
            "Rename them to match the index set, or pass an array to match by position."
        )
    return list(min(fits)[-1])


def _is_record(kind: type) -> bool:
    marks = ("_fields", "iloc", "coords", "columns")
    return issubclass(kind, Mapping | np.void) or any(hasattr(kind, mark) for mark in marks)


def _has_records(rows: Any) -> bool:
    return any(map(_is_record, set(map(type, rows))))


def cells_of(row: Any) -> list[tuple[Any, Any]] | None:
    """The labels and values of one sample, or None if it has no labels."""
    if isinstance(row, Mapping):
        return list(row.items())
    if is_xarray(row):
        levels = [_axis_labels(row, dim) for dim in row.dims]
        if not any(levels):
            return None
        labels = itertools.product(*(level or range(n) for level, n in zip(levels, row.shape)))
        return list(zip(map(_flat, labels), np.ravel(row)))
    if is_pandas(row):
        return list(zip(map(_flat, itertools.product(*row.axes)), np.ravel(row)))
    if hasattr(row, "columns"):
        raise Unreadable("the data is a list of tables. Concatenate them into one.")
    names = getattr(row, "_fields", None) or getattr(getattr(row, "dtype", None), "names", None)
    return None if names is None else list(zip(names, row))


def _from_records(rows: Any, layout: Layout, row_labels: Any = None) -> LabelledColumns | None:
    cells = [cells_of(row) for row in rows]
    # The default index of a Series counts positions, and labels nothing.
    counted = all(own is None or [k for k, _ in own] == list(range(len(own))) for own in cells)
    if counted and not _has_keys(range(len(cells[0] or ())), layout.keys):
        return None
    records = []
    for i, own in enumerate(cells):
        if own is None or len(dict(own)) < len(own):
            fault = "no labels, though other rows do" if own is None else "a label twice"
            raise Unreadable(f"row {i} has {fault}. Give every row each label once.")
        records.append(dict(own))
    labels = list(dict.fromkeys(label for record in records for label in record))
    return LabelledColumns(labels, lambda j: [r.get(labels[j]) for r in records], row_labels)
