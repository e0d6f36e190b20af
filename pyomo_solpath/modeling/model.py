"""What is asked of a Pyomo model as a whole, and what is kept safe in it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_solpath._util.types import Block, ObjectiveData, Variable
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.pyomo_bases import KERNEL_REFUSAL

_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.SOSConstraint}


def sign_of(objective: ObjectiveData) -> int:
    """The factor that turns the objective into a cost."""
    return 1 if objective.is_minimizing() else -1


def require_model(model: Block) -> None:
    if any(kind.__module__.startswith("pyomo.core.kernel") for kind in type(model).__mro__):
        raise ModelError(KERNEL_REFUSAL)
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Pass model.create_instance().")


def require_concrete(model: Block) -> None:
    """A model, with nothing active in it that solvers would ignore."""
    require_model(model)
    # With active=True, Pyomo would make an entry in each sparse Param.
    for ctype in model.collect_ctypes() - _UNDERSTOOD:
        if issubclass(ctype, ActiveComponent):
            for entry in model.component_data_objects(ctype, active=True):
                raise ModelError(
                    f"{ctype.__name__} '{entry.name}' is active, and solvers would ignore it. "
                    "Apply its own transformation first (such as 'gdp.bigm'), or deactivate it."
                )


def require_range(variable: Variable) -> None:
    if not (variable.is_continuous() or variable.is_integer()):
        raise ModelError(
            f"Var '{variable.name}' has the domain {variable.domain}, which is not a range of "
            "reals or integers. Model it with integer or binary variables."
        )


def imported_suffixes(model: Block) -> list[Any]:
    """Those that a solver fills, such as ``dual``."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.import_enabled()]


def imported_names(model: Block) -> list[str]:
    """Solvers fill only the Suffixes on the model itself."""
    return [s.local_name for s in imported_suffixes(model) if s.parent_block() is model]


@contextlib.contextmanager
def values_restored(model: Block) -> Iterator[None]:
    before = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    imported = [(suffix, list(suffix.items())) for suffix in imported_suffixes(model)]
    try:
        yield
    finally:
        for suffix, items in imported:
            suffix.clear()
            suffix.update(items)
        for variable, number in before:
            variable.set_value(number, skip_validation=True)


def single_objective(model: Block) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        raise ModelError(f"Model '{model.name}' has no active Objective. Add one.")
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ModelError(
            f"Model '{model.name}' has {len(objectives)} active Objectives ({names}). "
            "Deactivate all but one."
        )
    return objectives[0]
