"""Carries a conic optimum to the next s by Newton's method on its active constraints.

A point is returned only if it meets the optimality conditions, which for a convex model prove it
optimal. Otherwise the caller falls back on the solver.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.components.rows import Shape
from pyomo_solpath.solvers.compiled.dense import MOST_CELLS, DenseColumns
from pyomo_solpath.solvers.compiled.program import Program

_ITERATIONS = 14
"""About as many as the solver itself needs, so more would save nothing."""
_FEASIBLE, _STATIONARY = 1e-10, 1e-9
"""At least as strict as the solver's own tolerances."""
_MOST_NORMS = 30
"""Each norm is a loop in Python, so with many the solver is quicker."""
_FEWEST_ENTRIES = 300
"""The solver is quicker on a smaller model than NumPy's overhead is."""


@dataclass(frozen=True)
class _Triples:
    """Cones of three entries, each of which sets one variable that is in no other cone."""

    shape: Shape
    rows: slice
    columns: np.ndarray
    slopes: np.ndarray
    """Cones × 3: the variable's coefficient in each entry."""

    def boundary(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A function that is zero on the cone's boundary and linear in the variable.

        Returns its values, gradients and Hessians; NaN where it does not describe the cone.
        """
        u, v, w = entries.reshape(-1, 3).T
        one = np.ones_like(u)
        if self.shape is Shape.SECOND_ORDER:
            normals = np.column_stack([-u, v, w])
            hessians = np.broadcast_to(np.diag([-1.0, 1.0, 1.0]), (len(u), 3, 3))
            # The variable runs along the cone's surface, towards the inside only on this branch.
            inward = np.where(
                (normals * self.slopes).sum(axis=1) * self.slopes[:, 0] < 0, 1, np.nan
            )
            return inward * (v * v + w * w - u * u) / 2, normals, hessians
        v = np.where(v > 0, v, np.nan)
        if self.slopes[0, 2]:
            growth = np.exp(u / v)
            values, gradients = v * growth - w, [growth, growth * (1 - u / v), -one]
            bend = np.column_stack([one, -u / v, 0 * one]) * np.sqrt(growth / v)[:, None]
        else:
            log = np.log(w / v)
            values, gradients = u - v * log, [one, 1 - log, -v / w]
            bend = np.column_stack([0 * one, one, -v / w]) / np.sqrt(v)[:, None]
        return values, np.column_stack(gradients), bend[:, :, None] * bend[:, None, :]


def _find_triples(program: Program, shape: Shape, span: slice) -> _Triples | None:
    rows, columns = program.row_of_entries(), program.indices
    inside = (rows >= span.start) & (rows < span.stop)
    cone, slot = np.divmod(rows[inside] - span.start, 3)
    first, last = np.full(program.n_columns, span.stop), np.full(program.n_columns, -1)
    np.minimum.at(first, columns[inside], cone)
    np.maximum.at(last, columns[inside], cone)
    private = (first == last) & np.isinf(program.lower) & np.isinf(program.upper)
    private[columns[(rows >= program.n_linear) & ~inside]] = False
    private[columns[program.changing_mask()[: len(columns)]]] = False
    if program.hessian is not None:
        private &= program.hessian.diagonal() == 0
    count, chosen = (span.stop - span.start) // 3, np.flatnonzero(private)
    if not np.array_equal(np.sort(first[chosen]), np.arange(count)):
        return None
    slopes, own = np.zeros((count, 3)), private[columns[inside]]
    slopes[cone[own], slot[own]] = -program.entries[inside][own]
    if shape is Shape.SECOND_ORDER:
        is_linear = np.allclose(slopes[:, 0] ** 2, (slopes[:, 1:] ** 2).sum(axis=1), atol=0)
    else:
        is_linear = not slopes[:, 1:].any() or not slopes[:, :2].any()
    return _Triples(shape, span, chosen[np.argsort(first[chosen])], slopes) if is_linear else None


class Newton:
    """Works in the variables that no triple sets, on the linear rows and the larger cones."""

    @staticmethod
    def of(program: Program) -> Newton | None:
        """None unless dense linear algebra is likely to beat the solver."""
        triples, norms = [], []
        for shape, span, width in program.cone_runs():
            starts = range(span.start, span.stop, width)
            if shape is Shape.SECOND_ORDER and len(starts) <= _MOST_NORMS:
                norms += [slice(start, start + width) for start in starts]
            elif width == 3 and (found := _find_triples(program, shape, span)):
                triples.append(found)
            else:
                return None
        n_core = program.n_columns - sum(len(group.columns) for group in triples)
        entries = len(program.indices) + (0 if program.hessian is None else program.hessian.nnz)
        worthwhile = entries >= max(_FEWEST_ENTRIES, n_core**2 / 8) and len(norms) <= _MOST_NORMS
        if not worthwhile or program.n_rows * n_core > MOST_CELLS:
            return None
        return Newton(program, triples, norms)

    def __init__(self, program: Program, triples: list[_Triples], norms: list[slice]) -> None:
        self.program, self.triples, self.norms = program, triples, norms
        local = np.zeros(program.n_columns, dtype=bool)
        for group in triples:
            local[group.columns] = True
        self.shared = DenseColumns(program, local)
        columns = self.shared.columns
        self.lower, self.upper = program.lower[columns], program.upper[columns]
        linear = program.matrix()[: program.n_linear]
        self.links = [sparse.csr_array(linear[:, group.columns]) for group in triples]
        self.curvature = 0.0
        if program.hessian is not None:
            self.curvature = program.hessian[columns][:, columns].toarray()
        self.heads = np.append(np.arange(program.n_linear), [cone.start for cone in norms]).astype(
            int
        )
        self.is_equality = np.append(program.is_equality, np.zeros(len(norms), dtype=bool))
        self.multipliers: np.ndarray | None = None

    def restart(self, duals: np.ndarray) -> None:
        """Take over the solver's dual value for each row."""
        self.multipliers = duals[self.heads]

    def solve(self, imposed: np.ndarray, previous: np.ndarray) -> np.ndarray | None:
        if self.multipliers is None or not imposed[self.program.n_linear :].all():
            return None
        try:
            with np.errstate(all="ignore"):
                return self._iterate(imposed[self.heads], previous.copy(), self.multipliers)
        except np.linalg.LinAlgError:
            return None

    def _iterate(self, present: np.ndarray, x: np.ndarray, mu: np.ndarray) -> np.ndarray | None:
        dense = self.shared.current()
        columns = self.shared.columns
        lower = self.lower
        upper = self.upper
        y = x[columns]
        mu = np.where(present & (self.is_equality | (mu > 1e-7)), mu, 0.0)
        at_lower, at_upper = y - lower < 1e-6, upper - y < 1e-6
        active = (mu != 0) | (present & self.is_equality)
        for iteration in range(_ITERATIONS):
            values, jacobian, gradient, hessian, supported = self._model(dense, y, x, mu)
            if not np.isfinite(hessian).all() or not np.isfinite(values).all():
                return None
            force = gradient + mu @ jacobian
            slack = _STATIONARY * (
                1 + np.abs(gradient).max() + (np.abs(mu) @ np.abs(jacobian)).max()
            )
            # Until one step has been taken, the multipliers belong to the previous s.
            if iteration:
                free = ~(at_lower | at_upper)
                below, above = free & (y < lower - _FEASIBLE), free & (y > upper + _FEASIBLE)
                released = (at_lower & (force < -slack)) ^ (at_upper & (force > slack))
                released &= lower < upper
                entering = present & ~active & (values > _FEASIBLE)
                leaving = active & ~self.is_equality & (mu < 0)
                settled = not (below | above | released).any() and not (entering | leaving).any()
                residual = np.abs(values[active]).max(initial=0.0)
                stationary = np.abs(force[free]).max(initial=0.0) <= slack
                if settled and supported and stationary and residual <= _FEASIBLE:
                    x[columns], self.multipliers = y, mu
                    return x
                at_lower, at_upper = (at_lower & ~released) | below, (at_upper & ~released) | above
                active = (active & ~leaving) | entering
            step = np.where(at_lower, lower - y, np.where(at_upper, upper - y, 0.0))
            free = np.flatnonzero(~(at_lower | at_upper))
            rows, k = jacobian[active], len(free)
            system = np.zeros((k + len(rows),) * 2)
            system[:k, :k], system[k:, :k] = hessian[free][:, free], rows[:, free]
            system[:k, k:] = system[k:, :k].T
            right = np.append((gradient + hessian @ step)[free], values[active] + rows @ step)
            answer = np.linalg.solve(system, -right)
            step[free], mu = answer[:k], np.zeros(len(mu))
            y, mu[active] = y + step, answer[k:]
        return None

    def _model(self, dense: np.ndarray, y: np.ndarray, x: np.ndarray, mu: np.ndarray) -> Any:
        """Constraint values and Jacobian, the objective's gradient and the Lagrangian's Hessian.

        Puts each triple's variable, in x, on its cone, and tells whether it rightly rests there.
        """
        program, n_linear = self.program, self.program.n_linear
        matrix, residuals = dense[:, :-1], dense @ np.append(y, 1.0)
        values, jacobian = residuals[self.heads], matrix[self.heads]
        hessian = self.curvature + np.zeros((len(y), len(y)))
        gradient = program.cost[self.shared.columns] + hessian @ y
        for k, cone in enumerate(self.norms, n_linear):
            tail = slice(cone.start + 1, cone.stop)
            length = np.sqrt(residuals[tail] @ residuals[tail])
            direction = residuals[tail] @ matrix[tail] / length
            values[k] += length
            jacobian[k] += direction
            if mu[k] > 0:
                gram = matrix[tail].T @ matrix[tail]
                hessian += mu[k] / length * (gram - np.outer(direction, direction))
        supported = True
        for group, link in zip(self.triples, self.links):
            entries = -residuals[group.rows].reshape(-1, 3)
            gap, normals, _ = group.boundary(entries)
            z = x[group.columns] = -gap / (normals * group.slopes).sum(axis=1)
            _, normals, bends = group.boundary(entries + z[:, None] * group.slopes)
            normal_slopes = (normals * group.slopes).sum(axis=1)
            moves = -matrix[group.rows].reshape(len(z), 3, -1)
            follows = -np.einsum("ks,ksj->kj", normals, moves) / normal_slopes[:, None]
            moves += group.slopes[:, :, None] * follows[:, None, :]
            values[:n_linear] += link @ z
            jacobian[:n_linear] += link @ follows
            gradient += program.cost[group.columns] @ follows
            prices = -(program.cost[group.columns] + mu[:n_linear] @ link) / normal_slopes
            supported &= bool((prices >= 0).all())
            bent = (bends * np.maximum(prices, 0)[:, None, None]) @ moves
            hessian += moves.reshape(-1, len(y)).T @ bent.reshape(-1, len(y))
        return values, jacobian, gradient, hessian, supported
