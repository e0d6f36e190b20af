"""A linear second stage in the master, as cuts on its cost and on its feasibility.

One copy at the mean of r bounds the mean cost from below, since that is convex in r. It gives the
master the stage's shape from the start, and saves most rounds.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.recourse.cost_cuts import CostCuts
from pyomo_solpath.recourse.cuts import Offsets, solved
from pyomo_solpath.recourse.ray_cuts import RayCuts
from pyomo_solpath.recourse.row_program import Goal, Sizes
from pyomo_solpath.recourse.second_stage import SecondStage
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.reformulations.framework.copies import Copies, generic_point
from pyomo_solpath.reformulations.framework.training import Training

_PRICED_ENTRIES, _FEWEST_PRICED, _FEWEST_SEARCHED = 300_000, 100, 500
"""A sample's cost is taken on as many rows as make so many entries. Rays are sought on more."""


class ByCuts:
    def __init__(self, stage: Stage, training: Training, offsets: Offsets) -> None:
        assert isinstance(stage.program, SecondStage)
        self._stage, self._program, self._offsets = stage, stage.program, offsets
        self._weights, self._hints = training.row_weights / training.n, training.hints
        self._is_exact = stage.event.serves_all or not training.design.is_sampled
        affordable = _PRICED_ENTRIES // max(len(self._program.shape.pattern[0]), 1)
        self._most_priced = training.n if self._is_exact else max(affordable, _FEWEST_PRICED)
        self._rays = RayCuts(offsets, self._weights, stage.event.risk, self._is_exact)
        self._x, self._caution, self._version = generic_point(stage), (0.0, 0.0), 0
        self._central: Offsets | None = None
        self._begin_costs()

    def _begin_costs(self) -> None:
        self._usual = self._rays.usual_rows
        self._priced = self._usual[evenly_spread(len(self._usual), self._most_priced)]
        offsets, weights = self._offsets.take(self._priced), self._weights[self._priced]
        self._costs = CostCuts(offsets, weights, self._scaled(offsets).sum(axis=1), self._is_exact)

    def _scaled(self, offsets: Offsets) -> np.ndarray:
        return offsets.at(self._x) / self._program.sizes_at(self._x).constraints

    def _follow_the_usual_rows(self) -> None:
        if not np.array_equal(self._usual, self._rays.usual_rows):
            self._begin_costs()

    @property
    def shortfall(self) -> float:
        return self._costs.shortfall

    @property
    def tolerance(self) -> float:
        return self._costs.tolerance

    def state(self) -> int:
        return self._version

    def move_to(self, level: float, margin: float) -> None:
        if (level, margin) != self._caution:
            self._caution, self._version = (level, margin), self._version + 1
            self._rays.move_to(level, margin, self._x)
            self._follow_the_usual_rows()

    def relax(self, is_feasible: Callable[[], bool]) -> bool:
        """A few wild rows can put the mean out of reach. A central row then shows which."""
        if self._rays.rays or self._central is not None or not self._stage.event.risk:
            return False
        r = self._scaled(self._offsets)
        distances = np.abs(r - np.median(r, axis=0)).sum(axis=1)
        self._central = self._offsets.take(distances.argmin(keepdims=True))
        self._version += 1
        return True

    def write(self, block: Block) -> Vector:
        x = Vector.of([*self._stage.event.variables, 1.0])
        mean = self._central if self._central and not self._rays.rays else self._costs.mean
        moving = Vector(mean.constants.shape[1], *mean.pattern, mean.entries[0], x.terms)
        copies = Copies(self._stage, block, self._x)
        at_mean, *_ = (
            copies.linear(self._program.fixed_numbers(row[None]), moving + row)
            for row in np.vstack([mean.constants, self._rays.stressed_rows])
        )
        if len(self._rays.cuts):
            add_to(block, "feasibility", Rows(self._rays.cuts @ x <= 0))
        if not (cuts := self._costs.cuts):
            return at_mean
        bundles = new_variables(block, "bundle", len(cuts[0]))
        bounded = bundles[np.tile(np.arange(len(bundles)), len(cuts))]
        add_to(block, "optimality", Rows(np.vstack(cuts) @ x <= bounded))
        add_to(block, "at_mean", Rows(at_mean <= bundles.sum()))
        return bundles.sum()

    def refine(self, x: np.ndarray, prices: bool = True) -> bool:
        """The cheap steps first: known rays, then the cost, and last a search for other rays."""
        self._x, sizes = x, self._program.sizes_at(x)
        prices = prices and self._stage.stated.is_priced
        has_changed = (
            self._rays.refine(x)
            or (prices and self._refine_cost(sizes))
            or self._seek_rays(sizes, self._priced if prices else self._priced[:0])
        )
        self._follow_the_usual_rows()
        self._hints.support[self._stage.event.name] = len(self._rays.used)
        self._version += has_changed
        return has_changed

    def _refine_cost(self, sizes: Sizes) -> bool:
        x, rays, (_, margin) = self._x, self._rays, self._caution
        priced = solved(self._program, sizes, Goal.COST, self._costs.rows_at(x), rays.rays)
        has_new_rays = rays.learn(priced.rays, x)
        # A reserve is there to be safe, and its cost hardly matters.
        return self._costs.refine(x, priced, leniency=(1 + margin) ** 2) or has_new_rays

    def _seek_rays(self, sizes: Sizes, just_solved: np.ndarray) -> bool:
        rows, stretched = self._rays.rows_to_search(self._x)
        some = evenly_spread(len(rows), max(self._most_priced, _FEWEST_SEARCHED))
        left = np.setdiff1d(rows[some], just_solved)
        offsets = self._offsets.at(self._x)[left] if stretched is None else stretched[some]
        if not len(offsets):
            return False
        found = solved(self._program, sizes, Goal.FEASIBILITY, offsets, self._rays.rays)
        return self._rays.learn(found.rays, self._x)
