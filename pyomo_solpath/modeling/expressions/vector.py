"""Vectors of Pyomo expressions, stored as a sparse matrix times a list of terms.

A thousand sampled rows share a few terms, so they cost one array and not a thousand trees.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_fixed
from pyomo.core.util import quicksum

from pyomo_solpath._util.checks import is_number
from pyomo_solpath.modeling.expressions.walk import Expr, is_plain


class Vector:
    """Entry i is the sum of ``weight * terms[column]`` over the triplets whose row is i.

    Supports +, -, scaling by numbers, arrays and Pyomo scalars, ``matrix @ vector``, indexing,
    and <=, >=, which give a Relation. A vector of length one broadcasts. Iterating over it gives
    ordinary Pyomo expressions.
    """

    __array_ufunc__ = None

    def __init__(
        self, size: int, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, terms: list
    ) -> None:
        self.size, self.terms = size, terms
        self.rows, self.columns, self.weights = rows, columns, weights
        self._by_row: tuple[np.ndarray, np.ndarray] | None = None

    @staticmethod
    def of(items: Any) -> Vector:
        """From a Vector, numbers, one Pyomo expression or an iterable of them."""
        if isinstance(items, Vector):
            return items
        if is_number(items) or (isinstance(items, np.ndarray) and items.dtype != object):
            numbers = np.atleast_1d(np.asarray(items, dtype=float))
            rows = np.flatnonzero(numbers)
            return Vector(len(numbers), rows, np.zeros_like(rows), numbers[rows], [1.0])
        scalar = getattr(items, "is_numeric_type", bool)()
        terms = [items] if scalar else list(items)
        each = np.arange(len(terms))
        return Vector(len(terms), each, each, np.ones(len(terms)), terms)

    @staticmethod
    def stack(parts: Iterable[Any]) -> Vector:
        """The entries of several Vectors, one after another."""
        vectors = [Vector.of(part) for part in parts]
        starts = np.cumsum([0, *map(len, vectors)])
        return _merged(int(starts[-1]), vectors, starts)

    def is_numeric_type(self) -> bool:
        """False makes Pyomo's operators defer to ours."""
        return False

    def is_fixed(self) -> bool:
        return all(is_fixed(self.terms[column]) for column in np.unique(self.columns))

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Expr]:
        return map(self.expression, range(self.size))

    def expression(self, row: int = 0) -> Expr:
        """One entry as a Pyomo expression."""
        order, starts = self._index()
        picked = order[starts[row] : starts[row + 1]]
        pairs = zip(self.weights[picked].tolist(), self.columns[picked].tolist())
        return quicksum([weight * self.terms[column] for weight, column in pairs])

    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        if self._by_row is None:
            counts = np.bincount(self.rows, minlength=self.size)
            self._by_row = np.argsort(self.rows, kind="stable"), np.append(0, np.cumsum(counts))
        return self._by_row

    def __getitem__(self, selection: Any) -> Vector:
        wanted = np.atleast_1d(np.arange(self.size)[selection])
        order, starts = self._index()
        counts = starts[wanted + 1] - starts[wanted]
        rows = np.repeat(np.arange(len(wanted)), counts)
        offsets = starts[wanted] - (np.cumsum(counts) - counts)
        picked = order[np.arange(len(rows)) + offsets[rows]]
        return Vector(len(wanted), rows, self.columns[picked], self.weights[picked], self.terms)

    def broadcast(self, size: int) -> Vector:
        if self.size == size:
            return self
        if self.size != 1:
            raise ValueError(f"Cannot combine vectors of length {self.size} and {size}.")
        rows = np.repeat(np.arange(size), len(self.rows))
        columns, weights = np.tile(self.columns, size), np.tile(self.weights, size)
        return Vector(size, rows, columns, weights, self.terms)

    def sum(self, groups: int = 1) -> Vector:
        """The sums of ``groups`` equal runs of consecutive entries."""
        keys = self.rows // max(self.size // groups, 1) * len(self.terms) + self.columns
        distinct, position = np.unique(keys, return_inverse=True)
        rows, columns = np.divmod(distinct, max(len(self.terms), 1))
        return Vector(groups, rows, columns, np.bincount(position, self.weights), self.terms)

    def mean(self) -> Vector:
        """The mean of the entries, as a Vector of length one."""
        return self.sum() / self.size

    def __add__(self, other: Any) -> Vector:
        other = Vector.of(other)
        size = other.size if self.size == 1 else self.size
        return _merged(size, [self.broadcast(size), other.broadcast(size)], [0, 0])

    __radd__ = __add__

    def __neg__(self) -> Vector:
        return self * -1.0

    def __sub__(self, other: Any) -> Vector:
        return self + -Vector.of(other)

    def __rsub__(self, other: Any) -> Vector:
        return -self + other

    def __mul__(self, factor: Any) -> Vector:
        if is_number(factor):
            return Vector(self.size, self.rows, self.columns, self.weights * factor, self.terms)
        if isinstance(factor, np.ndarray):
            full = self.broadcast(len(factor))
            weights = full.weights * factor[full.rows]
            return Vector(full.size, full.rows, full.columns, weights, full.terms)
        terms = [factor if is_plain(t) and t == 1 else factor * t for t in self.terms]
        return Vector(self.size, self.rows, self.columns, self.weights, terms)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Vector:
        return self * (1 / divisor)

    def __rmatmul__(self, matrix: np.ndarray) -> Vector:
        matrix = np.atleast_2d(matrix)
        products = matrix[:, self.rows] * self.weights
        rows, entries = np.nonzero(products)
        return Vector(len(matrix), rows, self.columns[entries], products[rows, entries], self.terms)

    def __le__(self, other: Any) -> Relation:
        return Relation(self - other)

    def __ge__(self, other: Any) -> Relation:
        return Relation(-self + other)

    def equals(self, other: Any) -> Relation:
        """The Relation that both sides are equal, entry by entry."""
        return Relation(self - other, is_equality=True)


@dataclass(frozen=True)
class Relation:
    """``body`` ≤ 0, or ``body`` = 0, entry by entry."""

    body: Vector
    is_equality: bool = False

    def __repr__(self) -> str:
        # Pyomo quotes this when a Constraint is handed one.
        return "a relation of Vectors, which goes into solpath.Rows and not into a Constraint"


def _merged(size: int, vectors: list[Vector], row_starts: Sequence[int] | np.ndarray) -> Vector:
    terms: list[Expr] = []
    columns = []
    for vector in vectors:
        columns.append(vector.columns + len(terms))
        terms.extend(vector.terms)
    rows = np.concatenate([vector.rows + start for vector, start in zip(vectors, row_starts)])
    weights = np.concatenate([vector.weights for vector in vectors])
    return Vector(size, rows, np.concatenate(columns), weights, terms)
