"""Picks the few tested rows on which a misread model is most likely to show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.table import SampleTable

_NEAR, _EXTREME = 12, 20
"""How many rows are taken for being near a limit, and for being at the end of a column."""
_FEWEST_SEARCHED, _SHARE_SEARCHED = 200, 0.1
"""Nearness can take a second stage's solve on each row, so only some rows are searched for it."""
_MOST_CELLS = 1_000_000
"""The values that are searched for the ends of the columns."""


def telling_rows(
    tightest_first: Sequence[Evaluator], solution: np.ndarray, table: SampleTable, rows: np.ndarray
) -> np.ndarray:
    """Positions in ``rows``, in ascending order."""
    if len(rows) <= _NEAR + _EXTREME:
        return np.arange(len(rows))
    events = tightest_first[:_NEAR]
    searched = evenly_spread(len(rows), max(_FEWEST_SEARCHED, _SHARE_SEARCHED * len(rows)))
    found = [_extreme(table, rows)]
    for event in events:
        samples = table.take(rows[searched], event.columns)
        g = event.exposed_excess(solution[event.positions, None], samples)[:, 0]
        # A row that was counted as a violation can do no harm.
        order = np.argsort(np.where((g <= 0) | (not event.is_chance), -g, np.inf), kind="stable")
        found.append(searched[order[: _NEAR // len(events)]])
    return np.unique(np.concatenate(found))


def _extreme(table: SampleTable, rows: np.ndarray) -> np.ndarray:
    """Of the rows at the ends of the columns, those furthest out, such as a rare outage."""
    searched = evenly_spread(
        len(rows), max(_FEWEST_SEARCHED, _MOST_CELLS / max(table.n_columns, 1))
    )
    values = table.take(rows[searched], np.arange(table.n_columns))
    ends = np.array([values.argmin(axis=0), values.argmax(axis=0)])
    distances = np.abs(np.take_along_axis(values, ends, axis=0) - values.mean(axis=0))
    distances /= np.maximum(values.std(axis=0), np.finfo(float).tiny)
    furthest = ends.ravel()[np.argsort(-distances.ravel(), kind="stable")]
    return searched[list(dict.fromkeys(furthest.tolist()))[:_EXTREME]]
