from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    BigMIndicators,
    ParameterRange,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    WrittenModel,
    calibrate_spreads,
    checked_big_m,
    is_shortfall,
    one_of,
    register_family,
    write_mean_with_margin,
)


@register_family
class Saa(ScaledFamily):
    """The sample average, with a margin.

    Takes any expectation or chance constraint, and writes::

        expectation:  mean g(x, ξᵢ) + s ≤ 0
        chance:       g(x, ξᵢ) ≤ Mᵢ·zᵢ,   Σzᵢ ≤ n·(α - s),   z binary

    s is the margin: in the units of g for an expectation, and a probability from α - 1 to α for a
    chance constraint. Larger is safer. An expectation keeps the class of g; a chance constraint
    makes the problem mixed-integer. (Lam and Qian, section 5.)

    Args:
        big_m: An upper bound on g. Default: derived from the variables' bounds and the data.
        margin: ``"inside"`` puts the margin of a shortfall inside its maxima, as in
            mean max(0, demand - stock + 2s·sd(demand)) ≤ limit. Unlike ``"outside"``, that
            can reach past the largest training row. Several constraints always use it.
            ``"stretch"`` does the same, except in a maximum whose uncertain entries multiply
            variables. There ξ becomes μ + (1 + 2s)(ξ - μ), which leads to a riskless decision.
    """

    name = "saa"
    reads_weights = True

    def __init__(self, big_m: float | None = None, margin: str = "outside") -> None:
        self.margin = one_of(margin, ("outside", "inside", "stretch"), "margin")
        self.big_m = checked_big_m(big_m)

    def prepare_for(self, training: Training) -> None:
        shortfalls = [is_shortfall(event, training.problem) for event in training.events]
        self.alone = len(shortfalls) == 1 and not (shortfalls[0] and self.margin != "outside")
        self.risk = risk = max(training.risks(), default=0.0)
        if not risk:
            size = training.evaluators[0].size if self.alone else 1.0
            margins = np.array([-0.3, -0.03, 0, 0.01, 0.03, 0.1, 0.3, 1])
            if any(shortfalls) and not self.alone:
                # The training rows say nothing past their largest, so look there regardless.
                margins = np.array([-0.3, -0.1, 0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.2, 2, 4, 10, 30])
            self.s_range = ParameterRange(size * margins, lower=-math.inf)
            return
        same = all(event.risk == risk for event in training.events) and training.design.is_sampled
        self.s_range = ParameterRange(
            risk * np.array([-1.5, -1, -0.5, 0, 0.3, 0.6, 1]),
            lower=risk - 1,
            upper=risk,
            distinct=risk - np.arange(training.n + 1) / training.n if same else None,
            extends="safer",
        )

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        if event.probability is not None:
            BigMIndicators(block, event, event.n * event.risk * (1 - s / self.risk), self.big_m)
        elif self.alone:
            block.safe = Rows(event.mean() + s / event.unit <= 0)
        else:
            deviation = math.sqrt(self.risk * (1 - self.risk)) or 1.0
            write_mean_with_margin(block, event, s / deviation, self.margin == "stretch")

    def complete_model(self, written: WrittenModel) -> None:
        calibrate_spreads(written, 0.0)
