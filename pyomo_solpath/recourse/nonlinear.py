"""A nonlinear second stage, or states that nonlinear equalities determine.

A row is served only where some y is shown to meet the constraints, so a local solver errs on the
safe side. Newton's method moves a guess onto the equalities. Where they leave no freedom, that
settles the row. The rest go to IPOPT or POUNCE, several rows to a model.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import SolverError
from pyomo_solpath.modeling.expressions.rebuilding import rebuilt
from pyomo_solpath.modeling.expressions.walk import is_plain
from pyomo_solpath.recourse.newton import System
from pyomo_solpath.recourse.serving import HOPELESS, MOST_SLACK, TOLERANCE, Found, ServedRows
from pyomo_solpath.solvers.external import discovery, interfaces
from pyomo_solpath.solvers.external.vendors import vendor_of
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Status

_SIZED_ROWS, _SHARE_OF_TERMS = 32, 0.03
"""A function that does not vary over so many rows gets this share of its terms as its size."""
_PRICE_OF_EQUALITIES = 1e3
"""In the least violation. They are elastic too, so that one row cannot sink a model of many."""
_SOLVER_OPTIONS = {"bound_relax_factor": 0.0, "tol": 1e-9, "max_iter": 300}
_DUST = 1e-13
_SOLVED = (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)


class Scale(NamedTuple):
    start: np.ndarray
    """A y that meets the equalities on a central row, if one was found."""
    constraints: np.ndarray


@dataclass(eq=False)
class NonlinearSecondStage(ServedRows):
    """``tape`` gives each g and then the cost, from x and y as its inputs."""

    start: np.ndarray

    @functools.cached_property
    def system(self) -> System:
        units = np.where(self.start != 0, np.abs(self.start), 1.0)
        return System(self.tape, self.pattern, self.is_equality, self.bounds, units)

    @property
    def has_freedom(self) -> bool:
        return bool((self.bounds[0] < self.bounds[1]).sum() > self.is_equality.sum())

    def undefined_whatever_x(self, n_inputs: int, xi: np.ndarray) -> np.ndarray:
        return self.tape.undefined_whatever_x(n_inputs + len(self.start), xi)

    def sizes_at(self, x: np.ndarray) -> Scale:
        rows = self.typical[:_SIZED_ROWS]
        centre = rows[[nearest_rows(np.median(rows, axis=0)[None], rows)[0]]]
        start = self.system.on_equalities(x, self.start[None], centre)
        scale = Scale(start[0], self._spreads(x, start, centre))
        if not self.judged(x, start, centre, scale)[1][0]:
            start = _Solver(self, scale).solve(x, start, centre, has_cost=False)[0]
            start = np.where(np.isnan(start), scale.start, start)
        y = self.system.on_equalities(x, np.repeat(start, len(rows), axis=0), rows)
        return Scale(start[0], self._spreads(x, y, rows))

    def _spreads(self, x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        g, slopes = map(np.nan_to_num, self.system.linearised(x, y, rows))
        sizes = np.maximum(np.abs(y), 1e-3 * self.system.units)[:, self.pattern[1]]
        terms = np.median(self.system.totals(np.abs(slopes) * sizes), axis=0)
        spreads = 1.5 * np.median(np.abs(g - np.median(g, axis=0)), axis=0)
        is_telling = (spreads > 1e-5 * terms) & ~self.is_equality
        sizes = np.where(is_telling, spreads, _SHARE_OF_TERMS * terms)
        return np.where(sizes > 0, sizes, 1.0)

    def judged(
        self, x: np.ndarray, y: np.ndarray, rows: np.ndarray, scale: Scale
    ) -> tuple[Found, np.ndarray]:
        """With whether each y meets the equalities."""
        found, is_root = self._judged(x, y, rows, scale)
        # A y that should be zero may be left as dust, which is all the terms of its equality.
        is_dust = (y != 0) & (np.abs(y) <= _DUST * self.system.units)
        if len(again := np.flatnonzero(~found.is_served & is_dust.any(axis=1))):
            clean = np.clip(np.where(is_dust, 0.0, y)[again], *self.bounds)
            own, is_root_now = self._judged(x, clean, rows[again], scale)
            found.put(again[is_root_now], Found(*(part[is_root_now] for part in own)))
            is_root[again] |= is_root_now
        return found, is_root

    def _judged(
        self, x: np.ndarray, y: np.ndarray, rows: np.ndarray, scale: Scale
    ) -> tuple[Found, np.ndarray]:
        with np.errstate(all="ignore"):
            g, slopes = self.system.linearised(x, y, rows)
            terms = self.system.totals(np.nan_to_num(np.abs(slopes * y[:, self.pattern[1]])))
            g = np.where(self.is_equality, np.abs(g), g)
            holds = g <= TOLERANCE * np.minimum(terms, scale.constraints)
            g = np.where(holds & self.is_equality, -MOST_SLACK, g / scale.constraints)
        worst = np.clip(g.max(axis=1), -MOST_SLACK, HOPELESS)
        violation = np.where(
            holds.all(axis=1), np.minimum(worst, 0), np.maximum(worst, 2 * TOLERANCE)
        )
        return Found(y.copy(), violation), holds[:, self.is_equality].all(axis=1)

    def session(self, sizes: Scale) -> _Session:
        return _Session(self, sizes)

    def cheapest(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.found_at(x, rows)
        y = np.where(found.is_served[:, None], found.y, np.nan)
        served = np.flatnonzero(found.is_served)
        if self.has_freedom and self._is_priced(x) and len(served):
            work = functools.partial(self._cheaper, self.sizes_at(x), x, y[served], rows[served])
            y[served] = np.concatenate(self.spread(work, len(served)))
        return y, np.where(found.is_served, self.system.values(x, y, rows)[:, -1], np.nan)

    def _is_priced(self, x: np.ndarray) -> bool:
        return bool(np.ndim(self.tape([*x, *self.start[:, None]], self.typical[0])[-1]))

    def _cheaper(
        self, scale: Scale, x: np.ndarray, y: np.ndarray, rows: np.ndarray, part: slice
    ) -> np.ndarray:
        """Where the solver fails, the y that has shown the row to be served stays."""
        y, rows = y[part], rows[part]
        better = _Solver(self, scale).solve(x, y, rows, has_cost=True)[0]
        for own in (self.system.on_equalities(x, better, rows), better):
            y = np.where(self.judged(x, own, rows, scale)[0].is_served[:, None], own, y)
        return y


def nearest_rows(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    spreads = np.vstack([rows, among]).std(axis=0)
    a, b = ((own - among[0]) / np.where(spreads > 0, spreads, 1.0) for own in (rows, among))
    return np.argmin((b * b).sum(axis=1) - 2 * a @ b.T, axis=1)


class _Session:
    def __init__(self, stage: NonlinearSecondStage, scale: Scale) -> None:
        self._stage, self._scale, self.lessons = stage, scale, list[Any]()

    def serve(self, x: np.ndarray, rows: np.ndarray, guesses: Sequence[np.ndarray]) -> Found:
        stage, scale = self._stage, self._scale
        found, is_settled = Found.nothing(len(rows), len(scale.start)), np.zeros(len(rows), bool)

        def attempt(guess: np.ndarray) -> None:
            waiting = np.flatnonzero(~is_settled & np.isfinite(guess).all(axis=1))
            if len(waiting):
                y = stage.system.on_equalities(x, guess[waiting], rows[waiting])
                own, is_root = stage.judged(x, y, rows[waiting], scale)
                found.put(waiting, own)
                is_settled[waiting] = own.is_served | (is_root & (not stage.has_freedom))

        for guess in [*guesses, np.tile(scale.start, (len(rows), 1))]:
            attempt(guess)
        if is_settled.any() and not is_settled.all():
            attempt(found.y[is_settled][nearest_rows(rows, rows[is_settled])])
        waiting = np.flatnonzero(~is_settled)
        if len(waiting):
            starts = np.where(
                np.isnan(found.violation[waiting, None]), scale.start, found.y[waiting]
            )
            y, is_solved = _Solver(stage, scale).solve(x, starts, rows[waiting], has_cost=False)
            raw = stage.judged(x, y, rows[waiting], scale)[0]
            y = stage.system.on_equalities(x, y, rows[waiting])
            polished = stage.judged(x, y, rows[waiting], scale)[0]
            raw.put(polished.is_served, Found(*(own[polished.is_served] for own in polished)))
            raw.violation[~raw.is_served & ~is_solved] = np.nan
            found.put(waiting, raw)
        return found


class _Solver:
    """One model for several rows. Halving finds a row that makes the solver fail.

    Once both halves fail, no single row is the cause, and more calls would only cost time.
    """

    def __init__(self, stage: NonlinearSecondStage, scale: Scale) -> None:
        self._stage, self._scale = stage, scale

    def solve(
        self, x: np.ndarray, starts: np.ndarray, rows: np.ndarray, has_cost: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's y, and whether the solver finished."""
        y, is_solved = np.full(starts.shape, np.nan), np.zeros(len(rows), dtype=bool)
        parts = [np.arange(len(rows))]
        while True:
            for own in parts:
                y[own], is_solved[own] = self._call(x, starts[own], rows[own], has_cost)
            failed = [own for own in parts if not is_solved[own[0]]]
            if len(failed) != 1 or len(failed[0]) == 1 or not stopping.clock().allows_more():
                return y, is_solved
            parts = np.array_split(failed[0], 2)

    def _call(
        self, x: np.ndarray, starts: np.ndarray, rows: np.ndarray, has_cost: bool
    ) -> tuple[np.ndarray, bool]:
        starts = np.where(np.isfinite(starts), starts, self._stage.start)
        solver, m = _nlp_solver(), self._model(x, starts, rows, has_cost)
        options = Options(defaults=_SOLVER_OPTIONS)
        in_force = vendor_of(solver).in_force(options, stopping.clock().remaining_for_check())
        try:
            _, status, has_point = interfaces.call(solver(), m, in_force)
        except Exception:  # Pyomo raises errors of many kinds for a solver that breaks down.
            status, has_point = Status.FAILED, False
        y = np.array([variable.value for variable in m.y.values()], dtype=float).reshape(
            starts.shape
        )
        y = np.clip(y, *self._stage.bounds) if has_point else y * np.nan
        return y, has_point and status in _SOLVED

    def _model(self, x: np.ndarray, starts: np.ndarray, rows: np.ndarray, has_cost: bool) -> Any:
        stage, m, goal = self._stage, pyo.ConcreteModel(), []
        ends, values = stage.bounds.T.tolist(), starts.tolist()
        m.y = pyo.Var(
            *map(range, starts.shape),
            bounds=lambda _, i, j: tuple(ends[j]),
            initialize=lambda _, i, j: values[i][j],
        )
        m.worst = pyo.VarList(bounds=(-MOST_SLACK, None), initialize=1)
        m.gap = pyo.VarList(bounds=(0, None), initialize=0)
        m.rows = pyo.ConstraintList()
        sizes = self._scale.constraints.tolist()
        for i, row in enumerate(rows):
            inputs = [*x.tolist(), *(m.y[i, j] for j in range(len(ends)))]
            *functions, cost = rebuilt(stage.tape, inputs, row)
            # Within the tolerance, so that a row that is only just served still has an interior.
            worst = TOLERANCE / 100 if has_cost else m.worst.add()
            goal.append(cost if has_cost else worst)
            for g, size, is_equality in zip(functions, sizes, stage.is_equality):
                if is_plain(g):
                    continue
                if not is_equality:
                    m.rows.add(g / size <= worst)
                elif has_cost:
                    m.rows.add(g / size == 0)
                else:
                    over, under = m.gap.add(), m.gap.add()
                    m.rows.add(g / size == over - under)
                    goal.append(_PRICE_OF_EQUALITIES * (over + under))
        m.goal = pyo.Objective(expr=pyo.quicksum(goal))
        return m


def _nlp_solver() -> discovery.NamedSolver:
    if (solver := discovery.find_nlp_solver()) is None:
        raise SolverError(f"A nonlinear second stage needs a solver. {discovery.INSTALL_NLP}")
    return solver
