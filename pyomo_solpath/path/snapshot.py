"""Notices when a model has changed since its path was solved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.compare import compare_expressions

from pyomo_solpath._util.types import Block, Component, Entry
from pyomo_solpath.errors import ModelError, SolpathError
from pyomo_solpath.modeling.components.declared import DeclaredData
from pyomo_solpath.modeling.components.rows import ArrayConstraint
from pyomo_solpath.modeling.components.uncertain import UncertainParam
from pyomo_solpath.modeling.expressions.walk import is_plain
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.reformulations.framework.parameter import Point, parts_of
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.sampling.samples import Samples


class Snapshot:
    """A certificate for yesterday's limits must not be loaded into today's model.

    It holds what each part of the model says, and whether each part that can be switched off is
    in force. ``block`` is the reformulation, in a model that stays transformed. ``settings`` are
    for solving the model at the mean of its data, or None if that is not wanted.
    """

    def __init__(self, training: Training, settings: Settings | None, block: Block = None) -> None:
        self.training, self.settings, self.block = training, settings, block
        self._model, self._s = training.problem.model, None if block is None else block.s
        self._state = {id(item[0]): item for item in self._read()}

    def said(self, part: Any) -> tuple[Any, ...]:
        """What a part of the model said when the snapshot was taken; empty for an unknown one."""
        return self._state.get(id(part), ())[2:]

    def _read(self) -> Iterator[tuple[Any, ...]]:
        """Each part, whether it is in force, and what it says."""
        for v in self.training.variables:
            yield v, False, v.fixed, v.value if v.fixed else None, v.domain, *stated_bounds(v)
        reached = set(map(id, self._model.component_objects(active=True)))
        switched_off = set() if self.block is None else set(map(id, self.block.record.deactivated))
        for component in self._model.model().component_objects():
            if component.ctype is UncertainParam and not component.is_reference():
                yield component, False, component.samples, component.sampler
            elif component.ctype is pyo.Param and component.mutable and component is not self._s:
                # Asking for an entry that has only a default would make it.
                made = component.sparse_values() if component.is_indexed() else component.values()
                yield from ((entry, False, entry(exception=False)) for entry in made)
            elif component.ctype is pyo.Expression:
                yield from ((entry, False, entry.expr) for entry in component.values())
            elif _can_constrain(component):
                applies = id(component) in reached
                for entry in component.values():
                    yield entry, applies and entry.active, *_content(entry, switched_off)

    def require_unchanged(self) -> None:
        then, now = self._state, {id(item[0]): item for item in self._read()}
        for key, (part, in_force, *_) in {**then, **now}.items():
            if key in then and key in now:
                same = len(then[key]) == len(now[key]) and all(map(_same, then[key], now[key]))
            else:
                # Anything else that came or went matters only through a constraint that uses it.
                same = not in_force and not isinstance(part, UncertainParam)
            if not same:
                raise ModelError(
                    f"'{part.name}' has changed since this path was solved, so a certificate "
                    "would not describe the model as it stands. Trace or solve it again."
                )

    def set_s(self, point: Point) -> None:
        for parameter, part in zip(() if self._s is None else self._s.values(), parts_of(point)):
            parameter.set_value(part)


def _can_constrain(component: Component) -> bool:
    """Every kind that can be switched off counts, so that none is missed for being unknown."""
    harmless = component.ctype in (pyo.Block, pyo.Suffix) or isinstance(component, ArrayConstraint)
    return isinstance(component, ActiveComponent) and not harmless


def _content(entry: Entry, switched_off: set[int]) -> tuple[Any, ...]:
    if isinstance(entry, DeclaredData):
        component = entry.parent_component()
        try:
            return component.relation_of(entry, switched_off), component.promise(entry)
        except SolpathError as error:  # A constraint that is switched off need not be valid.
            return entry.relation, str(error)
    if entry.ctype is pyo.Objective:
        return entry.expr, entry.sense
    if entry.ctype is pyo.SOSConstraint:
        return entry.level, *(part for member in entry.get_items() for part in member)
    return (entry.expr,) if entry.ctype is pyo.Constraint else ()


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Samples):
        return bool(np.array_equal(first.values, second.values))
    if all(is_plain(item) or isinstance(item, tuple) for item in (first, second)):
        return bool(first == second)
    are_trees = all(getattr(item, "is_expression_type", bool)() for item in (first, second))
    return are_trees and bool(compare_expressions(first, second))
