from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Event,
    ParameterRange,
    Radii,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    add_to,
    deviations,
    norm,
    register_family,
)


@register_family
class Box(ScaledFamily):
    """Robust over a box around the mean.

    Takes chance constraints that are affine in ξ. Each inequality a'ξ + b ≤ 0 holds for all
    ξ = μ + σ∘u with ‖u‖∞ ≤ s::

        a'μ + b + s·‖σ∘a‖₁ ≤ 0

    s ≥ 0 is the half-width in standard deviations; larger is safer. The result is linear.
    (A polyhedral set of Lam and Qian, section 5.)
    """

    name = "box"
    takes = ("chance",)
    needs_affine = True
    leans_on_tail = False
    separates_inequalities = True

    def prepare_for(self, training: Training) -> None:
        self.radii = Radii(training)
        self.s_range = ParameterRange(self.radii.knots())

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        width = s * self.radii.factor(event.source)
        for g in event.affine():
            event.claim(4 * len(g.a))
            spread = norm(block, g.a * deviations(g.data), order=1)
            add_to(block, "safe", Rows(g.data.mean(axis=0) @ g.a + g.b + width * spread <= 0))

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        data = training.data(columns)
        return a @ data.mean(axis=0) + s * self.radii.factor(event) * (abs(a) @ deviations(data))
