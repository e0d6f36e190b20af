"""How many independent rows a series is worth, from the variance of its slowest swings.

Arrays are rows in the order of time × columns. A ``period`` is the length in rows of a fixed
season, or zero. Over whole cycles such a season adds nothing to the variance of a mean, so the
mean of each phase is taken out first.
"""

from __future__ import annotations

import functools

import numpy as np

from pyomo_solpath._util.lazy import special

TERMS = 8
"""Cosines in the estimate of a long-run variance. More would be steadier, but miss slow swings."""
_PHASES = 24
"""What a season does within so short a part of its cycle is no slow swing."""
_POINTS = 1024
"""Slow swings show just as well in this many sums of neighbouring rows."""
_CONSTANT = 1e-5
"""A spread of scores that is only round-off."""


def standardised(scores: np.ndarray, axis: int = 0) -> np.ndarray:
    centred = scores - scores.mean(axis=axis, keepdims=True)
    spread = np.sqrt((centred * centred).mean(axis=axis, keepdims=True))
    return centred / np.where(spread > _CONSTANT, spread, np.inf)


def means_by(labels: np.ndarray, series: np.ndarray) -> np.ndarray:
    """One row for each of the labels 0, 1, ..., all of which occur."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    return np.add.reduceat(series[order], np.cumsum(sizes) - sizes) / sizes[:, None]


def less_season(series: np.ndarray, period: float) -> np.ndarray:
    phases = (np.arange(len(series)) % period / period * min(_PHASES, int(period))).astype(int)
    return series - means_by(phases, series)[phases]


@functools.lru_cache(maxsize=8)
def _cosines(n: int, terms: int) -> np.ndarray:
    times = (np.arange(n) + 0.5) / n
    return np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(1, min(terms, n - 1) + 1), times))


def powers(z: np.ndarray, terms: int, period: float = 0.0) -> np.ndarray:
    """Of the slowest cosines, terms × columns. Independent rows of unit variance give about 1."""
    if period:
        return powers(less_season(z, period), terms) / (1 - period / len(z))
    step = max(len(z) // _POINTS, 1)
    sums = z[len(z) % step :].reshape(-1, step, z.shape[1]).sum(axis=1, dtype=float)
    return (_cosines(len(sums), terms) @ sums) ** 2 / step


def variance_ratio(series: np.ndarray, terms: int = TERMS, period: float = 0.0) -> np.ndarray:
    """For each column, the variance of its mean over what independent rows would give.

    This is the equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson, "HAR Inference:
    Recommendations for Practice"). A constant column gives zero.
    """
    period = period if len(series) > 1.5 * period else 0.0
    z = standardised(series / np.maximum(np.abs(series).max(axis=0), 1e-300, dtype=float))
    # The means of the phases use up some of the cosines.
    return powers(z, round(terms / (1 - period / len(z))), period).mean(axis=0)


def among_largest(values: np.ndarray, limits: np.ndarray, axis: int = 0) -> np.ndarray:
    """Above the limit; or at it, where the largest value is so common that none lies above."""
    above = values > limits
    return np.where(above.any(axis=axis, keepdims=True), above, values >= limits)


def tail_ratio(values: np.ndarray, risk: float, period: float = 0.0) -> np.ndarray:
    """The larger variance ratio of being among the top ``risk`` of values, and the top 2·risk.

    A safe candidate has too few violations to show how they cluster, but its near misses do.
    """
    values, n = np.where(np.isnan(values), np.inf, values), len(values)
    places = [n - 1 - min(max(int(share * n), 1), n // 2) for share in (risk, 2 * risk)]
    limits = np.partition(values, places, axis=0)[places]
    tails = (among_largest(values, limit) for limit in limits)
    return np.max([variance_ratio(tail, period=period) for tail in tails], axis=0)


def widening(beta: float) -> float:
    """The factor on an estimated variance that allows for its own error, by Student's law."""
    beta = min(beta, 0.25)
    return float(special.stdtrit(TERMS, beta) / special.ndtri(beta)) ** 2
