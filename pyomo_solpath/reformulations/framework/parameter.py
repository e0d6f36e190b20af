"""The range and direction of a family's parameter s."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType
from pyomo.core.base.param import IndexedParam

from pyomo_solpath._util import checks, stored
from pyomo_solpath._util.types import Mesh, Param
from pyomo_solpath.errors import OptionError
from pyomo_solpath.modeling.expressions.piecewise import positive_part
from pyomo_solpath.modeling.expressions.walk import Expr

Point = float | tuple[float, ...]
COUNT_SLACK = 1e-6
"""Keeps round-off from losing one in a count that is computed from s."""


class Extension(float):
    """A value of s past the end of its range, which only the automatic mesh makes.

    There the family stays at its end, and every inequality is tightened or loosened by a margin.
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.restore, ("Extension", float(self))


stored.register(Extension)
RegisterNumericType(Extension)


class _Parts(IndexedParam):
    def set_value(self, parts: Sequence[float]) -> None:
        self.store_values(dict(zip(self.index_set(), parts, strict=True)))


@dataclass(frozen=True, eq=False)
class ParameterRange:
    """What s may be, and where the automatic mesh starts to look.

    Attributes:
        knots: A few values that roughly span too bold to too safe. The mesh extends and refines.
        lower: The least value that a mesh may hold.
        upper: The greatest value that a mesh may hold.
        safer: ``"larger"`` or ``"smaller"``.
        integer: Whether s is a count.
        distinct: If the model changes only at certain values of s, one value for each model.
        rays: For s with several parts, the directions along which the mesh runs: s = knot × ray.
        extends: ``"safer"`` or ``"bolder"`` to continue past that finite end with a margin.
        margin_step: The distance past the end that adds one typical size of g as margin.
    """

    knots: Sequence[float] | np.ndarray = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
    lower: float = 0.0
    upper: float = math.inf
    safer: str = "larger"
    integer: bool = False
    distinct: np.ndarray | None = None
    rays: tuple[tuple[float, ...], ...] = ((1.0,),)
    extends: str | None = None
    margin_step: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of(self.safer, ("larger", "smaller"), "direction of safety")

    @property
    def parts(self) -> int:
        return len(self.rays[0])

    @property
    def direction(self) -> int:
        """1 if a larger s is safer, else -1."""
        return 1 if self.safer == "larger" else -1

    @property
    def extension_direction(self) -> int:
        """1 or -1 for the end that extends, else 0."""
        return self.direction * {"safer": 1, "bolder": -1, None: 0}[self.extends]

    def end(self, direction: int) -> float:
        return self.upper if direction > 0 else self.lower

    def as_one_point(self) -> ParameterRange:
        """For a model that s does not change."""
        knot = self.snap(float(np.clip(1.0, self.lower, self.upper)))
        return replace(
            self, knots=[knot], distinct=np.array([knot]), extends=None, rays=self.rays[:1]
        )

    def snap(self, knot: float) -> float:
        """The nearest value that a mesh may hold."""
        outward = self.extension_direction
        if outward and outward * (knot - self.end(outward)) > 0:
            return Extension(knot)
        if self.distinct is not None:
            knot = self.distinct[np.abs(self.distinct - knot).argmin()]
        knot = min(max(float(knot), self.lower), self.upper)
        return round(knot) if self.integer else knot

    def point(self, knot: float, ray: tuple[float, ...]) -> Point:
        return knot if self.parts == 1 else tuple(float(knot * part) for part in ray)

    def new_param(self) -> Any:
        start = self.snap(float(np.median(self.knots)))
        bounded_below = self.lower == 0 and self.extension_direction >= 0
        domain = pyo.NonNegativeReals if bounded_below else pyo.Reals
        if self.parts == 1:
            return pyo.Param(initialize=start, mutable=True, within=domain)
        values = {k: start * part for k, part in enumerate(self.rays[0])}
        return _Parts(range(self.parts), initialize=values, mutable=True, within=domain)

    def within_and_margin(self, s: Param) -> tuple[Expr, Expr]:
        """s held to its range, and the margin that the rest of it stands for."""
        outward = self.extension_direction
        if not outward:
            return s, 0
        past = positive_part(outward * (s - self.end(outward)))
        return s - outward * past, past * (outward * self.direction / self.margin_step)

    def number_within_and_margin(self, s: float) -> tuple[float, float]:
        within, margin = map(pyo.value, self.within_and_margin(s))
        return within, margin

    def checked(self, mesh: Mesh, method: str) -> list[Point]:
        try:
            points = [] if isinstance(mesh, str) else list(mesh)
        except TypeError:
            points = []
        if not points:
            raise OptionError(f"mesh must list one or more values of s, not {mesh!r}.")
        return [self._checked_point(point, method) for point in points]

    def _checked_point(self, point: Any, method: str) -> Point:
        outward = self.extension_direction
        if isinstance(point, Extension) and outward * (point - self.end(outward)) > 0:
            return point
        parts = list(point) if isinstance(point, tuple | list | np.ndarray) else [point]
        if len(parts) != self.parts:
            form = "a single number" if self.parts == 1 else f"a tuple of {self.parts} numbers"
            raise OptionError(f"For method '{method}', s is {form}, but the mesh has {point!r}.")
        for part in parts:
            inside = checks.is_number(part) and self.lower - 1e-12 <= part <= self.upper + 1e-12
            if not inside or not math.isfinite(part) or (self.integer and part % 1):
                raise OptionError(
                    f"The mesh has {point!r}, which is outside the range of method '{method}'. "
                    f"Use {'whole' if self.integer else 'finite'} numbers from {self.lower:g} to "
                    f"{self.upper:g}, or leave mesh=None."
                )
        kind = int if self.integer else float
        parts = [kind(min(max(part, self.lower), self.upper)) for part in parts]
        return parts[0] if self.parts == 1 else tuple(parts)


def parts_of(point: Point) -> tuple[float, ...]:
    return point if isinstance(point, tuple) else (point,)
