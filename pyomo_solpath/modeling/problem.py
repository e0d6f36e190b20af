"""Reads a model's declared constraints as events, and refuses what would be solved wrongly."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.lazy import special
from pyomo_solpath.errors import ModelError, OptionError
from pyomo_solpath.modeling.declared import (
    DeclaredData,
    ExpectationConstraint,
    JointChanceConstraint,
)
from pyomo_solpath.modeling.freezing import freeze
from pyomo_solpath.modeling.ordinary import Ordinary
from pyomo_solpath.modeling.pyomo_bases import KERNEL_REFUSAL
from pyomo_solpath.modeling.tape import Tape, value_of
from pyomo_solpath.modeling.uncertain import Columns, UncertainParam, UncertainParamData
from pyomo_solpath.modeling.walk import Expr, is_uncertain, leaves, uncertain_in
from pyomo_solpath.sampling.evaluation import Evaluator, Inequality
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable

_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.SOSConstraint}
_FEWEST_DRAWN, _DRAWN_PER_COLUMN = 5000, 10
"""The first puts a typical shortfall within a tenth of its limit. The second is for training."""


@dataclass(eq=False)
class Event:
    """Inequalities g ≤ 0 that hold together with a probability, or one that holds on average.

    For an expectation, g = sign·(side - limit), where ``side`` holds the uncertainty and stays
    within ``bounds`` if those are stated.
    """

    name: str
    inequalities: list[Expr]
    probability: float | None = None
    limit: Expr = 0
    sign: int = 1
    bounds: tuple[float, float] | None = None
    sources: list[Any] = field(default_factory=list)
    """The declared entries that it was read from."""
    entries: list[UncertainParamData] = field(init=False)
    variables: list[Any] = field(init=False)
    columns: np.ndarray = field(init=False)
    frozen: list[Inequality] = field(init=False)
    """The inequalities for NumPy, with the Params as they are now."""

    def __post_init__(self) -> None:
        found = leaves(*self.inequalities)
        self.entries = [leaf for leaf in found if isinstance(leaf, UncertainParamData)]
        self.variables = [leaf for leaf in found if leaf.is_variable_type()]

    @property
    def is_chance(self) -> bool:
        return self.probability is not None

    @functools.cached_property
    def risk(self) -> float:
        """The allowed probability of violation; 0 for an expectation."""
        return 0.0 if self.probability is None else checks.complement(self.probability)

    @property
    def limit_position(self) -> float | None:
        """Where the limit lies between the safe end of the loss's range (0) and the other (1)."""
        if self.is_chance:
            return self.risk
        if self.bounds is None or not pyo.is_fixed(self.limit):
            return None
        low, high = self.bounds
        limit = float(Tape([self.limit], {})(None)[0])
        return (limit - low if self.sign > 0 else high - limit) / (high - low)

    def evaluator(self, inputs: Mapping[int, int], typical: np.ndarray) -> Evaluator:
        """``inputs`` maps the id of a variable to its position among a candidate's values."""
        return Evaluator(
            name=self.name,
            inequalities=self.frozen,
            positions=np.array([inputs[id(v)] for v in self.variables], dtype=np.intp),
            columns=self.columns,
            risk=self.risk,
            is_chance=self.is_chance,
            sign=self.sign,
            bounds=self.bounds,
            limit_position=self.limit_position,
            limit=Tape([self.limit], {id(v): j for j, v in enumerate(self.variables)}),
            typical=typical,
        )


class Problem:
    """A model, read as events and an ordinary part.

    ``certain`` holds the declared inequalities without uncertainty, and ``with_maximum`` the
    ordinary constraints that use ``maximum``.
    """

    def __init__(self, model: Any, declared: Sequence[Any], objective: Any, ordinary: Ordinary):
        self.model, self.ordinary = model, ordinary
        self.with_maximum = ordinary.with_maximum
        self.declared = list(declared)
        self.objective, self.sign = objective, sign_of(objective)
        self.events: list[Event] = []
        self.certain: list[tuple[str, Expr]] = []
        self.certain_sources: list[Any] = []
        groups: dict[int, list[Any]] = {}
        for entry in declared:
            groups.setdefault(id(entry.parent_component()), []).append(entry)
        for entries in groups.values():
            self._read(entries[0].parent_component(), entries)
        self.objective_entries = uncertain_in([objective.expr])
        self.params = self._find_params()
        self.column_of = Columns(self.params)
        for event in self.events:
            self._complete(event)

    def _complete(self, event: Event) -> Event:
        stopping.check()
        event.columns = self.column_of.of(event.entries)
        local = {id(variable): j for j, variable in enumerate(event.variables)}
        event.frozen = [freeze(g, local, event.columns, self.column_of) for g in event.inequalities]
        return event

    @property
    def columns(self) -> np.ndarray:
        """Those that any event reads."""
        return np.unique(np.concatenate([np.empty(0, np.intp), *(e.columns for e in self.events)]))

    def event_of(self, name: str, expr: Expr) -> Event:
        """An expression that is to be averaged, such as the objective, in the form of an event."""
        return self._complete(Event(name, [expr]))

    def _read(self, component: Any, entries: list[Any]) -> None:
        if isinstance(component, ExpectationConstraint):
            for entry in entries:
                self._read_expectation(entry, component.bounds_of(entry))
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
                inequalities = [smaller - larger for smaller, larger in pairs]
                self.events.append(Event(name, inequalities, probabilities.pop(), sources=group))

    def _read_expectation(self, entry: Any, bounds: tuple[float, float] | None) -> None:
        pairs = self._uncertain_sides(entry)
        for (smaller, larger), end in zip(pairs, (" (lower)", " (upper)")):
            event = Event(
                entry.name + (end if len(pairs) > 1 else ""), [smaller - larger], bounds=bounds
            )
            event.sources = [entry]
            if not uncertain_in([larger]):
                event.limit = larger
            elif not uncertain_in([smaller]):
                event.limit, event.sign = smaller, -1
            elif bounds is not None:
                raise ModelError(
                    f"ExpectationConstraint '{entry.name}' has uncertainty on both sides, so its "
                    "bounds are ambiguous. Move the uncertain terms to one side."
                )
            self.events.append(event)

    def _uncertain_sides(self, entry: Any) -> list[tuple[Expr, Expr]]:
        pairs = []
        for smaller, larger in sides(entry.relation):
            if is_uncertain(smaller, larger):
                pairs.append((smaller, larger))
            else:
                self.certain.append((entry.name, smaller - larger))
                self.certain_sources.append(entry)
        return pairs

    def _find_params(self) -> list[Any]:
        used = [(f"'{event.name}'", event.entries) for event in self.events]
        used.append((f"Objective '{self.objective.name}'", self.objective_entries))
        declared = self.model.component_objects(UncertainParam, active=True)
        found = {id(param): param for param in declared if not param.is_reference()}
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


def sides(relation: Expr) -> Iterator[tuple[Expr, Expr]]:
    """The (smaller, larger) pairs of an inequality, without those that cannot bind."""
    for smaller, larger in zip(relation.args, relation.args[1:]):
        if not _is_infinite(smaller, -math.inf) and not _is_infinite(larger, math.inf):
            yield smaller, larger


def _is_infinite(side: Expr, far: float) -> bool:
    constant = side is not None and not is_potentially_variable(side)
    return side is None or (constant and not uncertain_in([side]) and value_of(side) == far)


def sign_of(objective: Any) -> int:
    """The factor that turns the objective into a cost."""
    return 1 if objective.is_minimizing() else -1


def rows_to_draw(problem: Problem, beta: float) -> tuple[int, int]:
    """To test, so that a solution within a tenth of each risk typically passes; and in all."""
    z = max(float(-special.ndtri(beta)), 1.0)
    each = (100 * z**2 * (1 - e.risk) / e.risk if e.is_chance else 0 for e in problem.events)
    tested = math.ceil(max(_FEWEST_DRAWN * (z / 1.645) ** 2, max(each, default=0)))
    return tested, tested + max(tested // 4, _DRAWN_PER_COLUMN * len(problem.columns))


def samples_of(
    problem: Problem,
    count: Any = None,
    seed: tuple[int, ...] = (0,),
    default: int | None = None,
    given: Mapping[str, Samples] | None = None,
) -> SampleTable:
    """All rows. Only the pipeline calls this; training code is handed its own rows.

    Samplers draw as many as there are rows of data, or else ``count``, or else ``default``.
    ``given`` holds samples that take the place of a parameter's own.
    """
    names = [param.name for param in problem.params]
    known = {p.name: p.samples for p in problem.params if p.sampler is None} | dict(given or {})
    drawn = [name for name in names if name not in known]
    n = next((len(samples.values) for samples in known.values()), None)
    if count is not None and checks.whole_number(count, "samples", 1) != n and (known or not drawn):
        raise OptionError(
            f"samples={count} is for models in which every UncertainParam has a sampler. Here the "
            "data sets the number of rows, so leave it out."
        )
    if drawn and n is None:
        n = int(count or default or rows_to_draw(problem, 0.05)[1])
    each = [known.get(p.name) or p.draw(n, seed) for p in problem.params]
    return SampleTable(names, each, drawn)


def read_model(model: Any) -> Problem:
    entries = model.component_data_objects(pyo.Constraint, active=True)
    declared = [entry for entry in entries if isinstance(entry, DeclaredData)]
    if not declared:
        raise ModelError(
            f"Model '{model.name}' has no declared constraint that is active. Add a "
            "ChanceConstraint, JointChanceConstraint or ExpectationConstraint."
        )
    # A Reference shows the same entry a second time.
    distinct = list({id(entry): entry for entry in declared}.values())
    objective = single_objective(model)
    return Problem(model, distinct, objective, Ordinary(model, objective))


def require_model(model: Any) -> None:
    if any(kind.__module__.startswith("pyomo.core.kernel") for kind in type(model).__mro__):
        raise ModelError(KERNEL_REFUSAL)
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Pass model.create_instance().")


def require_concrete(model: Any) -> None:
    """A model, with nothing active in it that solvers would ignore."""
    require_model(model)
    for ctype in model.collect_ctypes(active=True) - _UNDERSTOOD:
        if issubclass(ctype, ActiveComponent):
            for entry in model.component_data_objects(ctype, active=True):
                raise ModelError(
                    f"{ctype.__name__} '{entry.name}' is active, and solvers would ignore it. "
                    "Apply its own transformation first (such as 'gdp.bigm'), or deactivate it."
                )


def imported_suffixes(model: Any) -> list[Any]:
    """Those that a solver fills, such as ``dual``."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.import_enabled()]


def imported_names(model: Any) -> list[str]:
    """Solvers fill only the Suffixes on the model itself."""
    return [s.local_name for s in imported_suffixes(model) if s.parent_block() is model]


@contextlib.contextmanager
def values_restored(model: Any) -> Iterator[None]:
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


def single_objective(model: Any) -> Any:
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
