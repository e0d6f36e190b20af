"""A model's optimal second stages, ready to be solved on rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import is_uncertain
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stages import LinearStage
from pyomo_solpath.recourse.second_stage import TOLERANCE, SecondStage
from pyomo_solpath.sampling.evaluation import Evaluator, Inequality

Data = Callable[[np.ndarray], np.ndarray]
"""From some columns to their rows."""
_SHARE_LEFT_OUT = 2.5
"""Times the allowed risk. The rest of the rows are ones that any sensible solution can serve."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The event that a row can be served: in Pyomo's terms, for a solver, and for the test."""

    event: Event
    linear: LinearStage
    program: SecondStage
    evaluator: Evaluator

    def mean_cost(self, solution: np.ndarray, data: Data, weights: np.ndarray) -> float:
        """Over the rows that it can serve; NaN if there is none."""
        x = solution[self.evaluator.positions]
        costs = self.program.optimum(x, data(self.event.columns))[1]
        weights = weights * np.isfinite(costs)
        return float(np.nan_to_num(costs) @ weights / weights.sum()) if weights.any() else np.nan

    def easiest_rows(
        self, solution: np.ndarray, data: Data, weights: np.ndarray, is_sampled: bool
    ) -> np.ndarray:
        """All but those that this solution fails by most. ``weights`` have a mean of one."""
        event = self.evaluator
        violations = event.excess(solution[event.positions, None])(data(event.columns))[:, 0]
        order = np.argsort(-np.nan_to_num(violations, nan=np.inf), kind="stable")
        share = min(event.risk * (_SHARE_LEFT_OUT if is_sampled else 1 + 1e-9), 0.9)
        is_out = np.cumsum(weights[order]) <= share * len(weights)
        is_out &= ~(violations[order] <= TOLERANCE)
        return np.sort(order[~is_out])


class Stages:
    """It is false for a model that has none. ``typical`` gives a few training rows."""

    def __init__(self, problem: Problem, inputs: Mapping[int, int], typical: Data) -> None:
        self._by_event: dict[int, Stage] = {}
        for event in problem.events:
            if event.stage is not None:
                program = _program(event, event.stage, problem, typical(event.columns))
                frozen = [Inequality(program, False, slice(None))]
                evaluator = event.evaluator(inputs, typical(event.columns), frozen)
                self._by_event[id(event)] = Stage(event, event.stage, program, evaluator)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self._by_event.values())

    def __len__(self) -> int:
        return len(self._by_event)

    def of(self, event: Event) -> Stage | None:
        return self._by_event.get(id(event))

    @property
    def priced(self) -> list[Stage]:
        return [stage for stage in self if stage.linear.cost]

    @property
    def are_quick(self) -> bool:
        """Whether a candidate is tested without a solve for each row."""
        return all(stage.program.is_quick for stage in self)


def _program(
    event: Event, stage: LinearStage, problem: Problem, typical: np.ndarray
) -> SecondStage:
    local = {id(variable): j for j, variable in enumerate(event.variables)}
    parts, pairs = stage.expressions, stage.pattern
    tape = Tape(parts, local, lambda xi: int(np.searchsorted(event.columns, problem.column_of(xi))))
    constraints, variables = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return SecondStage(
        tape=tape,
        pattern=(constraints, variables),
        is_equality=np.array(stage.is_equality, dtype=bool),
        is_integer=np.array([not variable.is_continuous() for variable in stage.variables]),
        bounds=stage.bounds,
        is_fixed=not is_uncertain(*parts[: len(pairs)], *stage.cost.values()),
        typical=typical,
    )
