from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Event,
    ParameterRange,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    WrittenModel,
    add_to,
    calibrate_spreads,
    new_variables,
    nonnegative,
    register_family,
    write_mean_with_margin,
)

_TAIL_PER_RISK = 2.6
"""For normal data, CVaR ≤ 0 over a tail of this many α leaves a risk of about α."""


@register_family
class Cvar(ScaledFamily):
    """Bounds the conditional value at risk of the largest g.

    Takes any chance constraint, and writes CVaRₛ(maxₖ gₖ) ≤ 0 on the training rows::

        (1 - s)·τ + mean(u) ≤ 0,   uᵢ ≥ gₖ(x, ξᵢ) - τ,   u ≥ 0,   τ ≤ 0

    s is the level, from 0 (the mean) to 1 (every row); larger is safer, and it may go below the
    required probability. The problem class is that of g. (Rockafellar and Uryasev, "Optimization
    of Conditional Value-at-Risk".)
    """

    name = "cvar"
    takes = ("chance",)
    reads_weights = True
    pairs_with_expectations = True

    def prepare_for(self, training: Training) -> None:
        self.risk = max(training.risks(), default=0.1)
        self.neutral_tail = min(_TAIL_PER_RISK * self.risk, 0.9)
        tails = self.risk * np.array([0, 0.5, 1, 1.5, 2, 3, 4.5, 7, 12])
        self.s_range = ParameterRange(np.append(1 - tails, 0), upper=1.0, extends="safer")

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        if event.probability is None:
            caution = 1 - (1 - s) / self.neutral_tail
            write_mean_with_margin(block, event, caution * math.sqrt(self.risk / (1 - self.risk)))
            return
        inequalities = event.sampled()
        threshold = new_variables(block, "threshold", 1, bounds=(None, 0))
        excess = nonnegative(block, "excess", event.n)
        for g in inequalities:
            add_to(block, "tail", Rows(g - threshold <= excess))
        tail = (1 - s) * (event.n * event.risk / self.risk)
        block.safe = Rows(tail * threshold + (excess * event.weights).sum() <= 0)

    def complete_model(self, written: WrittenModel) -> None:
        calibrate_spreads(written, 1 - self.neutral_tail)

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        return training.largest(columns, a)
