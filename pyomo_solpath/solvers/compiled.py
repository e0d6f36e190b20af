"""What the HiGHS and Clarabel back ends share: moving to s, and knowing when not to solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath.solvers.outcome import Outcome, Status
from pyomo_solpath.solvers.program import Program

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

    def __init__(self, program: Program, options: dict[str, Any]) -> None:
        self.program, self.options = program, options
        self.problem_class = program.problem_class
        self.is_quick = not self.problem_class.integer
        self.matrix = program.matrix()
        self._last: Solved | None = None
        self._imposed = np.ones(program.n_rows, dtype=bool)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.program, self.options)

    def solve(self, s: tuple[float, ...]) -> Outcome:
        changed, imposed = self.program.move_to(s)
        if len(changed) or not self._still_stands(imposed):
            self._last = None
            if not np.isfinite(self.program.data[self.program.changing]).all():
                return Outcome(Status.FAILED, message=f"A coefficient is undefined at s = {s}.")
            self._last = self.run(imposed)
        assert self._last is not None
        self._imposed = imposed
        return self._last.outcome

    def run(self, imposed: np.ndarray) -> Solved:
        raise NotImplementedError

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.program.offsets

    def _still_stands(self, imposed: np.ndarray) -> bool:
        """Whether the last answer is also the answer with these rows."""
        last = self._last
        if last is None:
            return False
        different = np.flatnonzero(imposed != self._imposed)
        added, dropped = different[imposed[different]], different[~imposed[different]]
        if last.outcome.status is Status.UNBOUNDED:
            return not len(added)
        if last.outcome.status is Status.INFEASIBLE:
            return not len(dropped)
        if last.outcome.status is not Status.OPTIMAL or last.x is None or last.binding is None:
            return False
        if last.binding[dropped].any():
            return False
        if not len(added):
            return True
        if added[-1] >= self.program.n_linear or self.program.is_equality[added].any():
            return False
        return bool(self.residuals(last.x)[added].max() <= HOLDS)
