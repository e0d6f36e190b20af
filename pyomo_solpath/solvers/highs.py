"""The one wrapper of HiGHS: its options, statuses, clock, interrupts and threads."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.lazy import highspy, sparse
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.errors import OptionError
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status

_STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
    **dict.fromkeys(
        ("kIterationLimit", "kSolutionLimit", "kObjectiveTarget", "kInterrupt", "kMemoryLimit"),
        Status.FEASIBLE,
    ),
}
_VERDICTS = {*_STATUSES, "kUnboundedOrInfeasible"} - {"kIterationLimit"}
_FEASIBLE_POINT = 2
"""HiGHS's kSolutionStatusFeasible."""
_PIVOTS, _FEWEST_PIVOTS, _PIVOTS_PER_ROW = "simplex_iteration_limit", 2000, 5
"""The simplex method takes about one pivot for each row and column, unless it is cycling."""
_WARM_ROWS_PER_PIVOT = 20
"""A warm start that works takes tens or hundreds. It skips presolve, and can stall for minutes."""
_STALLED = "mip_max_stall_nodes"
_INTERIOR_STEPS = 300
"""An interior-point method takes under a hundred."""


class Rejected(Exception):
    """HiGHS would not take some numbers, mostly for their size."""


def _accepted(status: Any) -> None:
    if status.name == "kError":
        raise Rejected


def release_threads() -> None:
    """HiGHS keeps a pool of threads between solves, which refuses a second thread count."""
    if "highspy" in sys.modules:
        highspy.Highs.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):
    # A forked process would wait for ever on threads that it did not inherit.
    os.register_at_fork(before=release_threads)


def _int32(places: np.ndarray) -> np.ndarray:
    return np.asarray(places, dtype=np.int32)


class HighsModel:
    """Minimise c'x within bounds on x and on Ax, with changes between solves."""

    def __init__(self, options: Options) -> None:
        self._highs, self._options = highspy.Highs(), options
        self._has_integers, self._cost, self._bounds = False, np.empty(0), np.empty((2, 0))
        self._is_warm = False
        self.prefer("output_flag", False)
        self.prefer("ipm_iteration_limit", _INTERIOR_STEPS)
        for name, setting in options.defaults.items():
            self.prefer(name, setting)
        for name, setting in options.stated.items():
            self._state(name, setting)
        self._time_limit = self.option("time_limit")

    def option(self, name: str) -> Any:
        return self._highs.getOptionValue(name)[1]

    def prefer(self, name: str, setting: Any) -> None:
        """Unless the user has stated that option, or this version of HiGHS lacks it."""
        if name not in self._options.stated:
            self._highs.setOptionValue(name, setting)

    def _state(self, name: str, setting: Any) -> None:
        status, current = self._highs.getOptionValue(name)
        if status.name == "kError":
            known = [option for option in dir(self._highs.getOptions()) if option[0] != "_"]
            raise checks.unknown("highspy option", name, known)
        if isinstance(current, float) and checks.is_number(setting):
            setting = float(setting)
        try:
            _accepted(self._highs.setOptionValue(name, setting))
        except (Rejected, TypeError):
            raise OptionError(f"highspy option '{name}' cannot be {setting!r}.") from None

    @contextlib.contextmanager
    def temporarily(self, name: str, setting: Any) -> Iterator[None]:
        before = self.option(name)
        self._state(name, setting)
        try:
            yield
        finally:
            self._state(name, before)

    @property
    def n_rows(self) -> int:
        return int(self._highs.getNumRow())

    def add_columns(
        self, lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray | None = None
    ) -> None:
        columns = _int32(np.arange(len(lower)) + self._bounds.shape[1])
        _accepted(self._highs.addVars(len(lower), lower, upper))
        self._bounds = np.hstack([self._bounds, [lower, upper]])
        if is_integer is not None and is_integer.any():
            kinds, self._has_integers = is_integer.astype(np.uint8), True
            _accepted(self._highs.changeColsIntegrality(len(columns), columns, kinds))

    def add_rows(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: np.ndarray,
        columns: np.ndarray,
        entries: np.ndarray,
    ) -> None:
        """The last three are a matrix by rows, as ``indptr``, ``indices`` and ``data``."""
        matrix = len(entries), _int32(starts[: len(lower)]), _int32(columns), entries
        _accepted(self._highs.addRows(len(lower), lower, upper, *matrix))

    def delete_rows(self, rows: np.ndarray) -> None:
        _accepted(self._highs.deleteRows(len(rows), _int32(rows)))

    def set_cost(self, cost: np.ndarray) -> None:
        """Of the first columns."""
        self._cost = cost.copy()
        _accepted(self._highs.changeColsCost(len(cost), _int32(np.arange(len(cost))), cost))

    def set_constant(self, constant: float) -> None:
        _accepted(self._highs.changeObjectiveOffset(constant))

    def set_entry(self, row: int, column: int, entry: float) -> None:
        _accepted(self._highs.changeCoeff(row, column, entry))

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        if len(rows):
            _accepted(self._highs.changeRowsBounds(len(rows), _int32(rows), lower, upper))

    @contextlib.contextmanager
    def confined(self, x: np.ndarray, reach: np.ndarray) -> Iterator[None]:
        """With the first columns within their bounds, and within ``reach`` of x."""
        columns, (lower, upper) = _int32(np.arange(len(x))), self._bounds[:, : len(x)].copy()
        self._bounds[:, : len(x)] = np.clip([x - reach, x + reach], lower, upper)
        self._highs.changeColsBounds(len(x), columns, *self._bounds[:, : len(x)])
        try:
            yield
        finally:
            self._bounds[:, : len(x)] = lower, upper
            self._highs.changeColsBounds(len(x), columns, lower, upper)

    def forget_solution(self) -> None:
        self._is_warm = False
        _accepted(self._highs.clearSolver())

    def start_from(self, x: np.ndarray) -> None:
        """If HiGHS refuses the start, it solves without."""
        self._highs.setSolution(len(x), _int32(np.arange(len(x))), x)

    def solve(self, seconds: float) -> Status:
        """``seconds`` is what the call's clock allows; the options may allow less."""
        name = self._finish(seconds)
        if name != "kUnboundedOrInfeasible":
            return _STATUSES.get(name, Status.FAILED)
        cost = self._cost
        self.set_cost(np.zeros(len(cost)))
        name, is_feasible = self._finish(seconds), self.has_point
        self.set_cost(cost)
        if name == "kUnboundedOrInfeasible":
            return Status.INFEASIBLE
        return Status.UNBOUNDED if is_feasible else _STATUSES.get(name, Status.FAILED)

    def solve_with_integers(
        self, x: np.ndarray, is_integer: np.ndarray, seconds: float
    ) -> np.ndarray | None:
        """The best point that has exactly the integers of x."""
        with self.confined(np.where(is_integer, x, 0.0), np.where(is_integer, 0.0, np.inf)):
            self.forget_solution()
            if self.solve(seconds) is not Status.OPTIMAL:
                return None
            return np.where(is_integer, x, self.point()[: len(x)])

    def _finish(self, seconds: float) -> str:
        """A linear program gets a number of pivots warm, then afresh, and then interior points."""
        if self._has_integers or self._options.states(_PIVOTS):
            return self._run(seconds)
        end, size = time.monotonic() + seconds, self.n_rows + self._bounds.shape[1]
        budgets = [self.n_rows // _WARM_ROWS_PER_PIVOT] * self._is_warm + [size * _PIVOTS_PER_ROW]
        for pivots in budgets:
            self.prefer(_PIVOTS, _FEWEST_PIVOTS + pivots)
            name, self._is_warm = self._run(max(end - time.monotonic(), 0.0)), True
            if name in _VERDICTS:
                return name
            self.forget_solution()
        with self.temporarily("solver", self._options.stated.get("solver", "ipm")):
            return self._run(max(end - time.monotonic(), 0.0))

    def _run(self, seconds: float) -> str:
        highs = self._highs
        if (limit := min(self._time_limit, seconds)) < math.inf:
            # The simplex clock runs on across solves.
            spent = 0.0 if self._has_integers else highs.getRunTime()
            highs.setOptionValue("time_limit", limit + spent)
        with self._listening() if self._has_integers else contextlib.nullcontext():
            if highs.run().name == "kError" and highs.getModelStatus().name == "kNotset":
                release_threads()
                highs.run()
        return str(highs.getModelStatus().name)

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        """Python notices Ctrl-C only while it runs, which it does in a callback.

        That also counts the stalled nodes, since HiGHS's own count can stay at zero for ever.
        """
        clock, best, since = stopping.clock(), math.inf, 0
        # What follows an interrupt is a check.
        listens = clock.listens and not clock.is_interrupted
        patience = self._options.defaults.get(_STALLED, math.inf)
        patience = math.inf if self._options.states(_STALLED) else patience
        if not listens and patience == math.inf:
            yield
            return

        def ask(event: Any) -> None:
            nonlocal best, since
            found, nodes = event.data_out.mip_primal_bound, event.data_out.mip_node_count
            if found < best:
                best, since = found, nodes
            has_stalled = best < math.inf and nodes - since > patience
            event.interrupt(has_stalled or (listens and clock.is_interrupted))

        self._highs.cbMipInterrupt.subscribe(ask)
        try:
            with clock.polled() if listens else contextlib.nullcontext():
                yield
        finally:
            self._highs.cbMipInterrupt.unsubscribe(ask)

    @property
    def has_point(self) -> bool:
        return bool(self._highs.getInfo().primal_solution_status == _FEASIBLE_POINT)

    @property
    def reason(self) -> str:
        """Why the last solve stopped, in HiGHS's words."""
        return str(self._highs.modelStatusToString(self._highs.getModelStatus()))

    def point(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_value)

    def row_duals(self) -> np.ndarray:
        return np.array(self._highs.getSolution().row_dual)

    def farkas_ray(self) -> np.ndarray | None:
        """After an infeasible simplex: multipliers of the rows that prove it, up to their sign."""
        _, exists, ray = self._highs.getDualRay()
        return np.array(ray) if exists else None

    def points_met(self) -> list[np.ndarray]:
        """In the last branch and bound, before its best, under ``mip_improving_solution_save``."""
        return [np.array(each.col_value) for each in self._highs.getSavedMipSolutions()[:-1]]

    def basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Which columns are basic, and which rows."""
        columns, rows = np.zeros(self._bounds.shape[1], bool), np.zeros(self.n_rows, bool)
        basic = np.asarray(self._highs.getBasicVariables()[1])
        columns[basic[basic >= 0]], rows[-1 - basic[basic < 0]] = True, True
        return columns, rows


def linear_optimum(
    cost: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    matrix: Sparse,
    row_bounds: tuple[np.ndarray, np.ndarray],
    seconds: float,
) -> np.ndarray | None:
    """For a linear program that is solved once. None unless HiGHS finds its optimum."""
    model, matrix = HighsModel(Options()), sparse.csr_array(matrix)
    try:
        model.add_columns(*bounds)
        model.set_cost(cost)
        model.add_rows(*row_bounds, matrix.indptr, matrix.indices, matrix.data)
    except Rejected:
        return None
    return model.point() if model.solve(seconds) is Status.OPTIMAL else None
