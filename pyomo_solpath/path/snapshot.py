"""Notices when a model has changed between ``trace`` and ``validate``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.declared import Declared
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.modeling.rows import ArrayConstraint
from pyomo_solpath.modeling.walk import is_plain
from pyomo_solpath.reformulations.parameter import Point, parts_of


class Snapshot:
    """A certificate for yesterday's limits must not be loaded into today's model."""

    def __init__(self, block: Any, problem: Problem, variables: Sequence[Any]) -> None:
        self._block, self._problem, self._variables = block, problem, variables
        self._state = self._read()

    def _read(self) -> dict[int, tuple[Any, ...]]:
        """For each part of the model: the part, and what it holds."""
        model = self._problem.model
        state: list[tuple[Any, ...]] = [
            (v, v.value if v.fixed else "free", v.domain, *stated_bounds(v))
            for v in self._variables
        ]
        for objective in model.component_data_objects(pyo.Objective):
            state.append((objective, objective.expr, objective.sense, objective.active))
        for param in model.model().component_objects(pyo.Param):
            if param.mutable and param is not self._block.s:
                state += [(entry, entry(exception=False)) for entry in param.values()]
        state += [(entry, entry.expr) for entry in model.component_data_objects(pyo.Expression)]
        state += [(param, param.samples) for param in self._problem.params]
        in_force = set(map(id, model.component_objects(pyo.Constraint, active=True)))
        for component in model.component_objects(pyo.Constraint):
            if isinstance(component, Declared):
                state += [(e, e.relation, component.terms(e), e.active) for e in component.values()]
            elif not isinstance(component, ArrayConstraint) and not component.is_reference():
                applies = id(component) in in_force
                state += [(e, e.expr, applies and e.active) for e in component.values()]
        return {id(item[0]): item for item in state}

    def require_unchanged(self) -> None:
        then, now = self._state, self._read()
        for key, (part, *_) in {**then, **now}.items():
            if key not in then or key not in now or not all(map(_same, then[key], now[key])):
                raise ModelError(
                    f"'{part.name}' has changed since this path was traced, so a certificate "
                    "would not describe the model as it stands. Trace it again."
                )

    def set_s(self, point: Point) -> None:
        for parameter, part in zip(self._block.s.values(), parts_of(point)):
            parameter.set_value(part)


def _same(first: Any, second: Any) -> bool:
    return first is second or (is_plain(first) and is_plain(second) and first == second)
