"""Notices when a model has changed between ``trace`` and ``validate``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.declared import Declared
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.parameter import Point, parts_of


class Snapshot:
    """A certificate for yesterday's limits must not be loaded into today's model."""

    def __init__(self, block: Any, problem: Problem, variables: Sequence[Any]) -> None:
        self._block, self._problem, self._variables = block, problem, variables
        self._state = self._read()

    def _read(self) -> list[tuple[Any, Any]]:
        problem = self._problem
        state: list[tuple[Any, Any]] = [(v, v.value) for v in self._variables if v.fixed]
        for param in problem.model.model().component_objects(pyo.Param):
            if param.mutable and param is not self._block.s:
                state += [(entry, entry(exception=False)) for entry in param.values()]
        state += [(e, id(e.expr)) for e in problem.model.component_data_objects(pyo.Expression)]
        state += [(param, id(param.samples)) for param in problem.params]
        for component in problem.model.component_objects(pyo.Constraint):
            if isinstance(component, Declared):
                entries = component.values()
                state += [(e, (id(e.relation), component.terms(e))) for e in entries]
        return state

    def require_unchanged(self) -> None:
        then, now = ({id(item): (item, v) for item, v in s} for s in (self._state, self._read()))
        for key, (item, value) in {**then, **now}.items():
            if key not in then or key not in now or repr(value) != repr(then[key][1]):
                raise ModelError(
                    f"'{item.name}' has changed since this path was traced, so a certificate "
                    "would not describe the model as it stands. Trace it again."
                )

    def set_s(self, point: Point) -> None:
        for parameter, part in zip(self._block.s.values(), parts_of(point)):
            parameter.set_value(part)
