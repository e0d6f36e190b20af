from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    ParameterRange,
    Radii,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    add_cover,
    add_to,
    deviations,
    nonnegative,
    register_family,
)


@register_family
class Budget(ScaledFamily):
    """Robust over a box with a budget of total deviation.

    Takes chance constraints that are affine in ξ. Each inequality a'ξ + b ≤ 0 holds for all
    ξ = μ + σ∘u with ‖u‖∞ ≤ s₀ and ‖u‖₁ ≤ s₁. By LP duality::

        a'μ + b + s₀·Σvⱼ + s₁·w ≤ 0,   |σⱼaⱼ| ≤ vⱼ + w,   v, w ≥ 0

    s = (half-width, budget), both ≥ 0; larger is safer. The result is linear. (Bertsimas and Sim,
    "The Price of Robustness".)
    """

    name = "budget"
    takes = ("chance",)
    needs_affine = True
    leans_on_tail = False

    def prepare_for(self, training: Training) -> None:
        self.radii = Radii(training)
        widest = max((len(event.columns) for event in training.events), default=1)
        ratios = np.unique(np.geomspace(1, widest, 4).round(1))
        rays = tuple((1.0, float(ratio)) for ratio in ratios)
        self.s_range = ParameterRange(self.radii.knots(), rays=rays)

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        width, budget = (s[k] * self.radii.factor(event.source) for k in (0, 1))
        for g in event.affine():
            event.claim(6 * len(g.a))
            v, w = nonnegative(block, "v", len(g.a)), nonnegative(block, "w")
            add_cover(block, g.a * deviations(g.data), v + w)
            worst = g.data.mean(axis=0) @ g.a + g.b + width * v.sum() + budget * w
            add_to(block, "safe", Rows(worst <= 0))
