"""Reads one build: its structure, which the data must leave alone, and all its numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ActiveComponent, ActiveComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.numvalue import native_numeric_types
from pyomo.gdp import Disjunct, Disjunction

from pyomo_solpath._util.types import Block, Entry
from pyomo_solpath.builder import terms
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.declared import DeclaredData
from pyomo_solpath.modeling.components.uncertain import UncertainParamData
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.parts import named_entries, parts_of

VALUE = -1
"""The part that is the value of a mutable Param or of a fixed variable."""
_READABLE = (
    *(pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint),
    *(Disjunct, Disjunction, pyo.LogicalConstraint),
)


class Slot(NamedTuple):
    """Where a number stands: in which entry, in which of its ``parts_of``, and where in that."""

    name: str
    part: int
    place: terms.Place

    @property
    def is_coefficient(self) -> bool:
        """A build without it has zero there. Any other number that is missing has no effect."""
        return self.part != VALUE and len(self.place) == 1

    def __str__(self) -> str:
        if self.part == VALUE:
            return f"value of {self.name}"
        return f"{terms.described(self.place)} in {self.name}"


@dataclass
class Reading:
    structure: dict[str, str] = field(default_factory=dict)
    """By name, what each entry is, in words that follow "is"."""
    numbers: dict[Any, float] = field(default_factory=dict)
    """By the fields of a Slot."""

    def first_difference(self, other: Reading) -> tuple[str, str, str] | None:
        """A name, and what it is here and there."""
        if self.structure != other.structure:
            for name in self.structure | other.structure:
                here, there = (own.structure.get(name, "missing") for own in (self, other))
                if here != there:
                    return name, here, there
        return None


def read(model: Block, operations: dict[str, Expr]) -> Reading:
    # The collector would walk the whole model again and again, and free nothing.
    with PauseGC():
        return _read(model, operations)


def _read(model: Block, operations: dict[str, Expr]) -> Reading:
    entries, reading = named_entries(model), Reading()
    reader = terms.Reader({id(entry): name for name, entry in entries.items()}, operations)
    numbers = reading.numbers
    for name, entry in entries.items():
        _require_readable(name, entry)
        words = list(_words(entry))
        for k, part in _numeric_parts(entry):
            if part is None:
                continue
            is_number = part.__class__ in native_numeric_types
            for place, number in [(terms.CONSTANT, float(part))] if is_number else reader(part):
                numbers[name, k, place] = number
                if not math.isfinite(number):
                    words.append(f"with {number} in it")
        if words:
            reading.structure[name] = " ".join(words)
    return reading


def _require_readable(name: str, entry: Entry) -> None:
    if isinstance(entry, DeclaredData | UncertainParamData):
        raise ModelError(
            f"The builder declares '{name}' itself. Let it build the plain model, and add that to "
            "the model which from_builder returns."
        )
    # An Arc, for one, holds numbers that would keep the first row's values when it is expanded.
    if isinstance(entry, ActiveComponentData) and entry.active and entry.ctype not in _READABLE:
        raise ModelError(
            f"{entry.ctype.__name__} '{name}' is active, and its numbers cannot be read. Apply its "
            "transformation in the builder."
        )


def _numeric_parts(entry: Entry) -> Iterator[tuple[int, Expr]]:
    yield from enumerate(parts_of(entry))
    if isinstance(entry, ParamData) or (isinstance(entry, VarData) and entry.fixed):
        number = entry(exception=False)
        if number.__class__ in native_numeric_types:
            yield VALUE, number


def _words(entry: Entry) -> Iterator[str]:
    """All that is no number. A Param has none, since Pyomo makes its entries as they are used."""
    if isinstance(entry, VarData):
        lower, upper = (bound is not None for bound in parts_of(entry))
        state = "free" if not entry.fixed else "fixed" if entry.value is not None else "unset"
        yield f"a {state} variable in {_domain(entry.domain)}"
        yield f"with {('no', 'a lower', 'an upper', 'each')[lower + 2 * upper]} bound"
    elif isinstance(entry, ConstraintData):
        is_equality = isinstance(entry.expr, EqualityExpression)
        yield "a range" if entry.expr.nargs() > 2 else "an equality" if is_equality else "a limit"
    elif isinstance(entry, NamedExpressionData):
        yield "empty" if entry.expr is None else "an expression"
        yield from [f"to {entry.sense}"] if hasattr(entry, "sense") else ()
    elif isinstance(entry, SOSConstraintData):
        members = sorted(entry.get_items(), key=lambda member: member[1])
        yield f"an SOS{entry.level} of {', '.join(variable.name for variable, _ in members)}"
    elif isinstance(entry.parent_component(), ActiveComponent):
        yield f"a {entry.ctype.__name__} {getattr(entry, 'expr', '')}".rstrip()
    elif hasattr(entry, "fixed"):
        yield f"fixed at {entry.value}" if entry.fixed else "free"
    if not getattr(entry, "active", True):
        yield "that is switched off"


def _domain(domain: Any) -> str:
    """A Set of the model may follow the data under one name, so its members count."""
    if domain.parent_block() is None and not domain.isfinite():
        return str(domain)
    return str(domain.get_interval() if not domain.isfinite() else sorted(domain))
