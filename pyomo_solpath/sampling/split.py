"""A random split that the order of the rows cannot line up with.

One seed gives one permutation. On sorted rows that would hold out the same ranks in every data
set, which is no random sample. So the seed is joined by a key that is hashed from the data.
"""

from __future__ import annotations

import hashlib
import itertools

import numpy as np

from pyomo_solpath.sampling.table import SampleTable

_MOST_COLUMNS, _ROWS_READ = 16, 16
"""One continuous column has variety enough. More serve data with few distinct values."""
_STEPS = 1000
"""Fine enough to differ between data sets, and too coarse to notice round-off."""


def random_order(table: SampleTable, columns: np.ndarray, seed: int) -> np.ndarray:
    """A permutation of the rows, which shifting or rescaling any of the columns does not change."""
    values = (table.take(slice(None), column)[:, 0] for column in columns[:, None])
    varying = (column for column in values if (column != column[0]).any())
    shapes = sorted(map(_shape, itertools.islice(varying, _MOST_COLUMNS)))
    key = int.from_bytes(hashlib.sha256(b"".join(shapes)).digest()[:8], "little")
    return np.random.default_rng([seed, key]).permutation(table.n_rows)


def _shape(column: np.ndarray) -> bytes:
    """For a few rows: how far the value is from the median, and how often it occurs."""
    distances = np.abs(column - np.median(column))
    typical = np.median(distances[distances > 0]) if distances.any() else 1.0
    rows = np.linspace(0, len(column) - 1, _ROWS_READ).astype(int)
    steps = np.rint(_STEPS * np.arcsinh(distances[rows] / typical))
    counts = [np.count_nonzero(column == value) for value in column[rows]]
    return np.array([*steps, *counts], dtype="<i8").tobytes()
