"""Lists what a model holds by name, so that two builds of it can be laid side by side."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import VarData

from pyomo_solpath._util.types import Block, Entry
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.pyomo_bases import stated_bounds

_WITHOUT_EFFECT = (pyo.Set, pyo.RangeSet, pyo.BuildAction, pyo.BuildCheck)
"""Whatever these do shows in other components, as does an immutable Param."""


def named_entries(model: Block) -> dict[str, Entry]:
    """In all Blocks and Disjuncts, active or not. The names start from ``model``."""
    found: dict[str, Entry] = {}
    blocks = [("", model)]
    for prefix, block in blocks:
        for component in block.component_objects(descend_into=False):
            is_param = component.ctype is pyo.Param
            if (
                not isinstance(component, IndexedComponent)
                or component.ctype in _WITHOUT_EFFECT
                or component.is_reference()
                or (is_param and not component.mutable)
            ):
                continue
            stem, is_indexed = prefix + component.local_name, component.is_indexed()
            # Asking for an entry that has only a default would make it.
            items = component.sparse_items() if is_param and is_indexed else component.items()
            for key, entry in items:
                name = stem + index_repr(key) if is_indexed else stem
                if found.setdefault(name, entry) is not entry:
                    raise ModelError(f"Two entries are named '{name}'. Index them by labels.")
                if isinstance(entry, BlockData):
                    blocks.append((f"{name}.", entry))
    return found


def parts_of(entry: Entry) -> tuple[Any, ...]:
    """The bounds of a variable, the sides of a constraint, or a named expression's own."""
    if isinstance(entry, VarData):
        return stated_bounds(entry)
    if isinstance(entry, ConstraintData):
        return tuple(entry.expr.args)
    return (entry.expr,) if isinstance(entry, NamedExpressionData) else ()
