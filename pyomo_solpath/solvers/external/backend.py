"""The general route: any Pyomo solver, on a private copy of the model."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import stopping
from pyomo_solpath._util.types import SolverChoice
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.modeling.model import imported_names, sign_of
from pyomo_solpath.solvers import highs
from pyomo_solpath.solvers.checking.repair import NOISE
from pyomo_solpath.solvers.external import interfaces
from pyomo_solpath.solvers.external.clone import Clone
from pyomo_solpath.solvers.external.discovery import NamedSolver
from pyomo_solpath.solvers.external.vendors import name_of, vendor_of
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import (
    Outcome,
    ProblemClass,
    Status,
    Task,
    TrustRegion,
    without_solution,
)

_INTERIOR_POINT_DEFAULTS = {"bound_relax_factor": 0.0, "tol": 1e-9}
"""IPOPT would otherwise widen every bound and inequality a little."""
_SMALL_OBJECTIVE = 1e-3
"""Below this, the barrier's absolute tolerance costs digits, so the solve is repeated scaled."""
_WARM_START = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
"""Keeps the barrier from pushing a good start back into the interior."""
_SAME_OBJECTIVE = 1e-5
"""A larger loss from rounding shows that the optimum leaned on the integrality tolerance."""


class PyomoBackend:
    def __init__(
        self,
        task: Task,
        solver: SolverChoice,
        options: Options,
        kind: ProblemClass,
        region: TrustRegion | None = None,
    ) -> None:
        self.name, self.problem_class = name_of(solver), kind
        self.units = np.ones(len(task.variables)) if region is None else region.sizes
        self._region, self.noise = region, NOISE
        self.is_quick = False
        self._task, self._solver, self._vendor = task, solver, vendor_of(solver)
        self._options = options
        self._has_duals = not kind.integer and bool(imported_names(task.model))
        self._clone: Clone | None = None
        self._previous: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self._task,
            self._solver,
            self._options,
            self.problem_class,
            self._region,
        )

    def within(self, region: TrustRegion) -> PyomoBackend:
        options = self._options.preferring(self._vendor.careful)
        return PyomoBackend(self._task, self._solver, options, self.problem_class, region)

    def _current_clone(self) -> Clone:
        if self._clone is None:
            self._clone = Clone(self._task, self._vendor.squares_cones, self._has_duals)
            if self._region is not None:
                self._clone.apply(self._region)
        return self._clone

    @contextlib.contextmanager
    def _side_effects_undone(self) -> Iterator[None]:
        # Pyomo marks every variable in the process as stale, the user's too.
        current = [variable for variable in self._task.variables if not variable.stale]
        if "highs" in self.name and self._options.states("threads"):
            highs.release_threads()
        try:
            yield
        finally:
            for variable in current:
                variable.stale = False

    def solve(self, s: tuple[float, ...]) -> Outcome:
        options = self._options
        with self._side_effects_undone():
            if not self._vendor.is_interior_point:
                return self._attempt(s, self._previous, options)
            options = options.backed_by(_INTERIOR_POINT_DEFAULTS)
            outcome = self._interior_point(s, options)
            if outcome.objective and abs(outcome.objective) < _SMALL_OBJECTIVE:
                scaling = {"obj_scaling_factor": min(1 / abs(outcome.objective), 1e7)}
                refined = self._interior_point(s, options.preferring(scaling))
                return refined if _is_finished(refined) else outcome
            return outcome

    def _interior_point(self, s: tuple[float, ...], options: Options) -> Outcome:
        if self._previous is None:
            return self._attempt(s, None, options)
        warm = self._attempt(s, self._previous, options.preferring(_WARM_START))
        if _is_finished(warm) or warm.status is Status.TIME_LIMIT:
            return warm
        cold = self._attempt(s, None, options)
        return warm if cold.values is None and warm.values is not None else cold

    def _attempt(self, s: tuple[float, ...], start: np.ndarray | None, options: Options) -> Outcome:
        clone = self._current_clone()
        clone.prepare(s, start)
        try:
            outcome = self._solve_clone(clone, s, options)
        except SolpathError:
            raise
        except Exception as error:
            # A persistent solver that failed halfway through a model must not see it again.
            self._clone = None
            if self._has_duals:
                # Some interfaces fail when asked for duals that they do not have.
                self._has_duals = False
                outcome = self._attempt(s, start, options)
                self._has_duals, self._clone = True, None
                return outcome
            return Outcome(Status.FAILED, message=f"{self.name}: {type(error).__name__}: {error}")
        if outcome.values is not None:
            self._previous = clone.point()
        return outcome

    def _call(self, clone: Clone, options: Options) -> tuple[str, Status, bool]:
        solver = self._solver() if isinstance(self._solver, NamedSolver) else self._solver
        in_force = self._vendor.in_force(options, stopping.remaining())
        is_limited = self._vendor.time_limit in in_force
        if is_limited and self._vendor.clock_runs_on and hasattr(solver, "set_instance"):
            solver.set_instance(clone.model)
        return interfaces.call(solver, clone.model, in_force)

    def _solve_clone(self, clone: Clone, s: tuple[float, ...], options: Options) -> Outcome:
        word, status, loaded = self._call(clone, options)
        if word == "infeasibleOrUnbounded":
            goal, clone.objective.expr = clone.objective.expr, 0
            word, status, loaded = self._call(clone, options)
            clone.objective.expr = goal
            if loaded or word == "infeasibleOrUnbounded":
                return Outcome(Status.UNBOUNDED if loaded else Status.INFEASIBLE)
        if not loaded:
            return without_solution(status, f"{self.name}: {word}")
        fault = self._fault(clone, s, options, status)
        if fault:
            stopped = f"stopped ({word}) at" if status is Status.FEASIBLE else "returned"
            message = f"{self.name} {stopped} a point that {fault}."
            if status in (Status.TIME_LIMIT, Status.FEASIBLE):
                return Outcome(
                    status if status is Status.TIME_LIMIT else Status.FAILED, message=message
                )
            return Outcome(Status.FAILED, message=message, rejected=clone.reported())
        suffixes = clone.suffixes() if status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL) else {}
        is_local = self._vendor.is_interior_point and not self.problem_class.is_convex
        if status is Status.OPTIMAL and is_local:
            status = Status.LOCALLY_OPTIMAL
        return Outcome(
            status, float(pyo.value(clone.objective)), clone.reported(), suffixes=suffixes
        )

    def _fault(self, clone: Clone, s: tuple[float, ...], options: Options, status: Status) -> str:
        """Rounds the integers, and solves again for the other variables if that broke anything."""
        fractional, rounded = clone.round_integers()
        if fractional:
            return f"makes '{fractional}' fractional"
        broken = clone.broken_constraint(s)
        with np.errstate(all="ignore"):
            checks = self._task.checks
            leaks = rounded and checks is not None and checks.requirements.fault(clone.reported())
        if self.problem_class.integer and (broken or leaks):
            claimed, point = pyo.value(clone.objective), clone.point()
            integers = [variable for variable in clone.free if variable.is_integer()]
            for variable in integers:
                variable.fix()
            self._call(clone, options)
            for variable in integers:
                variable.unfix()
            broken = clone.broken_constraint(s)
            loss = sign_of(clone.objective) * (pyo.value(clone.objective) - claimed)
            if status is Status.OPTIMAL and loss > _SAME_OBJECTIVE * abs(claimed):
                clone.prepare(s, point)
                return "holds only within the integrality tolerance"
        return broken and f"breaks '{broken}'"


def _is_finished(outcome: Outcome) -> bool:
    return outcome.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
