"""Solves a model whose second stages are left out at first, and added as its solutions need them.

The *master* is the reformulation without its stages. Each of those keeps a model of itself there,
by cuts or by copies, which it refines at the master's solution until it stands.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import stopping
from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.recourse.cuts import Offsets
from pyomo_solpath.reformulations.framework.by_copies import ByCopies
from pyomo_solpath.reformulations.framework.by_cuts import ByCuts
from pyomo_solpath.reformulations.framework.writer import Writer
from pyomo_solpath.solvers.outcome import Outcome, Status

_MOST_ROUNDS = 1000
"""Either kind of model is finite, and tens of rounds are usual."""
_DEAR_SEARCH = 5000
"""Integers times entries of W. From here on, the integers of the nearest solved s are kept where
they are feasible. The first s, which is searched in full, is the likeliest to be certified."""
_SAMPLED_GAP = 1e-3
"""For such a search. A sampled cost is seldom known better."""


class StageModel(Protocol):
    @property
    def shortfall(self) -> float:
        """By how much the master understated this stage's cost, at the last refinement."""

    @property
    def tolerance(self) -> float:
        """The shortfall that is not worth another round."""

    def move_to(self, level: float, margin: float) -> None:
        """To give up this share of the rows, and else to hold a margin in standard deviations."""

    def write(self, block: Block) -> Vector:
        """Gives the mean cost."""

    def refine(self, x: np.ndarray) -> bool:
        """Whether the model has changed, since it misjudged this first stage."""

    def relax(self, is_feasible: Callable[[], bool]) -> bool:
        """After an infeasible master: whether it has given up rows that nothing can serve."""

    def state(self) -> Any:
        """Equal states are written alike."""


class Decomposition:
    is_quick = False

    def __init__(self, writer: Writer) -> None:
        self._writer, self._training = writer, writer.training
        training, self._block = writer.training, writer.block
        self._models: list[StageModel] = []
        for stage in training.stages:
            offsets = Offsets.of(stage, training.problem, training.data(stage.event.columns))
            self._models.append(
                ByCopies(stage, writer) if offsets is None else ByCuts(stage, training, offsets)
            )
        self._is_integer = training.checks.requirements.is_integer
        self._has_other_events = len(self._models) < len(training.events)
        self._latest: np.ndarray | None = None
        self._solutions: dict[float, np.ndarray] = {}
        self._written: list[Any] = []
        self._solved: dict[Any, Outcome] = {}
        entries = sum(len(stage.program.pattern[0]) for stage in training.stages)
        is_dear = entries * self._is_integer.sum() > _DEAR_SEARCH
        self._branches_once = is_dear and training.design.is_sampled
        self._settings, search = writer.settings, writer.settings.search
        if self._branches_once and search is not None:
            self._settings = replace(self._settings, search=search._replace(gap=_SAMPLED_GAP))
        self._write()
        self.name, self.problem_class = self._master.name, self._master.problem_class
        self._is_local = self.problem_class.curved == "nonlinear"

    def _write(self) -> None:
        states = [model.state() for model in self._models]
        if states == self._written:
            return
        self._written, declared, priced = states, self._block.declared, self._training.stages.priced
        costs = {id(stage): self._block.stage_cost[k] for k, stage in enumerate(priced)}
        declared.del_component("stages")
        declared.stages = pyo.Block(concrete=True)
        for stage, model in zip(self._training.stages, self._models):
            cost = model.write(declared.stages)
            if id(stage) in costs:
                costs[id(stage)].set_value(cost.expression())
        self._master = self._settings.open(self._training, list(self._block.s.values()))

    def solve(self, s: tuple[float, ...]) -> Outcome:
        self._move_to(s)
        if not (self._is_integer.any() and any(isinstance(m, ByCuts) for m in self._models)):
            return self._converged(s, None)
        nearest = min(self._solutions, key=lambda solved: abs(solved - s[0]), default=s[0])
        outcome = self._branched(s, self._solutions.get(nearest))
        if outcome.values is not None:
            self._solutions[s[0]] = self._latest = outcome.values
        return outcome

    def _branched(self, s: tuple[float, ...], x: np.ndarray | None) -> Outcome:
        """Cuts come cheap with the integers held, so the master branches only to find others."""
        best, tried = Outcome(Status.INFEASIBLE), set()
        keeps_integers = x is not None and self._branches_once
        while True:
            if x is not None:
                tried.add(x[self._is_integer].tobytes())
                best = min(best, self._converged(s, x), key=self._cost)
            if keeps_integers and best.values is not None:
                return replace(best, status=Status.FEASIBLE)
            if x is not None and best.values is None:
                self._find_rays(s)
            bound = self._master_at(s, None)
            x, gap = bound.values, self._cost(best) - self._cost(bound)
            if x is None or bound.status is Status.TIME_LIMIT:
                return bound if best.values is None else replace(best, status=Status.FEASIBLE)
            is_close = gap <= sum(model.tolerance for model in self._models)
            if is_close or x[self._is_integer].tobytes() in tried:
                return self._converged(s, None) if best.values is None else best

    def _find_rays(self, s: tuple[float, ...]) -> None:
        """Where one ray undoes each search, the relaxation meets many at far less cost."""
        for _ in range(_MOST_ROUNDS):
            self._write()
            if (x := self._master.relaxed(s)) is None:
                return
            pairs = zip(self._training.stages, self._models)
            changes = [
                model.refine(x[stage.evaluator.positions], prices=False)
                for stage, model in pairs
                if isinstance(model, ByCuts)
            ]
            if not any(changes):
                return

    def with_integers_of(self, x: np.ndarray, s: tuple[float, ...]) -> Outcome:
        self._move_to(s)
        return self._converged(s, x)

    def _cost(self, outcome: Outcome) -> float:
        objective, sign = outcome.objective, self._training.problem.sign
        return math.inf if objective is None else sign * objective

    def _move_to(self, s: tuple[float, ...]) -> None:
        family: Any = self._writer.family
        for stage, model in zip(self._training.stages, self._models):
            model.move_to(*family.caution(stage.event, s[0]))

    def _converged(self, s: tuple[float, ...], integers: np.ndarray | None) -> Outcome:
        """Out of time, the last solution of the master is a candidate as good as any."""
        last = Outcome(Status.TIME_LIMIT)
        for _ in range(_MOST_ROUNDS):
            outcome = self._master_at(s, integers)
            is_stuck = outcome.status is Status.INFEASIBLE and integers is None
            if is_stuck and any(m.relax(lambda: self._is_feasible(s)) for m in self._models):
                continue
            if outcome.values is None:
                return last if outcome.status is Status.TIME_LIMIT else outcome
            assert outcome.objective is not None
            self._latest, last = outcome.values, replace(outcome, status=Status.TIME_LIMIT)
            stopping.clock().has_solution = True
            if not stopping.remaining():
                return last
            stages = zip(self._training.stages, self._models)
            changes = [
                model.refine(outcome.values[own.evaluator.positions]) for own, model in stages
            ]
            if not any(changes):
                shortfall = self._training.problem.sign * sum(m.shortfall for m in self._models)
                return replace(outcome, objective=outcome.objective + shortfall)
        return replace(last, status=Status.FEASIBLE)

    def _is_feasible(self, s: tuple[float, ...]) -> bool:
        return self._master_at(s, None).status is not Status.INFEASIBLE

    def _master_at(self, s: tuple[float, ...], integers: np.ndarray | None) -> Outcome:
        held = None if integers is None else integers[self._is_integer].tobytes()
        key = s * self._has_other_events, held, *(model.state() for model in self._models)
        if key not in self._solved:
            # A new row may be undefined at the latest solution, and not at the modeller's start.
            for start in (self._latest, None) if self._is_local else (None,):
                with self._starting_from(start):
                    self._write()
                    if integers is None:
                        found = self._master.solve(s)
                    else:
                        found = self._master.with_integers_of(integers, s)
                if start is None or found.status is not Status.FAILED:
                    break
                self._written = []
            self._solved[key] = found
        return self._solved[key]

    @contextlib.contextmanager
    def _starting_from(self, x: np.ndarray | None) -> Iterator[None]:
        """A local solver starts from the variables' values, which the copies' own go with."""
        pairs = () if x is None else zip(self._training.variables, x.tolist())
        moved = [(v, v.value, v.stale, new) for v, new in pairs if not v.fixed and new == new]
        try:
            for variable, _, _, new in moved:
                variable.set_value(new, skip_validation=True)
            yield
        finally:
            for variable, old, stale, _ in moved:
                variable.set_value(old, skip_validation=True)
                variable.stale = stale
