"""Reads the tables that a Forecast is given, whose columns no index set describes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Data
from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import (
    Labels,
    Layout,
    Unreadable,
    cells_of,
    is_blank,
    is_pandas,
    is_xarray,
    labelled_columns,
    row_labels_of,
)
from pyomo_solpath.sampling.dates import dates_in


@dataclass(frozen=True, eq=False)
class Table:
    what: str
    """The argument that it came as."""
    columns: list[np.ndarray]
    """Of floats, with NaN for a gap; or of categories, with None."""
    labels: list[Any] | None
    shape: tuple[int, ...]
    """Of one row."""
    dates: np.ndarray | None
    frame: Any
    """The same as a pandas object, if it came as one."""

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: np.ndarray) -> Table:
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            dates=None if self.dates is None else self.dates[rows],
            frame=None if self.frame is None else self.frame.iloc[rows],
        )

    def name_of(self, j: int) -> str:
        return f"column {j if self.labels is None else self.labels[j]!r}"

    @property
    def gaps(self) -> np.ndarray:
        """Rows × columns."""
        return np.column_stack([_gaps(column) for column in self.columns])

    def numbers(self) -> np.ndarray:
        for j, column in enumerate(self.columns):
            if column.dtype == object:
                example = next(cell for cell in column if cell is not None)
                raise DataError(
                    f"Forecast: {self.name_of(j)} of {self.what} holds {example!r}, and not only "
                    "numbers. Convert it first, or leave it out."
                )
        return np.column_stack(self.columns)

    def in_order_of(self, other: Table) -> Table:
        """With the columns of the other: by label where both have some, and else by position."""
        if self.labels is None or other.labels is None or not other.shape:
            if len(self.columns) != len(other.columns):
                raise DataError(
                    f"Forecast: {self.what} has {len(self.columns)} values in a row, but "
                    f"{other.what} has {len(other.columns)}. Give one for each column."
                )
            return replace(self, labels=other.labels, frame=None)
        places = list(map(Labels(self.labels).places_of, other.labels))
        if missing := [label for label, own in zip(other.labels, places) if len(own) != 1]:
            if Labels(self.labels).are_positions:
                return replace(self, labels=None).in_order_of(other)
            raise DataError(
                f"Forecast: {self.what} needs one value for each of {missing[:5]}, as "
                f"{other.what} has. It has {self.labels[:5]}."
            )
        columns = [self.columns[own[0]] for own in places]
        return replace(self, columns=columns, labels=other.labels, frame=None)


def _gaps(column: np.ndarray) -> np.ndarray:
    return np.equal(column, None) if column.dtype == object else np.isnan(column)  # type: ignore[call-overload]


def _column(given: Any, what: str) -> np.ndarray:
    cells = np.asarray(given, dtype=object if isinstance(given, list) else None)
    if np.ma.isMaskedArray(given):
        cells = np.ma.filled(given.astype(float), np.nan)
    if cells.ndim != 1:
        raise DataError(f"Forecast: a column of {what} has the shape {cells.shape}. Give it flat.")
    if cells.dtype.kind not in "biuf":
        listed = [None if is_blank(cell) or cell != cell else cell for cell in cells]
        if any(not hasattr(cell, "__float__") for cell in listed if cell is not None) or (
            cells.dtype.kind in "USMm"
        ):
            return np.fromiter(listed, dtype=object, count=len(listed))
        cells = np.array([np.nan if cell is None else float(cell) for cell in listed])
    if np.isinf(cells).any():
        row = int(np.isinf(cells).argmax())
        raise DataError(f"Forecast: {what} is infinite at row {row}. Correct or drop that row.")
    return cells.astype(float)


def read_table(data: Data, what: str) -> Table:
    """A column of dates dates the rows, and is no column of the table."""
    data = data.to_pandas() if is_xarray(data) and 0 < data.ndim <= 2 else data
    frame = data.copy() if is_pandas(data) else None
    try:
        labels, columns, shape = _columns_of(data)
    except (Unreadable, ValueError) as cause:
        raise DataError(f"Forecast cannot read {what}: {cause}") from None
    dates = dates_in(row_labels_of(data))
    found = [dates_in(column) for column in columns]
    kept = [j for j, own in enumerate(found) if own is None]
    if labels is not None and len(kept) < len(columns):
        dates = next(own for own in (dates, *found) if own is not None)
        labels, columns, shape = [labels[j] for j in kept], [columns[j] for j in kept], (len(kept),)
        frame = None if frame is None else frame.iloc[:, kept]
    arrays = [_column(column, what) for column in columns]
    if len(set(map(len, arrays))) != 1 or not len(arrays[0]):
        raise DataError(f"Forecast: {what} must have at least one column, all of the same length.")
    return Table(what, arrays, labels, shape, dates, frame)


def _columns_of(data: Data) -> tuple[list[Any] | None, list[Any], tuple[int, ...]]:
    if is_pandas(data) and data.ndim == 1:
        return None if data.name is None else [data.name], [data], ()
    if is_pandas(data):
        return list(data.columns), [data.iloc[:, j] for j in range(data.shape[1])], data.shape[1:]
    labelled = labelled_columns(data, Layout([None], ()))
    if labelled is not None:
        count = len(labelled.labels)
        return labelled.labels, list(map(labelled.column_at, range(count))), (count,)
    array = np.asanyarray(data, dtype=object if isinstance(data, list) else None)
    if not array.ndim or not array.size:
        raise Unreadable("it must be a table or an array, with one row for each occasion.")
    return None, list(array.reshape(len(array), -1).T), array.shape[1:]


def read_row(x: Any, like: Table) -> Table:
    """One row, with the columns of a table."""
    what = "the argument of given"
    if hasattr(x, "columns"):
        row = read_table(x, what)
    elif (cells := cells_of(x)) is not None and (
        isinstance(x, Mapping) or np.ndim(x) or len(cells)
    ):
        wanted = [(label, cell) for label, cell in cells if dates_in([cell]) is None]
        columns = [_column(np.ravel(np.array(cell, dtype=object)), what) for _, cell in wanted]
        row = Table(what, columns, [label for label, _ in wanted], (len(wanted),), None, None)
    else:
        row = read_table(np.array(x, dtype=object).reshape(1, -1), what)
    if not like.shape and like.labels and like.labels[0] in (row.labels or ()):
        like = replace(like, shape=(1,))
    row = row.in_order_of(like)
    if any(len(column) != 1 for column in row.columns):
        raise DataError("Forecast.given takes one row. Call it once for each occasion.")
    for j in np.flatnonzero(row.gaps[0])[:1]:
        raise DataError(f"Forecast: {what} is missing {like.name_of(j)}. Fill it in.")
    return row


def aligned(known: Table, outcomes: Table) -> tuple[np.ndarray, Table]:
    """The rows of the outcomes that ``known`` has too, and its own rows for those."""
    own, wanted = row_labels_of(known.frame), row_labels_of(outcomes.frame)
    rows = np.arange(len(outcomes))
    is_labelled = own is not None and wanted is not None and not own.equals(wanted)
    if is_labelled and own.is_unique and (places := own.get_indexer(wanted)).max() >= 0:
        return rows[places >= 0], known.take(places[places >= 0])
    if known.dates is not None and outcomes.dates is not None:
        if np.array_equal(known.dates, outcomes.dates):
            return rows, known
        place = dict(zip(known.dates.tolist(), range(len(known))))
        places = np.array([place.get(date, -1) for date in outcomes.dates.tolist()])
        if len(place) == len(known) and places.max() >= 0:
            return rows[places >= 0], known.take(places[places >= 0])
        is_labelled = True
    elif is_labelled:
        # A default index counts positions.
        is_labelled = not any(Labels(list(index)).are_positions for index in (own, wanted))
    if is_labelled or len(known) != len(outcomes):
        raise DataError(
            f"Forecast: the {len(known)} rows of {known.what} do not match the {len(outcomes)} of "
            "outcomes. Give both the same index, or arrays of the same length."
        )
    return rows, known
