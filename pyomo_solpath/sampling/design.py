"""How the rows came about: independently, as a series, in groups, or as a whole distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.stored import Stored, renamed
from pyomo_solpath._util.types import PerRow
from pyomo_solpath.errors import DataError, OptionError
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.containers import row_labels_of
from pyomo_solpath.sampling.labels import matching_order
from pyomo_solpath.sampling.quantiles import allowed_in_groups, allowed_violations
from pyomo_solpath.sampling.split import random_order
from pyomo_solpath.sampling.table import SampleTable

AUTO, INDEPENDENT, SERIAL, GROUPS, WEIGHTS = "auto", "independent", "serial", "groups", "weights"
_SUM_TOLERANCE = 1e-6
_SHORT_OF_A_CYCLE = 0.05
"""A period is known to about this share."""
_GAP_IN_UNITS, _WIDEST_GAP = 3, 0.05
"""After three times the rows that are worth one, little of the past is left. At most this share."""


@dataclass(frozen=True, eq=False)
class Design(Stored):
    """Independent rows, and the interface of the other ways in which rows come about.

    A *unit* is what is independent of the rest: here a row, and elsewhere a group. ``finding`` and
    ``doubt`` are sentences for the report.
    """

    kind: ClassVar[str] = INDEPENDENT
    is_sampled: ClassVar[bool] = True
    """Whether the rows are draws, so that what is computed from them is only an estimate."""

    per_row: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Each row's group number or weight, where it has one."""
    rows_per_unit: float = 1.0
    """How many rows of a series are as good as one independent row."""
    finding: str = ""
    doubt: str = ""
    drift: float = 0.0
    """The share of a series' variance that is a drift."""
    period: float = 0.0
    """The length in rows of a series' fixed season, if it has one."""

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        attributes = renamed(attributes, worth="rows_per_unit")
        if "kind" in attributes:
            attributes["__class__"] = _BY_KIND[attributes.pop("kind")]
        return attributes

    @staticmethod
    def stated(dependence: Any, groups: PerRow, weights: PerRow, table: SampleTable) -> Design:
        """From the user's arguments."""
        check_arguments(dependence, groups, weights)
        if not table.n_columns:
            return Design()
        if weights is not None and table.drawn:
            raise OptionError("weights go with rows of data, and not with a sampler. Drop them.")
        if weights is not None:
            return Weights(_weights(_per_row(weights, "weights", table)))
        if groups is not None:
            return Groups(_numbered(_per_row(groups, "groups", table)))
        return _BY_KIND[dependence]()

    def decided(self) -> Design:
        """Where nothing shows how the rows depend on each other."""
        return Design() if self.kind == AUTO else self

    def possible_rows(self, n_rows: int) -> np.ndarray:
        return np.arange(n_rows)

    def as_tested(self, table: SampleTable, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that a test should read, in its order."""
        return rows

    def of_rows(self, rows: np.ndarray) -> Design:
        """The design of some of the rows, in this order."""
        return self

    def weights(self, n_rows: int) -> np.ndarray:
        """With a mean of one."""
        return np.ones(n_rows)

    def units(self, n_rows: int) -> int:
        return n_rows

    def unit_of_each(self, n_rows: int) -> np.ndarray:
        """For each row, the number of its unit, or of a stretch that is worth one."""
        return (np.arange(n_rows) / self.rows_per_unit).astype(int)

    def split(
        self, table: SampleTable, columns: np.ndarray, seed: int, n_tested: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows that may be fitted on, and those of ``n_tested`` units that are kept apart."""
        fitted = random_order(table, columns, seed)[n_tested:]
        return fitted, checks.other_rows(fitted, table.n_rows)

    def allowed_above(
        self, values: np.ndarray, risk: float, betas: np.ndarray, least_risk: float
    ) -> np.ndarray:
        """For each error rate, how many of the largest values may be violations that still pass."""
        return allowed_violations(len(values), risk, betas)


class Undecided(Design):
    """Rows that are taken as independent, until they turn out to be a series."""

    kind = AUTO


class Series(Design):
    kind = SERIAL

    def as_tested(self, table: SampleTable, rows: np.ndarray) -> np.ndarray:
        """In the order of time, and of a season only the latest whole cycles."""
        cycles = int(len(rows) / self.period + _SHORT_OF_A_CYCLE) if self.period else 0
        return table.in_time(rows)[-round(cycles * self.period) :]

    def split(
        self, table: SampleTable, columns: np.ndarray, seed: int, n_tested: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The latest rows are tested, after a gap in which the earlier ones are forgotten."""
        n, rows = table.n_rows, table.in_time(np.arange(table.n_rows))
        if self.period:
            cycles = min(max(round(n_tested / self.period), 2), int(n / self.period - 0.5))
            n_tested = round(cycles * self.period)
        n_before = n - n_tested
        gap = min(
            math.ceil(_GAP_IN_UNITS * self.rows_per_unit), int(_WIDEST_GAP * n), n_before // 2
        )
        return rows[: n_before - gap], rows[n_before:]

    def allowed_above(
        self, values: np.ndarray, risk: float, betas: np.ndarray, least_risk: float
    ) -> np.ndarray:
        ratio = serial.tail_ratio(values[:, None], risk, self.period)[0] or self.rows_per_unit
        rows_per_unit = np.maximum(ratio * np.array(list(map(serial.widening, betas))), 1)
        return allowed_violations(len(values), risk, betas, rows_per_unit)


class Groups(Design):
    kind = GROUPS

    def of_rows(self, rows: np.ndarray) -> Design:
        return replace(self, per_row=np.unique(self.per_row[rows], return_inverse=True)[1])

    def units(self, n_rows: int) -> int:
        return int(self.per_row.max(initial=-1)) + 1

    def unit_of_each(self, n_rows: int) -> np.ndarray:
        return self.per_row

    def split(
        self, table: SampleTable, columns: np.ndarray, seed: int, n_tested: int
    ) -> tuple[np.ndarray, np.ndarray]:
        order = random_order(table, columns, seed)
        # In a permutation of the rows, large groups would tend to come first.
        groups = order[order < self.units(table.n_rows)][n_tested:]
        fitted = order[np.isin(self.per_row[order], groups)]
        return fitted, checks.other_rows(fitted, table.n_rows)

    def allowed_above(
        self, values: np.ndarray, risk: float, betas: np.ndarray, least_risk: float
    ) -> np.ndarray:
        from_largest = self.per_row[np.argsort(-values, kind="stable")]
        return allowed_in_groups(from_largest, risk, betas, least_risk)


class Weights(Design):
    """The rows are the whole distribution, so every row is both fitted on and tested."""

    kind = WEIGHTS
    is_sampled = False

    def possible_rows(self, n_rows: int) -> np.ndarray:
        return np.flatnonzero(self.per_row)

    def of_rows(self, rows: np.ndarray) -> Design:
        return replace(self, per_row=self.per_row[rows] / self.per_row[rows].sum())

    def weights(self, n_rows: int) -> np.ndarray:
        return n_rows * self.per_row

    def split(
        self, table: SampleTable, columns: np.ndarray, seed: int, n_tested: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.possible_rows(table.n_rows), self.possible_rows(table.n_rows)

    def allowed_above(
        self, values: np.ndarray, risk: float, betas: np.ndarray, least_risk: float
    ) -> np.ndarray:
        shares = np.cumsum(self.per_row[np.argsort(-values, kind="stable")])
        return np.full(len(betas), (shares <= risk + 1e-12).sum())


_BY_KIND = {each.kind: each for each in (Design, Undecided, Series, Groups, Weights)}


def check_arguments(dependence: Any, groups: PerRow, weights: PerRow) -> None:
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
