"""What whole numbers add to the cost of a second stage, where all that it reads of x is binary.

The master then gets its copies without their integers, and branches on the first stage alone. At
each of its solutions the rows are solved one by one, and a cut charges the difference there and
nowhere else (Laporte and Louveaux, "The integer L-shaped method for stochastic integer programs
with complete recourse").
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.recourse.stages import Stage

_MOST_CUTS = 8
"""If so many have not closed the gap, the relaxation is weak, and whole copies are quicker."""


class RoundingCost:
    def __init__(self, stage: Stage) -> None:
        self._stage, variables = stage, stage.event.variables
        is_binary = all(v.fixed or (v.is_integer() and v.bounds == (0, 1)) for v in variables)
        self.applies = is_binary and stage.stated.is_priced and bool(stage.program.is_integer.any())
        self._relaxed = replace(stage.program, is_integer=stage.program.is_integer & False)
        self._rows = b""
        self.gaps: dict[tuple[float, ...], float] = {}

    def write(self, block: Block, rows: np.ndarray) -> Vector:
        if rows.tobytes() != self._rows:
            self._rows, self.gaps = rows.tobytes(), {}
        if not (self.applies and self.gaps):
            return Vector.of(0.0)
        points, gaps = np.array(list(self.gaps)), np.array(list(self.gaps.values()))
        signs = (1 - 2 * points) * [not variable.fixed for variable in self._stage.event.variables]
        distances = signs @ Vector.of(self._stage.event.variables) - (signs * points).sum(axis=1)
        extra = new_variables(block, "rounding", 1, bounds=(0, None))
        add_to(block, "at_each_solution", Rows((1 - distances) * gaps <= extra))
        return extra

    def refine(self, x: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> bool:
        """Whether the master has to be solved again."""
        if not self.applies or tuple(x) in self.gaps:
            return False
        whole, relaxed = (
            shares @ own.optimum(x, rows)[1] for own in (self._stage.program, self._relaxed)
        )
        self.gaps[tuple(x)] = max(whole - relaxed, 0.0)
        self.applies = bool(np.isfinite(whole + relaxed)) and len(self.gaps) <= _MOST_CUTS
        return not self.applies or whole - relaxed > 1e-6 * abs(whole)
