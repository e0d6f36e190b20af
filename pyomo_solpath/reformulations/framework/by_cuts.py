"""A linear second stage in the master, as the cuts of ``recourse/cuts.py``.

One copy at the mean of r bounds the mean cost from below, since that is convex in r. It gives the
master the stage's shape from the start, and saves most rounds.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.recourse import cuts
from pyomo_solpath.recourse.row_program import Goal
from pyomo_solpath.recourse.second_stage import SecondStage
from pyomo_solpath.recourse.serving import TOLERANCE
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.recourse.stress import Directions
from pyomo_solpath.reformulations.framework.copies import Copies, generic_point
from pyomo_solpath.reformulations.framework.training import Training

_BUNDLES, _EXACT_BUNDLES = 25, 50
_PRICED_ENTRIES, _FEWEST_PRICED, _SEARCHED = 300_000, 100, 500
"""A sample's cost is taken on as many rows as make so many entries. Rays are sought on more."""
_SHARE_OF_NOISE, _EXACT_GAP = 0.25, 1e-8
"""Of the standard error of a sampled mean cost; and of the cost, where nothing is sampled."""
_REACHED = 2.1
"""In standard deviations: a few of some hundred rows lie further out, in any direction."""
_HOLDS = TOLERANCE / 10
_IMPOSSIBLE = b"impossible"
_FAR_OUT = 10
"""Times the distance from the median to the quantile. Such a row would swamp a sampled mean."""


class ByCuts:
    def __init__(self, stage: Stage, training: Training, offsets: cuts.Offsets) -> None:
        assert isinstance(stage.program, SecondStage)
        self._stage, self._program, self._all = stage, stage.program, offsets
        self._weights, self._hints = training.row_weights, training.hints
        self._is_exact = stage.event.serves_all or not training.design.is_sampled
        count = max(_PRICED_ENTRIES // max(len(self._program.shape.pattern[0]), 1), _FEWEST_PRICED)
        self._counts = (training.n,) * 2 if self._is_exact else (count, max(count, _SEARCHED))
        self._is_hopeless, self._is_wild = np.zeros((2, training.n), dtype=bool)
        self._x = generic_point(stage)
        self._central: cuts.Offsets | None = None
        self._rays: list[np.ndarray] = []
        self._is_certain = np.zeros(0, dtype=bool)
        self._directions = Directions(offsets.constants)
        self._used: set[int] = set()
        self._feasibility: dict[bytes, np.ndarray] = {}
        self._level = self._margin = self.shortfall = self.tolerance = 0.0
        self._version = 0
        self._begin_costs()

    def _spread(self, rows: np.ndarray, count: int) -> np.ndarray:
        """At most so many, from all over: the rows of a series come in the order of time."""
        return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)]

    def _begin_costs(self) -> None:
        rows = self._spread(np.flatnonzero(~self._is_hopeless & ~self._is_wild), self._counts[0])
        self._priced, self._shares = (
            self._all.take(rows),
            self._weights[rows] / self._weights[rows].sum(),
        )
        self._priced_rows, self._mean = rows, self._priced.mean(self._shares)
        count = min(_EXACT_BUNDLES if self._is_exact else _BUNDLES, len(rows))
        # Like rows have like duals, so their sum loses little.
        centred = self._priced.at(self._x) - self._mean.at(self._x)
        ranks = np.argsort(
            np.argsort((centred / self._program.sizes_at(self._x).constraints).sum(axis=1))
        )
        self._bundles = (ranks * count // len(rows) == np.arange(count)[:, None]) * self._shares
        self._optimality: list[np.ndarray] = []
        """Each has a line of slopes and a constant for every bundle."""

    def state(self) -> Any:
        return self._version

    def relax(self, is_feasible: Any) -> bool:
        """A few wild rows can put the mean out of reach. A central row then shows which."""
        if self._rays or self._central is not None or not self._stage.event.risk:
            return False
        r = self._all.at(self._x) / self._program.sizes_at(self._x).constraints
        self._central = self._all.take(np.argsort(np.abs(r - np.median(r, axis=0)).sum(axis=1))[:1])
        self._version += 1
        return True

    def move_to(self, level: float, margin: float) -> None:
        if (level, margin) != (self._level, self._margin):
            self._level, self._margin, self._feasibility = level, margin, {}
            self._version += 1
            if self._rays:
                r = self._all.at(self._x)
                self._leave_out(r)
                self._cut(r, sorted(self._used), only_broken=False)

    def write(self, block: Block) -> Vector:
        x, mean = Vector.of([*self._stage.event.variables, 1.0]), self._central or self._mean
        (i, j), m = mean.pattern, mean.constants.shape[1]
        moving, copies = (
            Vector(m, i, j, mean.entries[0], x.terms),
            Copies(self._stage, block, self._x),
        )
        stressed = self._directions.stressed(self._quantile(), ~self._is_hopeless)
        at_mean, *_ = (
            copies.linear(self._program.fixed_numbers(row[None]), moving + row)
            for row in np.vstack([mean.constants, stressed])
        )
        if self._feasibility:
            add_to(block, "feasibility", Rows(np.array([*self._feasibility.values()]) @ x <= 0))
        if not self._optimality:
            return at_mean
        count = len(self._bundles)
        each = new_variables(block, "bundle", count)
        bounded = each[np.tile(np.arange(count), len(self._optimality))]
        add_to(block, "optimality", Rows(np.vstack(self._optimality) @ x <= bounded))
        add_to(block, "at_mean", Rows(at_mean <= each.sum()))
        return each.sum()

    def refine(self, x: np.ndarray, prices: bool = True) -> bool:
        """The cheap steps first: known rays, then the cost, and last a search for other rays."""
        self._x, self.shortfall = x, 0.0
        r, sizes = self._all.at(x), self._program.sizes_at(x)
        has_changed = self._cut(r, range(len(self._rays)))
        prices = prices and self._stage.stated.is_priced
        if not has_changed and prices:
            has_changed = self._cut_cost(r, sizes)
        if not has_changed:
            has_changed = self._seek_rays(r, sizes, prices)
        self._hints.support[self._stage.event.name] = len(self._used)
        self._version += has_changed
        return has_changed

    def _seek_rays(self, r: np.ndarray, sizes: Any, has_priced: bool) -> bool:
        """Past the sample no row fails, so the rows are stretched to where the quantile lies."""
        quantile, rows = self._quantile(), np.flatnonzero(~self._is_hopeless)
        stretch = 1 + self._margin if self._is_exact else max(quantile.deviations / _REACHED, 1.0)
        searched = self._spread(rows, self._counts[1])
        if stretch == 1 and has_priced:
            searched = np.setdiff1d(searched, self._priced_rows)
        if not len(searched):
            return False
        centre = np.median(r[rows], axis=0) if self._is_wild.any() else quantile.shares @ r[rows]
        far = centre + stretch * (r[searched] - centre)
        return self._learn(
            cuts.solved(self._program, sizes, Goal.FEASIBILITY, far, self._rays).rays, r
        )

    def _quantile(self) -> cuts.Quantile:
        weights, lost = self._weights[~self._is_hopeless], self._weights @ self._is_hopeless
        # Rows that nothing can serve use up a part of what may be given up.
        left = max(1 - lost / len(self._weights) / (self._stage.event.risk or 1), 0.0)
        level = self._level * left * len(self._weights) / weights.sum()
        return cuts.Quantile(
            weights / weights.sum(),
            ~self._is_wild[~self._is_hopeless],
            level,
            self._margin,
            self._is_exact,
        )

    def _learn(self, rays: list[np.ndarray], r: np.ndarray) -> bool:
        """Whether these rays change the model."""
        if not rays:
            return False
        start, self._central = len(self._rays), None
        self._rays += rays
        # Such a row is a guess, which an exact answer cannot afford.
        for ray in rays if len(self._all.entries) == 1 and not self._is_exact else ():
            self._directions.add(ray[:-1])
        is_certain = [not self._all.slopes(ray[:-1]).any() for ray in rays]
        self._is_certain = np.append(self._is_certain, is_certain)
        is_new = self._leave_out(r)
        return self._cut(r, range(0 if is_new else start, len(self._rays))) or is_new

    def _leave_out(self, r: np.ndarray) -> bool:
        """Whether the rows have changed that no x can serve, or that are left out of the cost."""
        table, risk, weights = np.array(self._rays), self._stage.event.risk, self._weights / len(r)
        g = r @ table[:, :-1].T + table[:, -1]
        is_hopeless = (g[:, self._is_certain] > TOLERANCE).any(axis=1)
        if weights @ is_hopeless > risk * (1 + 1e-12) * (2 - self._is_exact) or is_hopeless.all():
            is_new = _IMPOSSIBLE not in self._feasibility
            self._feasibility[_IMPOSSIBLE] = np.append(0 * self._x, 1.0)
            return is_new
        before, self._is_hopeless = self._is_hopeless | self._is_wild, is_hopeless
        if self._is_exact:
            is_wild = (g > self._quantile().of(g[~is_hopeless]) + TOLERANCE).any(axis=1)
        else:
            middle, high = np.quantile(g, [0.5, 1 - min(risk, 0.25)], axis=0)
            is_wild = (g > np.maximum(high + _FAR_OUT * (high - middle), TOLERANCE)).any(axis=1)
        kept = self._is_wild & (not self._is_exact)
        self._is_wild = kept | (is_wild & (weights @ (kept | is_wild) <= risk * (1 + 1e-12)))
        if (before == (is_hopeless | self._is_wild)).all():
            return False
        self._feasibility = {}
        self._begin_costs()
        return True

    def _cut(self, r: np.ndarray, wanted: Any, only_broken: bool = True) -> bool:
        """Whether any of these rays gave a new cut."""
        wanted, before = [k for k in wanted if not self._is_certain[k]], len(self._feasibility)
        if not wanted:
            return False
        table, rows = np.array([self._rays[k] for k in wanted]), np.flatnonzero(~self._is_hopeless)
        g, quantile, offsets = (
            r[rows] @ table[:, :-1].T + table[:, -1],
            self._quantile(),
            self._all.take(rows),
        )
        values = quantile.of(g)
        # A smoothed quantile is no linear function, and would go on asking for ever finer cuts.
        is_linear = self._is_exact or len(offsets.entries) == 1
        allowed = _HOLDS + (0.0 if is_linear else 0.01 * g.std(axis=0))
        for k in np.flatnonzero((values > allowed) | (not only_broken)):
            slopes = quantile.slope(g[:, k], values[k], offsets.slopes(table[k, :-1]))
            cut = np.append(slopes, values[k] - slopes @ self._x)
            if slopes.any() or self._is_exact:
                self._feasibility.setdefault(cut.astype(np.float32).tobytes(), cut)
                self._used.add(wanted[k])
        return len(self._feasibility) > before

    def _cut_cost(self, r: np.ndarray, sizes: Any) -> bool:
        own = np.vstack([self._priced.at(self._x), self._mean.at(self._x)])
        priced = cuts.solved(self._program, sizes, Goal.COST, own, self._rays)
        bundles, has_changed = self._bundles, self._learn(priced.rays, r)
        costs, u, _ = cuts.extended(priced, own)
        if bundles is not self._bundles or np.isnan(costs).any():
            return has_changed
        slopes = bundles @ self._priced.slopes(u[:-1])
        values, point = bundles @ costs[:-1], np.append(self._x, 1.0)
        known = (
            np.max([cut @ point for cut in self._optimality], axis=0).sum()
            if self._optimality
            else -np.inf
        )
        self.shortfall = values.sum() - max(known, costs[-1])
        noise = 0.0 if self._is_exact else _SHARE_OF_NOISE * costs.std() / np.sqrt(len(costs))
        # A reserve is there to be safe, and its cost hardly matters.
        self.tolerance = max(noise * (1 + self._margin) ** 2, _EXACT_GAP * np.abs(costs).mean())
        if self.shortfall <= self.tolerance:
            return has_changed
        self._optimality.append(np.column_stack([slopes, values - slopes @ self._x]))
        return True
