"""One HiGHS model of a linear second stage, whose numbers change from row to row.

It is solved for as few rows as may be. A ray fails many at once. With W and q the same, a basis is
optimal on every row on which it is feasible. Otherwise the last y is tried on the other rows.
"""

from __future__ import annotations

import enum
import functools
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.recourse.serving import HOPELESS, MOST_SLACK, TOLERANCE, Found
from pyomo_solpath.solvers.highs import HighsModel, Rejected
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status

_CREDIT, _TRY, _CELLS_PER_SOLVE = 30, 2, 40_000
"""In solves: what may be lost on trying answers on other rows, and the price of one try."""
_CLEARLY, _DUST = 10 * TOLERANCE, 1e-9
"""By how much a ray must fail a row, and the share of its terms that is a solver's noise."""


class Goal(enum.Enum):
    FEASIBILITY = enum.auto()
    SLACK = enum.auto()
    """The least t for which Wy + r ≤ t·sizes."""
    COST = enum.auto()


class Shape(NamedTuple):
    pattern: tuple[np.ndarray, np.ndarray]
    is_equality: np.ndarray
    is_integer: np.ndarray
    bounds: np.ndarray


class Sizes(NamedTuple):
    variables: np.ndarray
    constraints: np.ndarray


class Numbers(NamedTuple):
    """W, r and q, with one line for each row. W and q have a single line if they are fixed."""

    entries: np.ndarray
    offsets: np.ndarray
    costs: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Numbers:
        entries, costs = (own if len(own) == 1 else own[rows] for own in self[::2])
        return Numbers(entries, self.offsets[rows], costs)


class Solved(NamedTuple):
    found: Found
    slopes: np.ndarray
    """Of the least cost in r, on each row that is served."""


class RowProgram:
    """Over (y, t), in scaled units. A ray is (u, c), scaled so that its values are in sizes."""

    def __init__(self, shape: Shape, sizes: Sizes, goal: Goal) -> None:
        self._shape, self._sizes, self._goal = shape, sizes, goal
        self._m, self._n = len(shape.is_equality), len(shape.is_integer)
        self._tolerance = 2 * TOLERANCE if goal is Goal.COST else TOLERANCE / 100
        self._has_integers = bool(shape.is_integer.any())
        defaults: dict[str, Any] = {
            # Any gap below one settles the sign of t.
            "mip_rel_gap": 1e-7 if goal is Goal.COST else 0.1,
            "mip_abs_gap": TOLERANCE / 100,
            "mip_heuristic_run_feasibility_jump": False,
            "primal_feasibility_tolerance": self._tolerance,
            "mip_feasibility_tolerance": self._tolerance,
            "presolve": "choose" if self._has_integers else "off",
        }
        self._highs, self._clock = HighsModel(Options(defaults=defaults)), stopping.clock()
        reach = [[-MOST_SLACK], [np.inf]] if goal is Goal.SLACK else [[0.0], [0.0]]
        self._bounds = np.hstack([shape.bounds / sizes.variables, reach])
        self._is_integer = np.append(shape.is_integer, False)
        self._highs.add_columns(self._bounds[0], self._bounds[1], self._is_integer)
        self._loaded = np.empty(0), np.empty(0)
        self._credit, self._price = float(_CREDIT), _TRY + self._m * self._n / _CELLS_PER_SOLVE
        self.rays: list[np.ndarray] = []

    def solve(self, numbers: Numbers) -> Solved:
        (rows, columns), (units, sizes) = self._shape.pattern, self._sizes
        costs, largest = self._scaled_costs(numbers.costs)
        scaled = Numbers(
            numbers.entries * units[columns] / sizes[rows], numbers.offsets / sizes, costs
        )
        is_waiting = np.ones(len(numbers.offsets), dtype=bool)
        for part in numbers:
            is_waiting &= np.isfinite(part).all(axis=1)
        z, duals = (np.full((len(is_waiting), count), np.nan) for count in (self._n + 1, self._m))
        is_linear = len(scaled.entries) == 1 and not self._has_integers
        has_rays = is_linear and self._goal is not Goal.SLACK
        has_bases = is_linear and len(costs) == 1
        if self.rays and has_rays:
            _fail_by(self.rays, numbers.offsets, z, is_waiting)
        for i in range(len(is_waiting)):
            if not is_waiting[i]:
                continue
            own = scaled.entries[i % len(scaled.entries)], -scaled.offsets[i], costs[i % len(costs)]
            z[i] = self._solve(*own)
            if has_rays and z[i, -1] == HOPELESS:
                if (ray := self._ray(numbers.offsets[i])) is not None:
                    self.rays.append(ray)
                    _fail_by([ray], numbers.offsets, z, is_waiting)
                if is_waiting[i]:  # It may be on the very edge.
                    with self._highs.temporarily("primal_feasibility_tolerance", TOLERANCE):
                        z[i] = self._solve(*own)
            is_waiting[i] = False
            if np.isnan(z[i]).any():
                continue
            if self._goal is Goal.COST and not self._has_integers:
                duals[i] = self._highs.row_duals()
            if self._credit > self._price and (has_bases or self._goal is not Goal.COST):
                rest = np.flatnonzero(is_waiting)
                if len(rest) > self._price:
                    reuse = self._with_this_basis if has_bases else self._with_this_y
                    fits, found = reuse(z[i], scaled.take(rest))
                    z[rest[fits]] = found[fits]
                    duals[rest[fits]] = duals[i]
                    is_waiting[rest[fits]] = False
                    self._credit += fits.sum() - self._price
        y = np.clip(z[:, :-1] * units, *self._shape.bounds) + 0.0
        return Solved(Found(y, z[:, -1]), -duals * largest / sizes)

    def _scaled_costs(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._goal is not Goal.COST:
            return np.append(np.zeros(self._n), 1.0)[None], np.ones((1, 1))
        scaled = np.column_stack([costs * self._sizes.variables, np.zeros(len(costs))])
        largest = np.abs(scaled).max(axis=1, keepdims=True)
        return scaled / np.where(largest > 0, largest, 1.0), largest

    def _ray(self, offsets: np.ndarray) -> np.ndarray | None:
        """Checked by the numbers, and not by the solver's word."""
        given, is_equality = self._highs.farkas_ray(), self._shape.is_equality
        if given is None or not given.any():
            # HiGHS gives none for a constraint without variables, which is its own proof.
            alone = np.where(is_equality, offsets, np.maximum(offsets, 0)) / self._sizes.constraints
            alone[np.diff(self._matrix[:, :-1].indptr) > 0] = 0.0
            given = alone * (np.arange(self._m) == np.abs(alone).argmax())
        for u in (-given, given) if given.any() else ():
            u = np.where(np.abs(u) > _DUST * np.abs(u).max(), u / np.abs(u).sum(), 0.0)
            u = np.where(is_equality, u, np.maximum(u, 0))
            slopes = u @ self._matrix
            own = np.flatnonzero(np.abs(slopes) > _DUST * (np.abs(u) @ self._absolute))
            least = slopes[own] @ self._bounds[(slopes[own] < 0).astype(int), own]
            if offsets @ (u / self._sizes.constraints) + least > 0:
                return np.append(u / self._sizes.constraints, least)
        return None

    def _solve(self, entries: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> np.ndarray:
        highs, is_integer, seconds = self._highs, self._is_integer, self._clock.remaining_for_check
        try:
            self._load(entries, limits, costs)
        except Rejected:
            highs.forget_solution()
            self._loaded = np.empty(0), np.empty(0)
            return np.full(self._n + 1, np.nan)
        status, unserved = highs.solve(seconds()), np.append(np.full(self._n, np.nan), HOPELESS)
        if status is not Status.OPTIMAL:
            return unserved if status is Status.INFEASIBLE else np.full(self._n + 1, np.nan)
        given = highs.point()
        nearest = np.where(is_integer, np.rint(given), given)
        if self._holds(nearest, limits):
            return nearest
        # Beside a big-M, a solver's tolerance on an integer is as good as switching it.
        found = []
        for held in (nearest, nearest + np.sign(given - nearest)) if self._has_integers else ():
            z = highs.solve_with_integers(np.clip(held, *self._bounds), is_integer, seconds())
            if z is not None and self._holds(z, limits):
                found.append(z)
        return min(found, key=costs.__matmul__, default=unserved)

    def _load(self, entries: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> None:
        highs, shape, (loaded_entries, loaded_costs) = self._highs, self._shape, self._loaded
        lower = np.where(shape.is_equality, limits, -np.inf)
        if not np.array_equal(costs, loaded_costs):
            highs.set_cost(costs)
        if highs.n_rows and np.array_equal(entries, loaded_entries):
            highs.set_row_bounds(np.arange(self._m), lower, limits)
        else:
            highs.delete_rows(np.arange(highs.n_rows))
            elastic = np.flatnonzero(~shape.is_equality)
            cells = (
                np.append(shape.pattern[0], elastic),
                np.append(shape.pattern[1], np.full(len(elastic), self._n)),
            )
            numbers = np.append(entries, -np.ones(len(elastic)))
            self._matrix = matrix = sparse.csr_array((numbers, cells), (self._m, self._n + 1))
            matrix.eliminate_zeros()
            self._absolute = abs(matrix)
            highs.add_rows(lower, limits, matrix.indptr, matrix.indices, matrix.data)
        self._loaded = entries, costs

    def _holds(self, z: np.ndarray, limits: np.ndarray) -> bool:
        residuals = self._matrix @ z - limits
        residuals = np.where(self._shape.is_equality, np.abs(residuals), residuals)
        allowed = 10 * max(self._tolerance, TOLERANCE / 10 * (not self._has_integers))
        if residuals.max(initial=0) <= allowed:
            return True
        round_off = 1e-15 * (self._absolute @ np.abs(z) + np.abs(limits))
        return bool((residuals <= allowed + round_off).all())

    def _with_this_basis(self, z: np.ndarray, scaled: Numbers) -> tuple[np.ndarray, np.ndarray]:
        (is_basic, is_slack), limits = self._highs.basis(), -scaled.offsets
        start, columns = np.where(is_basic, 0.0, z), self._dense[:, is_basic]
        z, left = np.tile(start, (len(limits), 1)), limits - self._matrix @ start
        try:
            z[:, is_basic] = basic = left[:, ~is_slack] @ np.linalg.inv(columns[~is_slack]).T
        except np.linalg.LinAlgError:
            return np.zeros(len(limits), dtype=bool), z
        residuals, (lower, upper) = basic @ columns.T - left, self._bounds[:, is_basic]
        residuals = np.where(self._shape.is_equality, np.abs(residuals), residuals)
        worst = np.hstack([residuals, lower - basic, basic - upper]).max(axis=1, initial=0)
        return worst <= TOLERANCE / 100, z

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        """Only where W is fixed."""
        return np.asarray(self._matrix.toarray())

    def _with_this_y(self, z: np.ndarray, scaled: Numbers) -> tuple[np.ndarray, np.ndarray]:
        (rows, columns), is_equality = self._shape.pattern, self._shape.is_equality
        of_y = sparse.csr_array((z[columns], (np.arange(len(rows)), rows)), (len(rows), self._m))
        g = scaled.entries @ of_y + scaled.offsets
        fits = (np.where(is_equality, np.abs(g), g) <= TOLERANCE / 100).all(axis=1)
        slack = np.max(g, axis=1, where=~is_equality, initial=-MOST_SLACK)
        return fits, np.column_stack([np.tile(z[:-1], (len(g), 1)), slack])


def _fail_by(
    rays: list[np.ndarray], offsets: np.ndarray, z: np.ndarray, is_waiting: np.ndarray
) -> None:
    """Settles the waiting rows that a ray clearly fails."""
    table, rest = np.array(rays), np.flatnonzero(is_waiting)
    values = (offsets[rest] @ table[:, :-1].T + table[:, -1]).max(axis=1)
    fails = values > _CLEARLY
    z[rest[fails], -1], is_waiting[rest[fails]] = values[fails], False
