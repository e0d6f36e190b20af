"""Second-order cones on HiGHS, by linear cuts where a solution breaks them.

For a unit vector u, the cut u'v ≤ t is implied by the cone ‖v‖ ≤ t. So the optimum with cuts is the
true one once it meets the cones, and a cut stays valid at every s. (Bienstock, Chertkov and
Harnett, "Chance-Constrained Optimal Power Flow".)
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.solvers.compiled.backend import HOLDS, Solved
from pyomo_solpath.solvers.compiled.conic import Clarabel
from pyomo_solpath.solvers.compiled.highs import Highs
from pyomo_solpath.solvers.compiled.norms import (
    Norms,
    RankOneClarabel,
    has_fixed_norms,
    has_many_norms,
)
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Outcome, Status, without_solution

ROUNDS = 200
"""A rank-one cone needs about fifteen. Integers need one for each assignment that is cut off."""
_MANY_INTEGERS = 25
"""Inside the norms. From about here, SCIP's one tree beats a new one for each round."""
_MOSTLY = 0.6
"""With this share of rows in equalities, the rounds of cuts cost a few interior-point solves."""
_FAR = 1e3
"""Times the relaxation's optimum: how far out a cut is sought that bounds the linear model."""
_TURN = 0.02
"""An angle. A cut that is this near to the last one would only slow the search."""
_TOLERANCE = 10 * HOLDS
"""HiGHS may leave a cut broken by its own tolerance, and adding it again would gain nothing."""


def can_cut(program: Program) -> bool:
    """Without integers, only where that beats an interior-point method, or is more exact.

    Many of a policy's cones rest at their apex, where an interior point is too noisy to repair.
    """
    if program.hessian is not None or program.integer.any():
        return program.hessian is None and has_fixed_norms(program)
    is_network = program.is_equality.sum() >= _MOSTLY * program.n_rows
    return has_many_norms(program) and (is_network or bool(Norms(program).is_rank_one.all()))


def branches_on_norms(program: Program) -> bool:
    norms = Norms(program)
    inside = np.unique(norms.matrix[~norms.is_rank_one[norms.of_row]].indices)
    return bool(program.integer[inside].sum() >= _MANY_INTEGERS)


class Cuts(Highs):
    def __init__(self, program: Program, options: Options) -> None:
        super().__init__(program, options)
        self._norms = norms = Norms(program)
        # The head of a cone is mostly a variable of its own, which nothing but a cut pushes up.
        heads = norms.matrix[norms.heads]
        self._head_columns = np.append(heads.indices, 0)[heads.indptr[:-1]]
        self._head_slopes = -np.append(heads.data, 0)[heads.indptr[:-1]]
        is_own = np.bincount(norms.matrix.indices, minlength=program.n_columns) == 1
        is_own &= (program.cost == 0) & ~program.changing_mask()[-program.n_columns - 1 : -1]
        is_own &= ~program.integer & np.isinf(program.upper)
        is_own[self.matrix[np.flatnonzero(program.is_equality)].indices] = False
        self._rises = (np.diff(heads.indptr) == 1) & is_own[self._head_columns]
        self._rises &= self._head_slopes > 0
        self._split = np.setdiff1d(np.flatnonzero(~norms.is_rank_one[norms.of_row]), norms.heads)

    def begin(self) -> None:
        """A rank-one cone gets its two asymptotes, which are the whole of it if it has no constant.

        Any other is split into vᵢ² ≤ zᵢ·t with Σzᵢ ≤ t, where a few cuts do the work of very many.
        (Vielma, Dunning, Huchette and Lubin, "Extended Formulations in Mixed Integer Conic
        Quadratic Programming".) The columns for v and then z follow the Program's.
        """
        norms, count = self._norms, len(self._split)
        self._relaxed_direction = np.zeros(len(norms.of_row))
        for sign in (1, -1):
            self._cut_whole(sign * norms.direction, norms.is_rank_one)
        if count:
            self.model.add_columns(np.repeat([-np.inf, 0.0], count), np.full(2 * count, np.inf))
            each, nothing = sparse.identity(count), sparse.csr_array((count, count))
            v = sparse.hstack([norms.matrix[self._split], each, nothing], format="csr")
            self.add_rows(v, norms.offsets[self._split], is_equality=True)
            owners = norms.sums(np.ones(len(norms.of_row)))[:, self._split][~norms.is_rank_one]
            heads = norms.heads[~norms.is_rank_one]
            total = sparse.hstack([norms.matrix[heads], 0 * owners, owners], format="csr")
            self.add_rows(total, norms.offsets[heads])
            # With |vᵢ| ≤ t, a cone without room is at its apex exactly.
            heads = norms.heads[norms.of_row[self._split]]
            for sign in () if self.problem_class.integer else (1, -1):
                box = sparse.hstack([norms.matrix[heads], sign * each, nothing], format="csr")
                self.add_rows(box, norms.offsets[heads])

    def with_further_columns(self, x: np.ndarray) -> np.ndarray:
        norms, entries = self._norms, self._norms.entries(x)
        v, t = entries[self._split], entries[norms.heads[norms.of_row[self._split]]]
        return np.concatenate([x, v, np.divide(v * v, t, np.zeros(len(v)), where=t > 0)])

    def _cut(self, x: np.ndarray, cones: Any = True) -> None:
        """u'v ≤ t for each of these cones, where u is the direction of v at x."""
        norms = self._norms
        direction = norms.unit(norms.entries(x))
        cones = cones & (norms.norms(direction) > 0)
        self._cut_whole(direction, cones & norms.is_rank_one)
        own = np.flatnonzero(cones[norms.of_row[self._split]] & (direction[self._split] != 0))
        if len(own):
            # The tangent 2u·v - u²·t ≤ z.
            u, heads = direction[self._split[own]], norms.heads[norms.of_row[self._split[own]]]
            picks = sparse.identity(len(self._split), format="csr")[own]
            parts = [sparse.diags(u * u) @ norms.matrix[heads], sparse.diags(2 * u) @ picks, -picks]
            self.add_rows(sparse.hstack(parts, format="csr"), u * u * norms.offsets[heads])

    def _cut_whole(self, direction: np.ndarray, cones: np.ndarray) -> None:
        norms, weights = self._norms, -direction
        weights[norms.heads] = 1.0
        mix = norms.sums(weights)[cones]
        self.add_rows(mix @ norms.matrix, mix @ norms.offsets)

    def _lifted(self, x: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x with the heads raised to their norms, and which cones that does not settle."""
        entries = self._norms.entries(x)
        norms = self._norms.norms(entries)
        shortfall = norms - entries[self._norms.heads]
        x, raised = x.copy(), self._rises & (shortfall > 0)
        x[self._head_columns[raised]] += shortfall[raised] / self._head_slopes[raised]
        in_the_way = (linear & (self.residuals(x) > _TOLERANCE)) @ abs(self.matrix) > 0
        is_short = shortfall > _TOLERANCE * (1 + norms)
        return x, is_short & (~self._rises | in_the_way[self._head_columns])

    def shortcut(self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray) -> None:
        return None

    def run(self, imposed: np.ndarray) -> Solved:
        linear = imposed & (np.arange(len(imposed)) < self.program.n_linear)
        if self.problem_class.integer:
            return self._outer_approximation(imposed, linear)
        for _ in range(ROUNDS):
            solved = super().run(linear)
            status = solved.outcome.status
            if status is not Status.OPTIMAL or solved.x is None:
                break
            x, broken = self._lifted(solved.x, linear)
            if not broken.any():
                return Solved(self.program.outcome(status, x), x, imposed)
            self._cut(solved.x, broken)
        if status in (Status.INFEASIBLE, Status.TIME_LIMIT):
            return Solved(Outcome(status))
        fallback = (Clarabel if len(self._split) else RankOneClarabel)(self.program, Options())
        self.noise = fallback.noise
        return fallback.run(imposed)

    @functools.cached_property
    def _relaxation(self) -> Clarabel:
        """It shares the data of this Program, and so follows s."""
        return Clarabel(
            replace(self.program, integer=np.zeros_like(self.program.integer)), Options()
        )

    def _outer_approximation(self, imposed: np.ndarray, linear: np.ndarray) -> Solved:
        relaxed = self._relaxation.run(imposed)
        if relaxed.outcome.status is Status.INFEASIBLE:
            return relaxed
        if relaxed.x is not None:
            # Cuts at its optimum make the linear model's relaxation as tight.
            self.synchronise(linear)
            direction = self._norms.unit(self._norms.entries(relaxed.x))
            has_turned = self._norms.norms(direction - self._relaxed_direction) > _TURN
            self._cut(relaxed.x, has_turned)
            is_new = has_turned[self._norms.of_row]
            self._relaxed_direction = np.where(is_new, direction, self._relaxed_direction)
        best, previous = self.best_incumbent(linear), None
        for _ in range(ROUNDS):
            solved = super().run(linear)
            status, x = solved.outcome.status, solved.x
            if status is Status.UNBOUNDED and relaxed.x is not None:
                with self.model.confined(relaxed.x, _FAR * (1 + np.abs(relaxed.x))):
                    if (far := super().run(linear).x) is not None:
                        self._cut(far)
                        continue
            if x is None:
                break
            best = self._improved(x, imposed, linear)
            is_stuck = previous is not None and np.allclose(x, previous, rtol=1e-7, atol=1e-9)
            previous = x
            if best is not None and (is_stuck or self.is_within_gap(best, x)):
                return Solved(self.program.outcome(status, best), best, imposed)
            if status is not Status.OPTIMAL:
                break
        if best is not None and status is not Status.UNBOUNDED:
            stopped = status if status is Status.TIME_LIMIT else Status.FEASIBLE
            return Solved(self.program.outcome(stopped, best))
        if solved.x is None and (relaxed.x is None or status is not Status.UNBOUNDED):
            return solved
        failure = status if status is Status.TIME_LIMIT else Status.FAILED
        return Solved(without_solution(failure, "highspy: the cuts for the cones did not converge"))

    def _improved(
        self, x: np.ndarray, imposed: np.ndarray, linear: np.ndarray
    ) -> np.ndarray | None:
        """Learns from the solutions that HiGHS met, and from the best with the integers of x."""
        program, points = self.program, [*self.solutions_met(), x]
        if (~program.integer).sum() > self._rises.sum() and self._lifted(x, linear)[1].any():
            ends = (np.where(program.integer, x, end) for end in (program.lower, program.upper))
            held = replace(self._relaxation.program, lower=next(ends), upper=next(ends))
            if (refitted := Clarabel(held, Options()).run(imposed).x) is not None:
                self._cut(refitted)
                points.append(np.where(program.integer, x, refitted))
        for point in points:
            lifted, broken = self._lifted(point, linear)
            if not broken.any():
                self.incumbents.append(lifted)
            elif point is x:
                self._cut(point, broken)
        return self.best_incumbent(linear)
