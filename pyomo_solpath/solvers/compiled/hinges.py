"""Finds the helper variables of a sampled model, and gives linear bounds on their sums.

A *hinge* is a variable z that is bounded below by a few *pieces* and its floor, and that nothing
gains from: its cost and all its other entries are positive. So z may be taken as its largest piece,
which is a convex function of the other, *core* variables. A piece may hold further hinges, as in a
CVaR of a maximum. Replacing each hinge in a sum by any one of its pieces bounds that sum from
below, and the bound is exact at a point where those pieces are the largest.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.modeling.components.rows import Shape
from pyomo_solpath.solvers.compiled.program import Program

_MOST_PIECES = 100
"""A variable in more rows than this is a decision, and no helper of one sample."""
_MOST_LEVELS = 4
"""Of hinges within hinges. It also ends the search where variables bound each other."""
_FEWEST_IN_BUNDLE = 20
"""Smaller groups are taken together, or sparse data would give each sample a bundle."""


def find_hinges(program: Program, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which columns may be hinges, which entries pieces, and which stand alone in a cone's tail.

    ``rows`` is the row of each entry.
    """
    n, columns, changing = program.n_columns, program.indices, program.changing_mask()
    entries_change, offsets_change, costs_change = np.split(
        changing[:-1], [len(columns), len(columns) + program.n_rows]
    )
    inequality, in_tail = np.zeros((2, program.n_rows), dtype=bool)
    inequality[: program.n_linear] = ~program.is_equality
    for shape, span, width in program.cone_runs():
        if shape is Shape.SECOND_ORDER and span.stop - span.start == width:
            in_tail[span.start + 1 : span.stop] = True
    in_tail &= (np.diff(program.indptr) == 1) & (program.offsets == 0) & ~offsets_change
    piece = inequality[rows] & (program.entries < 0) & ~entries_change
    summand = inequality[rows] & (program.entries > 0) & ~entries_change
    squared = in_tail[rows] & ~entries_change

    def count(entries: np.ndarray) -> np.ndarray:
        return np.bincount(columns[entries], minlength=n)

    hinge = (count(~(piece | summand | squared)) == 0) & np.isinf(program.upper) & ~costs_change
    hinge &= (count(piece) >= 1) & (count(piece) <= _MOST_PIECES) & (program.cost >= 0)
    hinge &= (count(squared) == 0) | ((count(summand) == 0) & (program.cost == 0))
    hinge &= ((count(squared) == 0) | (program.lower <= 0)) & ~program.integer
    if program.hessian is not None:
        hinge &= program.hessian.diagonal() == 0
    return hinge, piece, squared


class HingeSums:
    """The sums of hinges in a linear Program, each split into *bundles* by the variables it reads.

    Attributes:
        core: The columns that are no hinges.
        rows: The rows that are no pieces.
        owners: For each bundle, the place in ``rows`` of its sum; one past the last for the cost.
        widest: The most core columns that a bundle reads.
    """

    @staticmethod
    def of(program: Program) -> HingeSums | None:
        """None if there is no hinge."""
        rows, columns, n = program.row_of_entries(), program.indices, program.n_columns
        hinge, piece, _ = find_hinges(program, rows)
        hinge &= np.bincount(columns, minlength=n) <= _MOST_PIECES
        bounded, read = (
            np.bincount(rows[own & hinge[columns]], minlength=program.n_rows)
            for own in (piece, ~piece)
        )
        is_no_piece = (bounded > 1) | (read > _MOST_PIECES) | program.gated_mask()
        hinge[columns[piece & is_no_piece[rows]]] = False
        # A hinge's level is one more than that of any hinge in its pieces.
        levels, waiting = np.zeros(n, dtype=int), hinge.copy()
        for level in range(1, _MOST_LEVELS + 1):
            waits = np.bincount(rows[~piece & waiting[columns]], minlength=program.n_rows) > 0
            is_ready = waiting & (np.bincount(columns[piece & waits[rows]], minlength=n) == 0)
            levels[is_ready], waiting = level, waiting & ~is_ready
        return HingeSums(program, levels, piece) if levels.any() else None

    def __init__(self, program: Program, levels: np.ndarray, piece: np.ndarray) -> None:
        self._program, self._matrix = program, program.matrix()
        self.core, self._hinges = np.flatnonzero(levels == 0), np.flatnonzero(levels)
        entries = np.flatnonzero(piece & (levels > 0)[program.indices])
        entries = entries[np.argsort(program.indices[entries], kind="stable")]
        self._pieces = program.row_of_entries()[entries]
        self._weights = -1 / program.entries[entries]
        self._hinge_of = np.searchsorted(self._hinges, program.indices[entries])
        self._starts = np.searchsorted(self._hinge_of, np.arange(len(self._hinges)))
        self._depth, self._floors = int(levels.max()), program.lower[self._hinges]
        self.rows = np.setdiff1d(np.arange(program.n_rows), self._pieces)
        self._inner = self._scaled_pieces(self._hinges).maximum(0)
        self._read_from: np.ndarray | None = None
        self._bundle()

    def _scaled_pieces(self, columns: np.ndarray) -> Sparse:
        own = self._matrix[self._pieces][:, columns]
        own.data *= np.repeat(self._weights, np.diff(own.indptr))
        return own

    def _bundle(self) -> None:
        """A sum of functions of separate variables needs far fewer cuts if each has its own."""
        reads = self._matrix[self._pieces][:, self.core]
        reads.data[:] = 1.0  # An entry that is zero now may not be at another s.
        count = len(self._pieces)
        of_hinge = sparse.csr_array((np.ones(count), np.arange(count), [*self._starts, count]))
        support = of_hinge @ reads
        for _ in range(self._depth - 1):
            support = of_hinge @ (reads + self._inner @ support)
        marks = support.astype(bool) @ np.random.default_rng(0).integers(2**40, size=len(self.core))
        costs = sparse.csr_array(self._program.cost[None, self._hinges])
        sums = sparse.vstack([self._matrix[self.rows][:, self._hinges], costs], format="coo")
        kinds = np.unique(marks, return_inverse=True)[1][sums.col] + 1
        width = int(kinds.max(initial=0)) + 1
        keys = sums.row.astype(np.int64) * width + kinds
        _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        keys -= kinds * (sizes[group] < _FEWEST_IN_BUNDLE)
        keys, bundle = np.unique(keys, return_inverse=True)
        self.owners = keys // width
        self._sums = sparse.csr_array(
            (sums.data, (bundle, sums.col)), shape=(len(keys), len(self._hinges))
        )
        self.widest = int(np.diff((self._sums @ support).indptr).max(initial=0))

    def refresh(self) -> bool:
        """Follows the Program to its present s, and tells whether any piece has changed."""
        program = self._program
        is_piece = np.zeros(program.n_rows, dtype=bool)
        is_piece[self._pieces] = True
        own = np.append(np.repeat(is_piece, np.diff(program.indptr)), is_piece)
        changing = program.changing[program.changing < len(own)]
        numbers = program.data[changing[own[changing]]]
        if self._read_from is not None and np.array_equal(numbers, self._read_from):
            return False
        self._offsets = program.offsets[self._pieces] * self._weights
        self._outer, self._read_from = self._scaled_pieces(self.core), numbers
        return True

    def _values(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the hinges, and of the pieces."""
        pieces = outer = self._outer @ y + self._offsets
        for level in range(self._depth):
            hinges = np.maximum(np.maximum.reduceat(pieces, self._starts), self._floors)
            pieces = pieces if level == self._depth - 1 else outer + self._inner @ hinges
        return hinges, pieces

    def completed(self, y: np.ndarray) -> np.ndarray:
        """All columns, from the core ones."""
        x = np.empty(self._program.n_columns)
        x[self.core], x[self._hinges] = y, self._values(y)[0]
        return x

    def tangents(self, y: np.ndarray) -> tuple[Sparse, np.ndarray]:
        """For each bundle, the slopes and the constant of the bound that is exact at y."""
        hinges, pieces = self._values(y)
        leading = np.flatnonzero(pieces == hinges[self._hinge_of])
        leading = leading[np.diff(self._hinge_of[leading], prepend=-1) > 0]
        has_piece = np.bincount(self._hinge_of[leading], minlength=len(hinges))
        choice = sparse.csr_array(
            (np.ones(len(leading)), leading, np.append(0, np.cumsum(has_piece))),
            shape=(len(hinges), len(pieces)),
        )
        weights = self._sums
        for _ in range(self._depth - 1):
            weights = self._sums + weights @ choice @ self._inner
        on_pieces, floors = weights @ choice, np.where(has_piece, 0.0, self._floors)
        return on_pieces @ self._outer, on_pieces @ self._offsets + weights @ floors
