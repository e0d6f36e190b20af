"""An optimal second stage in training: one copy of its variables for each row."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.vector import Relation, Vector
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.recourse.second_stage import MOST_SLACK
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.reformulations.framework.training import Training

_MOST_WHOLE_ROWS = 50
"""With more rows, the copies of integers are real numbers. Validation keeps them whole."""


class Copies:
    """``sample`` gives an expression without recourse variables on every training row."""

    def __init__(
        self, stage: Stage, training: Training, block: Block, sample: Callable[[Expr], Vector]
    ) -> None:
        self.stage, self.linear, self.program = stage, stage.linear, stage.program
        self.training, self.block, self._sample = training, block, sample
        self.written: list[Rows] = []
        at_mean, own = training.hints.at_mean, stage.evaluator.positions
        self._reference = None if at_mean is None else at_mean.values
        x = 1 + np.sin(np.arange(len(own))) / 2 if self._reference is None else self._reference[own]
        self.sizes = self.program.sizes_at(x)[1]

    @property
    def size(self) -> int:
        return self.training.n * (len(self.program.pattern[0]) + 3 * len(self.linear.rows))

    def least_violation(self) -> Vector:
        """For each row, a bound on its least violation, which a solver can push down to it."""
        t = new_variables(self.block, "violation", self.training.n, bounds=(-MOST_SLACK, None))
        self._write(np.arange(self.training.n), t)
        return t

    def mean_cost(self) -> Vector:
        """Over rows that must then all be served, so the hardest are left out."""
        training, rows = self.training, np.arange(self.training.n)
        if self._reference is not None:
            rows = self.stage.easiest_rows(
                self._reference, training.data, training.row_weights, training.design.is_sampled
            )
        weights = training.row_weights[rows]
        y = self._write(rows, Vector.of(0.0))
        each = (
            y[j] * (self._numbers(q, rows) * weights / weights.sum())
            for j, q in self.linear.cost.items()
        )
        return Vector.stack(each).sum()

    def _numbers(self, expr: Expr, rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.training.on_rows(expr), self.training.n)[rows]

    def _write(self, rows: np.ndarray, t: Vector) -> list[Vector]:
        y = []
        for is_integer, ends in zip(self.program.is_integer, self.program.bounds.T.tolist()):
            whole = is_integer and self.training.n <= _MOST_WHOLE_ROWS
            domain = {"within": pyo.Integers if whole else pyo.Reals, "bounds": tuple(ends)}
            y.append(
                new_variables(self.block, "recourse", len(rows), **(domain if is_integer else {}))
            )
        for row, is_equality, size in zip(self.linear.rows, self.linear.is_equality, self.sizes):
            g = self._sample(row.constant).broadcast(self.training.n)[rows]
            g = sum((y[j] * self._numbers(a, rows) for j, a in row.coefficients.items()), g) / size
            relation = Relation(g, is_equality=True) if is_equality else g <= t
            self.written.append(add_to(self.block, "stage", Rows(relation)))
        return y
