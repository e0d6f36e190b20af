"""Applies a family to a model, and takes it off again."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_solpath._util import checks
from pyomo_solpath.errors import ModelError, OptionError, TooFewSamplesError, UnsupportedError
from pyomo_solpath.modeling.affine import NotAffine
from pyomo_solpath.modeling.declared import JointChanceConstraint
from pyomo_solpath.modeling.problem import Event, Problem, read_model, require_concrete, samples_of
from pyomo_solpath.modeling.rows import Rows, add_to, square_cones
from pyomo_solpath.modeling.vector import Vector
from pyomo_solpath.modeling.walk import brief
from pyomo_solpath.reformulations.framework import deterministic
from pyomo_solpath.reformulations.framework.event import MisplacedMaximum, SizeBudget, TrainingEvent
from pyomo_solpath.reformulations.framework.family import (
    FAMILIES,
    Family,
    WrittenModel,
    make_family,
)
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.solvers.external.vendors import vendor_of

SIZE_LIMIT = 50_000_000
"""Coefficients. With a solver's own copies, this many take several gigabytes."""
F = TypeVar("F", bound=type[Family])


@dataclass(frozen=True)
class Settings:
    size_limit: float = SIZE_LIMIT
    solver: Any = None
    solver_options: Any = None

    def __post_init__(self) -> None:
        if not (checks.is_number(self.size_limit) and self.size_limit > 0):
            raise OptionError(f"size_limit must be a positive number, not {self.size_limit!r}.")


def register_family(kind: F) -> F:
    """Make a Family available as a ``method`` and as the transformation ``solpath.<name>``."""
    name = getattr(kind, "name", None)
    if not isinstance(name, str) or name == "auto" or not issubclass(kind, Family):
        raise OptionError(f"{kind!r} must subclass solpath.Family and set a name of its own.")
    if checks.is_built_in(FAMILIES.get(name)):
        raise OptionError(f"The method name '{name}' is built in. Choose another.")
    FAMILIES[name] = kind
    transformation = type(kind.__name__, (_Reformulation,), {"__doc__": kind.__doc__})
    transformation.method = name  # type: ignore[attr-defined]
    summary = (kind.__doc__ or name).strip().splitlines()[0]
    TransformationFactory.register(f"solpath.{name}", doc=summary)(transformation)
    return kind


class _Reformulation(Transformation):
    method: str

    def _apply_to(self, model: Any, rows: Any = None, **options: Any) -> None:
        shared = ("size_limit", "solver", "solver_options")
        settings = Settings(**{name: options.pop(name) for name in shared if name in options})
        family = make_family(self.method, options)
        problem = read_untransformed(model)
        samples = samples_of(problem)
        n_rows = samples.n_rows
        chosen = np.arange(n_rows) if rows is None else checks.positions(rows, n_rows, "rows")
        block = apply_family(family, Training(problem, samples, chosen), settings)
        if settings.solver is not None and vendor_of(settings.solver).squares_cones:
            square_cones(block)

    def get_transformed_constraints(self, declared: Any) -> list[Any]:
        """The constraints that stand for a declared constraint, or for one entry of it."""
        wanted = {
            id(entry) for entry in (declared.values() if declared.is_indexed() else [declared])
        }
        parts = [part for part, sources in _sources(declared) if wanted & set(map(id, sources))]
        if not parts:
            raise ModelError(f"'{declared.name}' is no declared constraint that was transformed.")
        return [entry for part in parts for entry in _constraints_in(part)]

    def get_src_constraint(self, transformed: Any) -> Any:
        """The declared entry that a constraint was written for; the whole of a joint one."""
        owners, owner = [transformed], transformed.parent_block()
        while owner is not None:
            owners, owner = [*owners, owner], owner.parent_block()
        for part, sources in _sources(transformed):
            if any(part is own for own in owners):
                component = sources[0].parent_component()
                return component if isinstance(component, JointChanceConstraint) else sources[0]
        raise ModelError(f"'{transformed.name}' was not written for a declared constraint.")


def _sources(component: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Each part of the reformulation in a component's model, and the entries behind it."""
    block = find_block(component.model())
    if block is None:
        return
    if "sources" not in vars(block.record):
        # Worked out when first asked for, which also serves a model from an old pickle.
        problem = block.record.training(block.parent_block(), block).problem
        block.record.sources = [e.sources for e in problem.events], problem.certain_sources
    of_events, of_certain = block.record.sources
    yield from zip(block.declared.event.values(), of_events)
    if of_certain:
        yield from zip(block.declared.certain.values(), ([entry] for entry in of_certain))


def _constraints_in(part: Any) -> list[Any]:
    if part.ctype is pyo.Constraint:
        return [part]
    return list(part.component_data_objects(pyo.Constraint))


def find_block(model: Any) -> Any:
    for block in model.component_objects(pyo.Block):
        if isinstance(vars(block).get("record"), TransformationRecord):
            return block
    return None


def read_untransformed(model: Any) -> Problem:
    require_concrete(model)
    block = find_block(model)
    if block is not None:
        raise ModelError(
            f"Model '{model.name}' is already transformed by 'solpath.{block.record.method}' (see "
            f"block '{block.name}'), and cannot be transformed twice. Call solpath.trace on it, "
            "or start from the original model; create_using leaves that one untouched."
        )
    return read_model(model)


def apply_family(family: Family, training: Training, settings: Settings) -> Any:
    """Add the reformulation and return its block. On any failure the model stays as it was."""
    problem = training.problem
    check_kinds(type(family), problem)
    if training.n < 2 and training.n_columns:
        raise TooFewSamplesError(f"Training needs at least 2 rows, but has {training.n}.")
    family.prepare_for(training)
    block = pyo.Block(concrete=True)
    block.record = TransformationRecord(family.name, family.s_range, family.leans_on_tail, training)
    try:
        add_to(problem.model, "solpath", block)
        _write(block, family, training, settings)
    except BaseException:
        remove(block)
        raise
    return block


def remove(block: Any) -> None:
    for entry in block.record.deactivated:
        entry.activate()
    if block.parent_block() is not None:
        block.parent_block().del_component(block)


@contextlib.contextmanager
def applied(family: Family, training: Training, settings: Settings) -> Iterator[Any]:
    """The model is reformulated inside the ``with`` block only."""
    block = apply_family(family, training, settings)
    try:
        yield block
    finally:
        remove(block)


def parameters_of(block: Any) -> list[Any]:
    return list(block.s.values())


def _write(block: Any, family: Family, training: Training, settings: Settings) -> None:
    problem, budget = training.problem, SizeBudget(settings.size_limit)
    block.s = family.s_range.new_param()
    s, margin = family.s_range.within_and_margin(block.s)
    block.declared = pyo.Block(concrete=True)
    block.declared.event = pyo.Block(range(len(problem.events)))
    events = []
    for k, (source, evaluator) in enumerate(zip(problem.events, training.evaluators)):
        own = block.declared.event[k]
        if not source.variables:
            _write_data_check(own, training, k)
            continue
        unit = evaluator.unit if family.wants_unit_scale else 1.0
        events.append(
            TrainingEvent(source, training, own, budget, unit, margin, evaluator.inequality_sizes)
        )
        with _explained(family, source):
            family.write(own, events[-1], s)
        _require_constraint(family, events[-1])
    replaced = deterministic.write(block, training, budget)
    for entry in [*problem.declared, *replaced]:
        if entry.active:
            block.record.deactivated.append(entry)
            entry.deactivate()

    block.record.remember(problem, replaced, training.signs)

    def compile_with(parameters: list[Any]) -> Any:
        from pyomo_solpath.solvers.choice import open_backend  # not at import, which stays quick

        return open_backend(training.task(parameters), settings.solver, settings.solver_options)

    family.complete_model(WrittenModel(block, training, events, compile_with))


def _write_data_check(block: Any, training: Training, k: int) -> None:
    """No decision affects this event, so it holds or fails on the training rows whatever s is."""
    event, g = training.events[k], training.values_at(k, np.empty(0))
    fails = np.mean(~(g <= 0)) > event.risk if event.is_chance else not g.mean() <= 0
    if fails:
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
    able = (k for k in FAMILIES.values() if _kind(event) in k.takes)
    return ", ".join(sorted(k.name for k in able if affine or not k.needs_affine))


def check_kinds(kind: type[Family], problem: Problem) -> None:
    paired = kind.pairs_with_expectations and any(event.is_chance for event in problem.events)
    for event in problem.events:
        if _kind(event) not in kind.takes and not paired:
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
        raise UnsupportedError(
            f"Method '{family.name}' cannot take '{event.name}': the term {brief(found.term)} is "
            "not affine in the uncertain parameters, nor a maximum of few affine terms. "
            f"These can: {_able(event, affine=False)}."
        ) from None
