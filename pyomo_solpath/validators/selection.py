"""Applies a validator to several constraints, and picks the best candidate that passes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.errors import OptionError, SeriesTooShort, TooFewSamplesError
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import SERIAL, Design
from pyomo_solpath.validators.auto import Auto
from pyomo_solpath.validators.base import ASYMPTOTIC, EXACT, FINITE_SAMPLE, NONE, Validator
from pyomo_solpath.validators.designs import Adapted, OnGroups, Weighted, adapted
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.exact import Exact
from pyomo_solpath.validators.thin_tails import TAIL_ROWS, rounded_up

_MOST_CELLS = 4_000_000
"""Holds the losses that a validator sees at once to 32 MB."""

EvidenceSource = Callable[[int, list[int]], Evidence]
"""From the position of a claim and some candidates to their Evidence."""


@dataclass(frozen=True)
class Pool:
    """Chance claims that are examined together, for one candidate at a time."""

    claims: np.ndarray
    """Whether each claim belongs to it."""
    evidence_of: Callable[[int], tuple[Evidence, np.ndarray]]
    """From a candidate to an Evidence, and the column there of each claim in the pool."""


@dataclass(frozen=True)
class Criterion:
    """A validator, at an error rate, for some claims."""

    validator: Validator
    claims: Sequence[Claim]
    beta: float
    seed: int
    shares: int = 1
    """Among how many candidates β is divided."""
    without_limit: frozenset[str] = frozenset()
    """The names of the claims that have no limit. Their bounds are what is certified."""
    n_candidates: int = 1

    def on(self, design: Design) -> Criterion:
        """For rows that came about in this way."""
        for claim in self.claims if design.is_sampled else ():
            if claim.is_chance and not claim.limit:
                raise OptionError(
                    f"Recourse '{claim.name}' has probability=1, which no sample can certify. "
                    "Leave out probability, to serve all training rows and get a bound on the "
                    "risk. If the rows are all the scenarios that there are, pass weights=."
                )
        validator = adapted(self.validator, design)
        if self.without_limit and not design.is_sampled:
            claims = [
                replace(c, limit=0.0) if c.name in self.without_limit else c for c in self.claims
            ]
            return replace(self, validator=validator, claims=claims, without_limit=frozenset())
        return self if validator is self.validator else replace(self, validator=validator)

    @property
    def is_default(self) -> bool:
        return type(self.validator) in (Auto, Exact)

    def _guarantee_on_independent_rows(self, claim: Claim) -> str:
        validator = self.validator
        if isinstance(validator, Adapted) and not isinstance(validator, Weighted):
            validator = validator.inner
        return validator.guarantee(claim)

    def estimates_margin(self, claim: Claim) -> bool:
        """Whether it is an expectation whose margin is only as good as the rows in its tail."""
        return not claim.is_chance and self._guarantee_on_independent_rows(claim) == ASYMPTOTIC

    def among(self, n_candidates: int) -> Criterion:
        """A finite-sample bound for each candidate holds for the best one only if they share β.

        A fixed sequence and simultaneous bounds need no such sharing.
        """
        self = replace(self, n_candidates=max(n_candidates, 1)) if self.without_limit else self
        if self.validator.sequential or self.validator.simultaneous:
            return self
        labels = map(self._guarantee_on_independent_rows, self.claims)
        return replace(self, shares=max(n_candidates, 1)) if FINITE_SAMPLE in labels else self

    @property
    def beta_each(self) -> float:
        """A candidate must pass every claim, so only simultaneous bounds need to divide β."""
        shares = max(len(self.claims), 1) if self.validator.simultaneous else self.shares
        return self._beta_of_a_kind / shares

    @property
    def _beta_of_a_kind(self) -> float:
        """The claims with a limit and those without get half each, where there are both."""
        return self.beta / (2 if 0 < len(self.without_limit) < len(self.claims) else 1)

    def beta_for(self, claim: Claim) -> float:
        """The bound of a claim without a limit has to hold at whichever candidate is chosen."""
        if claim.name not in self.without_limit:
            return self.beta_each
        return self._beta_of_a_kind / len(self.without_limit) / self.n_candidates

    @functools.cached_property
    def guarantee(self) -> str:
        ranking = (NONE, ASYMPTOTIC, FINITE_SAMPLE)
        if isinstance(self.validator, Weighted):
            return EXACT
        each = (self.validator.guarantee(claim) for claim in self.claims)
        checked = [checks.one_of(guarantee, ranking, "guarantee") for guarantee in each]
        return min(checked, key=ranking.index, default=FINITE_SAMPLE)

    @property
    def name(self) -> str:
        names = dict.fromkeys(self.validator.name_for(claim) for claim in self.claims)
        return " and ".join(names) or self.validator.name

    @functools.cached_property
    def neediest(self) -> tuple[int, str]:
        """The fewest held-out rows that can certify anything, and the claim that needs them."""
        needs = ((self._fewest_rows(claim), claim.name) for claim in self.claims)
        return max(needs, key=lambda need: need[0], default=(0, ""))

    def _fewest_rows(self, claim: Claim) -> int:
        if claim.is_chance and (claim.name in self.without_limit or not claim.limit):
            return 1
        fewest = self.validator.minimum_rows(claim, self.beta_each)
        if claim.tail_share is None or not self.estimates_margin(claim):
            return fewest
        return max(fewest, math.ceil(round(TAIL_ROWS / claim.tail_share, 6)))

    def require_rows(self, held_out: int, situation: str) -> None:
        """``held_out`` counts groups where there are any, and fills a {} in ``situation``."""
        needed, name = self.neediest
        if held_out >= needed:
            return
        unit = "groups" if isinstance(self.validator, OnGroups) else "rows"
        remedy = "or lower the probability or the confidence; see solpath.required_samples"
        if any(c.name == name and c.tail_share and self.estimates_margin(c) for c in self.claims):
            remedy = f"so that {TAIL_ROWS} lie in its tail; or lower its level, or state its bounds"
        raise TooFewSamplesError(
            f"Certifying '{name}' at {100 * (1 - self.beta):.6g}% confidence needs at least "
            f"{needed} held-out {unit}, but {situation.format(held_out)}. Hold out or collect "
            f"more {unit}, {remedy}."
        )

    def require_length(
        self, design: Design, n_tested: int, n: int, has_passed: bool = False
    ) -> None:
        """Of a series of n rows. A test that has passed has allowed for its estimate's error."""
        needed, name = self.neediest
        worth = n_tested / design.rows_per_unit / serial.widening(self.beta)
        counted = n_tested / design.rows_per_unit if has_passed else worth
        if design.kind == SERIAL and counted < needed:
            finding, doubt = design.finding and f" ({design.finding})", design.doubt
            remedy = "A better forecast shortens the memory of its errors; see solpath.Forecast."
            raise SeriesTooShort(
                f"The series is too short{finding}. Its {n} rows give the test about "
                f"{worth:.0f} independent ones, and certifying '{name}' needs {needed}. It must "
                f"be at least about {rounded_up(n * needed / worth)} rows long, and several times "
                f"that to come near the limit. {doubt or remedy} If the order of the rows means "
                "nothing, pass dependence='independent'."
            )


class CandidateTests:
    """The estimates and bounds of the candidates examined so far: claims × candidates."""

    def __init__(
        self,
        criterion: Criterion,
        evidence_of: EvidenceSource,
        n_candidates: int,
        n_rows: int,
        pool: Pool | None = None,
    ):
        self._pool = pool if criterion.validator.pools else None
        self.criterion, self._evidence_of, self._n_rows = criterion, evidence_of, n_rows
        shape = (len(criterion.claims), n_candidates)
        self.estimates, self.bounds = np.full(shape, np.nan), np.full(shape, np.nan)
        self.examined = np.zeros(n_candidates, dtype=bool)
        self.tested: list[int] = []
        self.passed: list[int] = []
        self.limits = np.array(
            [1.0 if c.name in criterion.without_limit else c.limit for c in criterion.claims]
        )

    def examine(self, candidates: Sequence[int]) -> None:
        new = [j for j in candidates if not self.examined[j]]
        claims, pool = self.criterion.claims, self._pool
        for k in range(len(claims)) if pool is None else np.flatnonzero(~pool.claims).tolist():
            validator = self.criterion.validator
            streams = validator.simultaneous or (
                claims[k].is_chance and not isinstance(validator, Adapted)
            )
            step = max(1, len(new) if streams else _MOST_CELLS // self._n_rows)
            for start in range(0, len(new), step):
                group = new[start : start + step]
                found = self._judged(self._evidence_of(k, group))
                self.estimates[k, group], self.bounds[k, group] = found
        if pool is not None:
            for j in new:
                evidence, columns = pool.evidence_of(j)
                found = self._judged(evidence)[:, columns]
                self.estimates[pool.claims, j], self.bounds[pool.claims, j] = found
        self.examined[new] = True

    def _judged(self, evidence: Evidence) -> np.ndarray:
        """The estimates, and the bounds."""
        criterion, validator = self.criterion, self.criterion.validator
        beta = criterion.beta_for(evidence.claim)
        bounds = np.asarray(validator.upper_bounds(evidence, beta, criterion.seed))
        if bounds.shape != (evidence.n_candidates,):
            raise OptionError(
                f"Validator '{validator.name}' must return one bound for each candidate."
            )
        defined = np.isfinite(evidence.mean) & ~np.isnan(bounds)
        estimates = (
            validator.estimates(evidence) if isinstance(validator, Adapted) else evidence.mean
        )
        return np.array([estimates, np.where(defined, bounds, np.inf)])

    def losses(self, candidate: int, rows: np.ndarray) -> np.ndarray:
        """Claims × some of the rows: what ``examine`` counts there."""
        found, pool = np.empty((len(self.limits), len(rows))), self._pool
        for k in range(len(found)) if pool is None else np.flatnonzero(~pool.claims).tolist():
            found[k] = self._evidence_of(k, [candidate]).on_rows(rows)[:, 0]
        if pool is not None:
            evidence, columns = pool.evidence_of(candidate)
            found[pool.claims] = evidence.on_rows(rows)[:, columns].T
        return found

    def evidence_at(self, k: int, candidate: int) -> tuple[Evidence, int]:
        """What ``examine`` judges claim k on, and its column there."""
        if self._pool is None or not self._pool.claims[k]:
            return self._evidence_of(k, [candidate]), 0
        evidence, columns = self._pool.evidence_of(candidate)
        return evidence, int(columns[np.count_nonzero(self._pool.claims[:k])])

    def copy(self, source: int, target: int) -> None:
        """``target`` is the same solution as ``source``, which has been examined."""
        self.estimates[:, target] = self.estimates[:, source]
        self.bounds[:, target] = self.bounds[:, source]
        self.examined[target] = True

    def holds(self, candidate: int) -> np.ndarray:
        return self.bounds[:, candidate] <= self.limits

    def run(self, order: Iterable[int]) -> None:
        """Test in order, examining what has not been. A sequence stops at its first failure."""
        for candidate in order:
            if not self.examined[candidate]:
                self.examine([candidate])
            self.tested.append(candidate)
            if self.holds(candidate).all():
                self.passed.append(candidate)
            elif self.criterion.validator.sequential:
                return

    def best(self, costs: Callable[[int], float]) -> int | None:
        return min(self.passed, key=costs, default=None)
