"""Conic and convex quadratic paths on Clarabel, changing its data in place."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.lazy import clarabel, sparse
from pyomo_solpath.errors import OptionError
from pyomo_solpath.modeling.components.rows import Shape, triangle
from pyomo_solpath.solvers.compiled.backend import CompiledBackend, Solved
from pyomo_solpath.solvers.compiled.newton import Newton
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.scaling import resized
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status, without_solution

_STATUSES = {
    "Solved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.TIME_LIMIT,
}
# Presolve and chordal decomposition would forbid changing the data in place.
_DEFAULTS = {
    "verbose": False,
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
    "direct_solve_method": "qdldl",
    "tol_gap_abs": 1e-9,
    "tol_gap_rel": 1e-9,
    "tol_feas": 1e-9,
}
_RETRIES: tuple[dict[str, Any], ...] = (
    {"max_step_fraction": 0.9},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
"""Shorter steps get past most stalls near a cone's boundary."""
_MODEST, _LARGE, _FAR, _INFINITE = 1e2, 1e4, 1e6, 1e19
"""In scaled units: what needs no resizing, what costs four of the nine digits, a limit that is
left out at first, and one that counts as none."""
_RESIZINGS = 4
"""Each can follow one more direction out to a far limit."""
_NEAR_BOUND = 1e-8
"""Ten times the tolerance, which is about how far short of a bound the iterates stop."""
_ACCEPTABLE = 1e-7
"""For a solve that stalls: the default tolerance of most other solvers."""


@dataclass
class _Answer:
    status: Status
    x: np.ndarray
    """A direction, if the status is UNBOUNDED."""
    duals: np.ndarray
    is_feasible: bool
    word: str


def _require_valid(name: str, setting: Any) -> None:
    settings = clarabel.DefaultSettings()
    if not hasattr(settings, name):
        known = [option for option in dir(settings) if option[0] != "_"]
        raise checks.unknown("clarabel option", name, known)
    one, cones = sparse.csc_matrix([[1.0]]), [clarabel.NonnegativeConeT(1)]
    try:
        setattr(settings, name, setting)
        # Clarabel looks at most values only once it has a problem, and raises a bare Exception.
        clarabel.DefaultSolver(one, np.ones(1), one, np.ones(1), cones, settings)
    except Exception:
        raise OptionError(f"clarabel option '{name}' cannot be {setting!r}.") from None


class Clarabel(CompiledBackend):
    name = "clarabel"

    def __init__(self, program: Program, options: Options) -> None:
        super().__init__(program, options)
        for name, setting in options.stated.items():
            _require_valid(name, setting)
        self._instance: _Instance | None = None
        self._resting_places = np.array([program.lower, program.upper, np.zeros(program.n_columns)])

    def _settings(self, extra: dict[str, Any]) -> Any:
        settings = clarabel.DefaultSettings()
        for name, setting in self.options.backed_by(_DEFAULTS | extra).in_force().items():
            setattr(settings, name, setting)
        settings.time_limit = min(settings.time_limit, stopping.remaining())
        return settings

    def run(self, imposed: np.ndarray) -> Solved:
        answer = self._solve_within_reach(imposed)
        if answer.status is Status.UNBOUNDED or np.abs(answer.x).max(initial=0.0) > _LARGE:
            answer = self._resized(answer, imposed)
        x, status = answer.x, answer.status
        if status is not Status.OPTIMAL:
            if answer.is_feasible and status in (Status.FAILED, Status.TIME_LIMIT):
                stopped = Status.FEASIBLE if status is Status.FAILED else status
                return Solved(self.program.outcome(stopped, x))
            return Solved(without_solution(status, answer.word))
        # An interior point stops just short of a bound, which would blur ties at that bound.
        which, columns = np.nonzero(np.abs(x - self._resting_places) < _NEAR_BOUND)
        x[columns] = self._resting_places[which, columns]
        if self._newton is not None:
            self._newton.restart(answer.duals)
        return self.optimum(x, answer.duals)

    def _resized(self, answer: _Answer, imposed: np.ndarray) -> _Answer:
        """Clarabel's tolerances are relative to the largest entry, which swamps the others."""
        latest, sizes = answer, np.ones(self.program.n_columns)
        for _ in range(_RESIZINGS):
            x = self._end_of(latest.x, imposed) if latest.status is Status.UNBOUNDED else latest.x
            wanted = np.where(np.abs(x) > _MODEST, np.abs(x), 1.0)
            ratios = np.maximum(wanted / sizes, sizes / wanted)
            gave_up = latest.status in (Status.INFEASIBLE, Status.TIME_LIMIT)
            if gave_up or not _LARGE < ratios.max() < _INFINITE:
                break
            sizes = wanted
            latest = self._solve_within_reach(imposed, resized(self.program, sizes))
            if latest.status is Status.OPTIMAL and self._respects_limits(latest.x, imposed):
                answer = latest
        return answer

    def _end_of(self, ray: np.ndarray, imposed: np.ndarray) -> np.ndarray:
        """Where a direction that looks unbounded meets a far limit; zero if it never does."""
        program, linear = self.program, slice(self.program.n_linear)
        ray = np.where(np.abs(ray) > _ACCEPTABLE * np.abs(ray).max(), ray / np.abs(ray).max(), 0.0)
        rises = np.concatenate([ray, -ray, (self.matrix @ ray)[linear] * imposed[linear]])
        room = np.concatenate([program.upper, -program.lower, -program.offsets[linear]])
        blocking = (rises > _ACCEPTABLE) & (room > _LARGE) & (room < _INFINITE)
        return ray * (room[blocking] / rises[blocking]).min() if blocking.any() else 0 * ray

    def _solve_within_reach(self, imposed: np.ndarray, copy: Program | None = None) -> _Answer:
        """Limits such as 1e12 that stand for "none" wreck an interior-point method.

        So they are left out at first: a solution that respects them anyway is optimal.
        """
        program, near = copy or self.program, imposed
        offsets = program.offsets[: program.n_linear]
        if len(offsets) and offsets.min() <= -_FAR:
            near = imposed.copy()
            near[: program.n_linear] &= program.is_equality | (offsets > -_FAR)
        is_reusable = copy is None and stopping.remaining() == np.inf
        if is_reusable and self._instance is not None and self._instance.update(near):
            instance = self._instance
        else:
            instance = _Instance(program, near, _FAR, self._settings({}))
        self._instance = instance if copy is None else self._instance
        answer = self._persist(instance)
        omitted = instance.omits_bounds or near is not imposed
        if omitted and answer.status is not Status.INFEASIBLE:
            if answer.status is Status.OPTIMAL and self._respects_limits(answer.x, imposed):
                return answer
            whole = self._persist(_Instance(program, imposed, _INFINITE, self._settings({})))
            # Far limits can bring about any verdict, where the first answer shows their scale.
            if whole.status is Status.OPTIMAL or answer.status is not Status.UNBOUNDED:
                return whole
        return answer

    def _respects_limits(self, x: np.ndarray, imposed: np.ndarray) -> bool:
        program, slack = self.program, _ACCEPTABLE * (1 + np.abs(x))
        inside = ((program.lower - slack <= x) & (x <= program.upper + slack)).all()
        return bool(inside and not (program.violated_rows(x) & imposed[: program.n_linear]).any())

    def _persist(self, instance: _Instance) -> _Answer:
        """The answer in the scale of this back end's own Program."""
        answer, solved, own = instance.solve(), instance.program, self.program
        for extra in _RETRIES:
            if answer.status is Status.FAILED:
                settings = self._settings(extra)
                retry = _Instance(solved, instance.imposed, instance.reach, settings).solve()
                answer = answer if retry.status is Status.FAILED and answer.is_feasible else retry
        if solved is not own:
            answer.x *= solved.column_scale / own.column_scale
            answer.duals *= (
                solved.row_scale / own.row_scale * (solved.objective_scale / own.objective_scale)
            )
        return answer

    def shortcut(
        self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray
    ) -> np.ndarray | None:
        if self._newton is None:
            return super().shortcut(imposed, previous, guess)
        return self._newton.solve(imposed, previous)

    @functools.cached_property
    def _newton(self) -> Newton | None:
        varies = len(self.program.changing) and self._screening is None
        return Newton.of(self.program) if varies else None


class _Instance:
    """A Clarabel solver for one set of imposed rows, and the bounds within ``reach``."""

    def __init__(self, program: Program, imposed: np.ndarray, reach: float, settings: Any) -> None:
        self.program, self.imposed, self.reach = program, imposed, reach
        linear = np.flatnonzero(imposed[: program.n_linear])
        equal = program.is_equality[linear]
        conic = program.n_linear + np.flatnonzero(imposed[program.n_linear :])
        self.rows = np.concatenate([conic, linear[equal], linear[~equal]])
        cones, self.weights = _cones(program, imposed)
        below = np.flatnonzero(program.lower > -reach)
        above = np.flatnonzero(program.upper < reach)
        stated = np.isfinite(program.lower).sum() + np.isfinite(program.upper).sum()
        self.omits_bounds = len(below) + len(above) < stated
        self.bounds = np.concatenate([-program.lower[below], program.upper[above]])
        cones.append(clarabel.ZeroConeT(int(equal.sum())))
        cones.append(clarabel.NonnegativeConeT(int((~equal).sum()) + len(self.bounds)))

        place = np.full(program.n_rows, -1)
        place[self.rows] = np.arange(len(self.rows))
        entry_rows = program.row_of_entries()
        kept = np.flatnonzero(place[entry_rows] >= 0)
        n, n_rows = program.n_columns, len(self.rows) + len(self.bounds)
        rows = np.concatenate([place[entry_rows[kept]], np.arange(len(self.rows), n_rows)])
        columns = np.concatenate([program.indices[kept], below, above])
        order = np.argsort(columns.astype(np.int64) * n_rows + rows)
        weights = self.weights[entry_rows[kept]]
        signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        values = np.concatenate([program.data[kept] * weights, signs])
        starts = np.append(0, np.cumsum(np.bincount(columns, minlength=n)))
        matrix = sparse.csc_matrix((values[order], rows[order], starts), shape=(n_rows, n))

        changing = np.flatnonzero(program.changing_mask()[kept])
        self.changing = kept[changing], weights[changing], np.argsort(order)[changing].tolist()
        beyond_entries = program.changing - len(program.indices)
        self.offsets_change = ((beyond_entries >= 0) & (beyond_entries < program.n_rows)).any()
        self.cost_changes = (beyond_entries >= program.n_rows).any()
        hessian = (n, n) if program.hessian is None else sparse.triu(program.hessian)
        self.solver = clarabel.DefaultSolver(
            sparse.csc_matrix(hessian), program.cost, matrix, self._right_side(), cones, settings
        )

    def _right_side(self) -> np.ndarray:
        return np.concatenate([-(self.program.offsets * self.weights)[self.rows], self.bounds])

    def update(self, imposed: np.ndarray) -> bool:
        """Bring the solver to the Program's present data, if it has the right rows."""
        if (imposed != self.imposed).any() or not self.solver.is_data_update_allowed():
            return False
        positions, weights, places = self.changing
        changes: dict[str, Any] = {}
        if places:
            changes["A"] = (places, (self.program.data[positions] * weights).tolist())
        if self.offsets_change:
            changes["b"] = self._right_side()
        if self.cost_changes:
            changes["q"] = self.program.cost
        if changes:  # Clarabel panics on an empty update.
            self.solver.update(**changes)
        return True

    def solve(self) -> _Answer:
        solution = self.solver.solve()
        word = str(solution.status)
        status = _STATUSES.get(word, Status.FAILED)
        if word == "AlmostSolved":
            gap = abs(solution.obj_val - solution.obj_val_dual) / (1 + abs(solution.obj_val))
            if max(gap, solution.r_prim, solution.r_dual) <= _ACCEPTABLE:
                status = Status.OPTIMAL
        duals = np.zeros(self.program.n_rows)
        duals[self.rows] = solution.z[: len(self.rows)]
        is_feasible = solution.r_prim <= _ACCEPTABLE
        return _Answer(status, np.array(solution.x), duals, is_feasible, f"clarabel: {word}")


def _cones(program: Program, imposed: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Clarabel's cones for the imposed rows, and the weight that it expects on each row."""
    cones: list[Any] = []
    weights = np.ones(program.n_rows)
    for shape, span, width in program.cone_runs():
        if shape is Shape.SEMIDEFINITE:
            rows, columns = triangle(width)
            weights[span] = np.where(rows == columns, 1, np.sqrt(2))
            cone = clarabel.PSDTriangleConeT(int(rows[-1]) + 1)
        elif shape is Shape.EXPONENTIAL:
            cone = clarabel.ExponentialConeT()
        else:
            cone = clarabel.SecondOrderConeT(width)
        cones.extend([cone] * (int(imposed[span].sum()) // width))
    return cones, weights
