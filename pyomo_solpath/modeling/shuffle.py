"""A random split that the order of the rows cannot line up with.

One seed gives one permutation. On sorted rows that would hold out the same ranks in every data
set, which is no random sample. So the seed is joined by a key that is hashed from the data.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable

import numpy as np

_MOST_COLUMNS, _ROWS_READ = 16, 16
_STEPS = 1000
"""Fine enough to differ between data sets, and too coarse to notice round-off."""


def shuffle_key(columns: Iterable[np.ndarray]) -> int:
    """A hash of the shape of the data, which shifting or rescaling a column does not change."""
    varying = (column for column in columns if (column != column[0]).any())
    shapes = sorted(map(_shape, itertools.islice(varying, _MOST_COLUMNS)))
    return int.from_bytes(hashlib.sha256(b"".join(shapes)).digest()[:8], "little")


def _shape(column: np.ndarray) -> bytes:
    """For a few rows: how far the value is from the median, and how often it occurs."""
    distances = np.abs(column - np.median(column))
    typical = np.median(distances[distances > 0]) if distances.any() else 1.0
    rows = np.linspace(0, len(column) - 1, _ROWS_READ).astype(int)
    steps = np.rint(_STEPS * np.arcsinh(distances[rows] / typical))
    counts = [np.count_nonzero(column == value) for value in column[rows]]
    return np.array([*steps, *counts], dtype="<i8").tobytes()
