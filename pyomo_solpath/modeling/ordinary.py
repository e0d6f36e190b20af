"""The part of a model that holds no uncertainty."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression, is_fixed
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_solpath._util.types import Block, Constraint, Entry, ObjectiveData, Variable
from pyomo_solpath.errors import ModelError, UnsupportedError
from pyomo_solpath.modeling.components.declared import DeclaredData
from pyomo_solpath.modeling.components.uncertain import UncertainParamData
from pyomo_solpath.modeling.expressions.relations import sides
from pyomo_solpath.modeling.expressions.rewriting import abs_as_maximum, is_abs
from pyomo_solpath.modeling.expressions.walk import is_plain, leaves, nodes
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.modeling.uncovered import Uncovered


class Ordinary:
    """The user's active constraints and SOS, and the variables in them.

    In a transformed model, ``block`` is the reformulation and ``replaced`` the constraints that it
    stands in for. What mentions its s or its variables counts as part of the reformulation.
    """

    def __init__(
        self,
        model: Block,
        objective: ObjectiveData,
        block: Block,
        replaced: Iterable[Entry],
        taken: Container[int],
        later: Mapping[int, Any],
        stand_ins: Mapping[int, Any],
    ) -> None:
        """The last three go by id: constraints under ``of=``, the Recourse of a variable, and the
        uncertain entry of a Param. ``covered`` lists the constraints of each Recourse, by its id.
        """
        self._later, self._stand_ins = later, stand_ins
        self._uncovered = Uncovered(stand_ins)
        self.covered: dict[int, list[Any]] = {id(owner): [] for owner in later.values()}
        self.constraints: list[Constraint] = []
        self.with_maximum: list[Constraint] = []
        self._variables: dict[int, Any] = {}
        ours = () if block is None else block.component_objects()
        self._ours = {id(component) for component in ours}
        entries = [
            entry
            for component in model.component_objects(pyo.Constraint, active=True)
            if id(component) not in self._ours
            for entry in component.values()
            if entry.active
        ]
        # A Reference shows the same entry a second time.
        for entry in {id(entry): entry for entry in [*entries, *replaced]}.values():
            if not isinstance(entry, DeclaredData) and id(entry) not in taken:
                self._read(entry)
        self.special_sets = []
        for entry in model.component_data_objects(pyo.SOSConstraint, active=True):
            members = list(entry.get_variables())
            for member in (member for member in members if id(member) in later):
                raise UnsupportedError(
                    f"The recourse variable '{member.name}' is in the SOS '{entry.name}', which no "
                    "policy takes. Model it with binary variables and policy='optimal'."
                )
            if members and not self._are_ours(members):
                self.special_sets.append(entry)
                self._variables.update((id(member), member) for member in members)
        self.owns_objective = not self._are_ours(nodes(objective.expr))
        self.moving_bounds: set[int] = set()
        for variable in model.component_data_objects(pyo.Var):
            if id(variable) not in taken:  # A Recourse speaks for the bounds of its fixed entries.
                self._read_bounds(variable)
        if self._uncovered.cause:
            raise ModelError(self._uncovered.message())

    @property
    def variables(self) -> list[Any]:
        return list(self._variables.values())

    def _are_ours(self, parts: Iterable[Any]) -> bool:
        leaves = (p for p in parts if p.is_variable_type() or p.is_parameter_type())
        return bool(self._ours) and any(id(p.parent_component()) in self._ours for p in leaves)

    def _read(self, constraint: Constraint) -> None:
        parts, has_maximum, has_abs = list(nodes(constraint.expr)), False, False
        if self._ours and self._are_ours(parts):
            return
        if isinstance(parts[0], RangedExpression) and not all(map(is_fixed, parts[0].args[::2])):
            raise ModelError(
                f"Constraint '{constraint.name}' is a range with a variable at one end, which "
                "solvers do not take. Write it as two constraints."
            )
        owners = (
            {id(self._later[id(p)]): p for p in parts if id(p) in self._later}
            if self._later
            else {}
        )
        if len(owners) > 1:
            first, second, *_ = (self._later[id(variable)].name for variable in owners.values())
            raise ModelError(
                f"Constraint '{constraint.name}' has variables of both Recourse '{first}' and "
                f"'{second}'. Name them all in one; depends_on gives it several stages."
            )
        for key in owners:
            self.covered[key].append(constraint)
            return
        for node in parts:
            if id(node) in self._stand_ins or isinstance(node, UncertainParamData):
                self._uncovered.add_constraint(
                    constraint, node, self._stand_ins.get(id(node), node)
                )
                return
            if node.is_variable_type():
                self._variables[id(node)] = node
            elif node.__class__ is MaxExpression:
                has_maximum = True
            elif is_abs(node):
                has_abs = True
        if has_abs and not constraint.equality:
            each = (smaller - larger for smaller, larger in sides(constraint.expr))
            has_maximum |= any(abs_as_maximum(g) is not g for g in each)
        (self.with_maximum if has_maximum else self.constraints).append(constraint)

    def _read_bounds(self, variable: Variable) -> None:
        bounds = [bound for bound in stated_bounds(variable) if not is_plain(bound)]
        if not bounds or id(variable) in self._later:
            return
        for side, bound in zip(("lower", "upper"), stated_bounds(variable)):
            read = (self._stand_ins.get(id(leaf), leaf) for leaf in leaves(bound))
            entry = next((leaf for leaf in read if isinstance(leaf, UncertainParamData)), None)
            if entry is not None and not self._is_beyond_bounds(variable, side):
                self._uncovered.add_bound(variable, side, entry)
        if self._are_ours(nodes(*bounds)):
            self.moving_bounds.add(id(variable))

    def _is_beyond_bounds(self, variable: Variable, side: str) -> bool:
        """Whether it is itself data, or is fixed at its other end, as a slack that is switched off.

        This bound could then fail only by crossing that one.
        """
        k = int(side == "lower")
        other = stated_bounds(variable)[k], variable.domain.bounds()[k]
        is_at_end = any(is_plain(end) and end == variable.value for end in other if end is not None)
        return variable.fixed and (is_at_end or id(variable) in self._stand_ins)
