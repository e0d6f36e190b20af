"""Cuts that keep a linear second stage feasible on all but a share of the rows.

A ray gives u'r + c ≤ 0 on each row that is served. That is an inequality in x and ξ, which holds on
all but a share of the rows if its quantile does (Luedtke, "A branch-and-cut decomposition algorithm
for solving chance-constrained mathematical programs with finite support").
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyomo_solpath.recourse.cuts import Offsets
from pyomo_solpath.recourse.quantile import Quantile
from pyomo_solpath.recourse.serving import TOLERANCE
from pyomo_solpath.recourse.stress import Directions

_HOLDS, _SMOOTHED = TOLERANCE / 10, 0.01
"""A smoothed quantile is no linear function, so it has to hold only to this share of a spread."""
_REACHED = 2.1
"""In standard deviations: a few of some hundred rows lie further out, in any direction."""
_FAR_OUT = 10
"""Times the distance from the median to the quantile. Such a row would swamp a sampled mean."""


class RayCuts:
    """A row is *hopeless* if a ray that x cannot move fails it, and *wild* if it is given up for
    lying far out. ``weights`` sum to one.
    """

    def __init__(self, offsets: Offsets, weights: np.ndarray, risk: float, is_exact: bool) -> None:
        self._offsets, self._weights, self._risk, self._is_exact = offsets, weights, risk, is_exact
        self._has_fixed_slopes = len(offsets.entries) == 1
        self._is_hopeless, self._is_wild = np.zeros((2, len(weights)), dtype=bool)
        self._directions = Directions(offsets.constants)
        self._is_certain: list[bool] = []
        self._cuts: dict[bytes, np.ndarray] = {}
        self._level = self._margin = 0.0
        self.rays: list[np.ndarray] = []
        self.used: set[int] = set()

    @property
    def cuts(self) -> np.ndarray:
        """Slopes and a constant, each to be at most zero."""
        return np.array(list(self._cuts.values()))

    @property
    def usual_rows(self) -> np.ndarray:
        return np.flatnonzero(~self._is_hopeless & ~self._is_wild)

    @property
    def stressed_rows(self) -> np.ndarray:
        return self._directions.stressed(self._quantile(), ~self._is_hopeless)

    def move_to(self, level: float, margin: float, x: np.ndarray) -> None:
        """The rays that were needed so far get cuts at the new quantile."""
        self._level, self._margin, self._cuts = level, margin, {}
        if self.rays:
            self._sort_out_rows(x)
            self._cut(x, sorted(self.used), only_broken=False)

    def refine(self, x: np.ndarray) -> bool:
        """Whether a known ray gave a new cut."""
        return self._cut(x, range(len(self.rays)))

    def learn(self, rays: list[np.ndarray], x: np.ndarray) -> bool:
        """Whether these rays change the cuts, or the rows that count."""
        if not rays:
            return False
        start, self.rays = len(self.rays), self.rays + rays
        for ray in rays:
            self._is_certain.append(not self._offsets.slopes(ray[:-1]).any())
            # A stressed row is a guess, which an exact answer cannot afford.
            if self._has_fixed_slopes and not self._is_exact:
                self._directions.add(ray[:-1])
        has_other_rows = self._sort_out_rows(x)
        return self._cut(x, range(0 if has_other_rows else start, len(self.rays))) or has_other_rows

    def rows_to_search(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """All but the hopeless; and their r stretched to the quantile, if that lies beyond."""
        quantile, rows = self._quantile(), np.flatnonzero(~self._is_hopeless)
        stretch = 1 + self._margin if self._is_exact else quantile.deviations / _REACHED
        if stretch <= 1:
            return rows, None
        r = self._offsets.take(rows).at(x)
        centre = np.median(r, axis=0) if self._is_wild.any() else quantile.shares @ r
        return rows, centre + stretch * (r - centre)

    def _quantile(self) -> Quantile:
        weights, lost = self._weights[~self._is_hopeless], self._weights @ self._is_hopeless
        # Hopeless rows use up a part of what may be given up.
        level = self._level * max(1 - lost / (self._risk or 1), 0.0) / weights.sum()
        is_usual = ~self._is_wild[~self._is_hopeless]
        return Quantile(weights / weights.sum(), is_usual, level, self._margin, self._is_exact)

    def _values(self, offsets: Offsets, x: np.ndarray, rays: list[np.ndarray]) -> np.ndarray:
        table = np.array(rays)
        return np.asarray(offsets.at(x) @ table[:, :-1].T + table[:, -1])

    def _sort_out_rows(self, x: np.ndarray) -> bool:
        """Whether the usual rows have changed."""
        g, allowed = self._values(self._offsets, x, self.rays), self._risk * (1 + 1e-12)
        is_hopeless = np.asarray((g[:, self._is_certain] > TOLERANCE).any(axis=1))
        # A sample may have more of them than the distribution does.
        if (
            self._weights @ is_hopeless > allowed * (1 if self._is_exact else 2)
            or is_hopeless.all()
        ):
            return self._add(np.append(np.zeros(len(x)), 1.0))
        before, self._is_hopeless = self.usual_rows, is_hopeless
        if self._is_exact:
            is_wild = (g > self._quantile().of(g[~is_hopeless]) + TOLERANCE).any(axis=1)
            self._is_wild = is_wild & (self._weights @ is_wild <= allowed)
        else:
            middle, high = np.quantile(g, [0.5, 1 - min(self._risk, 0.25)], axis=0)
            is_far = (g > np.maximum(high + _FAR_OUT * (high - middle), TOLERANCE)).any(axis=1)
            self._is_wild |= is_far & (self._weights @ (self._is_wild | is_far) <= allowed)
        if np.array_equal(before, self.usual_rows):
            return False
        self._cuts = {}
        return True

    def _cut(self, x: np.ndarray, among: Iterable[int], only_broken: bool = True) -> bool:
        """Whether any of these rays gave a new cut."""
        movable = [k for k in among if not self._is_certain[k]]
        if not movable:
            return False
        offsets, quantile = self._offsets.take(~self._is_hopeless), self._quantile()
        g = self._values(offsets, x, [self.rays[k] for k in movable])
        is_smoothed = not (self._is_exact or self._has_fixed_slopes)
        values, allowed = quantile.of(g), _HOLDS + is_smoothed * _SMOOTHED * g.std(axis=0)
        is_new = False
        for j in np.flatnonzero((values > allowed) | (not only_broken)):
            slopes = quantile.slope(g[:, j], values[j], offsets.slopes(self.rays[movable[j]][:-1]))
            if slopes.any() or self._is_exact:
                is_new |= self._add(np.append(slopes, values[j] - slopes @ x))
                self.used.add(movable[j])
        return is_new

    def _add(self, cut: np.ndarray) -> bool:
        """A solver may leave a cut broken by its tolerance, and the same again would not help."""
        return self._cuts.setdefault(cut.astype(np.float32).tobytes(), cut) is cut
