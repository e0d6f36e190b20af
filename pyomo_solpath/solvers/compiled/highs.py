"""LP and MILP paths on HiGHS, each solve starting from the one before."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.lazy import highspy
from pyomo_solpath.errors import OptionError
from pyomo_solpath.solvers.checking.repair import NOISE
from pyomo_solpath.solvers.compiled.backend import HOLDS, CompiledBackend, Solved
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.scaling import FATAL_BIG_M, big_ms
from pyomo_solpath.solvers.outcome import Outcome, Status, without_solution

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
_WITH_A_POINT = (Status.OPTIMAL, Status.FEASIBLE, Status.TIME_LIMIT)
_LP_DEFAULTS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_MILP_DEFAULTS = {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-9}
"""Tighter than HiGHS's own, since neighbouring values of s differ by less than those."""
_FEASIBLE_POINT = 2
"""HiGHS's kSolutionStatusFeasible."""
_VERTEX_NOISE = 1e-8
"""Ten times the tolerance of a linear program."""
_LEAN = {
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    },
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
"""For a round of cuts with a good start, where this work took two thirds of the time."""
_INCUMBENTS = 200
"""Earlier solutions, each of which is tried as a start at the price of one sparse product."""
_ITERATIONS, _WARM_ITERATIONS = "simplex_iteration_limit", 2000
"""A warm start that works takes tens or hundreds."""
_MOST_WARM_CHANGES = 500
"""With cuts, more new coefficients than this leave a basis that is worse than none."""
_PRICING, _DEVEX = "simplex_dual_edge_weight_strategy", 1


class _Rejected(Exception):
    pass


def _accepted(status: Any) -> None:
    if status.name == "kError":
        raise _Rejected


def run(highs: Any) -> None:
    """After an error, the model status says that there is no answer."""
    if highs.run().name == "kError" and highs.getModelStatus().name == "kNotset":
        # One thread pool serves the process, and refuses a second thread count.
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()


def _run_until_interrupt(highs: Any, clock: stopping.Clock) -> None:
    """Python notices Ctrl-C only while it runs, which it does in a callback."""

    def ask(event: Any) -> None:
        event.interrupt(clock.is_interrupted)

    highs.cbMipInterrupt.subscribe(ask)
    try:
        with clock.polled():
            run(highs)
    finally:
        highs.cbMipInterrupt.unsubscribe(ask)


class Highs(CompiledBackend):
    """In an LP, a gated row enters HiGHS only once a solution breaks it."""

    name = "highspy"
    screens_gated_rows = False
    small_options: ClassVar[dict[str, Any]] = {"presolve": "off"}

    def __init__(self, program: Program, options: dict[str, Any]) -> None:
        super().__init__(program, options)
        self.careful_options = {"mip_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}
        self._is_milp = self.problem_class.integer
        self.noise = NOISE if self._is_milp else _VERTEX_NOISE
        self._entry_rows = program.row_of_entries()
        self._optional = program.gated_mask() & (not self._is_milp)
        self._optional[: program.n_linear] &= ~program.is_equality
        self.incumbents: collections.deque[np.ndarray] = collections.deque(maxlen=_INCUMBENTS)
        self._reset()

    def _reset(self) -> None:
        self._highs = highs = highspy.Highs()
        defaults = _MILP_DEFAULTS if self._is_milp else _LP_DEFAULTS
        defaults = {**defaults, "mip_improving_solution_save": bool(self.program.cones)}
        for name, setting in {"output_flag": False, **defaults, **self.options}.items():
            self._set_option(name, setting)
        self._time_limit = highs.getOptionValue("time_limit")[1]
        self._has_columns = self._is_warm = False
        self._loaded = np.empty(0, dtype=np.intp)
        self._place = np.full(self.program.n_rows, -1, dtype=np.int32)
        self._enforced = np.zeros(self.program.n_rows, dtype=bool)
        self._sent = self.program.data[self.program.changing]

    def _set_option(self, name: str, setting: Any) -> None:
        status, current = self._highs.getOptionValue(name)
        if status.name == "kError":
            known = [option for option in dir(self._highs.getOptions()) if option[0] != "_"]
            raise checks.unknown("highspy option", name, known)
        if isinstance(current, float) and checks.is_number(setting):
            setting = float(setting)
        try:
            _accepted(self._highs.setOptionValue(name, setting))
        except (_Rejected, TypeError):
            raise OptionError(f"highspy option '{name}' cannot be {setting!r}.") from None

    def run(self, imposed: np.ndarray) -> Solved:
        try:
            if self._is_milp and big_ms(self.program).max(initial=0) >= FATAL_BIG_M:
                raise _Rejected
            self.synchronise(imposed)
            solved = self._solve_milp(imposed) if self._is_milp else self._solve_lp(imposed)
        except _Rejected:
            message = "highspy rejected the model's numbers. Rescale very large coefficients."
            solved = Solved(Outcome(Status.FAILED, message=message))
        if solved.outcome.status is Status.FAILED:
            self._reset()
        return solved

    def synchronise(self, imposed: np.ndarray) -> None:
        program, highs = self.program, self._highs
        n_entries, n = len(program.indices), program.n_columns
        everything = np.arange(n, dtype=np.int32)
        if not self._has_columns:
            _accepted(highs.addVars(n, program.lower, program.upper))
            if self._is_milp:
                kinds = program.integer.astype(np.uint8)
                _accepted(highs.changeColsIntegrality(n, everything, kinds))
        current = program.data[program.changing]
        changed, self._sent = program.changing[current != self._sent], current
        if not self._has_columns or (changed >= n_entries + program.n_rows).any():
            _accepted(highs.changeColsCost(n, everything, program.cost))
        is_new, self._has_columns = not self._has_columns, True
        if (changed < n_entries).sum() > _MOST_WARM_CHANGES and program.cones:
            self._is_warm = False
            _accepted(highs.clearSolver())
        for position in changed[changed < n_entries].tolist():
            place = int(self._place[self._entry_rows[position]])
            if place >= 0:
                column = int(program.indices[position])
                _accepted(highs.changeCoeff(place, column, program.data[position]))
        stale = imposed != self._enforced
        moved = changed - n_entries
        stale[moved[(moved >= 0) & (moved < program.n_rows)]] = True
        self._enforced = imposed
        rows = self._loaded[stale[self._loaded]]
        for place, lower, upper in zip(self._place[rows].tolist(), *self._row_bounds(rows)):
            _accepted(highs.changeRowBounds(place, lower, upper))
        self._load(np.flatnonzero(imposed & ~self._optional & (self._place < 0)))
        if is_new:
            self.begin()

    def begin(self) -> None:
        """For a subclass, once HiGHS has the model."""

    def _row_bounds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        enforced, bound = self._enforced[rows], -self.program.offsets[rows]
        lower = np.where(enforced & self.program.is_equality[rows], bound, -np.inf)
        return lower, np.where(enforced, bound, np.inf)

    def _load(self, rows: np.ndarray) -> None:
        if not len(rows):
            return
        program = self.program
        counts = program.indptr[rows + 1] - program.indptr[rows]
        starts = (np.cumsum(counts) - counts).astype(np.int32)
        picked = np.arange(counts.sum()) + np.repeat(program.indptr[rows] - starts, counts)
        entries = len(picked), starts, program.indices[picked], program.data[picked]
        _accepted(self._highs.addRows(len(rows), *self._row_bounds(rows), *entries))
        self._place[rows] = np.arange(len(rows)) + len(self._loaded)
        self._loaded = np.append(self._loaded, rows)

    def add_columns(self, lower: np.ndarray) -> None:
        """Further columns, which no solution reports."""
        _accepted(self._highs.addVars(len(lower), lower, np.full(len(lower), np.inf)))

    def add_rows(self, matrix: Any, offsets: np.ndarray, is_equality: bool = False) -> None:
        """Further rows matrix·x + offsets ≤ 0. Each goes by the Program's last row, a cone's."""
        bounds = -offsets if is_equality else np.full(len(offsets), -np.inf), -offsets
        entries = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        if self._highs.addRows(len(offsets), *bounds, matrix.nnz, *entries).name != "kError":
            self._loaded = np.append(self._loaded, np.full(len(offsets), self.program.n_rows - 1))

    def _point(self, solution: Any) -> np.ndarray:
        return np.array(solution.col_value)[: self.program.n_columns]

    def best_incumbent(self, imposed: np.ndarray) -> np.ndarray | None:
        ranked = sorted(self.incumbents, key=self.program.objective)
        return next((x for x in ranked if not self._breaks(x, imposed)), None)

    def is_within_gap(self, x: np.ndarray, bound: np.ndarray) -> bool:
        gap, objective = self._highs.getOptionValue("mip_rel_gap")[1], self.program.cost @ x
        return bool(objective - self.program.cost @ bound <= gap * abs(objective) + HOLDS)

    def solutions_met(self) -> list[np.ndarray]:
        """In the last branch and bound, before its best."""
        found = (self._point(each) for each in self._highs.getSavedMipSolutions()[:-1])
        return [np.where(self.program.integer, np.round(x), x) for x in found]

    def _breaks(self, x: np.ndarray, imposed: np.ndarray, *tolerance: float) -> bool:
        return bool(
            (self.program.violated_rows(x, *tolerance) & imposed[: self.program.n_linear]).any()
        )

    def _unload(self, places: np.ndarray) -> None:
        _accepted(self._highs.deleteRows(len(places), places.astype(np.int32)))
        self._place[self._loaded] = -1
        self._loaded = np.delete(self._loaded, places)
        self._place[self._loaded] = np.arange(len(self._loaded))

    def _run(self) -> Status:
        highs = self._highs
        clock = stopping.clock()
        if (limit := min(self._time_limit, clock.remaining())) < np.inf:
            # The simplex clock runs on across solves.
            self._set_option("time_limit", limit + (0 if self._is_milp else highs.getRunTime()))
        if self._is_milp and clock.listens:
            _run_until_interrupt(highs, clock)
        else:
            run(highs)
        if _PRICING not in self.options and not self._is_milp:
            # From a warm basis, steepest-edge pricing begins with one linear solve for each row.
            self._set_option(_PRICING, _DEVEX)
        name = highs.getModelStatus().name
        if name == "kUnboundedOrInfeasible":
            return self._unbounded_or_infeasible()
        return _STATUSES.get(name, Status.FAILED)

    def _unbounded_or_infeasible(self) -> Status:
        highs, n = self._highs, self.program.n_columns
        everything = np.arange(n, dtype=np.int32)
        _accepted(highs.changeColsCost(n, everything, np.zeros(n)))
        run(highs)
        name, found = highs.getModelStatus().name, self._has_point()
        _accepted(highs.changeColsCost(n, everything, self.program.cost))
        if name == "kUnboundedOrInfeasible":
            return Status.INFEASIBLE
        return Status.UNBOUNDED if found else _STATUSES.get(name, Status.FAILED)

    def _has_point(self) -> bool:
        return bool(self._highs.getInfo().primal_solution_status == _FEASIBLE_POINT)

    def _without_solution(self, status: Status) -> Solved:
        status = Status.FAILED if status in (Status.OPTIMAL, Status.FEASIBLE) else status
        reason = self._highs.modelStatusToString(self._highs.getModelStatus())
        return Solved(without_solution(status, f"{self.name}: {reason}"))

    def _run_warm_or_afresh(self) -> Status:
        """A warm start skips presolve, and on a large model it can stall for minutes."""
        highs = self._highs
        is_capped = self._is_warm and _ITERATIONS not in self.options
        if is_capped:
            self._set_option(_ITERATIONS, max(_WARM_ITERATIONS, len(self._loaded) // 20))
        status, self._is_warm = self._run(), True
        if is_capped:
            self._set_option(_ITERATIONS, highspy.kHighsIInf)
        if status is Status.FAILED or (is_capped and status is Status.FEASIBLE):
            _accepted(highs.clearSolver())
            status = self._run()
        return status

    def _solve_lp(self, imposed: np.ndarray) -> Solved:
        batch = max(2 * self.program.n_columns, 20)
        while True:
            status = self._run_warm_or_afresh()
            waiting = imposed & (self._place < 0)
            if status is Status.UNBOUNDED and waiting.any():
                self._load(np.flatnonzero(waiting)[: max(batch, len(self._loaded))])
                continue
            if status is not Status.OPTIMAL and not (status in _WITH_A_POINT and self._has_point()):
                return self._without_solution(status)
            solution = self._highs.getSolution()
            x = self._point(solution)
            if not self._optional.any():
                residuals = None
                break
            residuals = self.residuals(x)
            broken = np.flatnonzero(waiting & (residuals > HOLDS))
            if not len(broken):
                break
            self._load(np.sort(broken[np.argsort(-residuals[broken])[:batch]]))
        duals = np.zeros(self.program.n_rows)
        if self.program.gates or self.program.suffixes:
            duals[self._loaded] = -np.array(solution.row_dual)
        if residuals is not None:
            self._prune(residuals, batch)
        if status is not Status.OPTIMAL:
            return Solved(self.program.outcome(status, x))
        return Solved(self.program.outcome(status, x, duals), x, duals != 0)

    def _prune(self, residuals: np.ndarray, batch: int) -> None:
        """Unload slack rows once there are many: they are basic, so the basis survives."""
        own = residuals[self._loaded]
        slack = np.flatnonzero(self._optional[self._loaded] & (np.abs(own) > 1e-6))
        if len(slack) > batch:
            distance = np.where(self._enforced[self._loaded], -own, np.inf)[slack]
            self._unload(np.sort(slack[np.argsort(distance)[batch // 2 :]]))

    def _solve_milp(self, imposed: np.ndarray) -> Solved:
        status, x, exact = self._branch_and_bound(imposed)
        if not exact:
            # The optimum leaned on the integrality tolerance, as a big-M row can.
            _, tolerance = self._highs.getOptionValue("mip_feasibility_tolerance")
            self._set_option("mip_feasibility_tolerance", 1e-10)
            status, x, exact = self._branch_and_bound(imposed)
            self._set_option("mip_feasibility_tolerance", tolerance)
        if x is None:
            return self._without_solution(status)
        if not exact:
            message = (
                "The solution holds only within the integrality tolerance. Tighten the variables' "
                "bounds or the big-M."
            )
            return Solved(Outcome(Status.FAILED, message=message, rejected=self.program.values(x)))
        if not self.program.cones:
            self.incumbents.append(x)
        return Solved(self.program.outcome(status, x), x, imposed)

    def _branch_and_bound(self, imposed: np.ndarray) -> tuple[Status, np.ndarray | None, bool]:
        """The status, a solution with exact integers, and whether rounding left it intact."""
        program, highs = self.program, self._highs
        _accepted(highs.clearSolver())
        if (start := self.best_incumbent(imposed)) is not None:
            for name in _LEAN.keys() - self.options.keys() if program.cones else ():
                highs.setOptionValue(name, _LEAN[name])  # An older HiGHS lacks some.
            # If HiGHS refuses the start, it solves without.
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        status = self._run()
        if status not in _WITH_A_POINT or not self._has_point():
            return status, None, True
        raw = self._point(highs.getSolution())
        x = np.where(program.integer, np.round(raw), raw)
        if not self._breaks(x, imposed, HOLDS):
            return status, x, True
        for repaired in (self._with_integers_fixed(x), x):
            if repaired is not None and not self._breaks(repaired, imposed):
                claimed = program.objective(raw)
                loss = program.objective(repaired) - claimed
                if loss <= 1e-5 * (1 + abs(claimed)) or status is not Status.OPTIMAL:
                    return status, repaired, True
        return status, x, False

    def _with_integers_fixed(self, x: np.ndarray) -> np.ndarray | None:
        integer, highs = self.program.integer, self._highs
        with self.confined(x, np.where(integer, 0.0, np.inf)):
            _accepted(highs.clearSolver())
            solved = self._run() is Status.OPTIMAL
            return np.where(integer, x, self._point(highs.getSolution())) if solved else None

    @contextlib.contextmanager
    def confined(self, x: np.ndarray, reach: np.ndarray) -> Iterator[None]:
        program, highs = self.program, self._highs
        everything = program.n_columns, np.arange(program.n_columns, dtype=np.int32)
        ends = np.maximum(program.lower, x - reach), np.minimum(program.upper, x + reach)
        highs.changeColsBounds(*everything, *ends)
        try:
            yield
        finally:
            highs.changeColsBounds(*everything, program.lower, program.upper)
