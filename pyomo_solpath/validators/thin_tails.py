"""When a mean rests on too few rows for an asymptotic margin.

Such a margin is estimated from the rows that differ from the rest. Where hardly any does, the
margin is near zero whatever the truth is. So a mean is certified only if ten rows add to it, or if
its limit has room for seven rows of the tail. Held-out rows may be read for this, since the rule
only ever withholds a certificate.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

TAIL_ROWS = 10
"""With about this many in the tail, a bootstrap bound on normal data holds as often as it says."""
_ROWS_OF_ROOM = 7
"""Where the limit is worth only five, a normal shortfall is falsely certified one time in ten."""
_SAME = 1e-6
"""Losses within this share of their deviation differ by solver noise."""


def support(losses: np.ndarray, units: np.ndarray) -> int:
    """How many independent units have a row that differs from the usual one.

    For a shortfall, those are the rows on which it is not zero. ``units`` numbers each row's unit.
    """
    return len(np.unique(units[np.abs(losses - np.median(losses)) > _SAME * losses.std()]))


def rows_for_limit(
    losses: np.ndarray, bolder: Iterable[tuple[np.ndarray, float]], units: np.ndarray
) -> float | None:
    """The rows with which a limit of zero has room for a tail of seven units.

    The size of the tail is read off the first of ``bolder`` that shows one: losses on the same
    rows, each with the factor by which it overstates their spread. None if none does.
    """
    room = -float(np.median(losses))
    for other, factor in bolder:
        if (count := support(other, units)) >= TAIL_ROWS:
            tail = _ROWS_OF_ROOM * np.maximum(other - np.median(other), 0).sum() / count / factor
            return tail / room if room > 0 else math.inf
    return None


def rows_for_range(losses: np.ndarray, greatest: float) -> float:
    """As ``rows_for_limit``, where no loss can exceed ``greatest``."""
    usual = float(np.median(losses))
    return _ROWS_OF_ROOM * (greatest - usual) / -usual if usual < 0 else math.inf


def rows_for_support(count: int, n_rows: int) -> float:
    """About how many rows would hold ``TAIL_ROWS`` of a kind of which these hold ``count``."""
    return TAIL_ROWS * n_rows / max(count, 1)


def refusal(name: str, count: int, n_rows: int, needed: float) -> str:
    remedy = "Relax its limit"
    if math.isfinite(needed):
        # The number is itself an estimate, so it errs on the side of enough.
        remedy = f"It needs at least about {rounded_up(1.5 * needed)} held-out rows. Collect more"
    return (
        f"Only {count} of the {n_rows} held-out rows add to the mean in '{name}', which is too few "
        f"to tell what rare rows add. {remedy}, or state its bounds for a test that is exact."
    )


def rounded_up(count: float) -> int:
    """To two digits."""
    step = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / step) * step
