from __future__ import annotations

from typing import Any

from pyomo_solpath.modeling.rows import Rows, add_to
from pyomo_solpath.reformulations.estimators import deviations
from pyomo_solpath.reformulations.event import TrainingEvent
from pyomo_solpath.reformulations.family import BuiltinFamily
from pyomo_solpath.reformulations.in_step import Radii
from pyomo_solpath.reformulations.norms import norm
from pyomo_solpath.reformulations.parameter import ParameterRange
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import register_family


@register_family
class Box(BuiltinFamily):
    """Robust over a box around the mean.

    Takes chance constraints that are affine in ξ. Each row a'ξ + b ≤ 0 holds for all ξ = μ + σ∘u
    with ‖u‖∞ ≤ s::

        a'μ + b + s·‖σ∘a‖₁ ≤ 0

    s ≥ 0 is the half-width in standard deviations; larger is safer. The result is linear.
    (A polyhedral set of Lam and Qian, section 5.)
    """

    name = "box"
    takes = ("chance",)
    _affine_only = True
    _fits_tail = False

    def _prepare(self, training: Training) -> None:
        self.radii = Radii(training)
        self.s_range = ParameterRange(self.radii.knots())

    def write(self, block: Any, event: TrainingEvent, s: Any) -> None:
        width = s * self.radii.factor(event.source)
        for row in event.affine():
            event.claim(4 * len(row.a))
            spread = norm(block, row.a * deviations(row.data), order=1)
            add_to(block, "safe", Rows(row.data.mean(axis=0) @ row.a + row.b + width * spread <= 0))
