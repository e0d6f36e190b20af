"""LP and MILP paths on HiGHS, each solve starting from the one before."""

from __future__ import annotations

import collections
import contextlib
import functools
from typing import Any, ClassVar

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.solvers.checking.repair import NOISE
from pyomo_solpath.solvers.compiled.backend import HOLDS, CompiledBackend, Solved
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.sampled_cuts import SampledCuts
from pyomo_solpath.solvers.compiled.scaling import FATAL_BIG_M, big_ms
from pyomo_solpath.solvers.highs import HighsModel, Rejected
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Outcome, Status, without_solution

_WITH_A_POINT = (Status.OPTIMAL, Status.FEASIBLE, Status.TIME_LIMIT)
_LP_DEFAULTS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_MILP_DEFAULTS = {"mip_rel_gap": 1e-7, "mip_abs_gap": 1e-9}
"""Tighter than HiGHS's own, since neighbouring values of s differ by less than those."""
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
_MOST_WARM_CHANGES = 500
"""With cuts, more new coefficients than this leave a basis that is worse than none."""
_PRICING, _DEVEX = "simplex_dual_edge_weight_strategy", 1


class Highs(CompiledBackend):
    """In an LP, a gated row enters HiGHS only once a solution breaks it."""

    name = "highspy"
    screens_gated_rows = False
    small_options: ClassVar[dict[str, Any]] = {"presolve": "off"}

    def __init__(self, program: Program, options: Options) -> None:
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
        defaults = _MILP_DEFAULTS if self._is_milp else _LP_DEFAULTS
        defaults = {**defaults, "mip_improving_solution_save": bool(self.program.cones)}
        self._scaled_options = self.options.rescaled(self.program.objective_scale).backed_by(
            defaults
        )
        self.model = HighsModel(self._scaled_options)
        self._has_columns = False
        self._loaded = np.empty(0, dtype=np.intp)
        self._place = np.full(self.program.n_rows, -1, dtype=np.int32)
        self._enforced = np.zeros(self.program.n_rows, dtype=bool)
        self._sent = self.program.data[self.program.changing]

    @property
    def _constant(self) -> float:
        return float(self.program.data[-1]) if self.options.counts_constant else 0.0

    def run(self, imposed: np.ndarray) -> Solved:
        try:
            if self._is_milp and big_ms(self.program).max(initial=0) >= FATAL_BIG_M:
                raise Rejected
            if (solved := self._by_sampled_cuts(imposed)) is not None:
                return solved
            self.synchronise(imposed)
            solved = self._solve_milp(imposed) if self._is_milp else self._solve_lp(imposed)
        except Rejected:
            message = "highspy rejected the model's numbers. Rescale very large coefficients."
            solved = Solved(Outcome(Status.FAILED, message=message))
        if solved.outcome.status is Status.FAILED:
            self._reset()
        return solved

    @functools.cached_property
    def _sampled_cuts(self) -> SampledCuts | None:
        return SampledCuts.of(self.program, self._scaled_options.backed_by(_LP_DEFAULTS))

    def shortcut(
        self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray
    ) -> np.ndarray | None:
        """Cuts carry over from one s to the next, which screening's small models would lose."""
        return None if self._sampled_cuts else super().shortcut(imposed, previous, guess)

    def _by_sampled_cuts(self, imposed: np.ndarray) -> Solved | None:
        if self._sampled_cuts is None:
            return None
        status, x = self._sampled_cuts.solve(imposed)
        if x is None:
            return None if status is Status.FAILED else Solved(Outcome(status))
        return Solved(self.program.outcome(status, x), x, imposed)

    def synchronise(self, imposed: np.ndarray) -> None:
        program, model, n_entries = self.program, self.model, len(self.program.indices)
        if not self._has_columns:
            model.add_columns(program.lower, program.upper, program.integer)
        current = program.data[program.changing]
        changed, self._sent = program.changing[current != self._sent], current
        if not self._has_columns or (changed >= n_entries + program.n_rows).any():
            model.set_cost(program.cost)
            model.set_constant(self._constant)
        is_new, self._has_columns = not self._has_columns, True
        if (changed < n_entries).sum() > _MOST_WARM_CHANGES and program.cones:
            model.forget_solution()
        for position in changed[changed < n_entries].tolist():
            place = int(self._place[self._entry_rows[position]])
            if place >= 0:
                column = int(program.indices[position])
                model.set_entry(place, column, program.data[position])
        stale = imposed != self._enforced
        moved = changed - n_entries
        stale[moved[(moved >= 0) & (moved < program.n_rows)]] = True
        self._enforced = imposed
        rows = self._loaded[stale[self._loaded]]
        model.set_row_bounds(self._place[rows], *self._row_bounds(rows))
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
        starts = np.cumsum(counts) - counts
        picked = np.arange(counts.sum()) + np.repeat(program.indptr[rows] - starts, counts)
        entries = starts, program.indices[picked], program.data[picked]
        self.model.add_rows(*self._row_bounds(rows), *entries)
        self._place[rows] = np.arange(len(rows)) + len(self._loaded)
        self._loaded = np.append(self._loaded, rows)

    def add_rows(self, matrix: Sparse, offsets: np.ndarray, is_equality: bool = False) -> None:
        """Further rows matrix·x + offsets ≤ 0. Each goes by the Program's last row, a cone's."""
        bounds = -offsets if is_equality else np.full(len(offsets), -np.inf), -offsets
        with contextlib.suppress(Rejected):  # Such a row is only a cut that goes missing.
            self.model.add_rows(*bounds, matrix.indptr, matrix.indices, matrix.data)
            self._loaded = np.append(self._loaded, np.full(len(offsets), self.program.n_rows - 1))

    def _point(self) -> np.ndarray:
        return self.model.point()[: self.program.n_columns]

    def with_further_columns(self, x: np.ndarray) -> np.ndarray:
        """For a subclass that adds some. HiGHS spends its time limit on a partial start."""
        return x

    def best_incumbent(self, imposed: np.ndarray) -> np.ndarray | None:
        ranked = sorted(self.incumbents, key=self.program.objective)
        return next((x for x in ranked if not self._breaks(x, imposed)), None)

    def is_within_gap(self, x: np.ndarray, bound: np.ndarray) -> bool:
        objective = self.program.cost @ x
        gap = self.model.option("mip_rel_gap") * abs(objective + self._constant)
        gap = max(gap, self.model.option("mip_abs_gap"))
        return bool(objective - self.program.cost @ bound <= gap + HOLDS)

    def solutions_met(self) -> list[np.ndarray]:
        """In the last branch and bound, before its best."""
        found = (x[: self.program.n_columns] for x in self.model.points_met())
        return [np.where(self.program.integer, np.round(x), x) for x in found]

    def _breaks(self, x: np.ndarray, imposed: np.ndarray, *tolerance: float) -> bool:
        return bool(
            (self.program.violated_rows(x, *tolerance) & imposed[: self.program.n_linear]).any()
        )

    def _unload(self, places: np.ndarray) -> None:
        self.model.delete_rows(places)
        self._place[self._loaded] = -1
        self._loaded = np.delete(self._loaded, places)
        self._place[self._loaded] = np.arange(len(self._loaded))

    def _run(self) -> Status:
        status = self.model.solve(stopping.remaining())
        if not self._is_milp:
            # From a warm basis, steepest-edge pricing begins with one linear solve for each row.
            self.model.prefer(_PRICING, _DEVEX)
        return status

    def _without_solution(self, status: Status) -> Solved:
        status = Status.FAILED if status in (Status.OPTIMAL, Status.FEASIBLE) else status
        return Solved(without_solution(status, f"{self.name}: {self.model.reason}"))

    def _solve_lp(self, imposed: np.ndarray) -> Solved:
        batch = max(2 * self.program.n_columns, 20)
        while True:
            status = self._run()
            waiting = imposed & (self._place < 0)
            if status is Status.UNBOUNDED and waiting.any():
                self._load(np.flatnonzero(waiting)[: max(batch, len(self._loaded))])
                continue
            if status is not Status.OPTIMAL and not (
                status in _WITH_A_POINT and self.model.has_point
            ):
                return self._without_solution(status)
            x = self._point()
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
            duals[self._loaded] = -self.model.row_duals()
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
            with self.model.temporarily("mip_feasibility_tolerance", 1e-10):
                status, x, exact = self._branch_and_bound(imposed)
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
        program, model = self.program, self.model
        model.forget_solution()
        if (start := self.best_incumbent(imposed)) is not None:
            for name, setting in _LEAN.items() if program.cones else ():
                model.prefer(name, setting)
            model.start_from(self.with_further_columns(start))
        status = self._run()
        if status not in _WITH_A_POINT or not self.model.has_point:
            return status, None, True
        raw = self._point()
        x = np.where(program.integer, np.round(raw), raw)
        if not self._breaks(x, imposed, HOLDS):
            return status, x, True
        refitted = model.solve_with_integers(x, program.integer, stopping.remaining())
        for repaired in (refitted, x):
            if repaired is not None and not self._breaks(repaired, imposed):
                claimed = program.objective(raw)
                loss = program.objective(repaired) - claimed
                if loss <= 1e-5 * (1 + abs(claimed)) or status is not Status.OPTIMAL:
                    return status, repaired, True
        return status, x, False
