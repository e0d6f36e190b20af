"""How the rows came about: independently, as a series, in groups, or as a whole distribution."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.errors import DataError, OptionError
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.containers import row_labels_of
from pyomo_solpath.sampling.labels import matching_order
from pyomo_solpath.sampling.table import SampleTable

AUTO, INDEPENDENT, SERIAL, GROUPS, WEIGHTS = "auto", "independent", "serial", "groups", "weights"
_FALSE_ALARM, _SHARE_OF_BETA = 1e-3, 0.02
"""How often independent rows are taken for a series, at most; and as a share of the error rate."""
_SUM_TOLERANCE = 1e-6
_SLIGHT_DRIFT, STRONG_DRIFT = 0.02, 0.25
"""Shares of a column's variance: from which a drift is pointed out, and from which it dominates."""


@dataclass(frozen=True, eq=False)
class Design:
    """``per_row`` holds each row's group number or weight, and ``worth`` the rows of a series that
    are as good as one independent row. ``finding`` and ``doubt`` are sentences for the report.
    """

    kind: str = INDEPENDENT
    per_row: np.ndarray = field(default_factory=lambda: np.empty(0))
    worth: float = 1.0
    finding: str = ""
    doubt: str = ""
    drift: float = 0.0

    @staticmethod
    def stated(dependence: Any, groups: Any, weights: Any, table: SampleTable) -> Design:
        """From the user's arguments."""
        check_arguments(dependence, groups, weights)
        if not table.n_columns:
            return Design()
        if weights is not None and table.drawn:
            raise OptionError("weights go with rows of data, and not with a sampler. Drop them.")
        if weights is not None:
            return Design(WEIGHTS, _weights(_per_row(weights, "weights", table)))
        if groups is not None:
            return Design(GROUPS, _numbered(_per_row(groups, "groups", table)))
        return Design(dependence)

    def possible_rows(self, n_rows: int) -> np.ndarray:
        return np.flatnonzero(self.per_row) if self.kind == WEIGHTS else np.arange(n_rows)

    def settled(
        self, table: SampleTable, rows: np.ndarray, columns: np.ndarray, beta: float
    ) -> Design:
        """With ``"auto"`` decided, and a series measured, on these rows in this order."""
        if self.kind in (GROUPS, WEIGHTS):
            return self
        if len(rows) < 2 or not len(columns):
            return Design()

        def name_of(place: int) -> str:
            return table.owner_of(columns[place])

        finding = ""
        if self.kind != SERIAL:
            latest = table.take(rows[-serial.MOST_ROWS :], columns)
            alike = serial.dependent_columns(latest, min(_FALSE_ALARM, _SHARE_OF_BETA * beta))
            if not len(alike):
                return Design()
            if serial.is_sorted(latest):
                return Design(
                    doubt="The rows are sorted, which hides any dependence, and are taken as "
                    "independent. If they are a trend instead, nothing is certified for what "
                    "comes after it. Do not give positions to hold out that follow the sorting."
                )
            if self.kind == INDEPENDENT:
                return Design(
                    doubt=f"The rows of '{name_of(int(alike[0]))}' look serially correlated, but "
                    "are taken as independent. The guarantee fails unless their order is arbitrary."
                )
            finding = f"neighbouring rows of '{name_of(int(alike[0]))}' are alike"
        data = table.take(rows, columns)
        column, share = serial.drift(data) if len(data) > 2 * serial.TERMS else (0, 0.0)
        doubt = (
            f"'{name_of(column)}' drifts: a trend, a change of regime or a season about as long as "
            f"the data makes up {share:.0%} of its variation. No method for a stationary series "
            "covers that."
        )
        doubt = doubt if share >= _SLIGHT_DRIFT else ""
        return Design(SERIAL, self.per_row, serial.rows_for_one(data), finding, doubt, share)

    def of_rows(self, rows: np.ndarray) -> Design:
        if not len(self.per_row):
            return self
        own = self.per_row[rows]
        own = np.unique(own, return_inverse=True)[1] if self.kind == GROUPS else own / own.sum()
        return replace(self, per_row=own)

    def unit_of_each(self, n_rows: int) -> np.ndarray:
        """For each row, the number of its group, or of a stretch that is worth one row."""
        return self.per_row if self.kind == GROUPS else (np.arange(n_rows) / self.worth).astype(int)

    def units(self, n_rows: int) -> int:
        """The number of groups, or else of rows."""
        return int(self.per_row.max(initial=-1)) + 1 if self.kind == GROUPS else n_rows


def check_arguments(dependence: Any, groups: Any, weights: Any) -> None:
    checks.one_of(dependence, (AUTO, INDEPENDENT, SERIAL), "dependence")
    given = {"dependence='serial'": dependence == SERIAL, "groups": groups is not None}
    given["weights"] = weights is not None
    if sum(given.values()) > 1:
        first, second, *_ = (name for name, is_given in given.items() if is_given)
        raise OptionError(
            f"{first} and {second} say different things about how the rows came about. Give one."
        )


def _per_row(given: Any, what: str, table: SampleTable) -> list[Any]:
    own, labels, n_rows = row_labels_of(given), table.row_labels, table.n_rows
    if isinstance(given, str | bytes | dict | set) or not hasattr(given, "__iter__"):
        raise DataError(
            f"{what} must list one entry for each row, not be a {type(given).__name__}."
        )
    if len(getattr(given, "shape", (0,))) != 1:
        raise DataError(
            f"{what} has the shape {given.shape}. Give a flat list, with one entry for each row."
        )
    convert = next(
        (getattr(given, m) for m in ("to_pylist", "to_list", "tolist") if hasattr(given, m)), None
    )
    entries = (
        convert() if convert else list(np.asarray(given) if hasattr(given, "__array__") else given)
    )
    if len(entries) != n_rows:
        raise DataError(
            f"{what} has {len(entries)} entries, but the data has {n_rows} rows. Give one for each."
        )
    if own is None or labels is None:
        return entries
    return [entries[i] for i in matching_order(own, labels, what, "labels of the data's rows")]


def _weights(entries: list[Any]) -> np.ndarray:
    for row, entry in enumerate(entries):
        try:
            is_fit = not isinstance(entry, str | bytes) and 0 <= float(entry) < np.inf
        except (TypeError, ValueError):
            is_fit = False
        if not is_fit:
            raise DataError(
                f"weights has {entry!r} at row {row}. Each must be a probability: a finite number, "
                "and not negative."
            )
    weights = np.array(entries, dtype=float)
    if abs(weights.sum() - 1) > _SUM_TOLERANCE:
        raise DataError(
            f"weights sum to {weights.sum():.9g}, but probabilities sum to 1. Add the missing "
            "scenarios, or divide the weights by their sum."
        )
    return weights / weights.sum()


def _numbered(labels: list[Any]) -> np.ndarray:
    """In the order of first appearance, so that the labels' own names decide nothing."""
    numbers: dict[Any, int] = {}
    for row, label in enumerate(labels):
        try:
            if label is not None and label == label:
                numbers.setdefault(label, len(numbers))
                continue
        except (TypeError, ValueError):
            pass
        raise DataError(
            f"groups has {label!r} at row {row}. Give every row a label such as a number, a name "
            "or a date; a row that stands alone gets one of its own."
        )
    return np.array([numbers[label] for label in labels], dtype=np.intp)
