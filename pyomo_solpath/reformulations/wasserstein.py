from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    AffineRow,
    BigMIndicators,
    DataError,
    Event,
    OptionError,
    ParameterRange,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    UnsupportedError,
    Vector,
    add_squares,
    add_to,
    by_label,
    checked_big_m,
    deviations,
    entry_array,
    new_variables,
    nonnegative,
    norm,
    norms,
    one_of,
    quantile_error,
    register_family,
    value_of,
)

_DUAL_NORM = {1: math.inf, 2: 2, math.inf: 1}


@register_family
class Wasserstein(ScaledFamily):
    """Robust over a Wasserstein ball around the training rows.

    Takes expectation and chance constraints that are affine in ξ, or a maximum of affine pieces
    aₖ'ξ + bₖ. With ‖·‖ the dual norm, and prices γ ≥ 0 on the faces Cξ ≤ d of the support, let
    vᵢₖ = aₖ'ξᵢ + bₖ + γᵢₖ'(d - Cξᵢ) and wᵢₖ = ‖aₖ - C'γᵢₖ‖. The worst expectation is::

        order 1:  s·λ + mean σ,   σᵢ ≥ vᵢₖ,   wᵢₖ ≤ λ
        order 2:  s·λ + mean σ,   σᵢ ≥ vᵢₖ + s·wᵢₖ²/(4λ)

    A chance constraint becomes α·τ + worst E max(0, g - τ) ≤ 0 in the ``"cvar"`` form. The
    ``"exact"`` form asks that carrying α of the mass across the boundary costs at least s.

    s ≥ 0 is the radius, in the units of ξ; larger is safer. Order 1 with norm 1 or inf is linear,
    the rest are second-order cones, and the exact form is mixed-integer. (Mohajerin Esfahani and
    Kuhn; the exact form is by Chen, Kuhn and Wiesemann.)

    Args:
        norm: 1, 2 or inf: the cost of moving ξ.
        order: 1 or 2.
        support: (lower, upper), each None, a number, or one number for each uncertain entry.
        form: ``"cvar"``, or ``"exact"`` for order 1 without a support. In the exact form an event
            of several inequalities must have its uncertainty in the right-hand sides.
        big_m: For the exact form, a bound on the size of g. Default: derived.
    """

    name = "wasserstein"
    needs_affine = True

    def __init__(
        self,
        norm: Any = 2,
        order: int = 1,
        support: Any = None,
        form: str = "cvar",
        big_m: float | None = None,
    ) -> None:
        self.dual = _DUAL_NORM[one_of(math.inf if norm == "inf" else norm, _DUAL_NORM, "norm")]
        self.order = one_of(order, (1, 2), "order")
        self.form = one_of(form, ("cvar", "exact"), "form")
        self.big_m = checked_big_m(big_m)
        if support is not None and not (hasattr(support, "__len__") and len(support) == 2):
            raise OptionError(f"Option 'support' must be a pair (lower, upper), not {support!r}.")
        self.support = (None, None) if support is None else tuple(support)
        if form == "exact" and (order == 2 or any(end is not None for end in self.support)):
            raise OptionError("form='exact' needs order=1 and no support. Use form='cvar'.")

    def prepare_for(self, training: Training) -> None:
        ends = [by_label(end, "support", training.problem.params) for end in self.support]
        self.lower, self.upper = (
            entry_array(far if end is None else end, "support", (training.n_columns,), finite=False)
            for end, far in zip(ends, (-math.inf, math.inf))
        )
        for event in training.events:
            self._check_support(training, event)
        self.scale = max((self._reach(training, event) for event in training.events), default=1.0)
        knots = self.scale * np.array([0, 0.01, 0.03, 0.1, 0.3, 1])
        self.s_range = ParameterRange(knots, extends="bolder", margin_step=self.scale)

    def _check_support(self, training: Training, event: Event) -> None:
        data = training.data(event.columns)
        outside = np.argwhere(
            (data < self.lower[event.columns]) | (data > self.upper[event.columns])
        )
        for i, j in outside[:1]:
            raise DataError(
                f"UncertainParam '{training.table.name_of(event.columns[j])}' has the "
                f"value {data[i, j]:g} in row {training.rows[training.usable[i]]}, outside the "
                "option 'support'. Widen the support or correct the data."
            )

    @staticmethod
    def _spread(training: Training, event: Event) -> float:
        return float(deviations(training.data(event.columns)).mean()) or 1.0

    def _reach(self, training: Training, event: Event) -> float:
        """The radius that tightens this event by about √n of its standard errors."""
        tail = event.risk ** (1 / self.order) * quantile_error(event.risk) if event.risk else 1.0
        return self._spread(training, event) * tail

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        # Distances are measured in this length, so the dual variables do not depend on units.
        length = self._spread(event.training, event.source)
        radius = s * (self._reach(event.training, event.source) / self.scale / length)
        pieces = event.affine()
        event.claim(event.n * sum(len(piece.a) + 3 for piece in pieces))
        if event.probability is None:
            block.safe = Rows(self._worst_mean(block, event, pieces, radius, length) <= 0)
        elif self.form == "cvar":
            threshold = new_variables(block, "threshold", 1)
            excess = self._worst_mean(block, event, pieces, radius, length, threshold)
            block.safe = Rows((event.risk * threshold + excess) * event.n <= 0)
        else:
            self._write_exact(block, event, pieces, radius, length)

    def _worst_mean(
        self,
        block: pyo.Block,
        event: TrainingEvent,
        pieces: list[AffineRow],
        radius: Any,
        length: float,
        threshold: Vector | None = None,
    ) -> Vector:
        """Of the largest piece; with a threshold, of the excess over it."""
        if threshold is None and len(pieces) == 1 and not self._faces(pieces[0]):
            # Every row moves the same way, whatever the order.
            (g,) = pieces
            steepest = norm(block, g.a * length, self.dual)
            return g.data.mean(axis=0) @ g.a + g.b + radius * steepest
        price = nonnegative(block, "price")
        level = (new_variables if threshold is None else nonnegative)(block, "level", event.n)
        for piece in pieces:
            value = piece.data @ piece.a + piece.b - (0 if threshold is None else threshold)
            if len(piece.a):
                cost, slope = self._transport(block, event, piece, length)
                value = value + cost
                if self.order == 1:
                    add_to(block, "steepness", Rows(slope <= price))
                else:
                    gain = nonnegative(block, "gain", len(slope))
                    add_squares(block, slope, 4 * gain, price)
                    value = value + radius * gain
            add_to(block, "piece", Rows(value <= level))
        return radius * price + level.mean()

    def _faces(self, piece: AffineRow) -> list[tuple[float, np.ndarray]]:
        ends = ((1.0, self.upper[piece.columns]), (-1.0, self.lower[piece.columns]))
        return [(sign, end) for sign, end in ends if np.isfinite(end).any()]

    def _transport(
        self, block: pyo.Block, event: TrainingEvent, piece: AffineRow, length: float
    ) -> tuple[Vector, Vector]:
        """γ'(d - Cξᵢ) and ‖a - C'γ‖, for each row or once for all."""
        faces, (n, width) = self._faces(piece), piece.data.shape
        if not faces:
            return Vector.of(0.0), norm(block, piece.a * length, self.dual)
        # A bound on the largest entry separates by coordinate, so one γ serves every row.
        copies = 1 if self.order == 1 and self.dual == math.inf else n
        event.claim(10 * copies * width)
        slopes, cost = (piece.a * length)[np.tile(np.arange(width), copies)], Vector.of(0.0)
        for sign, end in faces:
            finite = np.isfinite(end)
            gamma = nonnegative(block, "gamma", copies * int(finite.sum()))
            mask = np.tile(finite, copies)
            gamma = gamma[np.maximum(np.cumsum(mask) - 1, 0)] * mask.astype(float)
            room = np.where(finite, sign * (end - piece.data) / length, 0.0)
            cost = cost + (room @ gamma if copies == 1 else (gamma * room.ravel()).sum(n))
            slopes = slopes - sign * gamma
        return cost, norms(block, slopes, copies, self.dual)

    def _write_exact(
        self,
        block: pyo.Block,
        event: TrainingEvent,
        pieces: list[AffineRow],
        radius: Any,
        length: float,
    ) -> None:
        uncertain = [piece for piece in pieces if len(piece.a)]
        if len(uncertain) > 1 and not all(piece.a.is_fixed() for piece in uncertain):
            raise UnsupportedError(
                f"form='exact' cannot take '{event.name}', which has several inequalities with "
                "uncertain coefficients. Use form='cvar', or the method 'saa'."
            )
        indicators = BigMIndicators(block, event, event.risk * event.n, self.big_m)
        # level - rest[i] is at most the distance from row i to a violation.
        level, rest = nonnegative(block, "level"), nonnegative(block, "rest", event.n)
        slopes = [norm(block, piece.a * length, self.dual) for piece in uncertain]
        deepest = []
        for piece, slope in zip(uncertain, slopes):
            size = 1.0 if len(uncertain) == 1 else value_of(slope.expression())
            if size:
                g = piece.data @ piece.a + piece.b
                room = indicators.z * indicators.largest(g) - g
                add_to(block, "distance", Rows(level - rest <= room / size))
                deepest.append(indicators.largest(-g) / size)
        if deepest:
            block.crossed = Rows(level - rest <= (1 - indicators.z) * np.min(deepest, axis=0))
        needed = radius * (slopes[0] if len(uncertain) == 1 else Vector.of(1.0))
        block.far_enough = Rows(event.n * (needed - event.risk * level) + rest.sum() <= 0)
