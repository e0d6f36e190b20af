"""Puts uncertain entries into the builder's model, wherever a number varies."""

from __future__ import annotations

import collections
import functools
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.util import quicksum

from pyomo_solpath._util.types import Block, Component, Entry
from pyomo_solpath.builder import terms
from pyomo_solpath.builder.builds import Builds
from pyomo_solpath.builder.fitting import Line
from pyomo_solpath.builder.reading import VALUE, Slot
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.parts import parts_of
from pyomo_solpath.modeling.pyomo_bases import state_bounds


def add(model: Block, word: str, component: Component) -> Component:
    """Under a name that is free. A bare keyword may not be: every model has a ``load``."""
    name = f"uncertain_{word}"
    while hasattr(model, name):
        name += "_"
    model.add_component(name, component)
    return component


class Writer:
    """``standing`` has the uncertain entry for each column, and for each derived line."""

    def __init__(
        self, model: Block, entries: dict[str, Entry], standing: Mapping[Line, Entry]
    ) -> None:
        self._model, self._entries, self._standing = model, entries, standing

    def write(self, lines: Mapping[Slot, Line], builds: Builds) -> None:
        """Only a side, bound or expression that holds a number which varies is written anew."""
        numbers: dict[Any, Expr] = dict(builds.first.numbers)
        changed: dict[str, dict[int, dict[terms.Place, Expr]]] = collections.defaultdict(dict)
        for slot, line in lines.items():
            entry = self._named(slot.name)
            if slot.part == VALUE:
                self._replace(entry, self._standing[line])
            else:
                numbers[slot] = self._expression(line, is_bound=isinstance(entry, VarData))
                changed[slot.name][slot.part] = {}
        for (name, k, place), number in numbers.items():
            if k in changed.get(name, ()):
                changed[name][k][place] = number
        for name, by_part in changed.items():
            parts = list(parts_of(self._entries[name]))
            for k, own in by_part.items():
                parts[k] = terms.written(own, self._named, builds.operations)
            _set_parts(self._entries[name], parts)

    def _named(self, name: str) -> Entry:
        """Pyomo makes the entry of a sparse Param only once a build uses it."""
        if name not in self._entries:
            if (entry := self._model.find_component(name)) is None:
                raise ModelError(
                    f"The data changes the structure of the model: '{name}' is missing on row 0, "
                    "but not on others. Let the builder make it for every row."
                )
            self._entries[name] = entry
        return self._entries[name]

    @staticmethod
    def _replace(original: Entry, entry: Entry) -> None:
        entry.parent_component().stand_for(original, entry)

    def _expression(self, line: Line, is_bound: bool) -> Expr:
        entries = (self._standing[Line.of_column(column)] for column in line.columns)
        leaves = map(self._with_a_value, entries) if is_bound else entries
        parts = [slope * leaf for slope, leaf in zip(line.slopes, leaves)]
        parts += [line.constant] if line.constant or not parts else []
        return parts[0] if len(parts) == 1 else quicksum(parts)

    def _with_a_value(self, entry: Entry) -> Entry:
        """A Param that it replaces. Pyomo evaluates a bound when its variable is set or fixed."""
        if entry.name not in self._in_bounds:
            self._in_bounds[entry.name] = float(
                entry.parent_component().samples.values[0, entry.position]
            )
            self._replace(self._in_bounds[entry.name], entry)
        return self._in_bounds[entry.name]

    @functools.cached_property
    def _in_bounds(self) -> Component:
        return add(self._model, "bounds", pyo.Param(pyo.Any, mutable=True, within=pyo.Reals))


def _set_parts(entry: Entry, parts: list[Expr]) -> None:
    if isinstance(entry, VarData):
        state_bounds(entry, *parts)
    elif isinstance(entry, ConstraintData):
        entry.set_value(entry.expr.create_node_with_local_data(tuple(parts)))
    else:
        entry.set_value(*parts)
