"""Reads a history whose columns no index set describes, and gives rows back in its own form."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Data
from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import (
    Layout,
    MadeRows,
    Unreadable,
    cells_of,
    is_pandas,
    is_xarray,
    labelled_columns,
)
from pyomo_solpath.sampling.dates import dates_in
from pyomo_solpath.sampling.samples import Samples, read_samples

Pack = Callable[[list[Any]], Any]
"""From the numbers of one row to a new container that holds them."""
_SCALAR = Layout([None], ())


@dataclass(frozen=True)
class RowForm:
    """How a builder gets one row. ``kinds`` has int, bool or float for each column."""

    pack: Pack
    kinds: Sequence[type]

    def __call__(self, values: np.ndarray) -> Any:
        cells = zip(self.kinds, values.tolist())
        return self.pack([kind(x) if kind(x) == x else x for kind, x in cells])


def read_history(keyword: str, data: Data) -> tuple[Layout, Samples, RowForm]:
    rows = data.rows if isinstance(data, MadeRows) else data
    if callable(rows) or hasattr(rows, "rvs") or np.isscalar(rows) or rows is None:
        raise DataError(
            f"from_builder takes a history as '{keyword}', with one row for each observation, not "
            f"{rows!r}. Bind a fixed argument with functools.partial, and draw from a "
            "distribution beforehand."
        )
    try:
        layout, pack, kinds = _form_of(rows)
    except Unreadable as cause:
        raise DataError(f"The history '{keyword}': {cause}") from None
    try:
        return layout, read_samples(data, keyword, layout), RowForm(pack, kinds)
    except DataError as error:
        if layout.is_scalar:
            raise
        raise DataError(f"{error} Leave out any column that the builder does not read.") from None


def _form_of(data: Data) -> tuple[Layout, Pack, list[type]]:
    first = _first_row(data)
    if _has_axes(first):
        keys = [key for key, _ in cells_of(first) or ()]
        if not keys:  # An xarray without coordinates.
            keys = _positions(first.shape).keys
        layout = Layout(keys, first.shape)
        return layout, functools.partial(_like, first.copy()), [_kind(first)] * len(keys)
    if is_xarray(data) or (is_pandas(data) and data.ndim == 1 and np.isscalar(first)):
        return _SCALAR, _number, [_kind(data)]
    table = labelled_columns(data, Layout([object()], None)) if _has_labels(data, first) else None
    if table is None:
        return _unlabelled(data, first)
    columns = {label: table.column_at(j) for j, label in enumerate(table.labels)}
    # A table without an index has its dates in a column, which is no part of a row.
    dated = (k for k, own in columns.items() if np.ndim(own) and dates_in(own) is not None)
    columns.pop(next(dated, object()), None)
    keys = list(columns)
    if not keys:
        raise Unreadable("it has no column of numbers.")
    if is_pandas(data) and data.ndim == 2:
        pack = functools.partial(_like, data.iloc[0].loc[keys].copy())
    elif getattr(first, "_fields", None) == tuple(keys):
        pack = type(first)._make
    else:
        pack = functools.partial(_as_dict, keys)
    return Layout(keys, (len(keys),)), pack, list(map(_kind, columns.values()))


def _first_row(data: Data) -> Any:
    """None for a container of columns."""
    if hasattr(data, "__len__") and not np.prod(getattr(data, "shape", None) or len(data)):
        raise Unreadable("the data is empty. Give it one row for each sample.")
    if isinstance(data, Mapping) or hasattr(data, "columns") or not hasattr(data, "__len__"):
        return None
    if not is_pandas(data):
        return next(iter(data))
    if data.index.nlevels == 1:
        return data.iloc[0]
    # In long form, the first level tells the rows apart.
    cells = data.droplevel(0)
    return cells[~cells.index.duplicated()]


def _has_axes(row: Any) -> bool:
    return (is_pandas(row) or is_xarray(row)) and row.ndim > 0


def _has_labels(data: Data, first: Any) -> bool:
    return first is None or cells_of(first) is not None


def _unlabelled(data: Data, first: Any) -> tuple[Layout, Pack, list[type]]:
    try:
        shape = np.shape(first)
    except ValueError:
        raise Unreadable("the rows of the data differ in length.") from None
    if not shape:
        return _SCALAR, _number, [_kind(data)]
    layout = _positions(shape)
    pack = functools.partial(_as_array, shape, isinstance(first, list | tuple))
    return layout, pack, [_kind(data)] * len(layout.keys)


def _positions(shape: tuple[int, ...]) -> Layout:
    keys = itertools.product(*map(range, shape))
    return Layout([key if len(shape) > 1 else key[0] for key in keys], shape)


def _kind(numbers: Any) -> type:
    """Whole numbers stay whole, since a builder may count or index with them."""
    try:
        return {"b": bool, "i": int, "u": int}.get(np.asarray(numbers).dtype.kind, float)
    except ValueError:
        return float


def _number(cells: list[Any]) -> Any:
    return cells[0]


def _as_dict(keys: list[Any], cells: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, cells))


def _as_array(shape: tuple[int, ...], is_list: bool, cells: list[Any]) -> Any:
    array = np.reshape(cells, shape)
    return array.tolist() if is_list else array


def _like(row: Any, cells: list[Any]) -> Any:
    """With the labels of a pandas or xarray row, but not its date, which is no part of the data."""
    array = np.reshape(cells, row.shape)
    if is_xarray(row):
        return row.copy(data=array).drop_vars([k for k, c in row.coords.items() if not c.dims])
    return type(row)(array, *(axis.copy() for axis in row.axes))
