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

    Either the data itself is nearly always the same, or the loss hides most of it, as a maximum or
    a product does. Then bolder rows show how large the tail is: the same ones stretched about their
    median, or rearranged so that the unusual values of all columns coincide.
    """
    loss_on, usual = event.excess(x), np.median(samples, axis=0)
    needed = 0.0
    for j, column in enumerate(samples.T):
        count = support(column, units)
        if count < TAIL_ROWS and _reacts(event, x, samples, losses, j):
            needed = max(needed, rows_for_support(count, len(samples)))
    if needed or event.is_cvar:  # A CVaR's level has fixed the size of its tail beforehand.
        return needed

    def bolder() -> Iterator[tuple[np.ndarray, float]]:
        deviations = samples - usual
        aligned = np.take_along_axis(deviations, np.argsort(np.abs(deviations), axis=0), axis=0)
        for moves, factor in [*((deviations, each) for each in _STRETCHES), (aligned, 1.0)]:
            others = loss_on(usual + factor * moves)[:, 0]
            yield np.where(np.isfinite(others), others, losses), factor

    return rows_for_limit(losses, bolder(), units) or 0.0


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
