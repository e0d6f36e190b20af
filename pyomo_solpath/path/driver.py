"""Re-solves a transformed model along s."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import executors
from pyomo_solpath._util.lazy import cloudpickle
from pyomo_solpath._util.progress import Progress
from pyomo_solpath.errors import warn
from pyomo_solpath.path.candidates import Candidate, Context, Path, VariableIndex
from pyomo_solpath.path.mesh import SPARING, THOROUGH, Pilot
from pyomo_solpath.path.score import PassingScore
from pyomo_solpath.reformulations.framework.family import Family
from pyomo_solpath.reformulations.framework.parameter import Point, parts_of
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import Settings, applied, parameters_of
from pyomo_solpath.solvers.choice import COMPILED, open_backend
from pyomo_solpath.solvers.outcome import Outcome, Status

_SKIPPED = Outcome(Status.SKIPPED)


@contextlib.contextmanager
def driving(
    family: Family, training: Training, settings: Settings, progress: Progress
) -> Iterator[Driver]:
    """A Driver for a model that is reformulated inside the ``with`` block only."""
    with applied(family, training, settings) as block:
        yield Driver(block, training, settings, progress)


class Driver:
    """Plans a path, then solves its points: all of them, or one by one as they are wanted."""

    def __init__(
        self, block: Any, training: Training, settings: Settings, progress: Progress
    ) -> None:
        self.block, self.training, self.progress = block, training, progress
        self.record: TransformationRecord = block.record
        task = training.task(parameters_of(block))
        self._open = functools.partial(open_backend, task, settings.solver, settings.solver_options)
        self.backend = self._open()
        self.score_of = PassingScore(training, self.record.fits_tail)
        self.index = VariableIndex(training.variables, task=task)
        self._pilots: dict[tuple[float, ...], Pilot] = {}
        self._outcomes: dict[Point, Outcome] = {}

    def _solve(self, point: Point) -> Outcome:
        if point not in self._outcomes:
            self._outcomes[point] = self.backend.solve(parts_of(point))
            self.progress.advance()
        return self._outcomes[point]

    def at(self, point: Point) -> Candidate:
        return Candidate(point, self._solve(point), self.index)

    def pilot(self, ray: tuple[float, ...] = (1.0,)) -> Pilot:
        if ray not in self._pilots:
            s_range = self.record.s_range
            effort = THOROUGH if self.backend.is_quick else SPARING
            self._pilots[ray] = Pilot(
                s_range, lambda knot: self._solve(s_range.point(knot, ray)), self.score_of, effort
            )
        return self._pilots[ray]

    def plan(self, points: list[Point] | None) -> Path:
        problem, s_range = self.training.problem, self.record.s_range
        context = Context(
            list(dict.fromkeys(name for name, _ in problem.certain)),
            problem.sign < 0,
            bool(problem.objective_entries),
            evaluators=self.training.evaluators,
        )
        is_given = points is not None
        points = self._automatic_mesh(context) if points is None else points
        self.progress.expect(len(set(points) - set(self._outcomes)))
        candidates = [Candidate(p, self._outcomes.get(p, _SKIPPED), self.index) for p in points]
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
        if -np.inf < max(pilot.best_score for pilot in pilots.values()) < 0:
            cause = f"The path of '{self.record.method}' ends before it is safe enough"
            for failure in filter(None, (pilot.failure for pilot in pilots.values())):
                cause = f"Solver '{self.backend.name}' failed at the safer values of s ({failure})"
            context.notes.append(
                f"{cause}: on the training rows, even the safest solution looks unlikely to pass."
            )
            warn(context.notes[-1])
        share = len(pilots) ** -0.5
        points = [s_range.point(k, ray) for ray, p in pilots.items() for k in p.knots(share)]
        return sorted(set(points), key=parts_of)

    def _fill(self, position: int) -> None:
        candidates = self._candidates
        if candidates[position].status is Status.SKIPPED:
            candidates[position] = self.at(candidates[position].s)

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
        waiting = [point for point in points if point not in self._outcomes]
        # Neighbours stay together, since each starts from the one before.
        size = max(1, -(-len(waiting) // (3 * executors.worker_count(executor))))
        runs = [waiting[start : start + size] for start in range(0, len(waiting), size)]

        def collect(run: list[Point], outcomes: Any) -> None:
            if isinstance(outcomes, executors.Lost):
                outcomes = [Outcome(Status.FAILED, message=outcomes.reason)] * len(run)
            self._outcomes.update(zip(run, outcomes))
            self.progress.advance(len(run))

        executors.run_jobs(functools.partial(_solve_run, self.backend), runs, collect, executor)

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
        if solved or not statuses & {Status.INFEASIBLE, Status.UNBOUNDED}:
            return
        active = list(self.block.declared.component_data_objects(pyo.Constraint, active=True))
        try:
            for constraint in active:
                constraint.deactivate()
            status = self._open().backend.solve(parts_of(self.path[0].s)).status
        finally:
            for constraint in active:
                constraint.activate()
        self.path.context.infeasible_by_itself = status is Status.INFEASIBLE


def _solve_run(backend: Any, points: list[Point]) -> list[Outcome]:
    fresh = cloudpickle.loads(cloudpickle.dumps(backend))
    return [fresh.solve(parts_of(point)) for point in points]
