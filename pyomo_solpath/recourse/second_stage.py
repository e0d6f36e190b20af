"""An optimal second stage, solved for each row: min q'y subject to Wy + r ≤ 0, or = 0.

A row counts as served only on evidence: a y, within its bounds and with its integers whole, that
meets each constraint up to a small share of that constraint's own terms on that row. The solver's
word is not enough, since it works on a scale that all rows share.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import executors, stopping
from pyomo_solpath._util.lazy import sparse, sparse_linalg
from pyomo_solpath._util.stored import Stored
from pyomo_solpath.errors import SolverError
from pyomo_solpath.modeling.expressions.tape import ROUND_OFF, Tape
from pyomo_solpath.recourse.sizes import stage_sizes
from pyomo_solpath.solvers.highs import HighsModel, Rejected
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status

TOLERANCE = 1e-7
"""A row counts as feasible up to this violation, as a share both of each constraint's typical size
and of its continuous terms on that row."""
MOST_SLACK, _HOPELESS = 10.0, 1e3
"""The least violation that is sought, and that of a row whose equalities have no solution."""
_FEW_BASES = 60
"""Up to this many variables, a few optimal bases tend to settle all rows."""
_MISSES, _ROWS_PER_SOLVE = 10, 50
"""Bases are tried on other rows until this many in a run do not pay, at this many for a solve."""
_JOB_ROWS = 100


@dataclass(eq=False)
class SecondStage(Stored):
    """``tape`` gives the entries of W at ``pattern``, then r, then q. Bounds are rows of W.

    As the formula of an Inequality, it gives the least t for which some y has Wy + r ≤ t·sizes.
    """

    tape: Tape
    pattern: tuple[np.ndarray, np.ndarray]
    is_equality: np.ndarray
    is_integer: np.ndarray
    bounds: np.ndarray
    is_fixed: bool
    """Whether W and q are the same on every row."""
    typical: np.ndarray
    """A few training rows, by which its sizes are measured."""

    def sizes_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale of each variable, and of each constraint."""
        entries, offsets, _ = self._data(x, self.typical)
        return stage_sizes(self.pattern, entries, offsets, self.is_integer)

    def __len__(self) -> int:
        return len(self.tape)

    def __call__(self, x: np.ndarray, xi: np.ndarray) -> list[np.ndarray]:
        """For the candidates in the columns of x, and ξ as columns × rows × 1."""
        rows = xi.reshape(len(xi), -1).T
        return [self._solve(list(x.T), rows, is_elastic=True)[:, :, -1].T]

    def with_round_off(self, x: np.ndarray, xi: np.ndarray) -> tuple[list[Any], list[Any]]:
        return self(x, xi), [TOLERANCE]

    def undefined_whatever_x(self, n_inputs: int, xi: np.ndarray) -> np.ndarray:
        return self.tape.undefined_whatever_x(n_inputs, xi)

    def optimum(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows × variables, and each row's cost; NaN where there is no feasible y."""
        y = self._solve([x], rows, is_elastic=False)[0, :, :-1]
        return y, (y * self._data(x, rows)[2]).sum(axis=1)

    def evidence(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows × variables: the y of least violation, by which a row is judged."""
        return self._solve([x], rows, is_elastic=True)[0, :, :-1]

    @property
    def is_quick(self) -> bool:
        return self.is_fixed and not self.is_integer.any() and len(self.is_integer) <= _FEW_BASES

    def _data(self, x: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The entries of W, r and q, each with one line for a row."""
        return self._split(self.tape(x, rows.T, strict=True), len(rows))

    def _split(self, outputs: list[Any], n_rows: int) -> list[np.ndarray]:
        table = np.empty((n_rows, len(outputs)))
        for column, values in zip(table.T, outputs):
            column[:] = values
        return np.split(table, np.cumsum([len(self.pattern[0]), len(self.is_equality)]), axis=1)

    def _solve(self, points: list[np.ndarray], rows: np.ndarray, is_elastic: bool) -> np.ndarray:
        """Points × rows × (y, t)."""
        distinct, places = rows, np.arange(len(rows))
        if not self.is_quick:
            distinct, places = np.unique(rows, axis=0, return_inverse=True)
        step = max(len(distinct), 1) if self.is_quick else _JOB_ROWS
        jobs = [(k, start) for k in range(len(points)) for start in range(0, len(distinct), step)]
        found = np.empty((len(points), len(distinct), len(self.is_integer) + 1))

        def collect(job: tuple[int, int], solutions: Any) -> None:
            if isinstance(solutions, executors.Lost):
                raise SolverError(
                    f"A worker was lost while solving the second stage ({solutions.reason})."
                )
            found[job[0], job[1] : job[1] + step] = solutions

        work = functools.partial(self._job, points, distinct, step, is_elastic)
        executors.run_as_asked(work, jobs, collect, "solpath.recourse", is_brief=self.is_quick)
        return found[:, np.ravel(places)]

    def _job(
        self, points: list, rows: np.ndarray, step: int, is_elastic: bool, job: tuple[int, int]
    ) -> np.ndarray:
        x, rows = points[job[0]], rows[job[1] : job[1] + step]
        entries, offsets, costs = self._data(x, rows)
        units, sizes = self.sizes_at(x)
        scaled = entries * units[self.pattern[1]] / sizes[self.pattern[0]]
        costs = np.column_stack(
            [costs * units * (not is_elastic), np.full(len(costs), float(is_elastic))]
        )
        largest = np.abs(costs).max(axis=1, keepdims=True)
        costs /= np.where(largest > 0, largest, 1.0)
        found = _Program(self, is_elastic).solve_all(scaled, -offsets / sizes, costs)
        y, t = np.clip(found[:, :-1] * units, *self.bounds) + 0.0, found[:, -1]

        # The cost is sought a little more leniently, so that it exists wherever a row is served.
        share = TOLERANCE if is_elastic else 10 * TOLERANCE
        doubted = np.flatnonzero((t <= TOLERANCE) & ~self._meets(y, entries, offsets, share))
        if len(doubted):
            # Solver noise is excused in a y that should be zero, and in the first stage.
            is_noise = (np.abs(y[doubted]) <= share * units) & ~self.is_integer
            y[doubted] = np.clip(np.where(is_noise, 0.0, y[doubted]), *self.bounds)
            noise = self._noise_of_offsets(x, rows[doubted], share)
            failed = doubted[
                ~self._meets(y[doubted], entries[doubted], offsets[doubted], share, noise)
            ]
            y[failed], t[failed] = np.nan, _HOPELESS
        return np.column_stack([y, t])

    def _meets(
        self,
        y: np.ndarray,
        entries: np.ndarray,
        offsets: np.ndarray,
        share: float,
        noise: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """For each row. Integers and data are exact, so a big-M on either widens nothing."""
        constraints, variables = self.pattern
        to_constraints = sparse.csr_array(
            (np.ones(len(constraints)), (np.arange(len(constraints)), constraints)),
            shape=(len(constraints), len(self.is_equality)),
        )
        with np.errstate(invalid="ignore"):
            terms = entries * y[:, variables]
            g = terms @ to_constraints + offsets
            shares = np.where(self.is_integer[variables], 0.0, share) + ROUND_OFF
            allowed = (shares * np.abs(terms)) @ to_constraints + ROUND_OFF * np.abs(offsets)
            return (np.where(self.is_equality, np.abs(g), g) <= allowed + noise).all(axis=1)

    def _noise_of_offsets(self, x: np.ndarray, rows: np.ndarray, share: float) -> np.ndarray:
        x_noise = np.where(x == np.rint(x), 0.0, share * np.abs(x))
        return self._split(self.tape.with_round_off(x, rows.T, x_noise)[1], len(rows))[1]


class _Program:
    """One HiGHS model over (y, t), whose numbers change from row to row."""

    def __init__(self, stage: SecondStage, is_elastic: bool) -> None:
        self.stage, self.is_elastic = stage, is_elastic
        self.m, self.n = len(stage.is_equality), len(stage.is_integer)
        self.tolerance = TOLERANCE / 100 if is_elastic else 2 * TOLERANCE
        defaults = {
            "mip_rel_gap": 1e-7,
            "mip_heuristic_run_feasibility_jump": False,
            "primal_feasibility_tolerance": self.tolerance,
            "mip_feasibility_tolerance": self.tolerance,
        }
        self.highs, self.clock = HighsModel(Options(defaults=defaults)), stopping.clock()
        self.floor = -MOST_SLACK if is_elastic else 0.0
        lower, upper = np.full((2, self.n + 1), [[-np.inf], [np.inf]])
        # Integers keep their bounds, which branching needs.
        lower[:-1], upper[:-1] = np.where(stage.is_integer, stage.bounds, [lower[:-1], upper[:-1]])
        lower[-1], upper[-1] = self.floor, np.inf if is_elastic else 0.0
        self.is_integer = np.append(stage.is_integer, False)
        self.highs.add_columns(lower, upper, self.is_integer)

    def solve_all(self, entries: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> np.ndarray:
        found = np.full((len(limits), self.n + 1), np.nan)
        is_open = np.isfinite(np.hstack([entries, limits, costs])).all(axis=1)
        misses = 0 if self.stage.is_fixed and not self.stage.is_integer.any() else _MISSES
        for i in range(len(limits)):
            if is_open[i]:
                found[i], is_open[i] = self._solve(entries[i], limits[i], costs[i]), False
                if misses < _MISSES and np.isfinite(found[i]).all():
                    rest = np.flatnonzero(is_open)
                    fits, solutions = self._with_this_basis(limits[rest])
                    found[rest[fits]], is_open[rest[fits]] = solutions[fits], False
                    misses = (
                        0 if fits.sum() > min(len(rest) / _ROWS_PER_SOLVE, self.n) else misses + 1
                    )
        return found

    def _solve(self, entries: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> np.ndarray:
        try:
            self._load(entries, limits, costs)
        except Rejected:
            self.highs.forget_solution()
            return np.full(self.n + 1, np.nan)
        status, is_integer = self.highs.solve(self.clock.remaining_for_check()), self.is_integer
        unserved = np.append(np.full(self.n, np.nan), _HOPELESS)
        if status is not Status.OPTIMAL:
            return unserved if status is Status.INFEASIBLE else np.full(self.n + 1, np.nan)
        given = self.highs.point()
        nearest = np.where(is_integer, np.rint(given), given)
        if self._holds(nearest, limits):
            return nearest
        # Beside a big-M, a solver's tolerance on an integer is as good as switching it.
        found = []
        for held in (nearest, nearest + np.sign(given - nearest)) if is_integer.any() else ():
            held[:-1] = np.clip(held[:-1], *self.stage.bounds)
            z = self.highs.solve_with_integers(held, is_integer, self.clock.remaining_for_check())
            if z is not None and self._holds(z, limits):
                found.append(z)
        return min(found, key=costs.__matmul__, default=unserved)

    def _load(self, entries: np.ndarray, limits: np.ndarray, costs: np.ndarray) -> None:
        highs, stage = self.highs, self.stage
        lower = np.where(stage.is_equality, limits, -np.inf)
        if highs.n_rows and stage.is_fixed:
            highs.set_row_bounds(np.arange(self.m), lower, limits)
            return
        highs.delete_rows(np.arange(highs.n_rows))
        of_y = sparse.csr_array((entries, stage.pattern), shape=(self.m, self.n))
        of_t = sparse.csr_array(stage.is_equality[:, None] - 1.0)
        self.matrix = matrix = sparse.hstack([of_y, of_t], format="csr")
        self._absolute = abs(matrix)
        highs.set_cost(costs)
        highs.add_rows(lower, limits, matrix.indptr, matrix.indices, matrix.data)

    def _holds(self, z: np.ndarray, limits: np.ndarray) -> bool:
        """By the numbers themselves, and not by the solver's word."""
        residuals = self.matrix @ z - limits
        residuals = np.where(self.stage.is_equality, np.abs(residuals), residuals)
        round_off = 1e-15 * (self._absolute @ np.abs(z) + np.abs(limits))
        return bool((residuals <= 10 * self.tolerance + round_off).all())

    def _with_this_basis(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With W and q the same, a basis is optimal on every row on which it is feasible."""
        (is_basic, is_slack), matrix = self.highs.basis(), self.matrix
        z = np.tile(np.where(is_basic, 0.0, self.highs.point()), (len(limits), 1))
        try:
            if is_basic.any():
                factor = sparse_linalg.splu(sparse.csc_matrix(matrix[~is_slack][:, is_basic]))
                z[:, is_basic] = factor.solve((limits - z @ matrix.T)[:, ~is_slack].T).T
        except (RuntimeError, ValueError):
            return np.zeros(len(limits), dtype=bool), z
        residuals = z @ matrix.T - limits
        residuals = np.where(self.stage.is_equality, np.abs(residuals), residuals)
        fits = (residuals <= TOLERANCE / 100).all(axis=1) & (z[:, -1] >= self.floor)
        return fits & (self.is_elastic | (z[:, -1] <= TOLERANCE / 100)), z
