"""What a point of probability on each chance constraint is worth, for the report."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_solpath.reformulations.framework.exposure import Exposure
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.results.result import Result
from pyomo_solpath.sampling.table import SampleTable

_MOST_ROWS = 20_000
_BINDING_SHARE = 0.25
"""An inequality binds if it is as near to failing as this share of its part of the allowed risk."""


def add_prices(result: Result, training: Training, table: SampleTable) -> None:
    """After the verdict, and for the reader only, so it may read all rows."""
    solution = None if result.candidate is None else result.candidate.solution
    if solution is None or training.stack.is_whole.sum() < 2 or not training.design.is_sampled:
        return
    exposure = Exposure(training, solution, table.take(slice(_MOST_ROWS), training.stack.columns))
    events, starts, sizes = np.unique(exposure.event, return_index=True, return_counts=True)
    excess = exposure.scores - exposure.distance
    risks = np.array([event.risk for event in training.events])
    shares = (excess > 0).mean(axis=0) * np.repeat(sizes, sizes)
    prices = exposure.prices(
        (shares >= _BINDING_SHARE * risks[exposure.event]) | (exposure.deviation == 0)
    )
    if prices is None:
        return
    gains = dict.fromkeys(np.flatnonzero(training.stack.is_whole).tolist(), 0.0)
    for k, start, size in zip(events.tolist(), starts, sizes):
        own = start + np.flatnonzero(exposure.deviation[start : start + size])
        if prices[own].any():
            # How fast the quantile of the worst standardised g moves with the probability.
            width = min(risks[k], 1 - risks[k])
            low, high = np.quantile(
                excess[:, own].max(axis=1), 1 - risks[k] + np.array([-0.5, 0.5]) * width
            )
            gains[k] = float(prices[own] @ exposure.deviation[own] * (high - low) / width / 100)
    for k, price in gains.items():
        name = training.events[k].name
        result.constraints[name] = replace(result.constraints[name], price=price)
