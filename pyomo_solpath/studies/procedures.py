"""The columns of a study, and which of them share a path."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Holdout, Mesh, SolverChoice
from pyomo_solpath.certify.plan import Plan
from pyomo_solpath.errors import OptionError
from pyomo_solpath.reformulations.framework.family import FAMILIES, Family
from pyomo_solpath.reformulations.framework.transformation import register_family
from pyomo_solpath.reformulations.framework.writer import SIZE_LIMIT
from pyomo_solpath.sampling.design import check_arguments
from pyomo_solpath.validators.base import VALIDATORS, Validator, make_validator, register_validator


@dataclass(frozen=True, eq=False)
class Procedure(Stored):
    """One way to call ``solve``, as a column of a study.

    The fields are the arguments of ``solve``, with two differences: ``mesh`` may be a function of
    the training rows (rows × all uncertain entries), and ``if_uncertified`` is ``"return"`` or
    ``"most_conservative"``. Procedures that differ only in ``validator`` and ``if_uncertified``
    share one path. A ``dependence`` takes the place of the study's ``dependence`` and ``groups``.
    """

    method: Any = "auto"
    validator: Any = "auto"
    method_options: Mapping[str, Any] | None = None
    holdout: Holdout = None
    mesh: Mesh = None
    solver: SolverChoice = None
    solver_options: Mapping[str, Any] | None = None
    if_uncertified: str = "return"
    dependence: str | None = None
    samples: int | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.if_uncertified, ("return", "most_conservative"), "if_uncertified")
        make_validator(self.validator)
        check_arguments(self.dependence or "auto", None, None)
        plan_of(self, None)


def plan_of(procedure: Procedure, mesh: Mesh) -> Plan:
    p = procedure
    return Plan.read(p.method, p.method_options, mesh, p.solver, p.solver_options, SIZE_LIMIT)


def extensions_of(columns: Mapping[str, Any]) -> list[type]:
    """The user's registered classes that the columns name. A worker has to register them too."""
    found: list[type] = []
    for column in columns.values():
        if isinstance(column, Procedure):
            names = [choice.name for choice, _ in plan_of(column, None).entries]
            found += [FAMILIES[name] for name in names if name in FAMILIES]
            found += [VALIDATORS[column.validator]] if isinstance(column.validator, str) else []
    return [kind for kind in found if not checks.is_built_in(kind)]


def register(extensions: list[type]) -> None:
    for kind in extensions:
        if issubclass(kind, Family) and FAMILIES.get(kind.name) is not kind:
            register_family(kind)
        elif issubclass(kind, Validator):
            register_validator(kind)


def named(procedures: Any) -> dict[str, Any]:
    """Each column by name: a Procedure, or a function of the model."""
    if isinstance(procedures, str | Procedure) or callable(procedures):
        procedures = [procedures]
    is_named = isinstance(procedures, Mapping)
    columns: dict[str, Any] = {}
    for label, given in procedures.items() if is_named else enumerate(procedures):
        column = Procedure(given) if isinstance(given, str) else given
        if not isinstance(column, Procedure) and not callable(column):
            raise OptionError(
                f"Procedure {label!r} must be a method's name, a Procedure, or a function of the "
                f"model such as solpath.baselines.scenario, not {given!r}."
            )
        name = str(label) if is_named else _default_name(column)
        if name in columns:
            raise OptionError(f"Two procedures are called '{name}'. Name them in a dict.")
        columns[name] = column
    if not columns:
        raise OptionError("procedures is empty. Give at least one.")
    return columns


def _default_name(column: Any) -> str:
    if not isinstance(column, Procedure):
        function = getattr(column, "func", column)
        name = str(getattr(function, "__name__", type(column).__name__))
        return f"{name} baseline" if name in FAMILIES else name
    method = column.method if isinstance(column.method, str) else "+".join(column.method)
    validator = make_validator(column.validator).name
    return method if validator == "auto" else f"{method}/{validator}"


def sharing_a_path(columns: Mapping[str, Any]) -> list[list[str]]:
    groups: list[list[str]] = []
    for name, column in columns.items():
        group = next((g for g in groups if _same_path(columns[g[0]], column)), None)
        if group is None:
            groups.append([name])
        else:
            group.append(name)
    return groups


def _same_path(first: Any, second: Any) -> bool:
    fields: tuple[str, ...] = (
        "method",
        "method_options",
        "holdout",
        "mesh",
        "solver",
        "solver_options",
    )
    fields += ("dependence", "samples")
    both = isinstance(first, Procedure) and isinstance(second, Procedure)
    return both and all(_same(getattr(first, name), getattr(second, name)) for name in fields)


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    sequences = list | tuple | range | np.ndarray
    if isinstance(first, sequences) and isinstance(second, sequences):
        return len(first) == len(second) and all(map(_same, first, second))
    return np.isscalar(first) and np.isscalar(second) and bool(first == second)
