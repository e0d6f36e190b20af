"""Second-order cones as arrays, and those of rank one among them.

A cone ‖v‖ ≤ t has rank one if the variables move v along one line only, as they do for a power
line. Then v = αu + w with u ⟂ w fixed, and the cone is ‖(α, ‖w‖)‖ ≤ t, in three dimensions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.components.rows import Shape
from pyomo_solpath.solvers.compiled.backend import Solved
from pyomo_solpath.solvers.compiled.conic import Clarabel
from pyomo_solpath.solvers.compiled.program import Program

_MANY = 12
"""With fewer, the solve is quick and exact enough as it stands."""
_PARALLEL = 1e-12
"""The distance from a line, as a share of the length, that round-off explains."""


def has_fixed_norms(program: Program) -> bool:
    """Whether it has cones, all of second order and none of which changes with s."""
    changes, n_entries = program.changing_mask(), len(program.indices)
    in_cones = slice(program.indptr[program.n_linear], n_entries)
    offsets = slice(n_entries + program.n_linear, n_entries + program.n_rows)
    moves = changes[in_cones].any() or changes[offsets].any()
    moves = moves or program.gated_mask()[program.n_linear :].any()
    return {shape for shape, _, _ in program.cones} == {Shape.SECOND_ORDER} and not moves


def has_many_norms(program: Program) -> bool:
    """And no other cones, nor a Suffix that asks for duals."""
    is_many = sum(count for _, _, count in program.cones) >= _MANY
    return is_many and not program.suffixes and has_fixed_norms(program)


def has_many_rank_one(program: Program) -> bool:
    return has_many_norms(program) and bool(Norms(program).is_rank_one.all())


class Norms:
    """The cones ‖v‖ ≤ t of a Program, whose entries are -(matrix·x + offsets)."""

    def __init__(self, program: Program) -> None:
        self.widths = np.repeat(*np.array([run[1:] for run in program.cones]).T)
        self.heads = np.cumsum(self.widths) - self.widths
        self.of_row = np.repeat(np.arange(len(self.widths)), self.widths)
        self.matrix = program.matrix()[program.n_linear :]
        self.offsets = program.offsets[program.n_linear :]
        # Two arbitrary steps tell: in a rank-one cone they move the tail in one direction.
        first, second = (
            self.matrix @ np.random.default_rng(0).normal(size=(program.n_columns, 2))
        ).T
        self.direction = self.unit(first)
        self.is_rank_one = self.norms(self.across(second)) <= _PARALLEL * self.norms(second)

    def entries(self, x: np.ndarray) -> np.ndarray:
        return -(self.matrix @ x + self.offsets)

    def norms(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(self._tails(entries) ** 2, self.heads))

    def unit(self, entries: np.ndarray) -> np.ndarray:
        """Each tail divided by its norm, if it has one. The heads are zero."""
        norms = self.norms(entries)
        return self._tails(entries) / np.where(norms > 0, norms, 1.0)[self.of_row]

    def across(self, entries: np.ndarray) -> np.ndarray:
        along = np.add.reduceat(entries * self.direction, self.heads)
        return entries - along[self.of_row] * self.direction

    def sums(self, weights: np.ndarray) -> Any:
        """The matrix that takes one weighted sum of the entries of each cone."""
        starts = np.append(self.heads, len(weights))
        return sparse.csr_array((weights, np.arange(len(weights)), starts))

    def _tails(self, entries: np.ndarray) -> np.ndarray:
        tails = entries.copy()
        tails[self.heads] = 0.0
        return tails


class RankOneClarabel(Clarabel):
    """Gives Clarabel each cone in its three dimensions, which is quicker and better conditioned."""

    def shortcut(self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray) -> None:
        return None

    def run(self, imposed: np.ndarray) -> Solved:
        program, norms = self.program, Norms(self.program)
        linear, count = np.flatnonzero(imposed[: program.n_linear]), len(norms.heads)
        along, nothing = norms.sums(norms.direction), sparse.csr_array((count, program.n_columns))
        parts = [self.matrix[linear], norms.matrix[norms.heads], along @ norms.matrix, nothing]
        apart = norms.norms(norms.across(norms.offsets))
        offsets = [
            program.offsets[linear],
            norms.offsets[norms.heads],
            along @ norms.offsets,
            apart,
        ]
        order = np.append(
            np.arange(len(linear)), len(linear) + np.arange(3 * count).reshape(3, -1).T
        )
        flat = program.variant(
            np.arange(program.n_columns),
            sparse.csr_array(sparse.vstack(parts, format="csr"))[order],
            np.concatenate(offsets)[order],
            program.cost,
            linear,
            [(Shape.SECOND_ORDER, 3, count)],
        )
        flat.data[-1], flat.reported = program.data[-1], program.reported
        solved = Clarabel(flat, self.options).run(np.ones(flat.n_rows, dtype=bool))
        return Solved(solved.outcome, solved.x, imposed)
