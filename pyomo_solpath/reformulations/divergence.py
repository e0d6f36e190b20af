from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    COUNT_SLACK,
    BigMIndicators,
    Gate,
    ParameterRange,
    Rows,
    ScaledFamily,
    Shape,
    Training,
    TrainingEvent,
    Vector,
    add_cones,
    add_squares,
    checked_big_m,
    interleave,
    new_variables,
    nonnegative,
    norm,
    one_of,
    register_family,
    root,
    step,
)

_PHI: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "kl": lambda t: t * np.log(t) - t + 1,
    "chi2": lambda t: (t - 1) ** 2,
    "burg": lambda t: t - 1 - np.log(t),
    "hellinger": lambda t: (np.sqrt(t) - 1) ** 2,
    "variation": lambda t: np.abs(t - 1),
}
_ZERO = 1e-12
"""A ball of this size is round-off: one row in a million makes a larger one."""


@register_family
class Divergence(ScaledFamily):
    """Robust over reweightings of the training rows within a φ-divergence ball.

    Takes any expectation or chance constraint, over the weights w with mean φ(n·wᵢ) ≤ s. For an
    expectation it writes the dual of the worst case, with φ* the conjugate of φ::

        η + λ·s + mean λ·φ*((gᵢ - η)/λ) ≤ 0,   λ ≥ 0

    For a chance constraint it is ``saa`` with the most violations that no weights in the ball
    can raise above α.

    s ≥ 0 is the size of the ball; larger is safer. An expectation gives exponential cones
    (``"kl"``, ``"burg"``), second-order cones (``"chi2"``, ``"hellinger"``) or linear constraints
    (``"variation"``); a chance constraint makes the problem mixed-integer. (Lam and Qian,
    section 5.)

    Args:
        phi: ``"kl"`` t·log t - t + 1, ``"chi2"`` (t - 1)², ``"burg"`` t - 1 - log t,
            ``"hellinger"`` (√t - 1)², or ``"variation"`` abs(t - 1).
        big_m: As for ``saa``.
    """

    name = "divergence"

    def __init__(self, phi: str = "kl", big_m: float | None = None) -> None:
        self.phi = one_of(phi, _PHI, "phi")
        self.big_m = checked_big_m(big_m)

    def prepare_for(self, training: Training) -> None:
        n, distinct = max(training.n, 1), None
        knots = np.append(0, np.geomspace(0.3 / n, 2, 8))
        if training.events and all(event.is_chance for event in training.events):
            sizes = [self._largest_balls(risk, n) for risk in set(training.risks())]
            edges = np.unique(np.concatenate([[0], *sizes]))
            distinct = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [2 * edges[-1] + 1 / n]])
        self.s_range = ParameterRange(knots, distinct=distinct)

    def _largest_balls(self, risk: float, n: int) -> np.ndarray:
        """For 1, 2, ... violated rows, the size of ball at which their weight can reach α."""
        share = np.arange(1, math.floor(risk * n + COUNT_SLACK) + 1) / n
        phi = _PHI[self.phi]
        sizes = share * phi(risk / share) + (1 - share) * phi((1 - risk) / (1 - share))
        return np.where(sizes > _ZERO, sizes, 0.0)

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        if event.probability is not None:
            sizes = self._largest_balls(event.risk, event.n).tolist()
            allowed = pyo.quicksum(step(-s, -size - _ZERO) for size in sizes)
            BigMIndicators(block, event, allowed, self.big_m)
            return
        (g,) = event.sampled()
        # The dual has no minimiser at s = 0, where the worst case is the plain mean.
        block.at_zero = Rows(g.mean() <= 0, Gate(-s, np.array([-_ZERO])))
        positive = Gate(s, np.array([_ZERO]))
        block.safe = Rows(self._worst_case(block, g, s, positive) <= 0, positive)

    def _worst_case(self, block: pyo.Block, g: Vector, s: pyo.Param, gate: Gate) -> Vector:
        n = len(g)
        eta = new_variables(block, "eta", 1)
        if self.phi == "chi2":
            # Minimising over λ leaves one cone.
            excess = new_variables(block, "excess", n)
            block.above = Rows(g - eta <= excess, gate)
            return eta + root(1 + s) * norm(block, excess / math.sqrt(n), gate=gate)
        lam, z = nonnegative(block, "lam"), new_variables(block, "z", n)
        if self.phi == "kl":  # φ*(y) = exp(y) - 1
            add_cones(block, Shape.EXPONENTIAL, interleave(g - eta, lam, z + lam), 3, gate)
        elif self.phi == "burg":  # φ*(y) = -log(1 - y)
            add_cones(block, Shape.EXPONENTIAL, interleave(-z, lam, lam - g + eta), 3, gate)
        elif self.phi == "hellinger":  # φ*(y) = 1/(1 - y) - 1
            add_squares(block, lam, z + lam, lam - g + eta, gate)
        else:  # φ*(y) = max(y, -1) for y ≤ 1
            pieces = Vector.stack([g - eta - z, -lam - z, g - eta - lam])
            block.conjugate = Rows(pieces <= 0)
        return eta + s * lam + z.mean()
