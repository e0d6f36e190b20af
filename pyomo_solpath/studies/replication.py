"""One replication: draw a data set, run every procedure on it, and judge the answers."""

from __future__ import annotations

import contextlib
import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.types import Block, PerRow
from pyomo_solpath.certify.pipeline import Assessment, assessed, certified, make_criterion, traced
from pyomo_solpath.certify.plan import Plan
from pyomo_solpath.certify.splitting import RowOptions, Split, split_rows
from pyomo_solpath.errors import SeriesTooShort, SolpathWarning, SolverError, TooFewSamplesError
from pyomo_solpath.modeling.model import values_restored
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework.transformation import read_untransformed
from pyomo_solpath.results.result import Result
from pyomo_solpath.studies.procedures import Procedure, plan_of, register
from pyomo_solpath.studies.results import Record
from pyomo_solpath.studies.truth import Grouped


@dataclass(frozen=True)
class Experiment:
    """Everything a worker needs. Calling it with a replication's number runs that replication."""

    build: Callable[[Any], Any]
    sampler: Callable[[np.random.Generator, int], Any]
    n_rows: int
    columns: dict[str, Any]
    groups: list[list[str]]
    is_feasible: Callable[[Any], Any]
    true_objective: Callable[[Any], float | None] | None
    confidence: float
    seed: int
    extensions: list[type]
    dependence: str = "auto"
    groups_of: Any = None
    """The labels of a data set's groups, or a function from the data set to them."""

    def __call__(self, replication: int) -> list[Record]:
        register(self.extensions)
        data_seed, split_seed = np.random.SeedSequence(self.seed, spawn_key=(0, replication)).spawn(
            2
        )
        records: dict[str, Record] = {}
        with (
            stopping.within(math.inf),
            warnings.catch_warnings(),
            self.recording_failures(replication, list(self.columns), records),
        ):
            warnings.simplefilter("ignore", SolpathWarning)
            data = self.sampler(np.random.default_rng(data_seed), self.n_rows)
            data, groups = data if isinstance(data, Grouped) else (data, self.groups_of)
            model, groups = self.build(data), groups(data) if callable(groups) else groups
            run = _Run(
                self, replication, model, int(split_seed.generate_state(1)[0]), records, groups
            )
            for names in self.groups:
                with self.recording_failures(replication, names, records):
                    is_path = isinstance(self.columns[names[0]], Procedure)
                    run.path_columns(names) if is_path else run.function_column(names[0])
        return [records[name] for name in self.columns]

    @contextlib.contextmanager
    def recording_failures(
        self, replication: int, names: list[str], records: dict[str, Record]
    ) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            for name in names:
                failure = Record(replication, name, error=f"{type(error).__name__}: {error}")
                records.setdefault(name, failure)


@dataclass(frozen=True)
class _Run:
    experiment: Experiment
    replication: int
    model: Block
    seed: int
    records: dict[str, Record]
    groups: PerRow

    @contextlib.contextmanager
    def _column(self, name: str) -> Iterator[None]:
        """No column may start from another's solution, or fail with it."""
        failures = self.experiment.recording_failures(self.replication, [name], self.records)
        with failures, values_restored(self.model):
            yield

    def _record(self, name: str, answer: Any, seconds: float) -> None:
        """``answer`` has ``certified`` and ``objective``; its solution, if any, is loaded."""
        objective, feasible = answer.objective, None
        if objective is not None:
            feasible = bool(self.experiment.is_feasible(self.model))
            measure = self.experiment.true_objective
            true = None if measure is None else measure(self.model)
            objective = float(objective if true is None else true)
        s = getattr(answer, "s", None)
        s = s if s is None or isinstance(s, tuple) else float(s)
        self.records[name] = Record(
            self.replication,
            name,
            bool(answer.certified),
            feasible,
            objective,
            s,
            seconds,
            none_passed=isinstance(answer, Result) and answer.error_type is not None,
        )

    def function_column(self, name: str) -> None:
        function = self.experiment.columns[name]
        offered: dict[str, Any] = {"confidence": self.experiment.confidence, "seed": self.seed}
        offered |= {"dependence": self.experiment.dependence, "groups": self.groups}
        wanted = set(inspect.signature(function).parameters) - set(
            getattr(function, "keywords", ())
        )
        with self._column(name):
            start = time.perf_counter()
            answer = function(self.model, **{k: v for k, v in offered.items() if k in wanted})
            self._record(name, answer, time.perf_counter() - start)

    def path_columns(self, names: list[str]) -> None:
        start, experiment = time.perf_counter(), self.experiment
        first, problem = experiment.columns[names[0]], read_untransformed(self.model)
        plan, confidence, assessments = plan_of(first, None), experiment.confidence, {}
        for name in names:
            with self._column(name):
                column, shares = experiment.columns[name], len(plan.entries)
                criterion = make_criterion(
                    problem.events, column.validator, confidence, self.seed, shares
                )
                _ = criterion.neediest  # Raises if the validator does not suit a constraint.
                assessments[name] = Assessment(criterion, confidence, column.if_uncertified)
        if not assessments:
            return
        design = (
            (first.dependence, None) if first.dependence else (experiment.dependence, self.groups)
        )
        rows = RowOptions(first.holdout, design[0], design[1], samples=first.samples)
        split, mesh = _split(problem, rows, assessments, plan, first.mesh is not None), first.mesh
        if callable(mesh):
            mesh = mesh(split.training.data(np.arange(split.training.n_columns)))
        plan, paths = plan_of(first, mesh), None
        if len(assessments) > 1:
            paths = traced(plan, split, next(iter(assessments.values())).criterion.beta)
        shared = time.perf_counter() - start
        for name, assessment in assessments.items():
            with self._column(name):
                start = time.perf_counter()
                try:
                    if paths is None:
                        result = certified(plan, split, assessment)
                    else:
                        result = assessed(paths, split.proof, assessment)
                except SeriesTooShort:
                    # Declining is an outcome, which a study counts as uncertified.
                    seconds = shared + time.perf_counter() - start
                    self.records[name] = Record(
                        self.replication, name, seconds=seconds, none_passed=True
                    )
                    continue
                seconds = shared + time.perf_counter() - start
                if result.error_type is SolverError:
                    raise SolverError(result.reason)
                if result.candidate is not None:
                    result.candidate.load()
                self._record(name, result, seconds)


def _split(
    problem: Problem,
    rows: RowOptions,
    assessments: dict[str, Assessment],
    plan: Plan,
    has_mesh: bool,
) -> Split:
    """The split for the neediest validator that the rows can satisfy."""
    criteria = (assessment.criterion for assessment in assessments.values())
    *demanding, easiest = sorted(criteria, key=lambda criterion: -criterion.neediest[0])
    is_plain = not has_mesh and all(c.is_default for c in (*demanding, easiest))
    shape = plan.fits_tail(problem), is_plain and plan.is_automatic
    for criterion in demanding:
        with contextlib.suppress(TooFewSamplesError):
            return split_rows(problem, rows, criterion, *shape)
    return split_rows(problem, rows, easiest, *shape)
