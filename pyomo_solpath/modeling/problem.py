"""Reads a model's declared constraints as events, and refuses what would be solved wrongly."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.core.util import quicksum

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.types import Block, Component, Constraint, Entry, ObjectiveData
from pyomo_solpath.errors import ModelError, UnsupportedError
from pyomo_solpath.modeling.account import Account, doubts_about, require_entries, summary_of
from pyomo_solpath.modeling.components.declared import (
    CVaRConstraint,
    Declared,
    DeclaredData,
    ExpectationConstraint,
    JointChanceConstraint,
)
from pyomo_solpath.modeling.components.recourse import AFFINE, OPTIMAL, Recourse
from pyomo_solpath.modeling.components.uncertain import Columns, UncertainParam, stand_ins
from pyomo_solpath.modeling.events import CVaRTail, Event
from pyomo_solpath.modeling.expressions.counts import evident_bounds
from pyomo_solpath.modeling.expressions.maxima import maximum
from pyomo_solpath.modeling.expressions.relations import sides_of
from pyomo_solpath.modeling.expressions.rewriting import Substitution, abs_as_maximum
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    is_uncertain,
    leaves,
    uncertain_in,
    variables_in,
)
from pyomo_solpath.modeling.freezing import freeze
from pyomo_solpath.modeling.model import require_range, sign_of, single_objective
from pyomo_solpath.modeling.ordinary import Ordinary
from pyomo_solpath.modeling.stages import (
    affine_function,
    conditions_of,
    identities,
    read_stage,
)


class Problem:
    """A model, read as events and an ordinary part.

    ``certain`` holds the declared inequalities without uncertainty, and ``identities`` what must be
    zero for an affine policy to meet its equalities. ``with_maximum`` holds the ordinary
    constraints that use ``maximum``, and ``taken`` those that a declared one stands for. ``goal``
    is the objective as it is read, without the cost of an optimal second stage.

    In a transformed model, ``block`` is the reformulation and ``replaced`` what that switched off.
    """

    def __init__(
        self,
        model: Block,
        declared: Sequence[Constraint],
        objective: ObjectiveData,
        block: Block = None,
        replaced: Sequence[Entry] = (),
    ) -> None:
        self.model, self.declared = model, list(declared)
        self.objective, self.sign = objective, sign_of(objective)
        self.events: list[Event] = []
        self.certain: list[tuple[str, Expr]] = []
        self.certain_sources: list[Any] = []
        self.identities: list[tuple[str, Expr]] = []
        self._switched_off = set(map(id, replaced))
        groups: dict[int, list[Any]] = {}
        for entry in declared:
            groups.setdefault(id(entry.parent_component()), []).append(entry)
        self.taken = [
            e.parent_component().taken[e.index()]
            for e in declared
            if e.parent_component().taken and e.index() in e.parent_component().taken
        ]
        self.stand_ins = replacing = stand_ins(model)
        self._recourse = [entry for entry in declared if isinstance(entry, Recourse)]
        self.recourse_variables = {id(owner): owner.variables for owner in self._recourse}
        later = self._owners()
        spoken_for = [*self.taken, *(v for owner in self._recourse for v in owner.fixed)]
        self.ordinary = Ordinary(
            model, objective, block, replaced, set(map(id, spoken_for)), later, replacing
        )
        self.with_maximum = self.ordinary.with_maximum
        self.taken += [entry for entries in self.ordinary.covered.values() for entry in entries]
        found = model.component_objects(UncertainParam, active=True)
        self.params = [param for param in found if not param.is_reference()]
        doubts = doubts_about(
            list(groups.values()),
            self.ordinary.covered,
            objective,
            self.params,
            replacing,
            self._switched_off,
        )
        everything = [entry for param in self.params for entry in param.values()] if later else []
        self.affine_policies = {
            id(owner): owner.coefficients(everything, replacing)
            for owner in self._recourse
            if owner.policy == AFFINE
        }
        policies = (part for parts in self.affine_policies.values() for part in parts)
        self._read_as = Substitution(
            replacing | {id(y): affine_function(*rest) for y, *rest in policies}
        )
        self.goal = self._read_as(objective.expr)
        self._equalities: list[tuple[str, Expr, str]] = []
        for entries in groups.values():
            self._read(entries[0].parent_component(), entries)
        cost = self.sign * self.goal
        if (convex := abs_as_maximum(cost)) is not cost:
            self.goal = self.sign * convex
        self.objective_entries = uncertain_in([self.goal])
        self._refuse_second_stage_variables(later)
        self.params = self._find_params()
        self.column_of = Columns(self.params)
        for name, g, owner in self._equalities:
            self.identities += [(name, a) for a in identities(name, g, self.column_of, owner)]
        for event in self.events:
            self._complete(event)
        self.account = Account(summary_of(self.params, self._reached()), doubts)

    def _reached(self) -> Iterator[tuple[str, Iterable[Any]]]:
        entries: dict[int, tuple[Any, dict[int, Any]]] = {}
        for event in self.events:
            component = event.sources[0].parent_component()
            found = entries.setdefault(id(component), (component, {}))[1]
            found.update(zip(map(id, event.entries), event.entries))
        yield from ((component.name, found.values()) for component, found in entries.values())
        yield from ((owner, uncertain_in([g])) for _, g, owner in self._equalities)
        yield "the objective", self.objective_entries

    def _owners(self) -> dict[int, Any]:
        later: dict[int, Any] = {}
        for owner in self._recourse:
            for variable in owner.variables:
                require_range(variable)
                if later.setdefault(id(variable), owner) is not owner:
                    raise ModelError(
                        f"Var '{variable.name}' is in both Recourse '{later[id(variable)].name}' "
                        f"and '{owner.name}'. Name it once."
                    )
        return later

    def _refuse_second_stage_variables(self, later: dict[int, Any]) -> None:
        """What is left of a recourse variable is under an optimal policy."""
        used = [(event.name, event.variables) for event in self.events] if later else []
        used += [(name, variables_in([g])) for name, g in self.certain] if later else []
        for name, variable in ((name, v) for name, own in used for v in own if id(v) in later):
            raise UnsupportedError(
                f"'{name}' uses '{variable.name}', which the optimal policy of "
                f"'{later[id(variable)].name}' chooses for each row without regard to it. Make it "
                "an ordinary Constraint, which that Recourse then covers, or use policy='affine'."
            )

    def _complete(self, event: Event) -> Event:
        stopping.check()
        event.columns = columns = self.column_of.of(event.entries)
        local = {id(variable): j for j, variable in enumerate(event.variables)}
        stated = event.inequalities if event.stage is None else []
        event.frozen = [freeze(g, local, columns, self.column_of) for g in stated]
        return event

    @property
    def columns(self) -> np.ndarray:
        """Those that any event reads."""
        return np.unique(np.concatenate([np.empty(0, np.intp), *(e.columns for e in self.events)]))

    @property
    def objective_is_estimated(self) -> bool:
        has_priced_stage = any(event.stage and event.stage.is_priced for event in self.events)
        return bool(self.objective_entries) or has_priced_stage

    def event_of(self, name: str, expr: Expr) -> Event:
        """An expression that is to be averaged, such as the objective, in the form of an event."""
        return self._complete(Event(name, [expr]))

    def _read(self, component: Component, entries: list[Entry]) -> None:
        if isinstance(component, Recourse):
            self._read_recourse(component)
            return
        if isinstance(component, ExpectationConstraint):
            for entry in entries:
                self._read_expectation(entry, component)
            return
        joint = isinstance(component, JointChanceConstraint)
        for group in [entries] if joint else [[entry] for entry in entries]:
            name = component.name if joint else group[0].name
            probabilities = {component.probability_of(entry) for entry in group}
            if len(probabilities) > 1:
                raise ModelError(
                    f"JointChanceConstraint '{name}' is one event, so give it one probability."
                )
            pairs = [pair for entry in group for pair in self._uncertain_sides(entry)]
            if pairs:
                inequalities = [abs_as_maximum(smaller - larger) for smaller, larger in pairs]
                self.events.append(Event(name, inequalities, probabilities.pop(), sources=group))

    def _read_recourse(self, owner: Any) -> None:
        variables, stated = owner.variables, owner.probability_of(owner)
        event_with = functools.partial(
            Event,
            owner.name,
            probability=stated or 1.0,
            sources=[owner],
            has_no_limit=stated is None,
        )
        covered = self.ordinary.covered.get(id(owner), [])
        conditions = list(conditions_of(variables, covered, self._read_as))
        # One that is fixed stays so, but an uncertain bound on it still has to hold.
        conditions += [
            own for own in conditions_of(owner.fixed, (), self._read_as) if is_uncertain(own[1])
        ]
        if owner.policy == OPTIMAL and variables:
            cost = self.sign * self.goal
            stage, rest = read_stage(owner.name, variables, conditions, cost, self._read_as)
            own = set(map(id, stage.variables))
            reads = [leaf for leaf in leaves(*stage.expressions) if id(leaf) not in own]
            if not is_uncertain(*reads) or not stage.rows:
                raise ModelError(
                    f"No constraint or cost of Recourse '{owner.name}' is uncertain. Remove it, or "
                    "add an UncertainParam that replaces a Param there."
                )
            self.goal, summary = self.sign * rest, quicksum([1, *reads])
            self.events.append(event_with([summary], stage=stage))
            return
        inequalities = []
        for name, g, is_equality in conditions:
            if is_equality:
                self._equalities.append((name, g, owner.name))
            elif is_uncertain(g):
                inequalities.append(abs_as_maximum(g))
            else:
                self.certain.append((name, abs_as_maximum(g)))
                self.certain_sources.append(owner)
        if inequalities:
            self.events.append(event_with(inequalities))

    def _read_expectation(self, entry: Entry, component: Component) -> None:
        pairs, is_cvar = self._uncertain_sides(entry), isinstance(component, CVaRConstraint)
        if is_cvar and len(pairs) > 1:
            raise ModelError(
                f"CVaRConstraint '{entry.name}' is a range. Declare each end on its own."
            )
        for (smaller, larger), end in zip(pairs, (" (lower)", " (upper)")):
            bounds = component.bounds_of(entry)
            if not is_uncertain(larger):
                side, limit, sign = smaller, larger, 1
            elif not is_uncertain(smaller):
                side, limit, sign = larger, smaller, -1
            elif bounds is None:
                side, limit, sign = smaller - larger, 0, 1
            else:
                raise ModelError(
                    f"{component.kind} '{entry.name}' has uncertainty on both sides, so its "
                    "bounds are ambiguous. Move the uncertain terms to one side."
                )
            g, tail = smaller - larger, None
            if is_cvar:
                # Any threshold gives a bound on CVaR, so one that training has fixed can be tested.
                tail = CVaRTail(
                    checks.complement(component.level_of(entry)), component.threshold_of(entry)
                )
                excess = maximum(0, sign * (side - tail.threshold))
                g = sign * (tail.threshold - limit) + excess / tail.share
            name = entry.name + (end if len(pairs) > 1 else "")
            bounds = bounds or evident_bounds(side)
            self.events.append(
                Event(name, [abs_as_maximum(g)], None, limit, sign, bounds, [entry], tail)
            )

    def _uncertain_sides(self, entry: Entry) -> list[tuple[Expr, Expr]]:
        relation, pairs = entry.parent_component().relation_of(entry, self._switched_off), []
        if isinstance(relation, EqualityExpression):
            raise ModelError(
                f"'{entry.name}' has taken over what is now an equality. Use a Recourse."
            )
        for smaller, larger in (
            () if relation is None else sides_of(list(map(self._read_as, relation.args)))
        ):
            if is_uncertain(smaller, larger):
                pairs.append((smaller, larger))
            else:
                self.certain.append((entry.name, abs_as_maximum(smaller - larger)))
                self.certain_sources.append(entry)
        return pairs

    def _find_params(self) -> list[Any]:
        used = [(f"'{event.name}'", event.entries) for event in self.events]
        used.append((f"Objective '{self.objective.name}'", self.objective_entries))
        used += [(f"'{name}'", uncertain_in([g])) for name, g, _ in self._equalities]
        found = {id(param): param for param in self.params}
        for place, entries in used:
            for entry in entries:
                param = entry.parent_component()
                if id(param) in found:
                    continue
                if param is None or param.model() is not self.model.model():
                    raise ModelError(
                        f"{place} uses an UncertainParam that is not part of this model. To "
                        "change samples, call set_data on the component instead of replacing it."
                    )
                found[id(param)] = param
        return list(found.values())


def read_model(model: Block) -> Problem:
    for component in model.component_objects(pyo.Constraint, active=True):
        if isinstance(component, Declared):
            require_entries(component)
    entries = model.component_data_objects(pyo.Constraint, active=True)
    declared = [entry for entry in entries if isinstance(entry, DeclaredData)]
    if not declared:
        message = (
            f"Model '{model.name}' has no declared constraint that is active. Add a "
            "ChanceConstraint, JointChanceConstraint, ExpectationConstraint or Recourse."
        )
        try:
            Ordinary(model, single_objective(model), None, (), (), {}, stand_ins(model))
        except ModelError as uncovered:
            message += f" {uncovered}"
        raise ModelError(message)
    # A Reference shows the same entry a second time.
    distinct = list({id(entry): entry for entry in declared}.values())
    return Problem(model, distinct, single_objective(model))
