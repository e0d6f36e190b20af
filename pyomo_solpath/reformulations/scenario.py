from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    COUNT_SLACK,
    Event,
    Gate,
    ParameterRange,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    add_to,
    register_family,
)


@register_family
class Scenario(ScaledFamily):
    """Imposes the constraint on the first s training rows.

    Takes any chance constraint, and writes::

        g(x, ξᵢ) ≤ 0   for i = 1, ..., s

    s is a whole number from 0 to n; larger is safer. The problem class is that of g. (Lam and
    Qian, sections 5 and 6.3.)
    """

    name = "scenario"
    takes = ("chance",)
    separates_inequalities = True

    def prepare_for(self, training: Training) -> None:
        n = max(training.n, 1)
        self.least_risk = min(training.risks(), default=1.0)
        self.s_range = ParameterRange(
            np.geomspace(1, n, 12),
            upper=n,
            integer=True,
            distinct=np.arange(1, n + 1),
            extends="safer",
            margin_step=n,
        )

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        gate = Gate(s, 1 + np.arange(event.n) * (event.risk / self.least_risk) - COUNT_SLACK)
        for g in event.sampled():
            add_to(block, "safe", Rows(g <= 0, gate))

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        return training.largest(columns, a)
