"""Re-solves a transformed model along s."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath import _executors
from pyomo_solpath._lazy import cloudpickle
from pyomo_solpath._progress import Progress
from pyomo_solpath.errors import ModelError, warn
from pyomo_solpath.modeling.problem import require_concrete
from pyomo_solpath.path.candidates import Candidate, Context, Path, VariableIndex
from pyomo_solpath.path.mesh import SPARING, THOROUGH, Pilot
from pyomo_solpath.path.safety import Safety
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.parameter import Point, parts_of
from pyomo_solpath.reformulations.record import Record
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import find_block, parameters_of
from pyomo_solpath.solvers.choice import open_backend
from pyomo_solpath.solvers.outcome import Outcome, Status

_SKIPPED = Outcome(Status.SKIPPED)


def trace(
    model: Any,
    mesh: Sequence[Any] | np.ndarray | None = None,
    solver: Any = None,
    *,
    solver_options: dict[str, Any] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Path:
    """Solve a transformed model at each value of s. The model and its values stay as they are.

    Args:
        model: A model to which a ``solpath.*`` transformation was applied.
        mesh: The values of s, or None to choose them from the training rows.
        solver: None to choose by problem class; ``"highspy"`` or ``"clarabel"`` for a compiled
            back end; a name known to Pyomo; or a Pyomo solver object.
        solver_options: Options for that solver. ``time_limit`` is in seconds for each s.
        progress: Whether to show a progress bar. None shows it once a run has become long.
        executor: ``"processes"``, a ``concurrent.futures`` executor or a Dask Client, over which
            to spread the values of s.
    """
    require_concrete(model)
    block = find_block(model)
    if block is None:
        raise ModelError(
            f"Model '{model.name}' is not transformed. Apply a transformation such as "
            "TransformationFactory('solpath.ellipsoid') first, or call solpath.solve(model)."
        )
    record: Record = block.record
    points = None if mesh is None else record.s_range.checked(mesh, record.method)
    training = record.training(model, block)
    with Progress(progress, f"solpath.{record.method}", "point") as bar:
        driver = Driver(block, training, solver, solver_options, bar)
        path = driver.plan(points)
        driver.solve_all(executor)
    path._context.live = Snapshot(training, block.s)
    return path


class Driver:
    """Plans a path, then solves its points: all of them, or one by one as they are wanted."""

    def __init__(
        self, block: Any, training: Training, solver: Any, solver_options: Any, progress: Progress
    ) -> None:
        self.block, self.training, self.progress = block, training, progress
        self.record: Record = block.record
        task = training.task(parameters_of(block))
        self._open = functools.partial(open_backend, task, solver, solver_options)
        self.backend = self._open()
        self.safety = Safety(training, self.record.fits_tail)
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
                s_range, lambda knot: self._solve(s_range.point(knot, ray)), self.safety, effort
            )
        return self._pilots[ray]

    def plan(self, points: list[Point] | None) -> Path:
        problem, s_range = self.training.problem, self.record.s_range
        context = Context(
            self.training.evaluators,
            problem.table,
            list(dict.fromkeys(name for name, _ in problem.certain)),
            not problem.objective.is_minimizing(),
            bool(problem.objective_entries),
        )
        points = self._automatic_mesh(context) if points is None else points
        self.progress.expect(len(set(points) - set(self._outcomes)))
        candidates = [Candidate(p, self._outcomes.get(p, _SKIPPED), self.index) for p in points]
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
        candidates = self.path._candidates
        if candidates[position].status is Status.SKIPPED:
            candidates[position] = self.at(candidates[position].s)

    def as_wanted(self) -> Iterator[int]:
        """The testing order, solving each candidate only when it is asked for."""
        if not self._is_chain:
            self.solve_all()
            yield from self.path._context.order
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
            self.path._context.order = self._frontier()
        self._diagnose()

    def _spread(self, executor: Any) -> None:
        points = dict.fromkeys(self.path[position].s for position in self._sequence)
        waiting = [point for point in points if point not in self._outcomes]
        # Neighbours stay together, since each starts from the one before.
        size = max(1, -(-len(waiting) // (3 * _executors.worker_count(executor))))
        runs = [waiting[start : start + size] for start in range(0, len(waiting), size)]

        def collect(run: list[Point], outcomes: Any) -> None:
            if isinstance(outcomes, _executors.Lost):
                outcomes = [Outcome(Status.FAILED, message=outcomes.reason)] * len(run)
            self._outcomes.update(zip(run, outcomes))
            self.progress.advance(len(run))

        _executors.run_jobs(functools.partial(_solve_run, self.backend), runs, collect, executor)

    def _frontier(self) -> list[int]:
        """One sequence through a grid: the candidates that none beats in safety and objective."""
        sign = -1 if self.path._context.maximises else 1
        ranked = sorted(
            (-round(self.safety(c._values), 6), sign * c.objective, position)
            for position, c in enumerate(self.path)
            if c._values is not None and c.objective is not None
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
        self.path._context.infeasible_by_itself = status is Status.INFEASIBLE


def _solve_run(backend: Any, points: list[Point]) -> list[Outcome]:
    fresh = cloudpickle.loads(cloudpickle.dumps(backend))
    return [fresh.solve(parts_of(point)) for point in points]
