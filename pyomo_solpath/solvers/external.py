"""The general route: any Pyomo solver, on a private copy of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.errors import SolpathError
from pyomo_solpath.modeling.problem import single_objective
from pyomo_solpath.modeling.rows import ArrayConstraint
from pyomo_solpath.modeling.tape import Tape, bounds_of
from pyomo_solpath.modeling.walk import variables_in
from pyomo_solpath.solvers import interfaces
from pyomo_solpath.solvers.discovery import NamedSolver
from pyomo_solpath.solvers.outcome import Outcome, ProblemClass, Status, Task

_FEASIBLE = 1e-5
_INTERIOR_POINT_DEFAULTS = {"bound_relax_factor": 0.0, "tol": 1e-9}
_SMALL_OBJECTIVE = 1e-3
"""Below this, the barrier's absolute tolerance costs digits, so the solve is repeated scaled."""
_WARM_START = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}


def is_interior_point(name: str) -> bool:
    return "ipopt" in name or "pounce" in name


class PyomoBackend:
    """Checks each solution against the model, since an interface may drop what it cannot read."""

    def __init__(
        self, task: Task, solver: Any, name: str, options: dict[str, Any], kind: ProblemClass
    ) -> None:
        self.name, self.problem_class = name, kind
        self.is_quick = False
        self._task, self._solver, self._options = task, solver, options
        self._is_local = is_interior_point(name)
        self._copy: _Copy | None = None
        self._previous: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._task, self._solver, self.name, self._options, self.problem_class)

    def solve(self, s: tuple[float, ...]) -> Outcome:
        # Pyomo marks every variable in the process as stale, the user's too.
        current = [variable for variable in self._task.variables if not variable.stale]
        try:
            if not self._is_local:
                return self._attempt(s, self._previous, self._options)
            outcome = self._interior_point(s, {**_INTERIOR_POINT_DEFAULTS, **self._options})
            if outcome.objective and abs(outcome.objective) < _SMALL_OBJECTIVE:
                scaling = {"obj_scaling_factor": min(1 / abs(outcome.objective), 1e7)}
                options = {**_INTERIOR_POINT_DEFAULTS, **scaling, **self._options}
                refined = self._interior_point(s, options)
                return outcome if refined.values is None else refined
            return outcome
        finally:
            for variable in current:
                variable.stale = False

    def _interior_point(self, s: tuple[float, ...], options: dict[str, Any]) -> Outcome:
        if self._previous is not None:
            outcome = self._attempt(s, self._previous, {**_WARM_START, **options})
            if outcome.values is not None or outcome.status is Status.TIME_LIMIT:
                return outcome
        return self._attempt(s, None, options)

    def _attempt(
        self, s: tuple[float, ...], start: np.ndarray | None, options: dict[str, Any]
    ) -> Outcome:
        copy = self._copy = self._copy or _Copy(self._task)
        copy.prepare(s, start)
        try:
            outcome = self._solve_copy(copy, s, options)
        except SolpathError:
            raise
        except Exception as error:
            # A persistent solver that failed halfway through a model must not see it again.
            self._copy = None
            return Outcome(Status.FAILED, message=f"{self.name}: {type(error).__name__}: {error}")
        if outcome.values is not None:
            self._previous = copy.point()
        return outcome

    def _call(self, copy: _Copy, options: dict[str, Any]) -> tuple[str, Status, bool]:
        solver = self._solver() if isinstance(self._solver, NamedSolver) else self._solver
        return interfaces.call(solver, copy.model, options)

    def _solve_copy(self, copy: _Copy, s: tuple[float, ...], options: dict[str, Any]) -> Outcome:
        word, status, loaded = self._call(copy, options)
        if word == "infeasibleOrUnbounded":
            goal, copy.objective.expr = copy.objective.expr, 0
            feasible = self._call(copy, options)[2]
            copy.objective.expr = goal
            return Outcome(Status.UNBOUNDED if feasible else Status.INFEASIBLE)
        if not loaded:
            return Outcome(status, message=f"{self.name}: {word}" * (status is Status.FAILED))
        fractional = copy.round_integers()
        broken = copy.broken_constraint(s)
        if broken and self.problem_class.integer and not fractional:
            integers = [variable for variable in copy.free if variable.is_integer()]
            for variable in integers:
                variable.fix()
            self._call(copy, options)
            for variable in integers:
                variable.unfix()
            broken = copy.broken_constraint(s)
        if fractional or broken:
            cause = f"makes '{fractional}' fractional" if fractional else f"breaks '{broken}'"
            message = f"{self.name} returned a point that {cause}."
            if status is Status.TIME_LIMIT:
                return Outcome(status, message=message)
            return Outcome(Status.FAILED, message=message)
        if status is Status.OPTIMAL and self._is_local and not self.problem_class.is_convex:
            status = Status.LOCALLY_OPTIMAL
        return Outcome(status, float(pyo.value(copy.objective)), copy.reported())


class _Copy:
    """A clone in which gates switch rows off, so the solver never sees a dropped row."""

    def __init__(self, task: Task) -> None:
        memo: dict[Any, Any] = {}
        root = task.model.model()
        for constraint in root.component_objects(pyo.Constraint):
            if isinstance(constraint, ArrayConstraint) and constraint.gate is not None:
                memo[id(constraint.gate.thresholds)] = constraint.gate.thresholds
        root.clone(memo)
        self.model = memo[id(task.model)]
        self.parameters = [memo[id(parameter)] for parameter in task.parameters]
        self.objective = single_objective(self.model)
        self._gated = []
        for constraint in self.model.component_objects(pyo.Constraint, active=True):
            gated = isinstance(constraint, ArrayConstraint) and constraint.gate is not None
            if gated and constraint.is_intact():
                self._gated.append((constraint, constraint.gate.level, constraint.thresholds()))
                constraint.gate = None
                constraint.forget_expressions()

        self._limits, bodies = [], []
        for entry in self.model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = entry.to_bounded_expression()
            for smaller, larger in ((lower, body), (body, upper)):
                if smaller is not None and larger is not None:
                    self._limits.append(entry)
                    bodies.append(smaller - larger)
        required = [memo.get(id(variable), variable) for variable in task.required]
        used = variables_in([*bodies, self.objective.expr, *required])
        self.free = [variable for variable in used if not variable.fixed]
        self._initial = [variable.value for variable in self.free]
        self._inputs = {id(leaf): k for k, leaf in enumerate([*self.free, *self.parameters])}
        self._residuals = Tape(bodies, self._inputs)
        self._reported = [memo.get(id(variable), variable) for variable in task.variables]
        self._fixed_values = task.fixed_values()

    def prepare(self, s: tuple[float, ...], start: np.ndarray | None) -> None:
        for parameter, part in zip(self.parameters, s):
            parameter.set_value(part)
        for constraint, level, thresholds in self._gated:
            for entry, imposed in zip(constraint.values(), pyo.value(level) >= thresholds):
                if imposed:
                    entry.activate()
                else:
                    entry.deactivate()
        for variable, number in zip(self.free, self._initial if start is None else start.tolist()):
            variable.set_value(number, skip_validation=True)

    def point(self) -> np.ndarray:
        """The free variables within their bounds; zero for one that the solver never saw."""
        numbers = np.array([variable.value or 0.0 for variable in self.free], dtype=float)
        return np.clip(numbers, *self._bounds())

    def _bounds(self) -> np.ndarray:
        return np.array([bounds_of(variable) for variable in self.free]).reshape(-1, 2).T

    def round_integers(self) -> str:
        """Make the integer variables exact, and name one that is far from it."""
        for variable, number in zip(self.free, self.point().tolist()):
            if variable.is_integer():
                if abs(number - round(number)) > 1e-4 and not variable.stale:
                    return str(variable.name)
                number = round(number)
            variable.set_value(number, skip_validation=True)
        return ""

    def broken_constraint(self, s: tuple[float, ...]) -> str:
        point = np.append(self.point(), s)
        continuous = [not variable.is_integer() for variable in self.free] + [False] * len(s)
        residuals, noise = self._residuals.with_noise(point, _FEASIBLE * np.abs(point) * continuous)
        for entry, residual, allowed in zip(self._limits, residuals, noise):
            if entry.active and not residual <= max(_FEASIBLE, allowed):
                return str(entry.name)
        return ""

    def reported(self) -> np.ndarray:
        values, point = self._fixed_values.copy(), self.point()
        for position, variable in enumerate(self._reported):
            if id(variable) in self._inputs:
                values[position] = point[self._inputs[id(variable)]]
        return values
