from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    COUNT_SLACK,
    Gate,
    Outcome,
    ParameterRange,
    Rows,
    ScaledFamily,
    Status,
    Training,
    TrainingEvent,
    WrittenModel,
    add_to,
    register_family,
)

_GROUPS = 6
"""If a third of the rows are outliers, six single rows are all outliers once in 700."""


@register_family
class Discard(ScaledFamily):
    """Imposes every training row but s, which are removed greedily.

    Takes any chance constraint, and writes::

        g(x, ξᵢ) ≤ 0   for every i outside the first s rows of the order of removal

    The transformation solves the model to find that order. Each step removes the binding row whose
    removal improves the objective most. After 3αn steps (at least 30), the rest follow by their g
    at the last solution.

    s is a whole number from 0 to n; smaller is safer. The problem class is that of g. (Campi and
    Garatti, "A Sampling-and-Discarding Approach to Chance-Constrained Optimization".)
    """

    name = "discard"
    takes = ("chance",)

    def prepare_for(self, training: Training) -> None:
        n, self.risk = max(training.n, 1), max(training.risks(), default=0.1)
        self.gates: list[Gate] = []
        self.s_range = ParameterRange(
            self.risk * n * np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3]),
            upper=n,
            safer="smaller",
            integer=True,
            extends="safer",
            margin_step=n,
        )

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        self.gates.append(Gate(-s, np.full(event.n, _kept_until(event.n))))
        for g in event.sampled():
            add_to(block, "safe", Rows(g <= 0, self.gates[-1]))

    def complete_model(self, written: WrittenModel) -> None:
        if written.events:
            _Greedy(written, self.gates, self.risk).run()
            for rows in written.block.component_objects(pyo.Constraint):
                if isinstance(rows, Rows):
                    rows.forget_expressions()


def _kept_until(s: pyo.Param) -> Any:
    """The threshold of a row that is imposed up to this s and no further."""
    return -s - COUNT_SLACK


class _Greedy:
    def __init__(self, written: WrittenModel, gates: list[Gate], risk: float) -> None:
        self.written, self.gates, self.n = written, gates, written.training.n
        self.backend = written.open_backend([written.block.s])
        self.sign = written.training.problem.sign
        self.trials = 64 if self.backend.problem_class.is_convex else 3
        self.depth = min(self.n, max(30, math.ceil(3 * risk * self.n)))
        self.paces = [event.risk / risk for event in written.events]

    def run(self) -> None:
        solution = self.backend.solve((0,)).values
        solution = self._from_fewer_rows() if solution is None else solution
        for s in range(1, self.depth + 1):
            for k, pace in enumerate(self.paces):
                if solution is not None and math.floor(s * pace) > math.floor((s - 1) * pace):
                    solution = self._remove_one(k, s, solution)
        for k, pace in enumerate(self.paces):
            rest = self._remaining(k, solution)[0]
            places = self.n - len(rest) + np.arange(1, len(rest) + 1)
            self.gates[k].thresholds[rest] = _kept_until(np.ceil(places / pace) - 1)

    def _from_fewer_rows(self) -> np.ndarray | None:
        """While all rows together are infeasible, a solution for some of them ranks the rest."""
        kept, found = self.n, list[Outcome]()
        while kept and all(outcome.status is Status.INFEASIBLE for outcome in found):
            kept //= 2
            # One group could consist of outliers, so a few compete.
            starts = range(0, self.n - kept + 1, kept or self.n + 1)[:_GROUPS]
            found = [self._solve_on(slice(start, start + kept)) for start in starts]
        for gate in self.gates:
            gate.thresholds[:] = _kept_until(self.n)
        solutions = [outcome.values for outcome in found if outcome.values is not None]
        return min(solutions, key=self._violations, default=None)

    def _solve_on(self, rows: slice) -> Outcome:
        for gate in self.gates:
            gate.thresholds[:] = _kept_until(-1)
            gate.thresholds[rows] = _kept_until(self.n)
        return self.backend.solve((0,))

    def _violations(self, solution: np.ndarray) -> int:
        return sum(int((event.values_at(solution) > 0).sum()) for event in self.written.events)

    def _remaining(self, k: int, solution: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows still imposed and their g, largest first."""
        rows = np.flatnonzero(self.gates[k].thresholds == _kept_until(self.n))
        event = self.written.events[k]
        g = np.zeros(self.n) if solution is None else event.values_at(solution)
        rows = rows[np.argsort(-g[rows], kind="stable")]
        return rows, g[rows] / (g.std() or event.unit)

    def _remove_one(self, k: int, s: int, solution: np.ndarray) -> np.ndarray:
        rows, g = self._remaining(k, solution)
        thresholds = self.gates[k].thresholds
        binding = rows[g >= g[0] - 1e-5] if self.backend.problem_class.is_convex else rows
        best, best_value = rows[0], math.inf
        for row in np.sort(binding[: self.trials]):
            thresholds[row] = _kept_until(s - 1)
            outcome = self.backend.solve((s,))
            thresholds[row] = _kept_until(self.n)
            if outcome.values is not None and outcome.objective is not None:
                value = self.sign * outcome.objective
                if value < best_value - 1e-9 * abs(value):
                    best, best_value, solution = row, value, outcome.values
        thresholds[best] = _kept_until(s - 1)
        return solution
