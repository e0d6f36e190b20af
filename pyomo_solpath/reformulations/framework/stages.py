"""An optimal second stage in training: one copy of its variables for each row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.second_stage import MOST_SLACK, TOLERANCE
from pyomo_solpath.modeling.vector import Relation, Vector
from pyomo_solpath.modeling.walk import Expr
from pyomo_solpath.reformulations.framework.training import Training

_MOST_WHOLE_ROWS = 50
"""With more rows, the copies of integers are real numbers. Validation keeps them whole."""
_SHARE_LEFT_OUT = 2.5
"""Times the allowed risk. The rest of the rows are ones that any sensible solution can serve."""


class Copies:
    """``sample`` gives an expression without recourse variables on every training row."""

    def __init__(
        self, event: Event, training: Training, block: Any, sample: Callable[[Expr], Vector]
    ) -> None:
        assert event.stage is not None
        self.event, self.stage, self.frozen = event, event.stage, event.frozen[0].formula
        self.training, self.block, self._sample = training, block, sample
        self.written: list[Any] = []
        x = training.cache.get("served")
        own = [training.inputs[id(variable)] for variable in event.variables]
        arbitrary = 1 + np.sin(np.arange(len(own))) / 2
        self.sizes = self.frozen.sizes_at(arbitrary if x is None else x[own])[1]

    @property
    def size(self) -> int:
        return self.training.n * (len(self.frozen.pattern[0]) + 3 * len(self.stage.rows))

    def least_violation(self) -> Vector:
        """For each row, a bound on its least violation, which a solver can push down to it."""
        t = new_variables(self.block, "violation", self.training.n, bounds=(-MOST_SLACK, None))
        self._write(np.arange(self.training.n), t)
        return t

    def mean_cost(self) -> Vector:
        """Over rows that must then all be served, so the hardest are left out."""
        training = self.training
        rows = training.cache.get(("served rows", self.event.name), np.arange(training.n))
        weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
        y = self._write(rows, Vector.of(0.0))
        each = (
            y[j] * (self._numbers(q, rows) * weights / weights.sum())
            for j, q in self.stage.cost.items()
        )
        return Vector.stack(each).sum()

    def _numbers(self, expr: Expr, rows: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.training.on_rows(expr), self.training.n)[rows]

    def _write(self, rows: np.ndarray, t: Vector) -> list[Vector]:
        y = []
        for is_integer, ends in zip(self.frozen.is_integer, self.frozen.bounds.T.tolist()):
            whole = is_integer and self.training.n <= _MOST_WHOLE_ROWS
            domain = {"within": pyo.Integers if whole else pyo.Reals, "bounds": tuple(ends)}
            y.append(
                new_variables(self.block, "recourse", len(rows), **(domain if is_integer else {}))
            )
        for row, is_equality, size in zip(self.stage.rows, self.stage.is_equality, self.sizes):
            g = self._sample(row.constant).broadcast(self.training.n)[rows]
            g = sum((y[j] * self._numbers(a, rows) for j, a in row.coefficients.items()), g) / size
            relation = Relation(g, is_equality=True) if is_equality else g <= t
            self.written.append(add_to(self.block, "stage", Rows(relation)))
        return y


def choose_served_rows(training: Training, x: np.ndarray) -> None:
    """Leaves out of the cost the rows that the solution x fails by most."""
    weights = np.ones(training.n) if training.weights is None else training.weights
    for event, evaluator in zip(training.events, training.evaluators):
        if event.stage is not None:
            t = evaluator.excess(x[evaluator.positions, None])(training.data(event.columns))[:, 0]
            order = np.argsort(-np.nan_to_num(t, nan=np.inf), kind="stable")
            share = event.risk * (1 + 1e-9 if training.weights is not None else _SHARE_LEFT_OUT)
            is_out = (np.cumsum(weights[order]) <= min(share, 0.9) * training.n) & ~(
                t[order] <= TOLERANCE
            )
            training.cache["served rows", event.name] = np.sort(order[~is_out])
