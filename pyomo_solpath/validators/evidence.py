"""What a validator is asked, and what it is shown."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_BLOCK_CELLS = 200_000
"""A block that stays in the processor's cache."""
_BYTE = 255
"""The largest count that a byte holds."""


def _count(flags: np.ndarray) -> np.ndarray:
    """Column sums. Adding up to 255 rows as bytes first is several times as fast."""
    whole = len(flags) // _BYTE * _BYTE
    groups = flags[:whole].view(np.uint8).reshape(-1, _BYTE, flags.shape[1])
    partial = groups.sum(axis=1, dtype=np.uint8)
    return partial.sum(axis=0, dtype=np.int64) + flags[whole:].sum(axis=0)


@dataclass(frozen=True)
class Claim:
    """That the mean of a loss is at most ``limit``.

    Attributes:
        name: The constraint's name.
        limit: α for a chance constraint, whose loss is 1 on a violation. 0 for an expectation,
            whose loss is g.
        is_chance: Which of the two it is.
        is_bounded: Whether the loss has a known range.
        room: Where the limit lies in that range, from 0 to 1, if alike for all candidates.
        tail_share: For a CVaR, the share of the worst rows that it averages.
    """

    name: str
    limit: float
    is_chance: bool
    is_bounded: bool
    room: float | None = None
    tail_share: float | None = None


class Evidence:
    """The losses of some candidates on the held-out rows, computed block by block.

    Attributes:
        claim: What is to be shown for each candidate.
        n_rows: The number of held-out rows.
        n_candidates: The number of candidates.
        low: For a bounded expectation, each candidate's least possible loss.
        high: Likewise the greatest.
    """

    def __init__(
        self,
        claim: Claim,
        losses: Callable[[Any], np.ndarray],
        n_rows: int,
        n_candidates: int,
        low: np.ndarray | float = 0.0,
        high: np.ndarray | float = 1.0,
        nearness: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> None:
        self.claim, self.n_rows, self.n_candidates = claim, n_rows, n_candidates
        self.low, self.high = low, high
        self._losses, self._nearness = losses, nearness

    def nearness(self) -> tuple[np.ndarray, np.ndarray]:
        """For a chance constraint: g on every row if that is known, and each column's α."""
        if self._nearness is not None:
            return self._nearness()
        return self.values, np.full(self.n_candidates, self.claim.limit)

    def with_further(self, n_rows: int, violations: np.ndarray) -> Evidence:
        """For a test that reads counts alone, with these from rows that were not kept."""
        more = Evidence(self.claim, self._losses, self.n_rows + n_rows, self.n_candidates)
        more.totals = self.totals + violations
        return more

    def on_rows(self, rows: np.ndarray) -> np.ndarray:
        return self._losses(rows)

    def _blocks(self) -> Iterator[np.ndarray]:
        step = max(1, _BLOCK_CELLS // self.n_candidates // _BYTE) * _BYTE
        return (self._losses(slice(start, start + step)) for start in range(0, self.n_rows, step))

    @functools.cached_property
    def values(self) -> np.ndarray:
        """All losses: rows × candidates."""
        return np.concatenate(list(self._blocks()), dtype=float)

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """The summed loss of each candidate; for a chance constraint, its violations."""
        if self.claim.is_chance:
            return np.sum([_count(block) for block in self._blocks()], axis=0)
        with np.errstate(invalid="ignore"):
            return np.sum([block.sum(axis=0) for block in self._blocks()], axis=0)

    @property
    def mean(self) -> np.ndarray:
        """The mean loss of each candidate."""
        return self.totals / self.n_rows

    def _centred(self) -> Iterator[np.ndarray]:
        """Blocks less their mean; zero for a candidate with an undefined loss."""
        mean = self.mean
        for block in self._blocks():
            with np.errstate(invalid="ignore"):
                yield np.where(np.isfinite(mean), block - mean, 0.0)

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        """The standard deviations, with divisor n_rows."""
        if self.claim.is_chance:
            return np.sqrt(self.mean * (1 - self.mean))
        squares = np.sum([(block**2).sum(axis=0) for block in self._centred()], axis=0)
        deviation = np.sqrt(squares / self.n_rows)
        # The mean of a constant column carries round-off, which is no spread.
        return np.where(deviation > 1e-13 * np.abs(self.mean), deviation, 0.0)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Between candidates, with divisor n_rows."""
        total = np.zeros((self.n_candidates, self.n_candidates))
        for block in self._centred():
            total += block.T @ block
        return total / self.n_rows
