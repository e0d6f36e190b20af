from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    AffineRow,
    ParameterRange,
    Rows,
    ScaledFamily,
    Shape,
    Training,
    TrainingEvent,
    Vector,
    add_cones,
    add_squares,
    add_to,
    centred,
    new_variables,
    norm,
    one_of,
    register_family,
    root,
    sample_factor,
    triangle,
    whitened,
)


@register_family
class Moment(ScaledFamily):
    """Robust over every distribution whose mean and covariance lie in a region.

    Takes chance constraints that are affine in ξ. With κ = √((1 - α)/α), and α/K in place of α
    for an event of K inequalities, it writes::

        sup over the region of  a'μ + b + κ·√(a'Σa) ≤ 0

    The ``"delta"`` region is (θ - θ̂)'V⁻¹(θ - θ̂) ≤ s/n, where θ stacks the mean and covariance
    and V is the sample covariance of their influence terms. With centred rows cᵢ, its dual is the
    semidefinite program::

        a'μ + b + κ(t + ⟨Σ, W⟩)/2 + √(s/n)·sd(a'cᵢ + κ·cᵢ'Wcᵢ/2) ≤ 0,   [[t, a'], [a, W]] ⪰ 0

    The ``"product"`` region has s = (γ₁, γ₂): the mean lies in the Σ-ellipsoid of squared radius
    γ₁ and the covariance is at most γ₂Σ. It gives the second-order cone::

        a'μ + b + (√γ₁ + κ√γ₂)·‖Σ^½ a‖₂ ≤ 0

    s ≥ 0; larger is safer. (Lam and Qian, sections 5 and 6.2.)

    Args:
        region: ``"delta"`` or ``"product"``.
    """

    name = "moment"
    takes = ("chance",)
    needs_affine = True
    leans_on_tail = False

    def __init__(self, region: str = "delta") -> None:
        self.region = one_of(region, ("delta", "product"), "region")

    def prepare_for(self, training: Training) -> None:
        if self.region == "delta":
            self.s_range = ParameterRange(
                training.n * np.array([0, 0.05, 0.5]), extends="bolder", margin_step=training.n
            )
        else:
            knots = [0.0, *np.geomspace(0.01, 2, 8)]
            self.s_range = ParameterRange(knots, rays=((1 / training.n, 1.0),))

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        inequalities = event.affine()
        risk = event.risk / max(1, sum(1 for g in inequalities if len(g.a)))
        kappa = math.sqrt((1 - risk) / risk)
        for g in inequalities:
            if self.region == "product":
                event.claim(len(g.a) * min(len(g.a), event.n))
                spread = norm(block, sample_factor(g.data) @ g.a)
                excess = (root(s[0]) + kappa * root(s[1])) * spread
            else:
                excess = self._delta(block, event, g, kappa, root(s / event.n))
            add_to(block, "safe", Rows(g.data.mean(axis=0) @ g.a + g.b + excess <= 0))

    @staticmethod
    def _delta(
        block: pyo.Block, event: TrainingEvent, g: AffineRow, kappa: float, radius: Any
    ) -> Vector:
        # The region is invariant under affine maps, so work where Σ is the identity.
        z, factor = whitened(g.data)
        rank = len(factor)
        if rank == 0:
            return Vector.of(0.0)
        size = (rank + 1) * (rank + 2) // 2
        event.claim(size * (event.n + size))
        i, j = triangle(size)
        matrix = new_variables(block, "lifted", size)
        add_to(block, "border", Rows(matrix[(i == 0) & (j > 0)].equals(factor @ g.a)))
        if rank == 1:
            add_squares(block, matrix[1], matrix[0], matrix[2])
        else:
            add_cones(block, Shape.SEMIDEFINITE, matrix, size)
        bordered = np.column_stack([np.ones(event.n), z])
        weights = np.where(i == 0, 1.0, np.where(i == j, kappa / 2, kappa))
        influence = centred(bordered[:, i] * bordered[:, j] * weights)[:, 1:]
        triangular = np.asarray(np.linalg.qr(influence / math.sqrt(event.n - 1), mode="r"))
        spread = triangular @ matrix[1:]
        return kappa / 2 * matrix[i == j].sum() + radius * norm(block, spread)
