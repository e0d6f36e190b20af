"""Fixed-sequence testing with a studentised bootstrap bound, for unbounded expectations."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.validators.base import ASYMPTOTIC, Validator, register_validator
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.exact import Exact
from pyomo_solpath.validators.thin_tails import TAIL_ROWS

_MINIMUM_ROWS = 20
"""With fewer, a resampled variance is too unsteady to studentise by."""
_MOST_UNITS = 2000
"""Holds the table of resamples to about 160 MB."""
_SPARSE_FACTOR = 2.5
"""An allowance for a tail that the rows cannot show. The coverage benchmark tests it."""
_WIDEST_FACTOR = 4.0
"""A resample without the one large loss has a t statistic of any size."""


@register_validator
class Bootstrap(Validator):
    """mean + q·σ̂/√n, with q from the bootstrap distribution of the t statistic.

    q is never below Student's. Where fewer than ten rows are above the least loss, resampling
    says little about the tail, so q is 2.5 times Student's. A chance constraint gets the exact
    test, which needs no approximation.
    """

    name = "bootstrap"
    sequential = True
    pools = True

    def guarantee(self, claim: Claim) -> str:
        return ASYMPTOTIC

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        return Exact().minimum_rows(claim, beta) if claim.is_chance else _MINIMUM_ROWS

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        if evidence.claim.is_chance:
            return Exact().upper_bounds(evidence, beta, seed)
        n, deviation = evidence.n_rows, evidence.deviation
        losses = np.where(deviation > 0, evidence.values, 0.0)
        student = float(-special.stdtrit(n - 1, beta)) * np.sqrt(n / (n - 1))
        least, most = sorted((student, _WIDEST_FACTOR * student))
        quantile = np.clip(_bootstrap_quantile(losses, beta, seed), least, most)
        is_sparse = _rows_above_least(evidence) < TAIL_ROWS
        quantile = np.where(is_sparse, _SPARSE_FACTOR * student, quantile)
        return evidence.mean + quantile * deviation / np.sqrt(n)


def _rows_above_least(evidence: Evidence) -> np.ndarray:
    """For a shortfall, the number of rows on which it is not zero."""
    losses = evidence.values
    return (losses > losses.min(axis=0) + 1e-6 * evidence.deviation).sum(axis=0)


def _bootstrap_quantile(losses: np.ndarray, beta: float, seed: int) -> np.ndarray:
    if len(losses) > _MOST_UNITS:
        # Means of equal batches are independent too, and far fewer.
        size = -(-len(losses) // _MOST_UNITS)
        shuffled = np.random.default_rng(seed).permutation(losses)
        losses = shuffled[: len(losses) // size * size].reshape(-1, size, losses.shape[1]).mean(1)
    n = len(losses)
    # A shortfall is the same on most rows, which then need not be read.
    above = losses - losses.min(axis=0)
    own = np.flatnonzero(above.any(axis=1))
    weights = _weights(n, int(np.clip(50 / beta, 2000, 10_000)), seed)
    weights, read = (weights[own], above[own]) if 2 * len(own) < n else (weights, above)
    means, squares = np.split(weights.T @ np.hstack([read, read**2]), 2, axis=1)
    spreads = np.sqrt(np.maximum(squares - means**2, 0))
    t = (means - above.mean(axis=0)) * np.sqrt(n)
    t /= np.maximum(spreads, 1e-9 * above.std(axis=0) + 1e-300)
    return -np.quantile(t, beta, axis=0, method="lower")


@functools.lru_cache(maxsize=2)
def _weights(n: int, resamples: int, seed: int) -> np.ndarray:
    """Rows × resamples. Every candidate gets the same, whichever others are tested with it."""
    picks = np.random.default_rng(seed).integers(n, size=(resamples, n))
    picks += n * np.arange(resamples)[:, None]
    counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(resamples, n)
    return np.divide(counts.T, n, order="C")
