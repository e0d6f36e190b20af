"""Writes numbers as affine functions of some columns, where they are that to within round-off.

``x`` has the columns and ``y`` the numbers, with one row for each build.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

EXACT = 1e-12
"""As a share of the terms in a number. It is what round-off in a builder can explain."""
_LAST_DIGITS = 4e-15
_FEWEST_VALUES = 4
"""Two numbers with fewer distinct values may be in proportion by chance."""


class Line(NamedTuple):
    """constant + Σ slope·x[column]."""

    constant: float
    columns: tuple[int, ...]
    slopes: tuple[float, ...]

    @staticmethod
    def of_column(column: int) -> Line:
        return Line(0.0, (column,), (1.0,))

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.constant + x[:, self.columns] @ self.slopes)

    def misses(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each row, whether it fails to give y."""
        size = abs(self.constant) + np.abs(x[:, self.columns]) @ np.abs(self.slopes)
        return ~(np.abs(self.at(x) - y) <= EXACT * size)


def are_same(first: float, second: float) -> bool:
    return first == second or abs(first - second) <= EXACT * min(abs(first), abs(second))


def _tidy(number: float, error: float) -> float:
    """A short number within the error, so that no trace is left of the rows that gave it."""
    shorter = (0.0, float(f"{number:.4g}"), float(f"{number:.10g}"))
    return next((own for own in shorter if abs(own - number) <= error), float(number))


def _line(x: np.ndarray, y: np.ndarray, moves: list[tuple[int, int, int]]) -> Line | None:
    """Each move has a column, and two rows between which no other column changes y."""
    error, slopes = _LAST_DIGITS * np.abs(y).max(), {}
    for column, start, end in moves:
        step = x[end, column] - x[start, column]
        if slope := _tidy((y[end] - y[start]) / step, error / abs(step)):
            slopes[column] = slope
    terms = x[:, list(slopes)] * list(slopes.values())
    sizes = np.abs(terms).sum(axis=1)
    row = sizes.argmin()
    constant = _tidy(y[row] - terms[row].sum(), error + _LAST_DIGITS * sizes[row])
    line = Line(constant, tuple(slopes), tuple(slopes.values()))
    return None if line.misses(x, y).any() else line


def _in_column(x: np.ndarray, y: np.ndarray, column: int) -> Line | None:
    return _line(x, y, [(column, int(x[:, column].argmin()), int(x[:, column].argmax()))])


def _signatures(columns: np.ndarray) -> np.ndarray:
    """One number for each, which shifting or rescaling it does not change."""
    weights = np.random.default_rng(0).normal(size=len(columns))
    return np.abs(weights @ (columns - columns[0])) / np.ptp(columns, axis=0)


def in_one_column(x: np.ndarray, y: np.ndarray) -> list[Line | None]:
    """Most numbers follow a single entry, and a few builds tell which, however many there are."""
    varying = np.flatnonzero(np.ptp(x, axis=0))
    known = _signatures(x[:, varying])
    nearest = (int(varying[np.abs(known - own).argmin()]) for own in _signatures(y))
    return [_in_column(x, own, column) for own, column in zip(y.T, nearest)]


def in_all_columns(x: np.ndarray, y: np.ndarray, n_moved: int) -> list[Line | None]:
    """Each of the last ``n_moved`` rows differs from the first in one column."""
    rows = np.arange(len(x) - n_moved, len(x))
    columns = (x[rows] != x[0]).argmax(axis=1)
    return [
        _line(x, own, [(int(columns[k]), 0, rows[k]) for k in np.flatnonzero(own[rows] != own[0])])
        for own in y.T
    ]


def in_each_other(y: np.ndarray) -> tuple[list[int], list[Line]]:
    """The numbers that become columns, and all numbers as lines in those."""
    kept: dict[int, int] = {}
    alike: dict[float, list[int]] = {}
    lines = []
    for j, signature in enumerate(np.round(_signatures(y), 6).tolist()):
        others, own = alike.setdefault(signature, []), y[:, j]
        is_telling = bool(others) and len(np.unique(own)) >= _FEWEST_VALUES
        for k in others:
            line = _in_column(y, own, k)
            if line and (is_telling or np.array_equal(np.abs(own), np.abs(y[:, k]))):
                lines.append(line._replace(columns=(kept[k],) * len(line.columns)))
                break
        else:
            others.append(j)
            lines.append(Line.of_column(kept.setdefault(j, len(kept))))
    return list(kept), lines
