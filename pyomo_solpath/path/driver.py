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
from pyomo_solpath.errors import warn
from pyomo_solpath.modeling.model import imported_names
from pyomo_solpath.path.candidates import Candidate, Context, Path, VariableIndex
from pyomo_solpath.path.chord import Chord
from pyomo_solpath.path.mesh import EXACT, FRUGAL, SPARING, THOROUGH, Effort, Pilot
from pyomo_solpath.path.score import PassingScore
from pyomo_solpath.reformulations.framework.family import Family
from pyomo_solpath.reformulations.framework.parameter import Point, parts_of
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import applied, solver_for
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.solvers.choice import COMPILED
from pyomo_solpath.solvers.outcome import Outcome, Status

_SKIPPED = Outcome(Status.SKIPPED)
_LARGE, _MANY_INTEGERS = 300, 25
"""Variables and constraints, of which a declared inequality counts as five; or integer variables.
From here on, a hundred solves take over a second."""
_SLOW_POINTS = 12
"""Where testing a candidate takes a solve for each row."""
_USUAL_GAP = 1e-4
"""HiGHS's default. A few solves lie much further apart than that."""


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
    has_stage = any(event.stage is not None for event in training.events)
    return has_stage or size >= _LARGE or integers >= _MANY_INTEGERS


def for_automatic_mesh(settings: Settings, training: Training) -> Settings:
    return replace(settings, gap=_USUAL_GAP) if is_large(training) else settings


class Driver:
    """Plans a path, then solves its points: all of them, or one by one as they are wanted."""

    def __init__(
        self,
        block: Any,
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
        self._pilots: dict[tuple[float, ...], Pilot] = {}
        self._chords: dict[Point, tuple[Chord, float]] = {}

    def _solve(self, point: Point) -> Outcome:
        if point not in self.outcomes:
            solve = functools.partial(self.backend.solve, parts_of(point))
            self.outcomes[point] = self._priced(in_time(solve, self.backend.problem_class.integer))
            self.progress.advance()
        return self.outcomes[point]

    def _priced(self, outcome: Outcome) -> Outcome:
        """Training leaves rows out of the cost of a second stage, and the objective does not."""
        if outcome.values is None or not self.training.problem.priced_stages:
            return outcome
        objective = self.training.objective_at(outcome.values)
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
        if not is_large(self.training):
            fine = THOROUGH if self.training.weights is None else EXACT
            return fine if self.backend.is_quick else SPARING
        problem = self.training.problem
        # A chord has no duals, and leaves a set that is not convex.
        is_convex = self.backend.problem_class.curved != "nonlinear"
        is_plain = problem.ordinary.owns_objective and not imported_names(problem.model)
        is_slow = any(
            not event.frozen[0].formula.is_quick for event in problem.events if event.stage
        )
        frugal = replace(FRUGAL, points=_SLOW_POINTS) if is_slow else FRUGAL
        return frugal if is_convex and is_plain else SPARING

    def plan(self, points: list[Point] | None) -> Path:
        problem, s_range = self.training.problem, self.record.s_range
        context = Context.of(problem)
        context.evaluators, context.stack = self.training.evaluators, self.training.stack
        context.keep_policies(problem, self.index.position)
        is_given = points is not None
        points = self._automatic_mesh(context) if points is None else points
        self.progress.expect(len(set(points) - set(self.outcomes) - set(self._chords)))
        candidates = [Candidate(p, self.outcomes.get(p, _SKIPPED), self.index) for p in points]
        self._candidates, self.has_given_mesh = candidates, is_given
        kind = str(self.backend.problem_class)
        self.path = Path(
            candidates, self.record.method, self.backend.name, kind, self.training.rows, context
        )
        # Solving always runs from safe to bold, so that stopping early changes no candidate.
        self._sequence = sorted(
            range(len(points)), key=lambda i: parts_of(points[i]), reverse=s_range.direction > 0
        )
        steps = np.diff([parts_of(points[i]) for i in self._sequence], axis=0)
        self._is_chain = bool((s_range.direction * steps <= 0).all())
        context.order = self._sequence
        return self.path

    @property
    def may_solve_more(self) -> bool:
        """A mesh of the user's own, on a solver that may be slow, is all that was asked for."""
        return not self.has_given_mesh or self.backend.name in COMPILED

    def _automatic_mesh(self, context: Context) -> list[Point]:
        s_range = self.record.s_range
        pilots = {ray: self.pilot(ray) for ray in s_range.rays}
        best_score = max(pilot.best_score for pilot in pilots.values())
        if -np.inf < best_score < 0 and not stopping.clock().reason:
            cause = f"The path of '{self.record.method}' ends before it is safe enough"
            for failure in filter(None, (pilot.failure for pilot in pilots.values())):
                cause = f"Solver '{self.backend.name}' failed at the safer values of s ({failure})"
            context.notes.append(
                f"{cause}: on the training rows, even the safest solution looks unlikely to pass."
            )
            warn(context.notes[-1])
        share = len(pilots) ** -0.5
        points = [point for ray, p in pilots.items() for point in self._points(p, ray, share)]
        return sorted(set(points), key=parts_of)

    def _points(self, pilot: Pilot, ray: tuple[float, ...], share: float) -> Iterator[Point]:
        point_at = functools.partial(self.record.s_range.point, ray=ray)

        def with_integers_of(x: np.ndarray, knot: float) -> Outcome:
            return in_time(lambda: self.backend.with_integers_of(x, parts_of(point_at(knot))))

        chord_of = functools.cache(
            lambda ends: Chord(ends[0], ends[1], self.training, with_integers_of)
        )
        for knot, ends in pilot.knots(share).items():
            if ends is not None and pilot.effort.interpolates:
                if not chord_of(ends).exists:
                    continue
                self._chords[point_at(knot)] = chord_of(ends), knot
            yield point_at(knot)

    def _fill(self, position: int) -> None:
        point = self._candidates[position].s
        if point in self._chords and point not in self.outcomes:
            chord, knot = self._chords[point]
            self.outcomes[point] = chord.at(knot) if stopping.clock().allows_more() else _SKIPPED
        if self._candidates[position].status is Status.SKIPPED:
            self._candidates[position] = self.at(point)
        self.path.solver, self.path.problem_class = (
            self.backend.name,
            str(self.backend.problem_class),
        )

    def solve_in_order(self) -> Iterator[int]:
        """The testing order, solving each candidate only when it is asked for."""
        if not self._is_chain:
            self.solve_all()
            yield from self.path.context.order
            return
        for position in self._sequence:
            self._fill(position)
            yield position
        self._diagnose()

    def solve_all(self, executor: Any = None) -> None:
        if executor is not None:
            self._spread(executor)
        for position in self._sequence:
            self._fill(position)
        if not self._is_chain:
            self.path.context.order = self._frontier()
        self._diagnose()

    def _spread(self, executor: Any) -> None:
        points = dict.fromkeys(self.path[position].s for position in self._sequence)
        waiting = [
            point for point in points if point not in self.outcomes and point not in self._chords
        ]
        # Neighbours stay together, since each starts from the one before.
        size = max(1, -(-len(waiting) // (3 * executors.worker_count(executor))))
        runs = [waiting[start : start + size] for start in range(0, len(waiting), size)]

        def collect(run: list[Point], outcomes: Any) -> None:
            if isinstance(outcomes, executors.Lost):
                outcomes = [Outcome(Status.FAILED, message=outcomes.reason)] * len(run)
            self.outcomes.update(zip(run, map(self._priced, outcomes)))
            stopping.clock().has_solution |= any(each.values is not None for each in outcomes)
            self.progress.advance(len(run))

        clock = stopping.clock()
        work = functools.partial(_solve_run, self.backend, time.time() + clock.remaining())
        with clock.solving():
            executors.run_jobs(work, runs, collect, executor)

    def _frontier(self) -> list[int]:
        """One sequence through a grid: the candidates that none beats in safety and objective."""
        ranked = sorted(
            (-round(self.score_of(c.solution), 6), self.path.context.cost(c.objective), position)
            for position, c in enumerate(self.path)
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
        statuses = {candidate.status for candidate in self.path}
        solved = any(candidate.objective is not None for candidate in self.path)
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
            status = self._open().unchecked(parts_of(self.path[0].s)).status
        finally:
            for constraint in active:
                constraint.activate()
        self.path.context.infeasible_by_itself = status is Status.INFEASIBLE


def in_time(solve: Callable[[], Outcome], is_integer: bool = False) -> Outcome:
    """An integer solve gets half of the time left, and the rest only if it has found nothing."""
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
