"""An uncertain objective on any rows, second stages included. It pickles without the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util.stored import Stored
from pyomo_solpath.sampling.evaluation import Evaluator


@dataclass(frozen=True, eq=False)
class UncertainGoal(Stored):
    first_stage: Evaluator
    stages: Sequence[Evaluator]
    """Those that have a cost."""
    sign: int
    """-1 where the objective is maximised."""

    def without_stages(self, solution: np.ndarray, data: Callable[[np.ndarray], Any]) -> np.ndarray:
        """``data`` gives the rows of some columns."""
        own = self.first_stage
        with np.errstate(all="ignore"):
            at = own.inequalities[0].at(solution[own.positions, None])
            return at.values(data(own.columns))[:, 0]

    def on_rows(self, solution: np.ndarray, data: Callable[[np.ndarray], Any]) -> np.ndarray:
        """NaN on a row that a second stage cannot serve."""
        values = self.without_stages(solution, data)
        for stage in self.stages:
            program = stage.inequalities[0].formula
            values = (
                values
                + self.sign * program.optimum(solution[stage.positions], data(stage.columns))[1]
            )
        return values
