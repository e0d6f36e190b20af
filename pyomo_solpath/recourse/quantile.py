"""The quantile of a ray's values over the training rows, and its slope in the first stage."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from pyomo_solpath._util.lazy import special

_TAIL_ROWS = 8
"""A quantile with fewer rows beyond it is mostly noise, so a normal tail continues it."""


@dataclass(frozen=True, eq=False)
class Quantile:
    """The value that all but ``level`` of some rows stay below, plus ``margin`` deviations."""

    shares: np.ndarray
    is_usual: np.ndarray
    """For each row, whether it counts towards a standard deviation."""
    level: float
    margin: float
    is_exact: bool
    """Whether the rows are all that matters, so that nothing is smoothed or continued."""

    @functools.cached_property
    def _read_at(self) -> float:
        return (
            self.level
            if self.is_exact
            else max(self.level, min(_TAIL_ROWS / len(self.shares), 0.25))
        )

    @functools.cached_property
    def deviations(self) -> float:
        """How far out that is for normal rows."""
        return float(-special.ndtri(max(self.level, 0.5 / len(self.shares)))) + self.margin

    def _places(self, order: np.ndarray, level: float) -> np.ndarray:
        passed = (np.cumsum(self.shares[order], axis=0) <= level * (1 + 1e-12)).sum(axis=0)
        return np.minimum(passed, len(order) - 1)

    def of(self, g: np.ndarray) -> np.ndarray:
        """For each column of rows × rays."""
        order, each = np.argsort(-g, axis=0, kind="stable"), np.arange(g.shape[1])
        high = g[order[self._places(order, self._read_at), each], each]
        further = self.margin
        if self._read_at > self.level:
            further = max(self.deviations + special.ndtri(self._read_at), self.margin)
        return high + further * g[self.is_usual].std(axis=0) if further else high

    def slope(self, g: np.ndarray, value: float, slopes: np.ndarray) -> np.ndarray:
        """In x, from each row's own. Several rows around the quantile are steadier than one."""
        if len(slopes) == 1:
            return slopes[0]
        order = np.argsort(-g, kind="stable")
        place = int(self._places(order, self._read_at))
        if self.is_exact:
            return slopes[order[place]]
        near = order[place // 2 : 2 * place + 1]
        mean = self.shares @ g
        mean_slope = self.shares @ slopes
        rise = g[near].mean() - mean
        stretch = np.clip((value - mean) / rise, 0, 1e3) if rise > 0 else 1.0
        return mean_slope + stretch * (slopes[near].mean(axis=0) - mean_slope)
