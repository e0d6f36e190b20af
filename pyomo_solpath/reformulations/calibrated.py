from __future__ import annotations

import contextlib
import itertools
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Event,
    Exposure,
    ParameterRange,
    Radii,
    Rows,
    ScaledFamily,
    SolverError,
    Tail,
    Training,
    TrainingEvent,
    Vector,
    WrittenModel,
    add_to,
    allocated_levels,
    calibrate_spreads,
    fitted_tails,
    norm,
    positive_part,
    quantile_error,
    register_family,
    sample_factor,
    shrunk_factor,
    shrunk_mean,
    write_mean_with_margin,
)

Key = tuple[int, int]
"""The position of an event, and of an inequality in it."""
_LATER_ROUNDS, _SETTLED = 3, 0.04
"""A quantile that is missed by less than this is within the noise of its estimate."""
_ROWS_PER_COLUMN = 30
"""With fewer, the moments are shrunk. That blurs a bounded tail, which needs the sample's own."""
_BINDING = 0.3
"""In standard deviations from its quantile. Integers leave up to a whole step of slack."""


@register_family
class Calibrated(ScaledFamily):
    """An ellipsoid for each inequality, fitted to the shape of its own tail.

    Takes chance constraints that are affine in ξ. For each inequality a'ξ + b ≤ 0 it writes::

        a'(μ + δ) + b + r(s)·‖Σ^½ a‖₂ ≤ 0

    The shift δ stands for the skew, and the line r for the rest of the tail. They match the
    quantiles of a'ξ on the training rows, at a solution that the transformation solves for. For
    normal data this is ``ellipsoid``, whose problem class it has. s ≥ 0; larger is safer.
    """

    name = "calibrated"
    takes = ("chance",)
    needs_affine = True
    pairs_with_expectations = True
    separates_inequalities = True
    free_rounds = 2
    """Each is one solve, after which all tails are fitted again."""
    fitted: dict[Key, Tail] | None = None

    def prepare_for(self, training: Training) -> None:
        self.radii, self.columns = Radii(training), training.stack.columns
        self.s_range = ParameterRange(self.radii.knots())
        self.error = quantile_error(max(training.risks(), default=0.1))
        self.tails: dict[Key, Tail] = {}
        self.params: dict[Key, tuple[Any, np.ndarray]] = {}
        self.moments: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        if event.probability is None:
            write_mean_with_margin(block, event, (s - self.radii.quantile) / self.error)
            return
        rows, k = event.affine(), event.training.index_of[id(event.source)]
        # The pieces of a maximum are not told apart, and keep the plain ellipsoid.
        places = event.places if len(rows) == len(event.places) else [-1] * len(rows)
        for place, g in zip(places, rows):
            event.claim(len(g.a) ** 2)
            plain = dict(enumerate([0.0, self.radii.factor(event.source), *[0.0] * len(g.a)]))
            own = add_to(
                block, "tail", pyo.Param(range(len(plain)), initialize=plain, mutable=True)
            )
            self.params[k, place] = own, np.searchsorted(self.columns, g.columns)
            self._store((k, place))
            mean, factor = self._moments(g.columns, g.data)
            shift = Vector.of([own[2 + j] * a for j, a in enumerate(g.a)]).sum() if len(g.a) else 0
            spread = positive_part(own[0] + own[1] * s) * norm(block, factor @ g.a)
            add_to(block, "safe", Rows(mean @ g.a + shift + g.b + spread <= 0))

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        mean, factor = self._moments(columns, training.data(columns))
        norms, own = np.linalg.norm(a @ factor.T, axis=1), np.searchsorted(self.columns, columns)
        worst = s * self.radii.factor(event) * norms
        for tail in self.tails.values():
            if tail.shift[own].any():
                worst = np.maximum(
                    worst, a @ tail.shift[own] + (tail.radius + tail.slope * s) * norms
                )
        return a @ mean + worst

    def complete_model(self, written: WrittenModel) -> None:
        # A pilot and the path that follows it write one family twice, on the same rows.
        if self.fitted is None:
            # The user may bring a solver later; the plain ellipsoids serve until then.
            with contextlib.suppress(SolverError):
                self._calibrate(written)
            self.fitted = self.tails
        self._set(self.fitted)
        calibrate_spreads(written, self.radii.quantile)

    def _calibrate(self, written: WrittenModel) -> None:
        """New tails turn the solution. In the end, only those that it breaks are fitted again."""
        training, s, before = written.training, self.radii.quantile, None
        for round_ in range(self.free_rounds + _LATER_ROUNDS):
            x = written.open_backend([written.block.s]).solve((s,)).values
            if x is None or (before is not None and np.array_equal(x, before, equal_nan=True)):
                return
            before = x
            exposure, is_free = Exposure(training, x), round_ < self.free_rounds
            keys = list(zip(exposure.event.tolist(), exposure.place.tolist()))
            plain = [s * self.radii.factor(training.events[k]) for k, _ in keys]
            levels = np.array(
                [self.tails[key].level if key in self.tails else z for key, z in zip(keys, plain)]
            )
            if is_free:
                levels = self.shared_out(training, exposure, keys, levels)
            tails = fitted_tails(exposure, levels, s, training.rows_per_unit)
            is_short = np.array([tail.quantile for tail in tails]) > exposure.distance + _SETTLED
            moves = (exposure.deviation > 0) & (is_free | is_short)
            if not moves.any():
                return
            self._set(self.tails | dict(itertools.compress(zip(keys, tails), moves)))

    def shared_out(
        self, training: Training, exposure: Exposure, keys: list[Key], levels: np.ndarray
    ) -> np.ndarray:
        """The normal quantile that each inequality is to reach, given those that it has now."""
        return levels

    def _set(self, tails: dict[Key, Tail]) -> None:
        self.tails = tails
        for key in self.params:
            self._store(key)

    def _store(self, key: Key) -> None:
        if (tail := self.tails.get(key)) is not None:
            own, columns = self.params[key]
            own.store_values(
                dict(enumerate([tail.radius, tail.slope, *tail.shift[columns].tolist()]))
            )

    def _moments(self, columns: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if columns.tobytes() not in self.moments:
            is_ample = len(data) >= _ROWS_PER_COLUMN * len(columns)
            mean = data.mean(axis=0) if is_ample else shrunk_mean(data)
            self.moments[columns.tobytes()] = (
                mean,
                (sample_factor if is_ample else shrunk_factor)(data),
            )
        return self.moments[columns.tobytes()]


@register_family
class Allocation(Calibrated):
    """``calibrated``, with the risk of a joint constraint shared out by price.

    An inequality that is dear to tighten gets more of the risk, until each one's price λ is in
    proportion to the rate at which it adds risk. For normal quantiles z and deviations σ::

        φ(zₖ) = c·λₖσₖ,   with one c for the whole constraint

    s is then a common factor on all z; larger is safer. (Ono and Williams, "Iterative Risk
    Allocation: A New Approach to Robust Model Predictive Control with a Joint Chance Constraint".)
    """

    name = "allocation"
    free_rounds = 3

    def prepare_for(self, training: Training) -> None:
        super().prepare_for(training)
        self.prices: dict[Key, float] = {}

    def shared_out(
        self, training: Training, exposure: Exposure, keys: list[Key], levels: np.ndarray
    ) -> np.ndarray:
        aims = [
            self.tails[key].quantile if key in self.tails else z for key, z in zip(keys, levels)
        ]
        prices = exposure.prices(exposure.distance <= np.array(aims) + _BINDING)
        if prices is None:
            return levels
        # A linear model's prices jump from round to round, so they are summed.
        for key, price in zip(keys, (prices * exposure.deviation).tolist()):
            self.prices[key] = self.prices.get(key, 0.0) + price
        totals, levels = np.array([self.prices[key] for key in keys]), levels.copy()
        for k in np.unique(exposure.event):
            own, event = exposure.event == k, training.events[k]
            if len(event.inequalities) > 1 and totals[own].any():
                levels[own] = allocated_levels(totals[own], exposure.scores[:, own], event.risk)
        return levels
