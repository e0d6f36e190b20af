"""Solves a sampled model through a much smaller one, built around the previous solution.

Most sampled rows are either slack or set one helper variable, z = max(pieces). Away from a tie, a
slack row can be dropped and z replaced by its largest piece. If no dropped row is broken and no
piece is overtaken at the small model's optimum, the two models agree around that point, and by
convexity it is the optimum of both. Otherwise the small model grows, and at last gives up.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.solvers.compiled.dense import MOST_CELLS, DenseColumns
from pyomo_solpath.solvers.compiled.hinges import find_hinges
from pyomo_solpath.solvers.compiled.program import Program

_ROUNDS = 5
"""The small model grows each round, and by then is no longer much smaller."""
_TIE = 1e-9
"""The solvers' own feasibility tolerance."""


class Screening:
    @staticmethod
    def of(program: Program, drops_gated_rows: bool) -> Screening | None:
        """None unless the small model would be a fraction of the whole."""
        rows, columns = program.row_of_entries(), program.indices
        hinge, piece, squared = find_hinges(program, rows)
        is_shared = np.bincount(rows[hinge[columns]], minlength=program.n_rows) > 1
        hinge[columns[piece & is_shared[rows]]] = False
        piece, squared = piece & hinge[columns], squared & hinge[columns]
        droppable = np.zeros(program.n_rows, dtype=bool)
        droppable[: program.n_linear] = ~program.is_equality
        droppable[rows[hinge[program.indices]]] = False
        if not drops_gated_rows and program.gated_mask()[droppable].sum() > 10:
            return None
        n_core = program.n_columns - int(hinge.sum())
        size = 2 * n_core + int(np.sqrt(program.n_rows))
        spared = (piece.sum() + squared.sum()) * max(0, 1 - size / max(hinge.sum(), 1))
        spared += max(0, droppable.sum() - size)
        if spared < max(0.7 * program.n_rows, 200) or program.n_rows * n_core > MOST_CELLS:
            return None
        return Screening(program, hinge, piece, squared, droppable, size)

    def __init__(
        self,
        program: Program,
        hinge: np.ndarray,
        piece: np.ndarray,
        squared: np.ndarray,
        droppable: np.ndarray,
        size: int,
    ) -> None:
        self.program, self.shared, self.size = program, DenseColumns(program, hinge), size
        self.hinges, self.droppable = np.flatnonzero(hinge), np.flatnonzero(droppable)
        entries = np.flatnonzero(hinge[program.indices])
        self.rows, self.values = program.row_of_entries()[entries], program.data[entries]
        self.owners = (np.cumsum(hinge) - 1)[program.indices[entries]]
        self.is_piece, self.is_squared = piece[entries], squared[entries]
        self.floors = program.lower[self.hinges]
        self.floors[self.owners[self.is_squared]] = 0.0

        pieces = np.flatnonzero(self.is_piece)
        pieces = pieces[np.argsort(self.owners[pieces], kind="stable")]
        owners = self.owners[pieces]
        ranks = np.arange(len(pieces)) - np.searchsorted(owners, owners)
        # One column for each piece, and a last one for the floor; weight 0 marks an empty place.
        shape = len(self.hinges), int(ranks.max(initial=0)) + 2
        self.piece_rows, self.piece_weights = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        self.piece_rows[owners, ranks] = self.rows[pieces]
        self.piece_weights[owners, ranks] = -1 / self.values[pieces]

    def _look(
        self, dense: np.ndarray, y: np.ndarray, imposed: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """At the core variables y: the value of every piece, and of every droppable row."""
        residuals = dense @ np.append(y, 1.0)
        present = (self.piece_weights > 0) & imposed[self.piece_rows]
        pieces = np.where(present, residuals[self.piece_rows] * self.piece_weights, -np.inf)
        pieces[:, -1] = self.floors
        return pieces, np.where(imposed, residuals, -np.inf)[self.droppable]

    def solve(
        self,
        imposed: np.ndarray,
        previous: np.ndarray,
        guess: np.ndarray,
        solve_small: Callable[[Program], np.ndarray | None],
    ) -> np.ndarray | None:
        dense, columns = self.shared.current(), self.shared.columns
        pieces, residuals = self._look(dense, guess[columns], imposed)
        earlier, _ = self._look(dense, previous[columns], imposed)
        ordered = np.sort(pieces, axis=1)
        if not np.isfinite(ordered[:, -1]).all():
            return None
        leading, each = pieces.argmax(axis=1), np.arange(len(pieces))
        nearest_ties = np.argsort(ordered[:, -1] - ordered[:, -2], kind="stable")
        nearest_rows = np.argsort(-residuals, kind="stable")
        kept, watched = leading != earlier.argmax(axis=1), np.zeros(len(residuals), dtype=bool)
        size = self.size
        for _ in range(_ROUNDS):
            kept[nearest_ties[:size]] = watched[nearest_rows[:size]] = True
            small = solve_small(self._reduce(dense, imposed, kept, leading, watched))
            if small is None:
                size *= 3
                continue
            pieces, residuals = self._look(dense, small[: len(columns)], imposed)
            largest = pieces.max(axis=1)
            overtaken = ~kept & (largest - pieces[each, leading] > _TIE)
            broken = ~watched & (residuals > _TIE)
            if not overtaken.any() and not broken.any():
                x = np.empty(self.program.n_columns)
                x[columns], x[self.hinges] = small[: len(columns)], largest
                return x
            # A solution that ran far off says little about which rows matter.
            if overtaken.sum() + broken.sum() <= 2 * size:
                kept, watched = kept | overtaken, watched | broken
            size += size // 2
        return None

    def _reduce(
        self,
        dense: np.ndarray,
        imposed: np.ndarray,
        kept: np.ndarray,
        leading: np.ndarray,
        watched: np.ndarray,
    ) -> Program:
        program, n_core = self.program, len(self.shared.columns)
        each = np.arange(len(kept))
        leading_rows, weights = self.piece_rows[each, leading], self.piece_weights[each, leading]
        floors = np.where(weights > 0, 0.0, self.floors)

        def substituted(hinges: np.ndarray, factors: np.ndarray) -> np.ndarray:
            terms = dense[leading_rows[hinges]] * (weights[hinges] * factors)[:, None]
            terms[:, -1] += floors[hinges] * factors
            return terms

        gone = ~kept[self.owners]
        stays = imposed.copy()
        stays[self.droppable[~watched]] = False
        stays[self.rows[gone & (self.is_piece | self.is_squared)]] = False
        linear = np.flatnonzero(stays[: program.n_linear])
        place = np.cumsum(stays) - 1
        blocks, cones = [dense[linear]], []
        summands = np.flatnonzero(gone & ~self.is_piece & ~self.is_squared & stays[self.rows])
        targets, starts = np.unique(self.rows[summands], return_index=True)
        if len(summands):
            terms = substituted(self.owners[summands], self.values[summands])
            blocks[0][place[targets]] += np.add.reduceat(terms, starts)
        for shape, span, width in program.cone_runs():
            if not imposed[span.start]:
                continue
            block = dense[span][stays[span]]
            squares = gone & self.is_squared & (self.rows >= span.start) & (self.rows < span.stop)
            if squares.any():
                terms = substituted(self.owners[squares], self.values[squares])
                factor = np.asarray(np.linalg.qr(terms[terms.any(axis=1)], mode="r"))
                place[span.stop :] += len(factor)
                block = np.vstack([block, factor])
                width = len(block)
            blocks.append(block)
            cones.append((shape, width, len(block) // width))

        columns = np.append(self.shared.columns, self.hinges[kept])
        core = np.vstack(blocks)
        own = ~gone & stays[self.rows]
        i, j = np.nonzero(core[:, :-1])
        values = np.append(core[i, j], self.values[own])
        i = np.append(i, place[self.rows[own]])
        j = np.append(j, n_core + (np.cumsum(kept) - 1)[self.owners[own]])
        matrix = sparse.csr_array((values, (i, j)), shape=(len(core), len(columns)))
        cost = program.cost[columns]
        priced = np.flatnonzero(~kept & (program.cost[self.hinges] > 0))
        cost[:n_core] += substituted(priced, program.cost[self.hinges[priced]]).sum(axis=0)[:-1]
        return program.variant(columns, matrix, core[:, -1], cost, linear, cones)
