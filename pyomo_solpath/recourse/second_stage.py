"""A linear second stage: min q'y subject to Wy + r ≤ 0, or = 0, where r holds x and the data.

A y serves a row if it is within its bounds, has its integers whole, and meets each constraint up to
a small share of that constraint's own terms on that row. The solver's word is not enough, since it
works on a scale that all rows share.

With W fixed and no integers, a row that fails gives a *ray* (Farkas): multipliers u, non-negative
on the inequalities, and c = min u'Wy over the bounds. Every row with u'r + c > 0 then fails too.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.expressions.tape import ROUND_OFF, Tape
from pyomo_solpath.recourse.row_program import Goal, Numbers, RowProgram, Shape, Sizes
from pyomo_solpath.recourse.serving import HOPELESS, TOLERANCE, Found, ServedRows
from pyomo_solpath.recourse.sizes import stage_sizes

_SIZED_ROWS = 64
_PROBED_ROWS, _FAR_OUT = 20, 3.0
"""Where no row fails, so many are stretched so far about their mean, in search of a ray."""


class BoundRows(NamedTuple):
    variables: np.ndarray
    entries: np.ndarray
    offsets: np.ndarray


class _Outputs(NamedTuple):
    """Some outputs of a tape. Most are constant, and only the others are read again."""

    constants: np.ndarray
    varying: np.ndarray
    tape: Tape

    @staticmethod
    def among(tape: Tape, outputs: list[Any], places: np.ndarray) -> _Outputs:
        varies = np.array(
            [isinstance(outputs[k], np.ndarray) and outputs[k].ndim for k in places], bool
        )
        constants = [0.0 if own else outputs[k] for k, own in zip(places, varies)]
        own = tape.only(places[varies].tolist())
        return _Outputs(np.array(constants, float), np.flatnonzero(varies), own)

    def at(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """One line for each row; or one for all, if nothing varies."""
        return self._table(self.constants, self.tape(x, rows.T, strict=True), len(rows))

    def errors(self, x: np.ndarray, rows: np.ndarray, x_noise: np.ndarray) -> np.ndarray:
        errors = self.tape.with_round_off(x, rows.T, x_noise)[1]
        return self._table(np.zeros(len(self.constants)), errors, len(rows))

    def _table(self, constants: np.ndarray, outputs: list[Any], n_rows: int) -> np.ndarray:
        table = np.tile(constants, (n_rows if outputs else 1, 1))
        for column, values in zip(self.varying, outputs):
            table[:, column] = values
        return table


@dataclass(eq=False)
class SecondStage(ServedRows):
    """``tape`` gives the entries of W at ``pattern``, then r, then q. Bounds are rows of W."""

    is_fixed: bool
    """Whether W and q are the same on every row."""

    @functools.cached_property
    def _outputs(self) -> list[Any]:
        """Arrays wherever x or the data reaches, and else numbers."""
        everywhere = _Everywhere()
        return self.tape(everywhere, everywhere)

    @functools.cached_property
    def _whole(self) -> list[_Outputs]:
        ends = np.cumsum([len(self.pattern[0]), len(self.is_equality)])
        parts = np.split(np.arange(len(self._outputs)), ends)
        return [_Outputs.among(self.tape, self._outputs, places) for places in parts]

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """Whether each constraint says more than ``bounds`` does."""
        (rows, columns), (entries, offsets, _) = self.pattern, self._whole
        a, r = entries.constants, offsets.constants[rows]
        with np.errstate(all="ignore"):
            is_implied = a * self.bounds[(a > 0).astype(int), columns] + r <= 0
        is_implied &= (np.bincount(rows)[rows] == 1) & ~np.isin(rows, offsets.varying)
        is_implied[entries.varying] = False
        return self.is_equality | ~np.isin(np.arange(len(self.is_equality)), rows[is_implied])

    @functools.cached_property
    def shape(self) -> Shape:
        (rows, columns), kept = self.pattern, self.kept
        pattern = (np.cumsum(kept) - 1)[rows[kept[rows]]], columns[kept[rows]]
        return Shape(pattern, self.is_equality[kept], self.is_integer, self.bounds)

    @property
    def bound_rows(self) -> BoundRows:
        """The constraints that are not ``kept``."""
        (rows, columns), (entries, offsets, _) = self.pattern, self._whole
        own = ~self.kept[rows]
        return BoundRows(columns[own], entries.constants[own], offsets.constants[~self.kept])

    @functools.cached_property
    def _places(self) -> list[np.ndarray]:
        """Among the tape's outputs, those of ``shape``: its entries, its offsets and its costs."""
        first, second = np.cumsum([len(self.pattern[0]), len(self.is_equality)])
        own = np.flatnonzero(self.kept[self.pattern[0]]), first + np.flatnonzero(self.kept)
        return [*own, second + np.arange(len(self.is_integer))]

    @functools.cached_property
    def _parts(self) -> list[_Outputs]:
        return [_Outputs.among(self.tape, self._outputs, places) for places in self._places]

    @property
    def shares_rays(self) -> bool:
        return not len(self._parts[0].varying) and not self.is_integer.any()

    def numbers(self, x: np.ndarray, rows: np.ndarray) -> Numbers:
        entries, offsets, costs = (part.at(x, rows) for part in self._parts)
        return Numbers(entries, np.broadcast_to(offsets, (len(rows), offsets.shape[1])), costs)

    @functools.cached_property
    def offsets_tape(self) -> Tape:
        return self.tape.only(self._places[1].tolist())

    def fixed_numbers(self, offsets: np.ndarray) -> Numbers:
        """For any values of r, where W and q are fixed."""
        return Numbers(self._parts[0].constants[None], offsets, self._parts[2].constants[None])

    def all_sizes_at(self, x: np.ndarray) -> Sizes:
        """With the bounds among the constraints."""
        entries, offsets = (part.at(x, self.typical[:_SIZED_ROWS]) for part in self._whole[:2])
        return Sizes(*stage_sizes(self.pattern, entries, offsets, self.is_integer))

    def sizes_at(self, x: np.ndarray) -> Sizes:
        units, sizes = self.all_sizes_at(x)
        return Sizes(units, sizes[self.kept])

    def session(self, sizes: Sizes) -> _Session:
        return _Session(self, sizes)

    def cheapest(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        work = functools.partial(self._cheapest_of, self.sizes_at(x), x, rows)
        y, costs = zip(*self.spread(work, len(rows)))
        return np.concatenate(y), np.concatenate(costs)

    def _cheapest_of(
        self, sizes: Sizes, x: np.ndarray, rows: np.ndarray, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        numbers = self.numbers(x, rows[part])
        found = RowProgram(self.shape, sizes, Goal.COST).solve(numbers).found
        # A little more lenient, so that a cost exists wherever a row is served.
        y, violation = self.confirmed(found, x, rows[part], numbers, sizes, 10 * TOLERANCE)
        y[~(violation <= TOLERANCE)] = np.nan
        return y, (y * numbers.costs).sum(axis=1)

    def confirmed(
        self,
        found: Found,
        x: np.ndarray,
        rows: np.ndarray,
        numbers: Numbers,
        sizes: Sizes,
        share: float = TOLERANCE,
    ) -> Found:
        """Without the rows that only the solver took for served."""
        y, served = found.y, np.flatnonzero(found.is_served)
        doubted = served[~self.meets(y[served], numbers.take(served), share)[0]]
        if len(doubted):
            # Solver noise is excused in a y that should be zero, and in the first stage.
            is_noise = (np.abs(y[doubted]) <= share * sizes.variables) & ~self.is_integer
            y[doubted] = np.clip(np.where(is_noise, 0.0, y[doubted]), *self.bounds)
            doubted = doubted[~self.meets(y[doubted], numbers.take(doubted), share)[0]]
        if len(doubted):
            x_noise = np.where(x == np.rint(x), 0.0, share * np.abs(x))
            noise = self._parts[1].errors(x, rows[doubted], x_noise)
            failed = doubted[~self.meets(y[doubted], numbers.take(doubted), share, noise)[0]]
            y[failed], found.violation[failed] = np.nan, HOPELESS
        return found

    def meets(
        self, y: np.ndarray, numbers: Numbers, share: float, noise: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row, with its g. Integers and data are exact, so a big-M widens nothing."""
        is_equality = self.shape.is_equality
        shares = np.where(self.is_integer, 0.0, share) + ROUND_OFF
        with np.errstate(invalid="ignore"):
            g = self._product(numbers.entries, y) + numbers.offsets
            g = np.where(is_equality, np.abs(g), g)
            allowed = self._product(np.abs(numbers.entries), shares * np.abs(y))
            allowed += ROUND_OFF * np.abs(numbers.offsets) + noise
            return (g <= allowed).all(axis=1) & ~np.isnan(y).any(axis=1), g

    def _product(self, entries: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Wy on each row."""
        (rows, variables), m = self.shape.pattern, len(self.shape.is_equality)
        starts, each = np.searchsorted(rows, np.arange(m + 1)), np.arange(len(rows))
        if len(entries) == 1:
            matrix, terms = sparse.csr_array((entries[0], variables, starts), (m, y.shape[1])), y
        else:
            matrix = sparse.csr_array((np.ones(len(rows)), each, starts), (m, len(rows)))
            terms = entries * y[:, variables]
        return np.asarray(matrix @ terms.T).T

    def graded(self, points: np.ndarray, rows: np.ndarray, g: np.ndarray, lessons: list) -> Any:
        """By the rays, each in standard deviations of its own values on the typical rows."""
        rays = lessons or self._far_rays(points[len(points) // 2])
        if not rays:
            return g
        table = np.unique(rays, axis=0)
        u, c = table[:, :-1].T, table[:, -1]
        for x, own in zip(points, g.T):
            with np.errstate(all="ignore"):
                spreads = np.nanstd(self.numbers(x, self.typical).offsets @ u, axis=0)
                raw = self.numbers(x, rows).offsets @ u + c
                # A ray that is certain and holds, as a pinned variable's does, tells nothing.
                if_certain = np.where(raw > TOLERANCE, HOPELESS, -HOPELESS)
                values = np.where(spreads > TOLERANCE, raw / spreads, if_certain)
            nearest = np.clip(np.nan_to_num(values, nan=-HOPELESS).max(axis=1), -HOPELESS, HOPELESS)
            served, failed = own <= TOLERANCE, own > TOLERANCE
            own[served] = np.minimum(nearest[served], 0.0)
            own[failed] = np.maximum(nearest[failed], 2 * TOLERANCE)
        return g

    def _far_rays(self, x: np.ndarray) -> list[np.ndarray]:
        """Only those that x moves. The others are limits of the data, such as a demand of zero."""
        numbers = self.numbers(x, self.typical[:_PROBED_ROWS])
        mean = numbers.offsets.mean(axis=0)
        program = RowProgram(self.shape, self.sizes_at(x), Goal.FEASIBILITY)
        program.solve(numbers._replace(offsets=mean + _FAR_OUT * (numbers.offsets - mean)))
        elsewhere = x + (1 + np.abs(x)) * irregular_point(len(x))
        moves = self.numbers(elsewhere, self.typical[:_PROBED_ROWS]).offsets - numbers.offsets
        return [ray for ray in program.rays if np.abs(moves @ ray[:-1]).max() > TOLERANCE]


class _Everywhere:
    """Stands for x or for the data: each entry is an array."""

    def __getitem__(self, position: int) -> np.ndarray:
        return np.ones(1)


class _Session:
    def __init__(self, stage: SecondStage, sizes: Sizes) -> None:
        self._stage, self._sizes = stage, sizes
        goal = Goal.FEASIBILITY if stage.shares_rays else Goal.SLACK
        self._program = RowProgram(stage.shape, sizes, goal)
        self.lessons = self._program.rays

    def serve(self, x: np.ndarray, rows: np.ndarray, guesses: Sequence[np.ndarray]) -> Found:
        stage, numbers = self._stage, self._stage.numbers(x, rows)
        found, waiting = Found.nothing(len(rows), len(stage.is_integer)), np.arange(len(rows))
        for guess in guesses:
            y = np.clip(guess[waiting], *stage.bounds)
            y = np.where(stage.is_integer, np.rint(y), y)
            meets, g = stage.meets(y, numbers.take(waiting), TOLERANCE)
            g = g / self._sizes.constraints
            meets &= (g <= TOLERANCE).all(axis=1)
            slack = np.max(g[meets], axis=1, where=~stage.shape.is_equality, initial=-HOPELESS)
            found.put(waiting[meets], Found(y[meets], slack))
            waiting = waiting[~meets]
            if not len(waiting):
                return found
        rest = numbers.take(waiting)
        solved = self._program.solve(rest).found
        found.put(waiting, stage.confirmed(solved, x, rows[waiting], rest, self._sizes))
        return found
