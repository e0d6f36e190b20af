"""An optimal second stage in a Pyomo model: one copy of its variables for each of some rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.rebuilding import rebuilt
from pyomo_solpath.modeling.expressions.vector import Relation, Vector
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.stages import LinearStage
from pyomo_solpath.recourse.nonlinear import NonlinearSecondStage
from pyomo_solpath.recourse.row_program import Numbers
from pyomo_solpath.recourse.serving import MOST_SLACK, TOLERANCE
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.reformulations.framework.training import Training

_SHARE_LEFT_OUT = 2.5
"""Times the allowed risk. The rest of the rows are ones that any sensible solution can serve."""


class Copies:
    """Writes copies on a block, scaled for first-stage values near ``x``."""

    def __init__(self, stage: Stage, block: Block, x: np.ndarray, is_relaxed: bool = False) -> None:
        self.stage, self.program, self.block, self.x = stage, stage.program, block, x
        self._is_integer = self.program.is_integer & (not is_relaxed)
        self.written: list[Rows] = []

    def on_rows(self, rows: np.ndarray, slack: Vector | None = None) -> Vector:
        """For each row of data, the cost of a copy whose violation is at most ``slack``."""
        program, x = self.program, self.stage.event.variables
        if isinstance(program, NonlinearSecondStage):
            return self._nonlinear(program, rows, slack)
        offsets = Vector.of([r for row in rows for r in rebuilt(program.offsets_tape, x, row)])
        return self.linear(program.numbers(self.x, rows), offsets, slack)

    def linear(self, numbers: Numbers, offsets: Vector, slack: Vector | None = None) -> Vector:
        """``offsets`` holds r for one row after another, in place of that in ``numbers``."""
        program = self.program
        assert not isinstance(program, NonlinearSecondStage)
        count = len(numbers.offsets)
        (i, j) = program.shape.pattern
        sizes = program.all_sizes_at(self.x)[1]
        n = len(program.is_integer)
        m = len(program.shape.is_equality)
        each = np.arange(count)[:, None]
        # A violation loosens the bounds too, or else one variable at its bound would flatten it.
        is_held = (program.bounds[0] == program.bounds[1]) | program.is_integer | (slack is None)
        y = self._variables(np.where(is_held, program.bounds, [[-np.inf], [np.inf]]), count)
        entries = np.broadcast_to(numbers.entries, (count, len(i))).ravel()
        g = Vector(count * m, (each * m + i).ravel(), (each * n + j).ravel(), entries, y.terms)
        # Without a violation to measure, whole coefficients stay whole, which branching exploits.
        g = g + offsets if slack is None else (g + offsets) / np.tile(sizes[program.kept], count)
        self._impose(g, program.shape.is_equality, slack)
        if slack is not None:
            bounds = program.bound_rows
            own = ~is_held[bounds.variables]
            variables, scales = bounds.variables[own], sizes[~program.kept][own]
            g = y[(each * n + variables).ravel()] * np.tile(bounds.entries[own] / scales, count)
            self._impose(
                g + np.tile(bounds.offsets[own] / scales, count), np.zeros(own.sum(), bool), slack
            )
        return (y * np.broadcast_to(numbers.costs, (count, n)).ravel()).sum(count)

    def _nonlinear(
        self, program: NonlinearSecondStage, rows: np.ndarray, slack: Vector | None
    ) -> Vector:
        scale, n = program.sizes_at(self.x), len(program.start)
        starts = program.system.on_equalities(self.x, np.tile(scale.start, (len(rows), 1)), rows)
        y, functions, costs = self._variables(program.bounds, len(rows)).terms, [], []
        for variable, start in zip(y, starts.ravel().tolist()):
            variable.set_value(start, skip_validation=True)
        for k, row in enumerate(rows):
            inputs = [*self.stage.event.variables, *y[k * n : (k + 1) * n]]
            *own, cost = rebuilt(program.tape, inputs, row)
            functions += own
            costs.append(cost)
        g = Vector.of(functions) / np.tile(scale.constraints, len(rows))
        self._impose(g, program.is_equality, slack)
        return Vector.of(costs)

    def _variables(self, bounds: np.ndarray, count: int) -> Vector:
        ends = [tuple(None if np.isinf(end) else end for end in own) for own in bounds.T.tolist()]
        domains = [pyo.Integers if whole else pyo.Reals for whole in self._is_integer]
        return new_variables(
            self.block,
            "recourse",
            count * len(ends),
            # Pyomo keeps these, and a model that held a lambda could not be pickled.
            bounds=dict(enumerate(ends * count)),
            within=dict(enumerate(domains * count)),
        )

    def _impose(self, g: Vector, is_equality: np.ndarray, slack: Vector | None) -> None:
        places = np.arange(len(g) if len(is_equality) else 0)
        for wanted in (True, False):
            own = places[is_equality[places % max(len(is_equality), 1)] == wanted]
            if len(own):
                body = (
                    g[own] if wanted or slack is None else g[own] - slack[own // len(is_equality)]
                )
                self.written.append(add_to(self.block, "stage", Rows(Relation(body, wanted))))


def generic_point(stage: Stage) -> np.ndarray:
    """For sizes, before any solution is known: the present values, or else an irregular point."""
    variables = stage.event.variables
    present = np.array([variable.value for variable in variables], dtype=float)
    is_given = np.isfinite(present) & isinstance(stage.program, NonlinearSecondStage)
    is_given |= np.array([variable.fixed for variable in variables], dtype=bool)
    return np.where(is_given, present, irregular_point(len(variables)))


class TrainingCopies:
    """The copies of a named family, on all training rows.

    ``sample`` gives an expression on each of those, and keeps its Params mutable.
    """

    def __init__(
        self, stage: Stage, training: Training, block: Block, sample: Callable[[Expr], Vector]
    ) -> None:
        self.stage, self.training, self._sample = stage, training, sample
        at_mean, own = training.hints.at_mean, stage.evaluator.positions
        self._reference = None if at_mean is None else at_mean.values
        x = generic_point(stage) if self._reference is None else self._reference[own]
        self.copies, self._data = Copies(stage, block, x), training.data(stage.event.columns)

    @property
    def size(self) -> int:
        return self.training.n * (
            len(self.stage.program.pattern[0]) + 3 * len(self.stage.stated.rows)
        )

    def least_violation(self) -> Vector:
        """For each row, a bound on its least violation, which a solver can push down to it."""
        block, n = self.copies.block, self.training.n
        slack = new_variables(block, "violation", n, bounds=(-MOST_SLACK, None))
        self._write(np.arange(n), slack)
        return slack

    def serve_all(self) -> None:
        if not self.stage.stated.is_priced:  # The copies for the cost do so.
            self._write(self._distinct(np.arange(self.training.n))[0], None)

    def mean_cost(self) -> Vector:
        """Over rows that must then all be served, so the hardest are left out."""
        rows, weights = self._distinct(self._easiest_rows())
        return (self._write(rows, None) * (weights / weights.sum())).sum()

    def _distinct(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One of each, with the weight of all that are like it."""
        _, first, kinds = np.unique(
            self._data[rows], axis=0, return_index=True, return_inverse=True
        )
        return rows[first], np.bincount(kinds.ravel(), self.training.row_weights[rows])

    def _easiest_rows(self) -> np.ndarray:
        """All but those that the solution at the mean fails by most."""
        training, event = self.training, self.stage.evaluator
        if self._reference is None or not event.risk:
            return np.arange(training.n)
        violations = event.excess(self._reference[event.positions, None])(self._data)[:, 0]
        order = np.argsort(-np.nan_to_num(violations, nan=np.inf), kind="stable")
        share = min(event.risk * (_SHARE_LEFT_OUT if training.design.is_sampled else 1 + 1e-9), 0.9)
        is_out = np.cumsum(training.row_weights[order]) <= share * training.n
        return np.sort(order[~is_out | (violations[order] <= TOLERANCE)])

    def _write(self, rows: np.ndarray, slack: Vector | None) -> Vector:
        stated, program, n = self.stage.stated, self.stage.program, self.training.n
        if isinstance(program, NonlinearSecondStage):
            return self.copies.on_rows(self._data[rows], slack)
        assert isinstance(stated, LinearStage)
        kept = np.flatnonzero(program.kept)
        offsets = Vector.stack(self._sample(stated.rows[i].constant).broadcast(n) for i in kept)
        offsets = offsets[(rows[:, None] + n * np.arange(len(kept))).ravel()]
        return self.copies.linear(program.numbers(self.copies.x, self._data[rows]), offsets, slack)
