"""An account of a model: what is uncertain in it, and which declared component covers that.

A certificate speaks only of what the data reaches. So a replacement that reaches nothing, or a
declared component with nothing in it, would let a solution pass that nobody has tested.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Component, Constraint, Entry, ObjectiveData
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.recourse import Recourse
from pyomo_solpath.modeling.components.uncertain import (
    OR_FROM_BUILDER,
    UncertainParam,
    UncertainParamData,
)
from pyomo_solpath.modeling.expressions.walk import Expr, leaves
from pyomo_solpath.modeling.pyomo_bases import stated_bounds

_MOST_NAMED = 4
"""Keeps the account to a line or two of the report."""
_COPIES = (
    "value(), a Piecewise, and a Param that is initialised from another all copy the number, which "
    "no data can then replace"
)


@dataclass(frozen=True)
class Account(Stored):
    """``summary`` is a line of the report, and each of ``doubts`` is a warning."""

    summary: str = ""
    doubts: tuple[str, ...] = ()


NO_ACCOUNT = Account()
"""That of a result from an earlier release."""


def doubts_about(
    groups: Sequence[Sequence[Any]],
    covered: Mapping[int, Sequence[Any]],
    objective: ObjectiveData,
    params: Sequence[UncertainParam],
    stand_ins: Mapping[int, UncertainParamData],
    switched_off: Container[int],
) -> tuple[str, ...]:
    """Raises for what is left over altogether, and gives a warning for what is left over in part.

    ``groups`` holds the active entries of each declared component, and ``covered`` the constraints
    of each Recourse, by its id. A reformulation has ``switched_off`` some entries. It reads the
    expressions as the user wrote them, since an affine policy mentions every uncertain entry.
    """
    statements: dict[str, list[Expr]] = {}
    doubts: list[str] = []
    for entries in groups:
        component = entries[0].parent_component()
        if isinstance(component, Recourse):
            statements[component.name] = _under(component, covered.get(id(component), ()))
            continue
        relations = [component.relation_of(entry, switched_off) for entry in entries]
        for entry, relation in zip(entries, relations):
            if relation is not None:
                statements.setdefault(_as_named(component, entry), []).append(relation)
        doubts += _left_out(component, [e for e, r in zip(entries, relations) if r is None])
        if all(relation is None for relation in relations):
            raise ModelError(
                f"Every constraint that {component.kind} '{component.name}' took over is switched "
                "off, so it would certify nothing. Activate them: a constraint that is taken over "
                "needs no deactivating."
            )
    replacing = [param for param in params if param.original_name]
    if not replacing:
        return tuple(doubts)

    def reached(expressions: list[Expr]) -> set[int]:
        found = (stand_ins.get(id(leaf), leaf) for leaf in leaves(*expressions))
        return {id(leaf) for leaf in found if isinstance(leaf, UncertainParamData)}

    by_component = {name: reached(expressions) for name, expressions in statements.items()}
    used = reached([objective.expr]).union(*by_component.values())
    for param in replacing:
        doubts += _unreached(param, used)
    # Data also reaches whatever holds a recourse variable.
    recourses = {first.name: first for first, *_ in groups if isinstance(first, Recourse)}
    later = {id(variable) for owner in recourses.values() for variable in owner.variables}
    certain = [
        f"'{name}'"
        for name, entries in by_component.items()
        if not entries
        and (name in recourses or later.isdisjoint(map(id, leaves(*statements[name]))))
    ]
    if certain:
        doubts.append(
            f"No data reaches {_listed(certain)}, which is therefore imposed as written. If it "
            f"should be uncertain, mind that {_COPIES}."
        )
    return tuple(doubts)


def require_entries(component: Component) -> None:
    if not len(component):
        raise ModelError(
            f"{component.kind} '{component.name}' has no inequality in it, so it would certify "
            "nothing. Check its index set and what its rule skips, or deactivate it."
        )


def _under(recourse: Recourse, constraints: Sequence[Constraint]) -> list[Expr]:
    if not recourse.variables:
        raise ModelError(
            f"Every variable of Recourse '{recourse.name}' is fixed, so it covers nothing. Unfix "
            "them, or deactivate it."
        )
    bounds = [bound for variable in recourse.variables for bound in stated_bounds(variable)]
    return [*(constraint.expr for constraint in constraints), *bounds]


def _listed_source(component: Component, entry: Entry) -> Constraint | None:
    """The constraint behind this entry, if ``of=`` listed several one by one."""
    source = component.taken.get(entry.index())
    return source if source is not None and entry.index() == source.name else None


def _as_named(component: Component, entry: Entry) -> str:
    source = _listed_source(component, entry)
    return str((component if source is None else source.parent_component()).name)


def _left_out(component: Component, entries: Sequence[Entry]) -> list[str]:
    """Only for constraints that were listed one by one, and so were surely meant to count."""
    sources = (_listed_source(component, entry) for entry in entries)
    listed = [f"'{source.name}'" for source in sources if source is not None]
    doubt = (
        f"'{component.name}' leaves out {_listed(listed)}, which is switched off. Activate it if "
        "it should count: a constraint that is taken over needs no deactivating."
    )
    return [doubt] if listed else []


def _unreached(param: UncertainParam, used: Container[int]) -> list[str]:
    idle = [entry for entry in param.values() if id(entry) not in used]
    if len(idle) == len(param):
        raise ModelError(
            f"UncertainParam '{param.name}' replaces '{param.original_name}', which is in no "
            f"active constraint, bound or objective, so its data would be ignored. Mind that "
            f"{_COPIES}. Write '{param.original_name}' itself into the expressions, or replace "
            f"the Param that they do hold. {OR_FROM_BUILDER}"
        )
    if not idle:
        return []
    return [
        f"{len(idle)} of the {len(param)} entries of '{param.name}', such as '{idle[0].name}', "
        f"replace a part of '{param.original_name}' that is in no active constraint, bound or "
        f"objective. Their data is ignored. Mind that {_COPIES}."
    ]


def summary_of(
    params: Sequence[UncertainParam], reached: Iterable[tuple[str, Iterable[UncertainParamData]]]
) -> str:
    """``reached`` pairs the name of a place with uncertain entries that stand there."""
    places: dict[int, dict[str, None]] = {id(param): {} for param in params}
    for place, entries in reached:
        for entry in entries:
            places[id(entry.parent_component())][place] = None
    parts = []
    for param in params:
        standing_for = f" (for {param.original_name})" if param.original_name else ""
        if (layout := param.built_layout) is not None and layout.source is not None:
            has_derived = len(param.from_same_source()) > len(layout.source.keywords)
            if not layout.keyword:
                standing_for = f" (from {_listed(layout.source.keywords)})"
            elif not places[id(param)] and has_derived:
                continue  # It acts through the derived numbers.
        where = _listed(list(places[id(param)]) or ["nothing"])
        parts.append(f"{param.name}{standing_for} in {where}")
    if len(parts) > _MOST_NAMED:
        parts[_MOST_NAMED:] = [f"and {len(parts) - _MOST_NAMED} more"]
    return "; ".join(parts)


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
