"""Solves a linear model of many samples without its sampled rows.

A sum of maxima over the samples is the largest of linear functions, one for each choice of their
pieces. A *master* model has a variable θ for each such sum, and a few of those functions as cuts
below it. It is a relaxation, so its optimum is the true one once it also holds with the true sums.
Until then, the function that is largest there is added, which reads the samples once.
(Klein Haneveld and van der Vlerk, "Integrated Chance Constraints: Reduced Forms and an Algorithm";
Künzi-Bay and Mayer, "Computational Aspects of Minimizing Conditional Value-at-Risk".)
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.solvers.compiled.backend import HOLDS
from pyomo_solpath.solvers.compiled.hinges import HingeSums
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.highs import HighsModel, Rejected
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status

_ROWS_PER_VARIABLE, _FEWEST_ROWS = 100, 600
"""With fewer rows for each variable of the widest sum, or in all, the whole model is quicker."""
_WITH_INTEGERS = 0.1
"""Of both, since every node of a search would solve the whole model."""
_ROUNDS_PER_VARIABLE, _KEPT_PER_VARIABLE = 100, 8
"""About five rounds are usual. The cuts of the last few start the next solve."""
_RETAKEN = 4
"""Where s has changed the samples' rows, one cut in this many is taken again at its point."""
_PULL = 0.8
"""A second cut is taken this far back towards the earlier points, which damps their zigzag."""
_FAR = 1e6
"""In scaled units: how far out cuts are sought that bound the master."""
_TOLERANCE = 10 * HOLDS
"""HiGHS may leave a cut broken by its own tolerance, and adding it again would gain nothing."""

Answer = tuple[Status, np.ndarray | None]


class _Tangents(NamedTuple):
    point: np.ndarray
    slopes: Sparse
    constants: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.slopes @ self.point + self.constants


class SampledCuts:
    """A point of the master holds the core columns, and then θ for each bundle."""

    @staticmethod
    def of(program: Program, options: Options) -> SampledCuts | None:
        """None unless the master would be a fraction of the whole. It gives no duals."""
        size = program.n_rows / (_WITH_INTEGERS if program.integer.any() else 1)
        if size < _FEWEST_ROWS or program.cones or program.suffixes:
            return None
        sums = HingeSums.of(program)
        if sums is None:
            return None
        # The further pieces of one maximum add less to a simplex than further samples do.
        pieces = max(program.n_rows / max(len(program.lower) - len(sums.core), 1), 1)
        if size / pieces**0.5 < _ROWS_PER_VARIABLE * sums.widest:
            return None
        is_small = len(sums.rows) + len(sums.owners) <= program.n_rows / 4
        return SampledCuts(program, options, sums) if is_small else None

    def __init__(self, program: Program, options: Options, sums: HingeSums) -> None:
        self._program, self._options, self._sums = program, options, sums
        self._is_integer, self._width = program.integer[sums.core], len(sums.core)
        self._rounds = range(_ROUNDS_PER_VARIABLE * (sums.widest + 1))
        self._centre = np.clip(0.0, program.lower, program.upper)[sums.core]
        self._cuts: list[_Tangents] = []

    def solve(self, imposed: np.ndarray) -> Answer:
        """The status and all columns. FAILED means that only the whole model can tell."""
        self._cuts = self._cuts[-_KEPT_PER_VARIABLE * (self._sums.widest + 1) :]
        if self._sums.refresh():
            points = [cut.point for cut in self._cuts[::-_RETAKEN]] or [self._centre]
            self._cuts = [_Tangents(y, *self._sums.tangents(y)) for y in points]
        self._read_rows(imposed)
        try:
            relaxation = self._master(has_integers=False)
            status, y = self._converge(relaxation)
            if self._is_integer.any() and status is Status.UNBOUNDED:
                return Status.FAILED, None
            if self._is_integer.any() and status is Status.OPTIMAL:
                status, y = self._branch(relaxation)
        except Rejected:
            return Status.FAILED, None
        return status, None if y is None else self._sums.completed(y)

    def _read_rows(self, imposed: np.ndarray) -> None:
        """Those of the master, with the cost as a last one."""
        program, sums, count = self._program, self._sums, len(self._sums.owners)
        costs = sparse.csr_array(program.cost[None, sums.core])
        core = sparse.vstack([program.matrix()[sums.rows][:, sums.core], costs])
        shape = len(sums.rows) + 1, count
        thetas = sparse.csr_array((np.ones(count), (sums.owners, np.arange(count))), shape)
        self._rows = sparse.hstack([core, thetas], format="csr")
        self._upper = np.where(imposed, -program.offsets, np.inf)[sums.rows]
        self._lower = np.where((program.is_equality & imposed)[sums.rows], self._upper, -np.inf)

    def _master(self, has_integers: bool) -> HighsModel:
        program, core, count = self._program, self._sums.core, len(self._sums.owners)
        model, rows = HighsModel(self._options), self._rows[:-1]
        model.add_columns(program.lower[core], program.upper[core], self._is_integer & has_integers)
        model.add_columns(np.full(count, -np.inf), np.full(count, np.inf))
        model.set_cost(self._rows[[-1]].toarray().ravel())
        model.set_constant(float(program.data[-1]) if self._options.counts_constant else 0.0)
        model.add_rows(self._lower, self._upper, rows.indptr, rows.indices, rows.data)
        model.prefer("presolve", "choose" if has_integers else "off")
        model.prefer("mip_improving_solution_save", True)
        for cut in self._cuts:
            self._add(model, cut)
        return model

    def _add(self, model: HighsModel, cut: _Tangents) -> None:
        """slopes·y − θ ≤ −constants."""
        slopes, each = cut.slopes, np.arange(len(cut.constants))
        columns = np.insert(slopes.indices, slopes.indptr[1:], self._width + each)
        entries = np.insert(slopes.data, slopes.indptr[1:], -1.0)
        lower, starts = np.full(len(each), -np.inf), slopes.indptr[:-1] + each
        model.add_rows(lower, -cut.constants, starts, columns, entries)

    def _cut_at(self, model: HighsModel, y: np.ndarray) -> np.ndarray:
        """Gives the master's point with the true sums."""
        self._cuts.append(_Tangents(y, *self._sums.tangents(y)))
        self._add(model, self._cuts[-1])
        return np.append(y, self._cuts[-1].values)

    def _stands(self, point: np.ndarray, true: np.ndarray) -> bool:
        """Whether the true sums break no row, and add nothing to the cost."""
        claimed, found = self._rows @ point, self._rows @ true
        limits = np.maximum(claimed, np.append(self._upper, -np.inf))
        sizes = np.bincount(self._sums.owners, 1 + np.abs(true[self._width :]), len(found))
        return bool((found - limits <= _TOLERANCE * sizes).all())

    def _converge(self, model: HighsModel) -> Answer:
        for _ in self._rounds:
            status = found = model.solve(stopping.remaining())
            if status is Status.UNBOUNDED:
                with model.confined(self._centre, _FAR * (1 + np.abs(self._centre))):
                    found, point = model.solve(stopping.remaining()), model.point()
            else:
                point = model.point()
            if found is not Status.OPTIMAL:
                is_known = status is Status.INFEASIBLE or found is Status.TIME_LIMIT
                return found if is_known else Status.FAILED, None
            y = point[: self._width]
            if self._stands(point, self._cut_at(model, y)):
                if status is Status.OPTIMAL:
                    self._centre = y
                    return status, y
                if model.solve(stopping.remaining()) is Status.UNBOUNDED:
                    return status, None
            elif status is Status.OPTIMAL:
                self._centre = _PULL * self._centre + (1 - _PULL) * y
                self._cut_at(model, self._centre)
        return Status.FAILED, None

    def _branch(self, relaxation: HighsModel) -> Answer:
        """Each solution's integers are held while the rest converges, which gives an incumbent."""
        best, least, status = None, np.inf, Status.FAILED
        for _ in self._rounds:
            model = self._master(has_integers=True)
            if best is not None:
                model.start_from(best)
            status = model.solve(stopping.remaining())
            if not model.has_point:
                break
            bound = (self._rows @ model.point())[-1]
            for point in [*model.points_met(), model.point()]:
                y = np.where(self._is_integer, np.round(point[: self._width]), 0.0)
                self._centre = np.where(self._is_integer, y, point[: self._width])
                with relaxation.confined(y, np.where(self._is_integer, 0.0, np.inf)):
                    rest = self._converge(relaxation)[1]
                if rest is not None:
                    true = self._cut_at(relaxation, np.where(self._is_integer, y, rest))
                    if (cost := (self._rows @ true)[-1]) < least:
                        best, least = true, cost
            gap = max(model.option("mip_rel_gap") * abs(bound), model.option("mip_abs_gap"))
            if status is not Status.OPTIMAL or least - bound <= gap + _TOLERANCE * (1 + abs(bound)):
                break
        else:
            status = Status.FEASIBLE
        if best is None:
            is_known = status in (Status.INFEASIBLE, Status.TIME_LIMIT)
            return status if is_known else Status.FAILED, None
        is_known = status in (Status.OPTIMAL, Status.TIME_LIMIT)
        return status if is_known else Status.FEASIBLE, best[: self._width]
