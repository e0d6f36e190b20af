"""The Vars that a declared component keeps beside itself: a policy's slopes, a CVaR's threshold."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from pyomo_solpath._util.types import Block
from pyomo_solpath.errors import ModelError

_OURS = "Set by solpath"


def own_variable(owner: Any, suffix: str) -> Any:
    """A sparse Var beside a declared component, for the variables that it needs itself."""
    name, block = f"{owner.local_name}_{suffix}", owner.parent_block()
    if getattr(block.component(name), "doc", None) != _OURS:
        if hasattr(block, name):
            raise ModelError(f"'{owner.name}' needs the name '{name}' for itself. Rename either.")
        block.add_component(name, pyo.Var(pyo.Any, dense=False, doc=_OURS))
        block.component(name).construct()  # An abstract model that is being built would not.
    return block.component(name)


@contextlib.contextmanager
def own_variables_restored_on_error(model: Block) -> Iterator[None]:
    """Reading a model makes the entries that a policy needs, and a failed call must leave none."""

    def own() -> list[Any]:
        return [v for v in model.component_objects(pyo.Var) if v.doc == _OURS]

    before = {id(variable): set(variable.keys()) for variable in own()}
    try:
        yield
    except BaseException:
        for variable in own():
            if id(variable) not in before:
                variable.parent_block().del_component(variable)
                continue
            for key in set(variable.keys()) - before[id(variable)]:
                del variable[key]
        raise
