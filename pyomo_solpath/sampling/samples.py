"""Turns whatever the user passes as ``data`` into a checked matrix of floats."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Data
from pyomo_solpath.errors import DataError, warn
from pyomo_solpath.sampling.containers import (
    LabelledColumns,
    Labels,
    Layout,
    MadeRows,
    Unreadable,
    is_blank,
    labelled_columns,
    row_labels_of,
)
from pyomo_solpath.sampling.dates import ambiguous_date, dates_in


@dataclass(frozen=True, eq=False)
class Samples(Stored):
    """One row for each observation and one column for each index. Never changed in place."""

    values: np.ndarray
    row_labels: Any = None
    keys: Sequence[Any] = ()
    """The index of each column."""
    dates: np.ndarray | None = None
    assumption: str = ""
    """For rows that a model of the data made, what a certificate on them takes for granted."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Samples:
        return self


def read_samples(data: Data, owner: str, layout: Layout, in_part: bool = False) -> Samples:
    """``in_part`` allows entries that are left out, or missing on every row. They are NaN."""
    reader = _Reader(f"UncertainParam '{owner}'", layout.keys, in_part)
    parts = data.values() if isinstance(data, Mapping) else [data]
    made = [part for part in parts if isinstance(part, MadeRows)]
    data = data.rows if isinstance(data, MadeRows) else data
    try:
        labelled = labelled_columns(data, layout)
    except Unreadable as cause:
        raise reader.error(str(cause)) from None
    if labelled is None:
        samples, dates, spare = reader.from_array(data, layout.shape), None, {}
    else:
        spare = _spare_columns(labelled, layout)
        labelled, dates = _without_dates(labelled, spare)
        samples = reader.from_labelled(labelled)
    samples.values.flags.writeable = False
    found = (dates_in(samples.row_labels), dates, *(part.dates for part in made))
    fitting = (own for own in found if own is not None and len(own) == len(samples.values))
    assumption, dates = made[0].assumption if made else "", next(fitting, None)
    if dates is None and (text := ambiguous_date([samples.row_labels, *spare.values()])):
        warn(
            f"{reader.owner}: text such as {text!r} is not read as a date, so the rows are taken "
            "as they come. Convert it first, as with pandas.to_datetime(text, dayfirst=True)."
        )
    return replace(samples, keys=layout.keys, dates=dates, assumption=assumption)


def _spare_columns(table: LabelledColumns, layout: Layout) -> dict[int, Any]:
    """By position, those that no entry takes."""
    labels = Labels(table.labels)
    taken = {place for key in layout.keys for place in labels.places_of(key)}
    places = sorted(set(range(len(table.labels))) - taken) if len(table.labels) > 1 else []
    return {j: own for j in places if hasattr(own := table.column_at(j), "__len__")}


def _without_dates(
    table: LabelledColumns, spare: Mapping[int, Any]
) -> tuple[LabelledColumns, np.ndarray | None]:
    """A table without an index has its dates in a spare column."""
    for j, column in spare.items():
        if (dates := dates_in(column)) is not None:
            kept = [i for i in range(len(table.labels)) if i != j]
            others = LabelledColumns(
                [table.labels[i] for i in kept],
                lambda i, kept=kept: table.column_at(kept[i]),  # type: ignore[misc]
                table.row_labels,
            )
            return others, dates
    return table, None


@dataclass
class _Reader:
    owner: str
    keys: list[Any]
    in_part: bool = False

    def error(self, cause: str) -> DataError:
        return DataError(f"{self.owner}: {cause}")

    def from_labelled(self, table: LabelledColumns) -> Samples:
        if self.in_part and self.keys != [None]:
            places = map(Labels(table.labels).places_of, self.keys)
            given = [j for j, place in enumerate(places) if place]
            if given:
                some = _Reader(self.owner, [self.keys[j] for j in given], True).with_every_key(
                    table
                )
                values = np.full((len(some.values), len(self.keys)), np.nan)
                values[:, given] = some.values
                return replace(some, values=values)
        return self.with_every_key(table)

    def with_every_key(self, table: LabelledColumns) -> Samples:
        columns = [table.column_at(position) for position in self._locate(table.labels)]
        indices = zip(self.keys, map(row_labels_of, columns))
        indexed = [(key, index) for key, index in indices if index is not None]
        for key, index in indexed[1:]:
            if not index.equals(indexed[0][1]):
                raise self.error(
                    f"the row indices of columns {indexed[0][0]!r} and {key!r} disagree. Align "
                    "them first, so that each row is one joint observation."
                )
        row_labels = indexed[0][1] if indexed else table.row_labels
        arrays = [self._array(column) for column in columns]
        for key, array in zip(self.keys, arrays):
            if array.ndim != 1:
                raise self.error(
                    f"column {key!r} has shape {array.shape}. Give a flat sequence of samples."
                )
            if len(array) != len(arrays[0]):
                raise self.error(
                    f"column {key!r} has {len(array)} rows but column {self.keys[0]!r} has "
                    f"{len(arrays[0])}. Give every index the same number of samples."
                )
        values = np.empty((len(arrays[0]), len(arrays)))
        for j, array in enumerate(arrays):
            values[:, j] = self._floats(array, j, row_labels)
        return self._checked(values, row_labels)

    def _locate(self, labels: list[Any]) -> list[int]:
        if self.keys == [None]:
            if len(labels) != 1:
                raise self.error(
                    f"it is scalar, but the data has {len(labels)} columns. Select one column, "
                    "or give the component an index set."
                )
            return [0]
        places = list(map(Labels(labels).places_of, self.keys))
        missing = [key for key, place in zip(self.keys, places) if not place]
        if missing and len(labels) == 1 and re.search("[;\t]", str(labels[0])):
            raise self.error(
                f"the data has the single column {labels[0]!r}. Read the file with its own "
                "separator, as in read_csv(file, sep=';')."
            )
        if missing:
            raise self.error(
                f"the data is missing the labels {missing[:5]}; it has {labels[:5]}"
                f"{' and more' if len(labels) > 5 else ''}. Rename the columns to match the index "
                "set, pivot a long table, or pass an array to match by position."
            )
        for key, place in zip(self.keys, places):
            if len(place) > 1:
                raise self.error(f"the data has duplicate columns labelled {key!r}. Keep one.")
        return [place[0] for place in places]

    def from_array(self, data: Data, shape: tuple[int, ...] | None) -> Samples:
        array, width = self._array(data), len(self.keys)
        if array.ndim == 0:
            raise self.error(
                f"data must be an array, a DataFrame or a dict of samples, not {data!r}."
            )
        if len(array) == 0:
            raise self._empty()
        if shape is None:
            raise self.error(
                "its index set has no order, so an array cannot be matched to it. Pass a "
                "DataFrame or a dict, or use an ordered Set."
            )
        if array.shape[1:] not in (shape, (width,)) and not (array.ndim == 1 and width == 1):
            transposed = array.ndim > 1 and array.shape[:-1] in (shape, (width,))
            raise self.error(
                f"the data has shape {array.shape}, but its index needs "
                f"({', '.join(['samples', *map(str, shape)])}). "
                + ("It looks transposed: put" if transposed else "Put")
                + " the samples on axis 0, with one column for each index."
            )
        array = array.reshape(len(array), width)
        row_labels = row_labels_of(data)
        if array.dtype.kind in "biuf":
            values = np.array(array, dtype=float, order="C")
        else:
            values = np.column_stack(
                [self._floats(array[:, j], j, row_labels) for j in range(width)]
            )
        return self._checked(values, row_labels)

    def _array(self, data: Data) -> np.ndarray:
        if np.ma.isMaskedArray(data):
            return np.ma.filled(data.astype(float), np.nan)
        try:
            array = np.asarray(data)
        except ValueError:
            raise self.error(
                "the rows of the data differ in length. Give every row one value for each index."
            ) from None
        # NumPy turns a list's numbers into text when one entry is text, which hides the culprit.
        if array.dtype.kind in "US" and isinstance(data, Sequence):
            return np.array(data, dtype=object)
        return array

    def _floats(self, column: np.ndarray, j: int, row_labels: Any) -> np.ndarray:
        if column.dtype.kind in "biuf":
            return column
        cells = list(column) if column.dtype.kind in "mM" else column.tolist()
        blank = list(map(is_blank, cells))
        wrong = [i for i, cell in enumerate(cells) if not blank[i] and not _is_real(cell)]
        if wrong:
            i = next((i for i in wrong if not _reads_as_number(cells[i])), wrong[0])
            kind = "the text" if isinstance(cells[i], str) else f"the {type(cells[i]).__name__}"
            raise self.error(
                f"{self._place(i, j, row_labels)} holds {kind} {cells[i]!r}, not a number. "
                "Convert the column to numbers first (mind decimal commas and percent signs)."
            )
        return np.array([np.nan if gap else float(cell) for cell, gap in zip(cells, blank)])

    def _checked(self, values: np.ndarray, row_labels: Any) -> Samples:
        if len(values) == 0:
            raise self._empty()
        finite = np.isfinite(values)
        if self.in_part:
            finite |= np.isnan(values).all(axis=0)
        if not finite.all():
            i, j = np.argwhere(~finite)[0]
            what = "missing (NaN)" if np.isnan(values[i, j]) else f"infinite ({values[i, j]})"
            raise self.error(
                f"the value at {self._place(i, j, row_labels)} is {what}. Drop such rows from "
                "every UncertainParam, or fill them in."
            )
        return Samples(values, row_labels)

    def _empty(self) -> DataError:
        return self.error("the data is empty. Give it one row for each sample.")

    def _place(self, i: int, j: int, row_labels: Any) -> str:
        label = "" if row_labels is None else str(row_labels[i])
        row = f"row {i}" + (f" (labelled {label})" if label not in ("", str(i)) else "")
        return row if self.keys == [None] else f"{row}, column {self.keys[j]!r}"


def _is_real(cell: Any) -> bool:
    real = isinstance(cell, numbers.Real | decimal.Decimal | np.bool_)
    return real and not isinstance(cell, np.timedelta64)


def _reads_as_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
