"""A model's optimal second stages, ready to be solved on rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import is_uncertain
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stages import LinearStage, NonlinearStage
from pyomo_solpath.recourse.nonlinear import NonlinearSecondStage
from pyomo_solpath.recourse.second_stage import SecondStage
from pyomo_solpath.sampling.evaluation import Evaluator, Inequality

Data = Callable[[np.ndarray], np.ndarray]
"""From some columns to their rows."""
Program = SecondStage | NonlinearSecondStage


@dataclass(frozen=True, eq=False)
class Stage:
    """The event that a row can be served: in Pyomo's terms, for a solver, and for the test."""

    event: Event
    stated: LinearStage | NonlinearStage
    program: Program
    evaluator: Evaluator

    def mean_cost(self, solution: np.ndarray, data: Data, weights: np.ndarray) -> float:
        """Over the rows that it can serve; NaN if there is none."""
        x = solution[self.evaluator.positions]
        costs = self.program.optimum(x, data(self.event.columns))[1]
        weights = weights * np.isfinite(costs)
        return float(np.nan_to_num(costs) @ weights / weights.sum()) if weights.any() else np.nan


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
        return [stage for stage in self if stage.stated.is_priced]

    @property
    def share_rays(self) -> bool:
        """Whether many candidates are tested with about as few solves as two or three."""
        return all(stage.program.shares_rays for stage in self)


def _program(
    event: Event, stage: LinearStage | NonlinearStage, problem: Problem, typical: np.ndarray
) -> Program:
    inputs = [*event.variables, *(stage.variables if isinstance(stage, NonlinearStage) else ())]
    local = {id(variable): j for j, variable in enumerate(inputs)}
    parts, pairs = stage.expressions, stage.pattern
    tape = Tape(parts, local, problem.column_of.among(event.columns))
    constraints, variables = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    is_integer = np.array([not variable.is_continuous() for variable in stage.variables])
    is_equality = np.array(stage.is_equality, bool)
    shared = tape, (constraints, variables), is_equality, is_integer, stage.bounds, typical
    if isinstance(stage, NonlinearStage):
        return NonlinearSecondStage(*shared, _start(stage))
    is_fixed = not is_uncertain(*parts[: len(pairs)], *stage.cost.values())
    return SecondStage(*shared, is_fixed)


def _start(stage: NonlinearStage) -> np.ndarray:
    """The variables' present values. One without any begins inside its bounds, and not at zero."""
    given = np.array([variable.value for variable in stage.variables], dtype=float)
    lower, upper = stage.bounds
    room = np.minimum((upper - lower) / 2, 1.0)
    inside = np.clip(1.0, lower + room, upper - room)
    return np.where(np.isfinite(given), np.clip(given, lower, upper), inside)
