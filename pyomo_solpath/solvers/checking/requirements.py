"""The final check of a solution: all that the user's model asks of it, in the user's units.

It reads the model by itself, and shares nothing with the route that the model takes to a solver.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression, replace_expressions

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse, Variable
from pyomo_solpath.errors import InfeasibleModelError, ModelError
from pyomo_solpath.modeling.expressions.functions import Functions
from pyomo_solpath.modeling.expressions.relations import sides
from pyomo_solpath.modeling.expressions.tape import ROUND_OFF, Tape, bounds_of
from pyomo_solpath.modeling.model import require_range
from pyomo_solpath.modeling.problem import Problem

AIM, TOLERANCE = 1e-12, 1e-9
"""A constraint is repaired if it is broken by the first share of its continuous terms, and its
solution is refused if it stays broken by the second."""
_FIXED_SLACK = 1e-6
"""A variable is often fixed at a value that came from a solver."""


@dataclass(frozen=True)
class Conditions:
    """Functions at one point, each to be at most its tolerance; an equality in absolute value."""

    values: np.ndarray
    tolerances: np.ndarray
    is_equality: np.ndarray
    jacobian: Sparse

    @staticmethod
    def stack(parts: Sequence[Conditions]) -> Conditions:
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*((part.values, part.tolerances, part.is_equality) for part in parts))
        values, tolerances, is_equality = map(np.concatenate, arrays)
        jacobian = sparse.csr_array(sparse.vstack([part.jacobian for part in parts], format="csr"))
        return Conditions(values, tolerances, is_equality, jacobian)

    @property
    def violations(self) -> np.ndarray:
        return np.where(self.is_equality, np.abs(self.values), self.values)

    @property
    def broken(self) -> np.ndarray:
        return ~(self.violations <= self.tolerances)


def origins(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Each variable is measured from the point of its range that is nearest to zero."""
    nearest = np.minimum(np.maximum(0.0, lower), upper)
    return np.where(np.isfinite(nearest), nearest, 0.0)


class Requirements:
    """Constraints, bounds, integrality and SOS, for a vector of the values of ``variables``."""

    def __init__(
        self, problem: Problem, variables: Sequence[Variable], used: Iterable[Any]
    ) -> None:
        inputs = {id(variable): j for j, variable in enumerate(variables)}
        self._variables, self.sources = variables, list[Any]()
        self.lower, self.upper = np.full((2, len(variables)), [[-np.inf], [np.inf]])
        self.is_used, self.is_continuous, self.is_fixed = np.zeros((3, len(variables)), dtype=bool)
        self.fixed_values = np.zeros(len(variables))
        self._moving = problem.ordinary.moving_bounds
        for variable in used:
            self._read_domain(variable, inputs[id(variable)])
        self.is_integer = self.is_used & ~self.is_continuous & ~self.is_fixed
        self.lower, self.upper = whole_bounds(self.lower, self.upper, self.is_integer)
        self.origin = origins(self.lower, self.upper)
        pairs, is_equality = [], []
        for entry in [*problem.ordinary.constraints, *problem.with_maximum]:
            equal = isinstance(entry.expr, EqualityExpression)
            for pair in [entry.expr.args] if equal else sides(entry.expr):
                self.sources.append(entry)
                pairs.append(pair)
                is_equality.append(equal)
        for equal, named in ((False, problem.certain), (True, problem.identities)):
            self.sources += [name for name, _ in named]
            pairs += [(g, 0) for _, g in named]
            is_equality += [equal] * len(named)
        self.functions, self.is_equality = Functions.of(pairs, inputs), np.array(is_equality, bool)
        self.special_sets = [
            (entry.name, entry.level, np.array([inputs[id(v)] for v, _ in _by_weight(entry)], int))
            for entry in problem.ordinary.special_sets
        ]

    def __getstate__(self) -> dict[str, Any]:
        names = {key: list(map(_name, vars(self)[key])) for key in ("sources", "_variables")}
        return {**vars(self), **names}

    @property
    def source_names(self) -> list[str]:
        return list(map(_name, self.sources))

    def _read_domain(self, variable: Variable, j: int) -> None:
        self.is_used[j], self.is_continuous[j] = True, variable.is_continuous()
        if variable.fixed:
            self.is_fixed[j] = True
            _check_fixed(variable)
            self.fixed_values[j] = variable.value
            return
        require_range(variable)
        # A bound that moves with s belongs to the reformulation.
        if id(variable) not in self._moving:
            self.lower[j], self.upper[j] = bounds_of(variable)

    def within_domains(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point that meets bounds, integrality and SOS, and which entries may move."""
        x = np.where(self.is_integer, np.rint(x), x)
        # Adding the origin back can leave a variable one last bit short of its bound.
        last_bits = ROUND_OFF * np.abs(x)
        x = np.where(x - last_bits <= self.lower, self.lower, x)
        x = np.where(x + last_bits >= self.upper, self.upper, x)
        movable = self.is_continuous & ~self.is_fixed
        for _, level, members in self.special_sets:
            # A member that cannot be zero has the first claim.
            pinned = self.is_fixed[members] | (self.lower[members] > 0) | (self.upper[members] < 0)
            sizes = np.where(pinned & (x[members] != 0), 1e300 / len(members), np.abs(x[members]))
            start = int(np.convolve(sizes, np.ones(level))[level - 1 :].argmax())
            idle = np.delete(members, slice(start, start + level))
            x[idle] = np.where(np.delete(pinned, slice(start, start + level)), x[idle], 0.0)
            movable[idle] = False
        return x + 0.0, movable

    def conditions(self, x: np.ndarray, share: float = AIM) -> Conditions:
        """Integers are exact, so a big-M widens no tolerance."""
        values, round_off = self.functions.with_round_off(x)
        jacobian, slopes = self.functions.jacobian(x)
        sizes = slopes @ np.where(self.is_continuous, np.abs(x), 0.0)
        tolerances = np.where(np.isfinite(values), share * sizes + round_off, 0.0)
        return Conditions(values, tolerances, self.is_equality, jacobian)

    def fault(self, x: np.ndarray, noise: np.ndarray | None = None) -> str:
        """What x breaks, or an empty text."""
        inside = np.isfinite(x) & (self.lower <= x) & (x <= self.upper)
        outside = self.is_used & ~inside | self.is_integer & (x != np.rint(x))
        if outside.any():
            j = int(outside.argmax())
            return f"puts '{_name(self._variables[j])}' at {x[j]:g}, outside its domain or bounds"
        for name, level, members in self.special_sets:
            nonzero = np.flatnonzero(x[members])
            if len(nonzero) and nonzero[-1] - nonzero[0] >= level:
                return f"breaks '{name}'"
        if len(self.functions):
            conditions = self.conditions(x, TOLERANCE)
            excused = 0.0 if noise is None else abs(conditions.jacobian) @ noise
            for i in np.flatnonzero(~(conditions.violations <= conditions.tolerances + excused)):
                return f"breaks '{_name(self.sources[i])}' by {conditions.violations[i]:.3g}"
        return ""

    def denoised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For values that came from any solver: what they stand for, and the noise left in each.

        A value within a solver's tolerance of a whole number or a bound is put on it.
        """
        sizes = np.nan_to_num(np.abs(x - self.origin))
        typical = (
            np.median(sizes[sizes > _FIXED_SLACK * sizes.max(initial=0)]) if sizes.any() else 1.0
        )
        noise = _FIXED_SLACK * (np.minimum(sizes + typical, 1.0) + sizes / 100)
        noise = np.where(self.is_integer, _FIXED_SLACK, noise)
        nearest = self.within_domains(x)[0]
        near = np.where(np.abs(nearest - x) <= noise, nearest, x)
        return near, np.where(self.is_continuous, noise, 0.0)


def whole_bounds(lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray) -> np.ndarray:
    """An integer's bounds as whole numbers, where 0.3 / 0.1 still counts as 3."""
    ends = np.array([-lower, upper])
    with np.errstate(invalid="ignore"):
        close = np.abs(ends - np.rint(ends)) <= np.minimum(AIM * np.abs(ends) + AIM, 1e-6)
    ends = np.where(is_integer, np.where(close, np.rint(ends), np.floor(ends)), ends)
    return ends * [[-1.0], [1.0]] + 0.0


def _name(source: Any) -> str:
    return source if isinstance(source, str) else str(source.name)


def _by_weight(special_set: Any) -> list[tuple[Any, float]]:
    return sorted(special_set.get_items(), key=lambda member: member[1])


def _check_fixed(variable: Variable) -> None:
    number, (lower, upper) = variable.value, bounds_of(variable)
    if number is None:
        raise ModelError(f"Var '{variable.name}' is fixed but has no value. Give it a number.")
    slack = _FIXED_SLACK * min(1.0, upper - lower) + TOLERANCE * abs(number)
    fractional = variable.is_integer() and abs(number - round(number)) > _FIXED_SLACK
    if fractional or not lower - slack <= number <= upper + slack:
        raise InfeasibleModelError(
            f"Var '{variable.name}' is fixed at {number:g}, outside its domain or its bounds "
            f"({lower:g}, {upper:g}). Change the value, or the domain and bounds."
        )


class Objective:
    """The user's objective, with the uncertain entries at ``means``, by column."""

    def __init__(self, problem: Problem, inputs: dict[int, int], means: np.ndarray) -> None:
        expr = problem.goal if problem.ordinary.owns_objective else 0
        numbers = {id(xi): float(means[problem.column_of(xi)]) for xi in problem.objective_entries}
        self._is_exact = problem.ordinary.owns_objective and not problem.objective_is_estimated
        self._tape = Tape([expr], inputs, problem.column_of) if numbers else None
        expr = replace_expressions(expr, numbers) if numbers else expr
        self._function, self.sign = Functions.of([(expr, 0)], inputs), problem.sign

    def on_sample(self, x: np.ndarray, sample: np.ndarray) -> float:
        values = (
            self._function.with_round_off(x)[0] if self._tape is None else self._tape(x, sample)
        )
        return float(values[0])

    def value(self, x: np.ndarray) -> float | None:
        """None where it takes more than the user's variables to tell."""
        return float(self._function.with_round_off(x)[0][0]) if self._is_exact else None

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._function.jacobian(x)[0].toarray()[0])
