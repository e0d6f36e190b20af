"""The error for what is uncertain while nothing covers it. It shows the lines to add."""

from __future__ import annotations

import collections
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo_solpath._util.types import Component, Constraint, Entry, Variable
from pyomo_solpath.modeling.expressions.walk import variables_in

_MOST_LISTED = 30
"""Components, or entries of one. More than that in an error would not be read."""
_SLACK = (
    "First fix at zero any slack that the objective only penalises, or it will meet the constraint "
    "by itself."
)


@dataclass
class Uncovered:
    """``stand_ins`` holds the ids of variables that are data, and so no choice of anyone's."""

    stand_ins: Container[int]
    cause: str = ""
    """A sentence about the first that was found."""
    constraints: list[Constraint] = field(default_factory=list)
    bounds: list[tuple[Variable, str]] = field(default_factory=list)
    """With "lower" or "upper"."""

    def add_constraint(self, constraint: Constraint, leaf: Any, entry: Entry) -> None:
        """It holds ``leaf``, which is the uncertain ``entry`` or is replaced by it."""
        self.constraints.append(constraint)
        uses = f"UncertainParam '{leaf.name}'"
        if leaf is not entry:
            uses = f"'{leaf.name}', which UncertainParam '{entry.name}' replaces"
        remedy = (
            "An uncertain equality cannot be certified as it stands: relax it to a ChanceConstraint"
            if constraint.equality
            else f"Declare ChanceConstraint(of={constraint.parent_component().name}, "
            "probability=...) or an ExpectationConstraint"
        )
        self.cause = self.cause or (
            f"Constraint '{constraint.name}' uses {uses}, but nothing says how often it must hold. "
            f"{remedy}, or name one of its variables in a Recourse."
        )

    def add_bound(self, variable: Variable, side: str, entry: Entry) -> None:
        self.bounds.append((variable, side))
        self.cause = self.cause or (
            f"A bound of Var '{variable.name}' uses UncertainParam '{entry.name}', but nothing "
            "says how often it must hold. That takes a ChanceConstraint or a Recourse."
        )

    def message(self) -> str:
        inequalities = [entry for entry in self.constraints if not entry.equality]
        equalities = [entry for entry in self.constraints if entry.equality]
        bounded = list({id(variable): variable for variable, _ in self.bounds}.values())
        lines = [self.cause, "", "Uncertain, and not covered:"]
        lines += _at_most(
            [
                *_counted(inequalities, "inequality", "inequalities"),
                *_counted(equalities, "equality", "equalities"),
                *_counted(bounded, "variable's bounds", "variables' bounds"),
            ]
        )
        if inequalities:
            lines += [
                "",
                "To have the inequalities hold together, add this line. With ChanceConstraint, "
                "each holds on its own.",
                f"  m.safe = solpath.JointChanceConstraint(of={_listed(inequalities)}, "
                "probability=0.95)",
            ]
        if self.bounds:
            lines += ["", "For a variable that is chosen beforehand, make its bound a constraint:"]
            lines += _at_most(list(self._bound_lines()))
        lines += [*self._recourse_lines(equalities, bounded), "", _SLACK]
        return "\n".join(lines)

    def _bound_lines(self) -> Iterator[str]:
        for side, sense, setter in (("lower", ">=", "setlb"), ("upper", "<=", "setub")):
            variables = [variable for variable, own in self.bounds if own == side]
            if variables:
                yield f"  bounded = {_listed(variables, as_entries=True)}"
                yield (
                    f"  m.{side}_bounds = solpath.JointChanceConstraint(range(len(bounded)), "
                    f"rule=lambda m, i: bounded[i] {sense} bounded[i].{side}, probability=0.95)"
                )
                yield f"  for variable in bounded: variable.{setter}(None)"

    def _recourse_lines(self, equalities: list[Constraint], bounded: list[Variable]) -> list[str]:
        if not equalities and not bounded:
            return []
        found = [*variables_in(entry.expr for entry in equalities), *bounded]
        free = [v for v in found if not v.fixed and id(v) not in self.stand_ins]
        names = dict.fromkeys(_code(variable.parent_component(), True) for variable in free)
        return [
            "",
            "A Recourse covers every constraint and bound of its variables, equalities too. Keep "
            "in this line those that are chosen after the data is seen, and add any that follow "
            "from them:",
            f"  m.later = solpath.Recourse({', '.join(_at_most(list(names), '...'))}, "
            'probability=0.95, policy="optimal")',
        ]


def _by_component(entries: Iterable[Entry]) -> list[tuple[Component, list[Entry]]]:
    groups: dict[int, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(id(entry.parent_component()), []).append(entry)
    return [(own[0].parent_component(), own) for own in groups.values()]


def _counted(entries: Sequence[Entry], one: str, many: str) -> Iterator[str]:
    """A component that each Block of a kind has is one line."""
    counts: dict[str, int] = collections.Counter()
    for component, own in _by_component(entries):
        counts[re.sub(r"\[.*?\](?=\.)", "[:]", component.name)] += len(own)
    yield from (f"  {name}: {n} {one if n == 1 else many}" for name, n in counts.items())


def _listed(entries: Sequence[Entry], as_entries: bool = False) -> str:
    """Python that gives these entries, by whole components where it can."""
    groups = _by_component(entries)
    whole = collections.Counter(_code(c, True) for c, own in groups if len(own) == len(c))
    names: dict[str, None] = {}
    for component, own in groups:
        if len(own) < len(component):
            names |= dict.fromkeys(map(_code, own))
        elif as_entries:
            names[
                f"*{_code(component)}.values()" if component.is_indexed() else _code(component)
            ] = None
        else:
            is_in_all = whole[_code(component, True)] == _namesakes(component)
            names[_code(component, is_in_all)] = None
    text = ", ".join(_at_most(list(names), "..."))
    return text if len(names) == 1 and ":" not in text and not as_entries else f"[{text}]"


def _namesakes(component: Component) -> int:
    """How many components a slice over its Blocks would give; zero if that would fail."""
    path, block = [component.local_name], component.parent_block()
    while block.parent_block() is not None:
        path.append(block.parent_component().local_name)
        block = block.parent_block()
    found = [block]
    for name in path[:0:-1]:
        parts = [own.component(name) for own in found]
        found = [own for part in parts if part is not None for own in part.values()]
    return len(found) * all(own.component(path[0]) is not None for own in found)


def _code(part: Any, over_all_blocks: bool = False) -> str:
    """Python for a component or an entry of the model ``m``."""
    if part.parent_block() is None:
        return "m"
    component = part.parent_component()
    parent, name = _code(part.parent_block(), over_all_blocks), component.local_name
    code = f"{parent}.{name}" if name.isidentifier() else f"{parent}.component({name!r})"
    if part is component:
        return code
    if over_all_blocks:
        return f"{code}[{':' if component.dim() == 1 else '...'}]"
    index = part.index() if isinstance(part.index(), tuple) else (part.index(),)
    if all(type(each) in (int, float, str) for each in index):
        return f"{code}[{', '.join(map(repr, index))}]"
    return f"list({code}.values())[{list(component.keys()).index(part.index())}]"


def _at_most(items: list[str], rest: str = "  and more") -> list[str]:
    return items if len(items) <= _MOST_LISTED else [*items[:_MOST_LISTED], rest]
