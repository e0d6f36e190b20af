"""The tail of each of many inequalities: its quantiles, and its share of a joint risk.

For a standardised g, the quantile at a normal level z is read off the order statistics around z,
and shrunk towards z as far as the difference is noise. To minimise Σ pₖzₖ with Σ Φ(−zₖ) at most
the joint risk, the densities φ(zₖ) must be in proportion to the prices pₖ, which gives the shares.
Both only shape a path: the held-out rows decide what is certified.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.exposure import Exposure

_WINDOW = np.linspace(-0.5, 0.5, 9)
"""The normal quantiles around a level over which a tail is averaged."""
_FEWEST_BEYOND = 3
"""Rows past the window. Further out, the line is continued."""
_FLATTEST, _SLOPE_ERROR = 0.5, 3.0
"""A bounded tail still moves with s. A slope is about this many times as noisy as a quantile."""
_LEAST_PRICE = 1e-3
"""As a share of the mean. An inequality that seems free may bind once the others are loosened."""


def quantile_rows(event: TrainingEvent, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each z, the training row whose value bounds the event's quantile with confidence Φ(z)."""
    training = event.training
    betas = special.ndtr(-levels)
    counts = training.design.allowed_above(values, event.risk, betas, training.least_risk)
    return np.argsort(-values, kind="stable")[np.clip(counts, 0, len(values) - 1)]


class Tail(NamedTuple):
    """One inequality's ellipsoid, of radius ``radius + slope·s``, and moved by ``shift``.

    At the s where it was fitted, it reaches ``quantile`` standard deviations, which stand for the
    normal quantile ``level``.
    """

    radius: float
    slope: float
    shift: np.ndarray
    quantile: float
    level: float


def fitted_tails(exposure: Exposure, levels: np.ndarray, s: float, worth: float) -> list[Tail]:
    """A Tail for each inequality, which reaches its level at s. ``worth`` rows count as one."""
    scores = exposure.scores
    (upper, slopes), (lower, _) = (_lines(side, levels, worth) for side in (scores, -scores))
    odd, skews = (upper - lower) / 2, (scores**3).mean(axis=0)
    # The gradient of Cornish and Fisher's skew term tells how the quantile changes as a turns.
    along, predicted = exposure.covariances(scores), skews * (levels**2 - 1) / 6
    trust = np.clip(odd * predicted / np.maximum(predicted**2, 1e-12), 0, 1)
    shifts = odd * along + trust * (levels**2 - 1) / 2 * (
        exposure.covariances(scores**2) - skews * along
    )
    parts = (
        (upper - odd - slopes * levels).tolist(),
        (slopes * levels / s).tolist(),
        shifts.T,
        upper,
        levels,
    )
    return list(map(Tail, *parts))


def _lines(scores: np.ndarray, levels: np.ndarray, worth: float) -> tuple[np.ndarray, np.ndarray]:
    """Each standardised column's quantile at the normal one in ``levels``, and its slope there.

    What the rows show is shrunk towards the normal tail, as far as it is noise.
    """
    n = len(scores)
    furthest = max(-special.ndtri(min(_FEWEST_BEYOND / n, 0.5)) - _WINDOW[-1], 0.0)
    centres, ordered = np.minimum(levels, furthest), np.sort(scores, axis=0)
    ranks = np.clip(special.ndtr(centres + _WINDOW[:, None]) * (n + 0.25) - 0.625, 0, n - 1)
    below = np.minimum(ranks.astype(int), n - 2)
    low, high = (np.take_along_axis(ordered, below + k, axis=0) for k in (0, 1))
    quantiles = low + (ranks - below) * (high - low)
    heights, slopes = quantiles.mean(axis=0), _WINDOW @ quantiles / (_WINDOW @ _WINDOW)
    # Standardising takes out about half of the variance of a quantile.
    variances = (
        special.ndtr(centres) * special.ndtr(-centres) * np.exp(centres**2) * np.pi * worth / n
    )
    heights = centres + _shrunk(heights - centres, variances)
    slopes = np.maximum(1 + _shrunk(slopes - 1, _SLOPE_ERROR**2 * variances), _FLATTEST)
    return heights + slopes * (levels - centres), slopes


def _shrunk(effects: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Empirical Bayes: towards their common value, and that towards zero."""
    if not len(effects):
        return effects
    common = effects.mean()
    spread = max(effects.var() - variances.mean(), 0.0)
    kept = max(0.0, 1 - variances.mean() / np.sqrt(len(effects)) / max(common**2, 1e-300))
    return kept * common + (effects - common) * spread / (spread + variances)


def allocated_levels(worths: np.ndarray, scores: np.ndarray, risk: float) -> np.ndarray:
    """Normal quantiles whose densities are in proportion to ``worths``, for a joint risk.

    Inequalities that fail together need less than the sum of their risks, which the rows show.
    """
    logs = np.log(np.maximum(worths / worths[worths > 0].mean(), _LEAST_PRICE))
    spread = 2 * (logs.max() - logs)
    chances = special.ndtr(-np.sqrt(spread + 1.0))
    # Each column by its own ranks, so that only the overlap comes from the rows, and no shape.
    tails = (len(scores) - 0.5 - scores.argsort(axis=0).argsort(axis=0)) / len(scores)
    fails = (tails < chances * min(1.0, 3 * risk / chances.sum())) & scores.any(axis=0)
    overlap = max(fails.sum() / max(fails.any(axis=1).sum(), 1), 1.0)
    dearest = np.linspace(0.1, 8, 400)
    totals = special.ndtr(-np.sqrt(dearest[:, None] ** 2 + spread[scores.any(axis=0)])).sum(axis=1)
    return np.sqrt(np.interp(-risk * overlap, -totals, dearest) ** 2 + spread)
