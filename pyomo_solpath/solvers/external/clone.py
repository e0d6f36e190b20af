"""The private copy of a model that a Pyomo solver works on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.checks import is_number
from pyomo_solpath._util.types import Variable
from pyomo_solpath.modeling.components.rows import ArrayConstraint, square_cones
from pyomo_solpath.modeling.expressions.relations import sides
from pyomo_solpath.modeling.expressions.tape import Tape, bounds_of
from pyomo_solpath.modeling.expressions.walk import variables_in
from pyomo_solpath.modeling.model import imported_names, imported_suffixes, single_objective
from pyomo_solpath.solvers.outcome import Task, TrustRegion

_FEASIBLE = 1e-5
"""For the reformulation's own constraints, which are scaled to about 1."""
_SMALL_TERMS = 0.5
"""Below about 1, a solver's tolerance for a constraint stops shrinking with its terms."""


class Clone:
    """Gates switch its constraints off, so the solver never sees a dropped one."""

    def __init__(self, task: Task, squares_cones: bool, keeps_suffixes: bool) -> None:
        memo: dict[Any, Any] = {}
        root = task.model.model()
        for constraint in root.component_objects(pyo.Constraint):
            if isinstance(constraint, ArrayConstraint) and constraint.gate is not None:
                memo[id(constraint.gate.thresholds)] = constraint.gate.thresholds
        root.clone(memo)
        self._task, self.model = task, memo[id(task.model)]
        self.parameters = [memo[id(parameter)] for parameter in task.parameters]
        self.objective = single_objective(self.model)
        self._reported: list[Variable] = [
            memo.get(id(variable), variable) for variable in task.variables
        ]
        self._constraints = [memo[id(entry)] for entry in task.constraints]
        self._factors = np.ones(len(task.constraints))
        for suffix in () if keeps_suffixes else imported_suffixes(self.model):
            suffix.direction = pyo.Suffix.EXPORT if suffix.export_enabled() else pyo.Suffix.LOCAL
        if squares_cones:
            square_cones(self.model)
        self._gated = []
        for constraint in self.model.component_objects(pyo.Constraint, active=True):
            gated = isinstance(constraint, ArrayConstraint) and constraint.gate is not None
            if gated and constraint.is_intact():
                self._gated.append((constraint, constraint.gate.level, constraint.thresholds()))
                constraint.gate = None
                constraint.forget_expressions()

        self._limits, bodies = [], []
        users = set(map(id, self._constraints if task.checks else ()))
        for entry in self.model.component_data_objects(pyo.Constraint, active=True):
            if id(entry) not in users:
                pairs = list(sides(entry.expr))
                for smaller, larger in pairs + [pair[::-1] for pair in pairs if entry.equality]:
                    self._limits.append(entry)
                    bodies.append(smaller - larger)
        required = [memo.get(id(variable), variable) for variable in task.required]
        used = variables_in([*bodies, self.objective.expr, *required])
        self.free = [variable for variable in used if not variable.fixed]
        self._initial = [variable.value for variable in self.free]
        self._inputs = {id(leaf): k for k, leaf in enumerate([*self.free, *self.parameters])}
        self._residuals = Tape(bodies, self._inputs)
        self._fixed_values = task.fixed_values()

    def apply(self, region: TrustRegion) -> None:
        """Add the box, and multiply each of the user's constraints whose terms are small."""
        assert self._task.checks is not None
        requirements = self._task.checks.requirements
        slopes = requirements.functions.jacobian(region.point)[1]
        terms = slopes @ np.where(requirements.is_fixed, 0.0, region.sizes)
        sizes = dict(zip(map(id, requirements.sources), terms.tolist()))
        for number, (source, entry) in enumerate(zip(self._task.constraints, self._constraints)):
            if 0 < sizes.get(id(source), 0) < _SMALL_TERMS:
                factor = self._factors[number] = 2.0 ** -math.floor(math.log2(sizes[id(source)]))
                low, body, high = (
                    p if p is None else factor * p for p in entry.to_bounded_expression()
                )
                entry.set_value(body == high if entry.equality else (low, body, high))
        for variable, ends in zip(
            self._reported, () if region.box is None else region.box.T.tolist()
        ):
            if math.isfinite(ends[0]):
                lower, upper = bounds_of(variable)
                variable.bounds = max(lower, ends[0]), min(upper, ends[1])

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
        for suffix in imported_suffixes(self.model):
            suffix.clear()

    def point(self) -> np.ndarray:
        """The free variables within their bounds; zero for one that the solver never saw."""
        numbers = np.array([variable.value or 0.0 for variable in self.free], dtype=float)
        return np.clip(numbers, *self._bounds())

    def _bounds(self) -> np.ndarray:
        return np.array([bounds_of(variable) for variable in self.free]).reshape(-1, 2).T

    def round_integers(self) -> tuple[str, bool]:
        """Make the integers exact. Names one that is far from it, and tells if any moved."""
        moved = False
        for variable, number in zip(self.free, self.point().tolist()):
            if variable.is_integer():
                if abs(number - round(number)) > 1e-4 and not variable.stale:
                    return str(variable.name), True
                moved, number = moved or number != round(number), round(number)
            variable.set_value(number, skip_validation=True)
        return "", moved

    def broken_constraint(self, s: tuple[float, ...]) -> str:
        """Among the reformulation's own, since an interface may drop what it cannot read."""
        point = np.append(self.point(), s)
        continuous = [not variable.is_integer() for variable in self.free] + [False] * len(s)
        residuals, noise = self._residuals.with_round_off(
            point, x_noise=_FEASIBLE * np.abs(point) * continuous
        )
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

    def suffixes(self) -> dict[str, np.ndarray]:
        found, parts = {}, [*self._constraints, *self._reported]
        for name in imported_names(self.model):
            numbers = map(self.model.component(name).get, parts)
            found[name] = np.array([n if is_number(n) else np.nan for n in numbers], dtype=float)
            found[name][: len(self._factors)] *= self._factors ** {"dual": 1, "slack": -1}.get(
                name, 0
            )
        return found
