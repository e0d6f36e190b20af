"""Fixed-sequence testing with tests that are exact at any sample size."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.errors import OptionError
from pyomo_solpath.sampling.quantiles import MOST_AT_STAKE, fixed_stake
from pyomo_solpath.validators.base import FINITE_SAMPLE, Validator, register_validator
from pyomo_solpath.validators.evidence import Claim, Evidence


@register_validator
class Exact(Validator):
    """The binomial test for a chance constraint, and a betting test for a bounded expectation."""

    name = "exact"
    sequential = True
    pools = True

    def guarantee(self, claim: Claim) -> str:
        return FINITE_SAMPLE

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        if not claim.is_bounded:
            raise OptionError(
                f"Validator 'exact' needs the range of '{claim.name}'. State bounds=(lo, hi) on "
                "it, or use validator='bootstrap' for an asymptotic guarantee."
            )
        if claim.room is None or claim.room >= 1:
            return 1
        if claim.room <= 0:
            raise OptionError(
                f"The limit of '{claim.name}' is at or past the safe end of its bounds, so no "
                "number of samples can certify it. Relax the limit or correct the bounds."
            )
        stake = 1.0 if claim.is_chance else MOST_AT_STAKE
        return math.ceil(-math.log(beta) / math.log1p(stake * claim.room / (1 - claim.room)) - 1e-9)

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        if evidence.claim.is_chance:
            counts, places = np.unique(evidence.totals, return_inverse=True)
            return binomial_bound(counts, evidence.n_rows, beta)[places]
        width = evidence.high - evidence.low
        # In sorted rows, the early ones would mislead the stakes.
        shuffled = np.random.default_rng(seed).permutation(evidence.values)
        scaled = np.clip((shuffled - evidence.low) / np.where(width > 0, width, 1.0), 0, 1)
        return evidence.low + width * betting_bound(scaled, beta)


class Monotone(Exact):
    """``exact``, in a form that a further violation can never help, which order statistics need.

    The binomial test is of that kind. For groups, the stakes must not adapt.
    """

    def __init__(self, least_risk: float) -> None:
        self.least_risk = least_risk

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        if evidence.claim.is_chance:
            return super().upper_bounds(evidence, beta, seed)
        stake = fixed_stake(evidence.n_rows, self.least_risk, beta)
        return _least_refuted(evidence.values, lambda m: stake, beta)


def binomial_bound(violations: np.ndarray, n: int | np.ndarray, beta: float) -> np.ndarray:
    """Clopper and Pearson's bound. It is at most α exactly when P(Bin(n, α) ≤ violations) ≤ β."""
    bound = special.betaincinv(violations + 1, np.maximum(n - violations, 1), 1 - beta)
    return np.where(violations >= n, 1.0, bound)


def betting_bound(losses: np.ndarray, beta: float) -> np.ndarray:
    """Waudby-Smith and Ramdas's bound on the means of columns in [0, 1].

    A gambler stakes λᵢ, chosen from earlier rows only, on m - lossᵢ. If the mean is at least m, his
    wealth is a supermartingale, and so ends at 1/β with probability at most β.
    Only his final wealth counts, which the order of the rows hardly affects. It grows with m, so
    bisection finds the least m that is refuted.
    """
    n, goal = len(losses), -math.log(beta)
    seen = np.arange(2, n + 2)[:, None]
    means = (0.5 + np.cumsum(losses, axis=0)) / seen
    variances = (0.25 + np.cumsum((losses - means) ** 2, axis=0)) / seen
    earlier = np.vstack([np.full((1, losses.shape[1]), 0.25), variances[:-1]])
    stakes = np.sqrt(2 * goal / (n * earlier))
    return _least_refuted(losses, lambda m: np.minimum(stakes, MOST_AT_STAKE / (1 - m)), beta)


def _least_refuted(
    losses: np.ndarray, stakes: Callable[[np.ndarray], Any], beta: float
) -> np.ndarray:
    low, high = np.zeros(losses.shape[1]), np.ones(losses.shape[1])
    for _ in range(30):
        m = (low + high) / 2
        refuted = np.log1p(stakes(m) * (m - losses)).sum(axis=0) >= -math.log(beta)
        low, high = np.where(refuted, low, m), np.where(refuted, m, high)
    return high
