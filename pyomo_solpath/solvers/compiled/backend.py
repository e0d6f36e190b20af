"""What the HiGHS and Clarabel back ends share: moving to s, and knowing when not to solve."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pyomo_solpath.solvers.checking.repair import NOISE
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.scaling import resized
from pyomo_solpath.solvers.compiled.screening import Screening
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Outcome, Status, TrustRegion

HOLDS = 1e-9
"""A scaled row whose residual is at most this needs no new solve."""


@dataclass(eq=False)
class Solved:
    """``binding`` marks every row whose removal could improve the solution ``x``."""

    outcome: Outcome
    x: np.ndarray | None = None
    binding: np.ndarray | None = None


class CompiledBackend:
    """Solves a Program again and again. Pickling it gives a fresh back end on the same Program."""

    name: str
    screens_gated_rows: ClassVar[bool] = True
    small_options: ClassVar[dict[str, Any]] = {}

    def __init__(self, program: Program, options: Options) -> None:
        self.program, self.options = program, options
        self.careful_options: dict[str, Any] = {}
        self.problem_class = program.problem_class
        self.is_quick = not self.problem_class.integer
        self.matrix, self.units = program.matrix(), program.units
        self.noise = NOISE
        self._last: Solved | None = None
        self._trail: list[tuple[float, np.ndarray]] = []
        self._misses = self._rest = 0
        self._imposed = np.ones(program.n_rows, dtype=bool)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.program, self.options)

    def on(self, program: Program, options: Options) -> CompiledBackend:
        """The same solver, on another Program."""
        return type(self)(program, options)

    def solve(self, s: tuple[float, ...]) -> Outcome:
        changed, imposed = self.program.move_to(s)
        if len(changed) or not self._still_stands(imposed):
            self._last = None
            if not np.isfinite(self.program.data[self.program.changing]).all():
                return Outcome(Status.FAILED, message=f"A coefficient is undefined at s = {s}.")
            self._last = self.by_shortcut(s[0], imposed) or self.run(imposed)
            if self._last.x is not None:
                self._trail = [*self._trail[-1:], (s[0], self._last.x)]
        assert self._last is not None
        self._imposed = imposed
        return self._last.outcome

    def within(self, region: TrustRegion) -> CompiledBackend:
        program, (positions, columns) = self.program, self.program.reported
        sizes = np.ones(program.n_columns)
        sizes[columns] = region.sizes[positions] / program.column_scale[columns]
        copy = resized(program, sizes)
        if region.box is not None:
            low, high = (region.box[:, positions] - copy.origin[columns]) / copy.column_scale[
                columns
            ]
            copy.lower[columns] = np.maximum(copy.lower[columns], low)
            copy.upper[columns] = np.minimum(copy.upper[columns], high)
        return self.on(copy, self.options.preferring(self.careful_options))

    def relaxation(self) -> CompiledBackend:
        no_integers = np.zeros_like(self.program.integer)
        return self.on(replace(self.program.copy(), integer=no_integers), self.options)

    def run(self, imposed: np.ndarray) -> Solved:
        raise NotImplementedError

    def shortcut(
        self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray
    ) -> np.ndarray | None:
        """A verified optimum, found from a nearby one without solving the whole model."""
        if self._screening is None:
            return None
        return self._screening.solve(imposed, previous, guess, self._solve_small)

    @functools.cached_property
    def _screening(self) -> Screening | None:
        return Screening.of(self.program, self.screens_gated_rows)

    def _solve_small(self, small: Program) -> np.ndarray | None:
        backend = self.on(small, self.options.preferring(self.small_options))
        return backend.run(np.ones(small.n_rows, dtype=bool)).x

    def by_shortcut(self, s: float, imposed: np.ndarray) -> Solved | None:
        self._rest -= 1
        # A shortcut gives no duals.
        if (
            not self._trail
            or self.problem_class.integer
            or self.program.suffixes
            or self._rest >= 0
        ):
            return None
        (s0, x0), (s1, x1) = self._trail[0], self._trail[-1]
        ahead = 0.0 if s0 == s1 else (s - s1) / (s1 - s0)
        x = self.shortcut(imposed, x1, x1 + ahead * (x1 - x0) if -1 <= ahead <= 2.5 else x1)
        # A shortcut that keeps failing is tried less and less often.
        self._misses = 0 if x is not None else self._misses + 1
        self._rest = min(2 ** max(self._misses - 2, 0) - 1, 15)
        return None if x is None else self.optimum(x)

    def optimum(self, x: np.ndarray, duals: np.ndarray | None = None) -> Solved:
        binding = np.ones(self.program.n_rows, dtype=bool)
        if self.program.gates:
            linear = slice(self.program.n_linear)
            binding[linear] = self.residuals(x)[linear] > -1e-5
        return Solved(self.program.outcome(Status.OPTIMAL, x, duals), x, binding)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.program.offsets

    def _still_stands(self, imposed: np.ndarray) -> bool:
        """Whether the last answer is also the answer with these rows."""
        last = self._last
        if last is None:
            return False
        (added,) = (imposed > self._imposed).nonzero()
        (dropped,) = (imposed < self._imposed).nonzero()
        if last.outcome.status is Status.UNBOUNDED:
            return not len(added)
        if last.outcome.status is Status.INFEASIBLE:
            return not len(dropped)
        if last.outcome.status is not Status.OPTIMAL or last.x is None or last.binding is None:
            return False
        if len(dropped) and last.binding[dropped].any():
            return False
        if not len(added):
            return True
        if added[-1] >= self.program.n_linear or self.program.is_equality[added].any():
            return False
        return bool(self.residuals(last.x)[added].max() <= HOLDS)
