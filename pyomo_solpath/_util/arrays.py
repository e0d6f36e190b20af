"""Small arrays that several layers need."""

from __future__ import annotations

import numpy as np


def irregular_point(size: int) -> np.ndarray:
    """Numbers between 0.5 and 1.5, at which the terms of a sum are unlikely to cancel."""
    return 1 + np.sin(np.arange(size)) / 2


def evenly_spread(n: int, most: float) -> np.ndarray:
    """At most so many of n positions, from all over, since rows may come in the order of time."""
    return np.linspace(0, n - 1, int(min(most, n))).round().astype(int)
