"""Made-up rows that stand for a whole family of rays, where T is fixed.

In a unit commitment, each mix of ramp and capacity limits gives another ray for one and the same
hour's load, and cuts would take very many rounds. All those rays read the data in one direction. So
one copy of the second stage, on a row that is at the quantile in that direction, imposes them all.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath.recourse.quantile import Quantile

_PARALLEL, _RECURRING = 0.999, 3
"""A correlation, and how many rays must share a direction."""
_MOST_ROWS = 3


class Directions:
    """``constants`` is the part of r that holds the data: rows × constraints."""

    def __init__(self, constants: np.ndarray) -> None:
        self._mean = constants.mean(axis=0)
        self._centred = constants - self._mean
        self._scores, self._counts = np.empty((0, len(constants))), np.empty(0, dtype=int)

    def add(self, u: np.ndarray) -> None:
        values = self._centred @ u
        if (spread := values.std()) > 0:
            is_same = self._scores @ values / (spread * len(values)) > _PARALLEL
            self._counts += is_same
            if not is_same.any():
                self._scores = np.vstack([self._scores, values / spread])
                self._counts = np.append(self._counts, 1)

    def stressed(self, quantile: Quantile, rows: np.ndarray) -> np.ndarray:
        """The likeliest r at the quantiles of the recurring directions; several if they clash."""
        # Once one direction has recurred, a second ray is evidence enough of another.
        least = _RECURRING - (self._counts.max(initial=0) >= _RECURRING)
        scores, n = self._scores[self._counts >= least], self._scores.shape[1]
        if not len(scores):
            return np.empty((0, len(self._mean)))
        correlations, targets = scores @ scores.T / n, quantile.of(scores.T[rows])
        groups: list[list[int]] = []
        for k in range(len(scores)):
            fitting = (group for group in groups if correlations[k, group].min() > -0.1)
            if (group := next(fitting, None)) is None:
                groups.append(group := [])
            group.append(k)
        weights = (
            np.linalg.lstsq(correlations[np.ix_(own, own)], targets[own], rcond=1e-6)[0]
            @ scores[own]
            for own in groups[:_MOST_ROWS]
        )
        return self._mean + np.array(list(weights)) @ self._centred / n
