"""Applies the rule for thin tails to a model's expectation, at one solution."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.validators.thin_tails import (
    TAIL_ROWS,
    rows_for_limit,
    rows_for_support,
    support,
)

_STRETCHES = (1.25, 1.5, 2.0, 3.0, 4.0)
"""A shortfall that rows four times as far out do not reach is far from binding."""
_UNEXPOSED = 1e-9
"""A change below this share of an inequality's size is what a solver's noise leaves."""


def rows_needed(
    event: Evaluator, x: np.ndarray, samples: np.ndarray, losses: np.ndarray, units: np.ndarray
) -> float:
    """For ``losses`` to which few of the ``samples`` add: the rows that would do, or else zero.

    Either the data itself is nearly always the same, or a maximum hides most of it. In the second
    case, the same rows stretched about their median show how large the tail is.
    """
    loss_on, usual = event.excess(x), np.median(samples, axis=0)
    needed = 0.0
    for j, column in enumerate(samples.T):
        count = support(column, units)
        if count < TAIL_ROWS and _reacts(event, x, samples, losses, j):
            needed = max(needed, rows_for_support(count, len(samples)))
    if needed or event.is_cvar:  # A CVaR's level has fixed the size of its tail beforehand.
        return needed

    def stretched() -> Iterator[tuple[np.ndarray, float]]:
        for factor in _STRETCHES:
            others = loss_on(usual + factor * (samples - usual))[:, 0]
            yield np.where(np.isfinite(others), others, losses), factor

    return rows_for_limit(losses, stretched(), units) or 0.0


def _reacts(
    event: Evaluator, x: np.ndarray, samples: np.ndarray, losses: np.ndarray, j: int
) -> bool:
    """Whether the loss would grow on a row that is unusual in column j."""
    column, moved = samples[:, j], samples.copy()
    step = np.ptp(column) or 1 + abs(column[0])
    for move in (step, -step):
        moved[:, j] = np.median(column) + move
        if (event.excess(x)(moved)[:, 0] - losses > _UNEXPOSED * event.size).any():
            return True
    return False
