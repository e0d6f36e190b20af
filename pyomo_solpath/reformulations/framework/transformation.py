"""Applies a family to a model, and takes it off again."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.transformation import Transformation, TransformationFactory

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Block, Component, Param, PerRow
from pyomo_solpath.errors import ModelError, OptionError, TooFewSamplesError, warn
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.components.declared import JointChanceConstraint
from pyomo_solpath.modeling.components.own_variables import own_variables_restored_on_error
from pyomo_solpath.modeling.components.rows import add_to, square_cones
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.model import require_concrete
from pyomo_solpath.modeling.problem import Problem, read_model
from pyomo_solpath.reformulations.framework.decomposition import Decomposition
from pyomo_solpath.reformulations.framework.family import (
    FAMILIES,
    Family,
    ScaledFamily,
    WrittenModel,
    make_family,
)
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.working_set import WorkingSet, at_the_mean
from pyomo_solpath.reformulations.framework.writer import Settings, Writer, check_kinds
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.external.vendors import vendor_of
from pyomo_solpath.solvers.outcome import Outcome

F = TypeVar("F", bound=type[Family])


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

    def _apply_to(
        self,
        model: Block,
        rows: Any = None,
        weights: PerRow = None,
        samples: Any = None,
        seed: Any = 0,
        **options: Any,
    ) -> None:
        shared = ("size_limit", "solver", "solver_options")
        settings = Settings(**{name: options.pop(name) for name in shared if name in options})
        family = make_family(self.method, options)
        require_concrete(model)
        with own_variables_restored_on_error(model):
            problem = read_untransformed(model)
            for doubt in problem.account.doubts:
                warn(doubt)
            table = samples_of(problem, samples, (checks.seed(seed),))
            n, design = table.n_rows, None
            chosen = np.arange(n) if rows is None else table.positions(rows, "rows")
            if weights is not None:
                design = Design.stated("auto", None, weights, table)
                if rows is not None:
                    raise OptionError(
                        "With weights, every row both trains and is checked. Drop rows."
                    )
                chosen = design.possible_rows(n)
            training = Training(problem, table, chosen, None, design)
            block = apply_family(family, training, settings).block
        block.record.table, block.record.design = table, design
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


def _sources(component: Component) -> Iterator[tuple[Any, list[Any]]]:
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


def find_block(model: Block) -> Any:
    for block in model.component_objects(pyo.Block):
        if isinstance(vars(block).get("record"), TransformationRecord):
            return block
    return None


def read_untransformed(model: Block) -> Problem:
    require_concrete(model)
    block = find_block(model)
    if block is not None:
        raise ModelError(
            f"Model '{model.name}' is already transformed by 'solpath.{block.record.method}' (see "
            f"block '{block.name}'), and cannot be transformed twice. Call solpath.trace on it, "
            "or start from the original model; create_using leaves that one untouched."
        )
    return read_model(model)


def apply_family(family: Family, training: Training, settings: Settings) -> Writer:
    """Add the reformulation. On any failure the model stays as it was."""
    problem = training.problem
    check_kinds(type(family), problem)
    if not family.reads_weights:
        training = training.resampled()
    if training.n < 2 and training.n_columns and training.design.is_sampled:
        raise TooFewSamplesError(f"Training needs at least 2 rows, but has {training.n}.")
    if training.stages.priced and training.hints.at_mean is None and not family.defers_stages:
        means = training.means(np.arange(training.n_columns))
        training.hints.at_mean = solved_at_one_row(training, means, settings)
    return _written(family, training, settings)


def _written(family: Family, training: Training, settings: Settings) -> Writer:
    problem = training.problem
    family.prepare_for(training)
    if problem.events and all(event.serves_all for event in problem.events):
        family.s_range = family.s_range.as_one_point()
    block = pyo.Block(concrete=True)
    block.record = TransformationRecord(family.name, family.s_range, family.leans_on_tail, training)
    try:
        add_to(problem.model, "solpath", block)
        writer = Writer(block, family, training, settings)
        writer.write_model()
        opener = functools.partial(solver_for, writer)
        family.complete_model(WrittenModel(block, training, writer.events, opener))
    except BaseException:
        remove(block)
        raise
    return writer


def remove(block: Block) -> None:
    if block.parent_block() is not None:
        block.parent_block().del_component(block)
    for entry in block.record.deactivated:
        entry.activate()


@contextlib.contextmanager
def applied(family: Family, training: Training, settings: Settings) -> Iterator[Writer]:
    """The model is reformulated inside the ``with`` block only."""
    writer = apply_family(family, training, settings)
    try:
        yield writer
    finally:
        remove(writer.block)


class _EveryRow(ScaledFamily):
    name = "mean"
    serves_all = True

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        return training.largest(columns, a)


def solved_at_one_row(training: Training, row: np.ndarray, settings: Settings) -> Outcome:
    """The model with every uncertain entry at a known value."""
    parts = np.split(np.array([row, row]), training.table.starts[1:-1], axis=1)
    training = training.with_samples(SampleTable(training.table.names, list(map(Samples, parts))))
    writer = _written(_EveryRow(), training, replace(settings, writes_lazily=True))
    try:
        with at_the_mean(writer):
            return writer.open_as_written().solve((0.0,))
    finally:
        remove(writer.block)


def solver_for(writer: Writer, parameters: list[Param] | None = None) -> Any:
    """For the whole reformulation, however much of it is written. By default, s varies."""
    if writer.family.defers_stages and parameters is None:
        return Decomposition(writer)
    varies_s = parameters is None or list(map(id, parameters)) == [id(writer.block.s)]
    if writer.waiting.any() and varies_s:
        return WorkingSet(writer)
    writer.write_inequalities(np.flatnonzero(writer.waiting))
    if parameters is None:
        return writer.open_as_written()
    return writer.settings.open(writer.training, parameters)
