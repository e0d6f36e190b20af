"""What the cuts of a linear second stage are made from, where its W and q are fixed.

Write r = h(ξ) + T(ξ)x. The duals of one row's program are then feasible on every row. Those of a
row that is served bound the cost (``cost_cuts.py``), and those of one that fails are a ray
(``ray_cuts.py``).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.expressions.affine import NotAffine, split_by
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stages import LinearStage
from pyomo_solpath.recourse.row_program import Goal, Numbers, RowProgram, Sizes
from pyomo_solpath.recourse.second_stage import SecondStage
from pyomo_solpath.recourse.stages import Stage

_DUST = 1e-11


@dataclass(frozen=True, eq=False)
class Offsets:
    """r on some rows, as a function of x."""

    constants: np.ndarray
    """Rows × constraints."""
    pattern: tuple[np.ndarray, np.ndarray]
    """The constraint and the variable of each entry of T."""
    entries: np.ndarray
    """One line for each row, or one for all."""
    n_variables: int

    @staticmethod
    def of(stage: Stage, problem: Problem, rows: np.ndarray) -> Offsets | None:
        """None unless the stage has such cuts."""
        stated, program, event = stage.stated, stage.program, stage.event
        if not (isinstance(program, SecondStage) and program.is_fixed and program.shares_rays):
            return None
        assert isinstance(stated, LinearStage)
        places = {id(v): j for j, v in enumerate(event.variables) if not v.fixed}
        try:
            parts = [
                split_by(stated.rows[i].constant, places) for i in np.flatnonzero(program.kept)
            ]
        except NotAffine:
            return None
        roots = [
            *(own.constant for own in parts),
            *(a for own in parts for a in own.coefficients.values()),
        ]
        tape = Tape(roots, {}, problem.column_of.among(event.columns))
        outputs, m = tape(None, rows.T), len(parts)
        constants = np.column_stack([np.broadcast_to(own, len(rows)) for own in outputs[:m]])
        entries = np.array(np.broadcast_arrays(np.zeros(1), *outputs[m:]))[1:].T
        pairs = [(i, j) for i, own in enumerate(parts) for j in own.coefficients]
        first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return Offsets(constants, (first, second), entries, len(event.variables))

    def _summing(self, places: np.ndarray, count: int) -> Any:
        cells = np.ones(len(places)), (np.arange(len(places)), places)
        return sparse.csr_array(cells, shape=(len(places), count))

    @functools.cached_property
    def _to_constraints(self) -> Any:
        return self._summing(self.pattern[0], self.constants.shape[1])

    @functools.cached_property
    def _to_variables(self) -> Any:
        return self._summing(self.pattern[1], self.n_variables)

    def take(self, rows: np.ndarray) -> Offsets:
        entries = self.entries if len(self.entries) == 1 else self.entries[rows]
        return Offsets(self.constants[rows], self.pattern, entries, self.n_variables)

    def mean(self, shares: np.ndarray) -> Offsets:
        entries = self.entries if len(self.entries) == 1 else (shares @ self.entries)[None]
        return Offsets((shares @ self.constants)[None], self.pattern, entries, self.n_variables)

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.constants + (self.entries * x[self.pattern[1]]) @ self._to_constraints
        )

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """Of u'r in x, for each row. u has one line for each row, or one for all."""
        terms = self.entries * u[..., self.pattern[0]]
        slopes = terms @ self._to_variables
        return np.where(np.abs(slopes) > _DUST * (np.abs(terms) @ self._to_variables), slopes, 0.0)


class Priced(NamedTuple):
    costs: np.ndarray
    slopes: np.ndarray
    """In r. Both are NaN on a row that is not served."""
    rays: list[np.ndarray]


def solved(
    program: SecondStage, sizes: Sizes, goal: Goal, offsets: np.ndarray, rays: list
) -> Priced:
    """On these values of r. It gives the rays that are not among those known."""
    numbers = program.fixed_numbers(offsets)
    work = functools.partial(_job, program, sizes, goal, numbers, rays)
    costs, slopes, found = zip(*program.spread(work, len(offsets)))
    new = {np.round(ray, 12).tobytes(): ray for own in found for ray in own}
    return Priced(np.concatenate(costs), np.concatenate(slopes), list(new.values()))


def _job(
    stage: SecondStage, sizes: Sizes, goal: Goal, numbers: Numbers, rays: list, part: slice
) -> Priced:
    program = RowProgram(stage.shape, sizes, goal)
    program.rays += rays
    found, slopes = program.solve(numbers.take(part))
    return Priced(found.y @ numbers.costs[0], slopes, program.rays[len(rays) :])
