"""The validators of Lam and Qian, as they state them."""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.validators.base import ASYMPTOTIC, Validator, register_validator
from pyomo_solpath.validators.evidence import Claim, Evidence

_DRAWS, _DRAWS_AT_ONCE = 20_000, 2_000
"""The fewest draws, which put a 95% quantile within about 1%, and a batch of modest memory."""


@register_validator
class Average(Validator):
    """The sample mean with no margin. For comparison only: it certifies nothing."""

    name = "average"
    pools = True

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        return evidence.mean


class _Asymptotic(Validator):
    def guarantee(self, claim: Claim) -> str:
        return ASYMPTOTIC

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        return 2


@register_validator
class Gaussian(_Asymptotic):
    """Algorithm 4: a margin of z·σ̂/√n, with z the normal quantile."""

    name = "gaussian"
    pools = True

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        return evidence.mean - special.ndtri(beta) * evidence.deviation / np.sqrt(evidence.n_rows)


@register_validator
class Supremum(_Asymptotic):
    """Algorithm 2: a margin of q/√n, with q the quantile of max Z for Z ~ N(0, Σ̂)."""

    name = "supremum"
    simultaneous = True

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        quantile = supremum_quantile(evidence.covariance, beta, seed)
        return evidence.mean + quantile / np.sqrt(evidence.n_rows)


@register_validator
class NormalizedSupremum(_Asymptotic):
    """Algorithm 3: a margin of q·σ̂/√n, with q the quantile of max Z/σ̂ over σ̂ > 0."""

    name = "normalized_supremum"
    simultaneous = True

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        varying = evidence.deviation > 0
        scale = evidence.deviation[varying]
        correlation = evidence.covariance[np.ix_(varying, varying)] / np.outer(scale, scale)
        quantile = supremum_quantile(correlation, beta, seed)
        return evidence.mean + quantile * evidence.deviation / np.sqrt(evidence.n_rows)


def supremum_quantile(covariance: np.ndarray, beta: float, seed: int) -> float:
    """The 1 - beta quantile of the largest entry of N(0, covariance), by simulation."""
    if not covariance.any():
        return 0.0
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    factor = vectors[:, kept] * np.sqrt(values[kept])
    rng, maxima = np.random.default_rng(seed), []
    draws = int(np.clip(200 / beta, _DRAWS, 100 * _DRAWS))
    for _ in range(draws // _DRAWS_AT_ONCE):
        z = factor @ rng.standard_normal((factor.shape[1], _DRAWS_AT_ONCE))
        maxima += [z.max(axis=0), -z.min(axis=0)]
    return float(np.quantile(np.concatenate(maxima), 1 - beta))
