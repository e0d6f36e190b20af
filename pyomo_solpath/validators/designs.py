"""Adapts any validator, which takes rows as independent, to a series, to groups or to weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.errors import OptionError
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import GROUPS, SERIAL, WEIGHTS, Design
from pyomo_solpath.validators.auto import Auto
from pyomo_solpath.validators.base import ASYMPTOTIC, EXACT, NONE, Validator
from pyomo_solpath.validators.bootstrap import Bootstrap
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.exact import Exact, binomial_bound

_TAIL_OF_A_MEAN = 0.1
"""The share of rows that typically decides an average, or twice that."""
_BATCHES = 20
"""Few enough for each to outlast the dependence, and enough for a bootstrap."""
_DIGITS = 12
"""Fewer than a float has, so that weights of 0.1 and 0.2 are within a risk of 0.3."""


def adapted(validator: Validator, design: Design) -> Validator:
    """``design`` describes the rows that will be tested, in their order."""
    if not design.is_sampled and not isinstance(validator, Auto | Exact):
        raise OptionError(
            f"With weights, risks are computed and validator '{validator.name}' has nothing to "
            "estimate. Leave validator='auto'."
        )
    kind = {SERIAL: OnSeries, GROUPS: OnGroups, WEIGHTS: Weighted}.get(design.kind)
    return validator if kind is None else kind(validator, design)


class Adapted(Validator):
    def __init__(self, inner: Validator, design: Design) -> None:
        self.inner, self.design = inner, design
        vars(self).update(
            {key: getattr(inner, key) for key in ("name", "sequential", "simultaneous", "pools")}
        )

    def _as_seen(self, claim: Claim) -> Claim:
        return claim

    def guarantee(self, claim: Claim) -> str:
        return self.inner.guarantee(self._as_seen(claim))

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        return self.inner.minimum_rows(self._as_seen(claim), beta)

    def name_for(self, claim: Claim) -> str:
        return self.inner.name_for(self._as_seen(claim))

    def estimates(self, evidence: Evidence) -> np.ndarray:
        return evidence.mean


def _means_by(groups: np.ndarray, evidence: Evidence, claim: Claim) -> Evidence:
    """With one row for each group."""
    weights = 1 / np.bincount(groups)[groups]
    means = sparse.csr_array((weights, (groups, np.arange(len(groups))))) @ evidence.values
    if claim.is_bounded:
        means = np.where(np.isfinite(means), np.clip(means, evidence.low, evidence.high), means)
    ends = evidence.low, evidence.high
    return Evidence(claim, means.__getitem__, len(means), evidence.n_candidates, *ends)


class OnGroups(Adapted):
    """A group's share of violations is one bounded, independent observation."""

    def _as_seen(self, claim: Claim) -> Claim:
        return replace(claim, is_chance=False)

    def _by_group(self, evidence: Evidence) -> Evidence:
        return _means_by(self.design.per_row, evidence, self._as_seen(evidence.claim))

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        bounds = self.inner.upper_bounds(self._by_group(evidence), beta, seed)
        if evidence.claim.is_chance and isinstance(self.inner, Bootstrap):
            # Without violations there is nothing to resample, and no margin.
            return np.maximum(bounds, binomial_bound(np.zeros(1), self.design.units(0), beta))
        return bounds

    def estimates(self, evidence: Evidence) -> np.ndarray:
        return self._by_group(evidence).mean


class OnSeries(Adapted):
    """Counts the rows at what they are worth, which is never more than their number."""

    def guarantee(self, claim: Claim) -> str:
        return NONE if self.inner.guarantee(claim) == NONE else ASYMPTOTIC

    def rows_for_one(self, evidence: Evidence, beta: float) -> np.ndarray:
        """For each column. A loss that never varies goes by the design's own figure."""
        period = self.design.period
        if evidence.claim.is_chance:
            ratios = np.zeros(evidence.n_candidates)
            values, risks = evidence.nearness()
            for risk in np.unique(risks):
                ratios[risks == risk] = serial.tail_ratio(values[:, risks == risk], risk, period)
        else:
            values = np.where(np.isfinite(evidence.mean), evidence.values, 0.0)
            ratios = np.maximum(
                serial.variance_ratio(values, period=period),
                serial.tail_ratio(values, _TAIL_OF_A_MEAN, period),
            )
        return np.maximum(
            np.where(ratios > 0, ratios, self.design.rows_per_unit) * serial.widening(beta), 1
        )

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        factors, n, mean = self.rows_for_one(evidence, beta), evidence.n_rows, evidence.mean
        is_ours = isinstance(self.inner, Auto | Exact | Bootstrap)
        if is_ours and evidence.claim.is_chance:
            return binomial_bound(evidence.totals / factors, n / factors, beta)
        with np.errstate(invalid="ignore"):
            bounds = mean + (self.inner.upper_bounds(evidence, beta, seed) - mean) * np.sqrt(
                factors
            )
        if not is_ours or n < _BATCHES or self.design.period:  # Batches would measure the season.
            return bounds
        # The mean of a series is more skewed than its variance alone tells.
        batches = _means_by(np.arange(n) * _BATCHES // n, evidence, evidence.claim)
        return np.maximum(bounds, Bootstrap().upper_bounds(batches, beta, seed))


class Weighted(Adapted):
    """The rows are the whole distribution, so each bound is the value itself."""

    def __init__(self, inner: Validator, design: Design) -> None:
        super().__init__(inner, design)
        vars(self).update(name="weighted count", sequential=False)

    def guarantee(self, claim: Claim) -> str:
        return EXACT

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        return 1

    def name_for(self, claim: Claim) -> str:
        return self.name

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        return self.estimates(evidence)

    def estimates(self, evidence: Evidence) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            means = self.design.per_row @ evidence.values
        if not evidence.claim.is_chance:
            return means
        # Rounded down, so that a weight of 1/24 meets a probability of 23/24.
        return np.floor(np.round(means * 10**_DIGITS, 2)) / 10**_DIGITS
