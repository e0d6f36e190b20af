"""Re-solves a transformed model along s."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import executors, stopping
from pyomo_solpath._util.lazy import cloudpickle
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Block, Executor
from pyomo_solpath.errors import warn
from pyomo_solpath.modeling.model import imported_names
from pyomo_solpath.path.candidates import Candidate, VariableIndex
from pyomo_solpath.path.chord import Chord
from pyomo_solpath.path.mesh import (
    CLEARLY_SAFE,
    EXACT,
    FRUGAL,
    INTEGER,
    SPARING,
    THOROUGH,
    Effort,
    Pilot,
)
from pyomo_solpath.path.path import Facts, Path
from pyomo_solpath.path.score import PassingScore
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.framework.decomposition import Decomposition
from pyomo_solpath.reformulations.framework.family import Family
from pyomo_solpath.reformulations.framework.parameter import Point, parts_of
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import applied, solver_for
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.solvers.choice import COMPILED
from pyomo_solpath.solvers.options import Search
from pyomo_solpath.solvers.outcome import Outcome, Status
from pyomo_solpath.validators.proofs import Proof

_SKIPPED = Outcome(Status.SKIPPED)
_LARGE, _MANY_INTEGERS = 300, 25
"""Variables and constraints, of which a declared inequality counts as five; or integer variables.
From here on, a hundred solves take over a second."""
_MANY_COEFFICIENTS = 30_000
"""In a reformulation, where they make even a small model slow."""
_SLOW_POINTS = 24
"""Where testing a candidate takes a solve for each row."""
_USUAL_GAP = 1e-4
"""HiGHS's default. Neighbouring solves lie much further apart than that."""
_STALLED_NODES = 5000
"""A search that finds nothing better in so many is only proving, which no candidate needs."""


@contextlib.contextmanager
def driving(
    family: Family, training: Training, settings: Settings, progress: Progress
) -> Iterator[Driver]:
    """A Driver for a model that is reformulated inside the ``with`` block only."""
    with applied(family, training, settings) as writer:
        yield Driver(writer.block, training, settings, progress, solver_for(writer))


def is_large(training: Training) -> bool:
    """Whether solves are dear. It goes by size, since time would make the answer vary."""
    inequalities = sum(len(event.inequalities) for event in training.events)
    size = len(training.required) + len(training.problem.ordinary.constraints) + 5 * inequalities
    integers = sum(not (v.fixed or v.is_continuous()) for v in training.required)
    return bool(training.stages) or size >= _LARGE or integers >= _MANY_INTEGERS


def for_automatic_mesh(settings: Settings, training: Training) -> Settings:
    is_exact = not training.design.is_sampled and not is_large(training)
    nodes = _STALLED_NODES if stopping.remaining() == np.inf else None  # A time limit replaces it.
    return replace(settings, search=Search(None if is_exact else _USUAL_GAP, nodes))


class Driver:
    """Plans a path, then solves its points: all of them, or one by one as they are wanted."""

    def __init__(
        self,
        block: Block,
        training: Training,
        settings: Settings,
        progress: Progress,
        backend: Any = None,
    ) -> None:
        self.block, self.training, self.progress = block, training, progress
        self.record: TransformationRecord = block.record
        self._open = functools.partial(settings.open, training, list(block.s.values()))
        self.backend = backend or self._open()
        self.score_of = PassingScore(training, self.record.fits_tail)
        self.index = VariableIndex(training.variables, None, training.task([]), training.table)
        self.outcomes: dict[Point, Outcome] = {}
        self._objectives: dict[bytes, float] = {}
        self._pilots: dict[tuple[float, ...], Pilot] = {}
        self._chords: dict[Point, tuple[Chord, float]] = {}
        self.candidates: list[Candidate] = []
        self.order: list[int] = []
        """The candidates to test, safest first."""
        self.notes: list[str] = []
        self._has_given_mesh = self._is_chain = self._infeasible_by_itself = False

    def _solve(self, point: Point) -> Outcome:
        if point not in self.outcomes:
            solve = functools.partial(self.backend.solve, parts_of(point))
            self.outcomes[point] = self._completed(
                in_time(solve, self.backend.problem_class.integer)
            )
            self.progress.advance()
        return self.outcomes[point]

    def _completed(self, outcome: Outcome) -> Outcome:
        """Undoes two side effects of training.

        A margin pushes a CVaR's threshold into the tail, where few rows are left to test it. And
        some rows are left out of the cost of a second stage.
        """
        training, x = self.training, outcome.values
        if x is not None and training.has_thresholds and training.design.is_sampled:
            outcome = replace(outcome, values=training.with_best_thresholds(x, slice(None)))
        return self._priced(outcome)

    def _priced(self, outcome: Outcome) -> Outcome:
        training, x = self.training, outcome.values
        if x is None or not training.stages.priced:
            return outcome
        if (key := x.tobytes()) not in self._objectives:
            self._objectives[key] = training.objective_at(x)
        objective = self._objectives[key]
        return replace(outcome, objective=objective) if np.isfinite(objective) else outcome

    def at(self, point: Point) -> Candidate:
        return Candidate(point, self._solve(point), self.index)

    def pilot(self, ray: tuple[float, ...] = (1.0,)) -> Pilot:
        if ray not in self._pilots:
            s_range = self.record.s_range
            self._pilots[ray] = Pilot(
                s_range,
                lambda knot: self._solve(s_range.point(knot, ray)),
                self.score_of,
                self._effort(),
                self.backend.problem_class.integer,
            )
        return self._pilots[ray]

    def _effort(self) -> Effort:
        if not is_large(self.training) and self.record.coefficients < _MANY_COEFFICIENTS:
            fine = THOROUGH if self.training.design.is_sampled else EXACT
            if self.backend.problem_class.integer and fine is THOROUGH:
                return INTEGER
            return fine if self.backend.is_quick else SPARING
        problem = self.training.problem
        # A chord has no duals, and may leave a set that is not convex. Copies are no part of that.
        is_convex = self.backend.problem_class.curved != "nonlinear" or bool(self.training.stages)
        is_plain = problem.ordinary.owns_objective and not imported_names(problem.model)
        frugal = FRUGAL if self.training.stages.share_rays else replace(FRUGAL, points=_SLOW_POINTS)
        return frugal if is_convex and is_plain else SPARING

    def plan(self, points: list[Point] | None) -> None:
        """Sets the candidates, each of which is skipped until it is solved."""
        direction, self._has_given_mesh = self.record.s_range.direction, points is not None
        mesh = self._automatic_mesh() if points is None else points
        self.progress.expect(len(set(mesh) - set(self.outcomes) - set(self._chords)))
        self.candidates += [Candidate(p, self.outcomes.get(p, _SKIPPED), self.index) for p in mesh]
        # Solving always runs from safe to bold, so that stopping early changes no candidate.
        self.order = sorted(
            range(len(mesh)), key=lambda i: parts_of(mesh[i]), reverse=direction > 0
        )
        steps = np.diff([parts_of(mesh[i]) for i in self.order], axis=0)
        self._is_chain = bool((direction * steps <= 0).all())

    def path(self, proof: Proof, settings: Settings, block: Block = None) -> Path:
        """Once solving is over. ``block`` is the reformulation, in a model that keeps it."""
        training, policies = self.training, self.training.policies()
        if policies is not None:
            solutions = {
                id(c.solution): c.solution for c in self.candidates if c.solution is not None
            }
            policies.put_at_the_mean(solutions.values(), proof.table, proof.design)
        # A mesh of the user's own, on a solver that may be slow, is all that was asked for.
        may_solve_more = not self._has_given_mesh or self.backend.name in COMPILED
        facts = Facts.of(
            training.problem,
            order=self.order,
            infeasible_by_itself=self._infeasible_by_itself,
            notes=self.notes,
        )
        return Path(
            self.candidates,
            self.record.method,
            self.backend.name,
            str(self.backend.problem_class),
            training.rows,
            facts,
            evaluators=training.evaluators,
            proof=proof,
            policies=policies,
            goal=training.goal if facts.objective_is_estimated else None,
            live=Snapshot(training, settings if may_solve_more else None, block),
        )

    def _automatic_mesh(self) -> list[Point]:
        s_range = self.record.s_range
        pilots = {ray: self.pilot(ray) for ray in s_range.rays}
        for pilot in pilots.values():
            pilot.add_reserves()
        best_score = max(pilot.best_score for pilot in pilots.values())
        if -np.inf < best_score < 0 and not stopping.clock().reason:
            cause = f"The path of '{self.record.method}' ends before it is safe enough"
            for failure in filter(None, (pilot.failure for pilot in pilots.values())):
                cause = f"Solver '{self.backend.name}' failed at the safer values of s ({failure})"
            self.notes.append(
                f"{cause}: on the training rows, even the safest solution looks unlikely to pass."
            )
            warn(self.notes[-1])
        share = len(pilots) ** -0.5
        points = [point for ray, p in pilots.items() for point in self._points(p, ray, share)]
        return sorted(set(points), key=parts_of)

    def _points(self, pilot: Pilot, ray: tuple[float, ...], share: float) -> Iterator[Point]:
        point_at = functools.partial(self.record.s_range.point, ray=ray)

        def with_integers_of(x: np.ndarray, knot: float) -> Outcome:
            solve = functools.partial(self.backend.with_integers_of, x, parts_of(point_at(knot)))
            return self._priced(in_time(solve))

        chord_of = functools.cache(
            lambda ends: Chord(ends[0], ends[1], self.training, with_integers_of)
        )
        for knot, ends in pilot.knots(share).items():
            if ends is not None and pilot.effort.interpolates:
                is_reserve = ends[1].score > CLEARLY_SAFE
                if not chord_of(ends).exists or (is_reserve and chord_of(ends).takes_solves):
                    continue
                self._chords[point_at(knot)] = chord_of(ends), knot
            yield point_at(knot)

    def _fill(self, position: int) -> None:
        point = self.candidates[position].s
        if point in self._chords and point not in self.outcomes:
            chord, knot = self._chords[point]
            self.outcomes[point] = chord.at(knot) if stopping.clock().allows_more() else _SKIPPED
        if self.candidates[position].status is Status.SKIPPED:
            self.candidates[position] = self.at(point)

    def solve_in_order(self) -> Iterator[int]:
        """The testing order, solving each candidate only when it is asked for."""
        if not self._is_chain:
            self.solve_all()
            yield from self.order
            return
        for position in self.order:
            self._fill(position)
            yield position
        self._diagnose()

    def solve_all(self, executor: Executor = None) -> None:
        # A decomposition learns from one s for the next, and spreads its rows instead.
        if executor is not None and not isinstance(self.backend, Decomposition):
            self._spread(executor)
        for position in self.order:
            self._fill(position)
        if not self._is_chain:
            self.order = self._frontier()
        self._diagnose()

    def _spread(self, executor: Executor) -> None:
        points = dict.fromkeys(self.candidates[position].s for position in self.order)
        waiting = [
            point for point in points if point not in self.outcomes and point not in self._chords
        ]
        # Neighbours stay together, since each starts from the one before.
        size = max(1, -(-len(waiting) // (3 * executors.worker_count(executor))))
        runs = [waiting[start : start + size] for start in range(0, len(waiting), size)]

        def collect(run: list[Point], outcomes: Any) -> None:
            if isinstance(outcomes, executors.Lost):
                outcomes = [Outcome(Status.FAILED, message=outcomes.reason)] * len(run)
            self.outcomes.update(zip(run, map(self._completed, outcomes)))
            stopping.clock().has_solution |= any(each.values is not None for each in outcomes)
            self.progress.advance(len(run))

        clock = stopping.clock()
        work = functools.partial(_solve_run, self.backend, time.time() + clock.remaining())
        with clock.solving():
            executors.run_jobs(work, runs, collect, executor)

    def _frontier(self) -> list[int]:
        """One sequence through a grid: the candidates that none beats in safety and objective."""
        ranked = sorted(
            (
                -round(self.score_of(c.solution), 6),
                self.training.problem.sign * c.objective,
                position,
            )
            for position, c in enumerate(self.candidates)
            if c.solution is not None and c.objective is not None
        )
        order, best = [], np.inf
        for _, cost, position in ranked:
            if cost < best:
                order.append(position)
                best = cost
        return order

    def _diagnose(self) -> None:
        """Where no s has a solution, find out whether the declared constraints are to blame."""
        statuses = {candidate.status for candidate in self.candidates}
        solved = any(candidate.objective is not None for candidate in self.candidates)
        if (
            solved
            or stopping.clock().reason
            or not statuses & {Status.INFEASIBLE, Status.UNBOUNDED}
        ):
            return
        active = list(self.block.declared.component_data_objects(pyo.Constraint, active=True))
        try:
            for constraint in active:
                constraint.deactivate()
            status = self._open().unchecked(parts_of(self.candidates[0].s)).status
        finally:
            for constraint in active:
                constraint.activate()
        self._infeasible_by_itself = status is Status.INFEASIBLE


def in_time(solve: Callable[[], Outcome], is_integer: bool = False) -> Outcome:
    """An integer solve gets half of the time left, and the rest only if it has found nothing."""
    if not stopping.is_running():
        return solve()
    clock, outcome = stopping.clock(), _SKIPPED
    for share in (0.5, 1.0) if is_integer and clock.remaining() < np.inf else (1.0,):
        if not clock.remaining():
            clock.cut_short()
            break
        with clock.solving(share):
            outcome = solve()
        if (
            outcome.values is not None
            or outcome.status is not Status.TIME_LIMIT
            or not clock.reason
        ):
            break
    clock.has_solution |= outcome.values is not None
    return outcome


def _solve_run(backend: Any, deadline: float, points: list[Point]) -> list[Outcome]:
    fresh = cloudpickle.loads(cloudpickle.dumps(backend))
    with stopping.within(deadline - time.time()) as clock:
        clock.has_solution = True  # Another worker may have one, so nothing is raised here.
        return [in_time(functools.partial(fresh.solve, parts_of(point))) for point in points]
