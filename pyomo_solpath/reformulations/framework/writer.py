"""Has a family write a model's events: all at once, or some now and others when they are needed."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.types import Block, Param, SolverChoice
from pyomo_solpath.errors import ModelError, OptionError, UnsupportedError
from pyomo_solpath.modeling.components.rows import Rows
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.affine import NotAffine
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.expressions.walk import brief
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework import deterministic
from pyomo_solpath.reformulations.framework.event import MisplacedMaximum, SizeBudget, TrainingEvent
from pyomo_solpath.reformulations.framework.family import FAMILIES, Family
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.solvers.options import Search

SIZE_LIMIT = 50_000_000
"""Coefficients. With a solver's own copies, this many take several gigabytes."""
_FEWEST_TO_WAIT = 60
"""Fewer inequalities are written sooner than the few that bind are found."""


@dataclass(frozen=True)
class Settings:
    size_limit: float = SIZE_LIMIT
    solver: SolverChoice = None
    solver_options: Any = None
    writes_lazily: bool = False
    """Only where nobody else sees the transformed model."""
    search: Search | None = None
    """None to solve integer models to the tightest gap."""

    def __post_init__(self) -> None:
        if not (checks.is_number(self.size_limit) and self.size_limit > 0):
            raise OptionError(f"size_limit must be a positive number, not {self.size_limit!r}.")

    def open(self, training: Training, parameters: list[Param]) -> Any:
        """A Checked solver for the model as it stands."""
        from pyomo_solpath.solvers.choice import open_backend  # not at import, which stays quick

        return open_backend(
            training.task(parameters), self.solver, self.solver_options, self.search
        )


class Writer:
    """``waiting`` marks the inequalities of ``training.stack`` that are not written yet."""

    def __init__(
        self, block: Block, family: Family, training: Training, settings: Settings
    ) -> None:
        self.block, self.family, self.training, self.settings = block, family, training, settings
        self.events: list[TrainingEvent] = []
        self.waiting, self.has_begun = self._can_wait(), False
        self._budget = SizeBudget(settings.size_limit)

    def _can_wait(self) -> np.ndarray:
        stack, family = self.training.stack, self.family
        screens = type(family).worst_case is not Family.worst_case and family.s_range.parts == 1
        if not (self.settings.writes_lazily and screens) or len(stack) < _FEWEST_TO_WAIT:
            return np.zeros(len(stack), dtype=bool)
        events = stack.is_whole & [bool(event.variables) for event in self.training.events]
        events[stack.event[stack.owner[stack.functions.curved]]] = False
        return events[stack.event] & (events[stack.event].sum() >= _FEWEST_TO_WAIT)

    def write_model(self) -> None:
        block, training, problem = self.block, self.training, self.training.problem
        block.s = self.family.s_range.new_param()
        self._s, self._margin = self.family.s_range.within_and_margin(block.s)
        block.declared = pyo.Block(concrete=True)
        later = set(training.stack.event[self.waiting].tolist())
        block.declared.event = pyo.Block(pyo.Any if later else range(len(problem.events)))
        for k, event in enumerate(problem.events):
            if event.stage is not None and self.family.defers_stages:
                continue
            if not event.variables:
                _write_data_check(self._new_block(k), training, k)
            elif k not in later:
                self._write_event(k, range(len(event.inequalities)))
        replaced = deterministic.write(block, training, self._budget, self.family.defers_stages)
        for entry in [*problem.declared, *problem.taken, *replaced]:
            if entry.active:
                block.record.deactivated.append(entry)
                entry.deactivate()
        block.record.coefficients = self._budget.used
        if not later:
            block.record.remember(problem, replaced, training.signs)

    def write_inequalities(self, wanted: np.ndarray) -> None:
        stack, self.has_begun = self.training.stack, True
        if not self.family.separates_inequalities:
            wanted = np.flatnonzero(np.isin(stack.event, stack.event[wanted]))
        for k, own in itertools.groupby(wanted.tolist(), stack.event.__getitem__):
            self._write_event(int(k), stack.place[list(own)].tolist())
        self.waiting[wanted] = False

    def claim(self, coefficients: float, name: str) -> None:
        """For what is written and taken away again, so that it adds to nothing."""
        copy.copy(self._budget).claim(coefficients, name)

    def open_as_written(self) -> Any:
        return self.settings.open(self.training, list(self.block.s.values()))

    def _new_block(self, k: int) -> Any:
        """A joint event may be written in several parts."""
        blocks = self.block.declared.event
        return blocks[k if blocks.index_set().isfinite() else len(blocks)]

    def _write_event(self, k: int, places: Sequence[int]) -> None:
        stopping.check()
        family = self.family
        source = self.training.events[k]
        evaluator = self.training.evaluators[k]
        own, unit = self._new_block(k), evaluator.unit if family.wants_unit_scale else 1.0
        sizes = [evaluator.inequality_sizes[i] for i in places]
        event = TrainingEvent(
            source, self.training, own, self._budget, unit, self._margin, sizes, places
        )
        with _explained(family, source):
            if source.serves_all or family.serves_all:
                event.serve_all()
                return
            self.events.append(event)
            family.write(own, event, self._s)
        _require_constraint(family, event)


def _write_data_check(block: Block, training: Training, k: int) -> None:
    """No decision affects this event, so it holds or fails on the training rows whatever s is."""
    event, g = training.events[k], training.values_at(k, np.empty(0))
    loss = np.average(~(g <= 0) if event.is_chance else g, weights=training.weights)
    if not loss <= event.risk * (1 + 1e-12):
        block.impossible = Rows(Vector.of(1.0) <= 0)


def _require_constraint(family: Family, event: TrainingEvent) -> None:
    ours = {id(component) for component in event.helper_constraints}
    entries = event.block.component_data_objects(pyo.Constraint, active=True)
    if not any(id(entry.parent_component()) not in ours for entry in entries):
        raise ModelError(
            f"Method '{family.name}' wrote no constraint for '{event.name}', which would leave it "
            "out of the model. Add its safe constraints to the block that you are given."
        )


def _kind(event: Event) -> str:
    return "chance" if event.is_chance else "expectation"


def _able(event: Event, affine: bool) -> str:
    able = (k for k in FAMILIES.values() if _kind(event) in k.takes and not k.needs_one_direction)
    return ", ".join(sorted(k.name for k in able if affine or not k.needs_affine))


def check_kinds(kind: type[Family], problem: Problem) -> None:
    paired = kind.pairs_with_expectations and any(event.is_chance for event in problem.events)
    for event in problem.events:
        if _kind(event) not in kind.takes and not paired and not event.serves_all:
            raise UnsupportedError(
                f"Method '{kind.name}' cannot take the {_kind(event)} constraint '{event.name}'. "
                f"These can: {_able(event, affine=True)}."
            )


@contextlib.contextmanager
def _explained(family: Family, event: Event) -> Iterator[None]:
    try:
        yield
    except MisplacedMaximum as found:
        raise UnsupportedError(
            f"Method '{family.name}' cannot take '{event.name}': the term {brief(found.term)} is "
            "a maximum on the wrong side, where it makes the constraint non-convex. Put it on the "
            "smaller side, with a weight that is non-negative on every row. Only 'custom' can take "
            "it as it stands."
        ) from None
    except NotAffine as found:
        if event.stage is not None:
            raise UnsupportedError(
                f"Method '{family.name}' cannot take the optimal policy of '{event.name}'. Use "
                "'cvar', 'scenario' or 'discard', or policy='affine'."
            ) from None
        raise UnsupportedError(
            f"Method '{family.name}' cannot take '{event.name}': the term {brief(found.term)} is "
            "not affine in the uncertain parameters, nor a maximum of few affine terms. "
            f"These can: {_able(event, affine=False)}."
        ) from None
