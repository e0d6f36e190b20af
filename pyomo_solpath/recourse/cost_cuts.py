"""Cuts below the mean cost of a linear second stage: the L-shaped method of Van Slyke and Wets.

The least cost Q is convex in r, so its slopes u at one r give Q ≥ u'r + c everywhere. Summed over a
bundle of rows, that is a cut on the bundle's cost.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath.recourse.cuts import Offsets, Priced

_BUNDLES, _EXACT_BUNDLES = 25, 50
_SHARE_OF_NOISE, _EXACT_GAP = 0.25, 1e-8
"""Of the standard error of a sampled mean cost; and of the cost, where nothing is sampled."""
_MOST_DUALS = 500


class CostCuts:
    """For the rows of ``offsets``. Those with like ``keys`` have like duals, and share a bundle."""

    def __init__(self, offsets: Offsets, weights: np.ndarray, keys: np.ndarray, is_exact: bool):
        self._offsets, self._is_exact, shares = offsets, is_exact, weights / weights.sum()
        self.mean = offsets.mean(shares)
        count = min(_EXACT_BUNDLES if is_exact else _BUNDLES, len(keys))
        bundle_of = np.argsort(np.argsort(keys)) * count // len(keys)
        self._bundles = (bundle_of == np.arange(count)[:, None]) * shares
        self.cuts: list[np.ndarray] = []
        """Each has a line of slopes and a constant for every bundle."""
        self.shortfall = self.tolerance = 0.0

    def rows_at(self, x: np.ndarray) -> np.ndarray:
        """The values of r to solve for: those of each row, and last their mean."""
        return np.vstack([self._offsets.at(x), self.mean.at(x)])

    def refine(self, x: np.ndarray, priced: Priced, leniency: float) -> bool:
        """From the solutions of ``rows_at(x)``. Whether the cuts so far understate the cost."""
        costs, u, _ = _extended(priced, self.rows_at(x))
        if np.isnan(costs).any():
            return False
        values, slopes = self._bundles @ costs[:-1], self._bundles @ self._offsets.slopes(u[:-1])
        by_cuts = np.max([cut @ np.append(x, 1.0) for cut in self.cuts] or [-np.inf], axis=0).sum()
        self.shortfall = values.sum() - max(by_cuts, costs[-1])
        noise = 0.0 if self._is_exact else _SHARE_OF_NOISE * costs.std() / np.sqrt(len(costs))
        self.tolerance = max(leniency * noise, _EXACT_GAP * np.abs(costs).mean())
        if self.shortfall <= self.tolerance:
            return False
        self.cuts.append(np.column_stack([slopes, values - slopes @ x]))
        return True


def _extended(priced: Priced, offsets: np.ndarray) -> Priced:
    """A row that is not served is priced at the best duals of those that are.

    Leaving it out would reward a solution for failing the dear rows.
    """
    served, costs, slopes = np.isfinite(priced.costs), priced.costs.copy(), priced.slopes.copy()
    if served.any() and not served.all():
        some = np.flatnonzero(served)[evenly_spread(served.sum(), _MOST_DUALS)]
        u = slopes[some]
        values = offsets[~served] @ u.T + costs[some] - (u * offsets[some]).sum(axis=1)
        costs[~served], slopes[~served] = values.max(axis=1), u[values.argmax(axis=1)]
    return Priced(costs, slopes, priced.rays)
