"""Newton's method on the equalities of a nonlinear second stage, for many rows at once.

Each step is the shortest one that solves the linearised equalities, so variables that they leave
free stay near their start. The rows form one sparse system with a block for each.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from pyomo_solpath._util.lazy import sparse, sparse_linalg
from pyomo_solpath.modeling.expressions.tape import Tape

_STEPS, _HALVINGS = 30, 8
_DIFFERENCE, _SOLVED = 1e-7, 1e-12
"""As shares of a variable, and of the terms of an equality."""
_AT_A_BOUND = 1e-3
"""A variable there moves only where no other one can do its work."""


@dataclass(eq=False)
class System:
    """Functions of x, y and a row. The tape's inputs are x and then y."""

    tape: Tape
    pattern: tuple[np.ndarray, np.ndarray]
    is_equality: np.ndarray
    bounds: np.ndarray
    units: np.ndarray
    """The typical size of each y."""

    def values(self, x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each g and then the cost, on the last axis, where y has its variables."""
        outputs = self.tape([*x, *np.moveaxis(y, -1, 0)], rows.T, strict=True)
        table = np.empty((len(outputs), *y.shape[:-1]))
        for k, own in enumerate(outputs):
            table[k] = own
        return np.moveaxis(table, 0, -1)

    @functools.cached_property
    def _colours(self) -> np.ndarray:
        """Variables of one colour share no function, so one difference moves them all."""
        functions, variables = self.pattern
        colours = np.zeros(len(self.units), dtype=int)
        taken = [set[int]() for _ in self.is_equality]
        for j in range(len(colours)):
            own = functions[variables == j]
            used = set[int]().union(*(taken[i] for i in own))
            colours[j] = min(set(range(len(used) + 1)) - used)
            for i in own:
                taken[i].add(colours[j])
        return colours

    def linearised(
        self, x: np.ndarray, y: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows × functions, and rows × the slopes at ``pattern``."""
        steps = _DIFFERENCE * np.maximum(np.abs(y), 1e-3 * self.units)
        steps = np.where(y + steps > self.bounds[1], -steps, steps)
        is_moved = self._colours == np.arange(-1, self._colours.max() + 1)[:, None, None]
        g, (functions, variables) = self.values(x, y + is_moved * steps, rows), self.pattern
        changes = g[self._colours[variables] + 1, :, functions].T - g[0][:, functions]
        return g[0, :, :-1], changes / steps[:, variables]

    def totals(self, terms: np.ndarray) -> np.ndarray:
        """From rows × ``pattern`` to rows × functions."""
        found = np.zeros((len(self.is_equality), len(terms)))
        np.add.at(found, self.pattern[0], terms.T)
        return found.T

    def on_equalities(self, x: np.ndarray, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A y for each row, within the bounds. The caller checks whether it has got there."""
        y = np.clip(start, *self.bounds)
        active = np.flatnonzero(np.isfinite(y).all(axis=1) & self.is_equality.any())
        for _ in range(_STEPS):
            if not len(active):
                break
            g, slopes = self.linearised(x, y[active], rows[active])
            sizes = self.totals(np.abs(slopes * y[active][:, self.pattern[1]]))
            is_unsolved = (np.abs(g) > _SOLVED * sizes)[:, self.is_equality].any(axis=1)
            own = np.column_stack(
                [g[:, self.is_equality], slopes[:, self.is_equality[self.pattern[0]]]]
            )
            is_unsolved &= np.isfinite(own).all(axis=1)
            active = active[is_unsolved]
            if len(active):
                y[active], has_moved = self._step(
                    x, y[active], rows[active], g[is_unsolved], slopes[is_unsolved]
                )
                active = active[has_moved]
        return y

    def _step(
        self, x: np.ndarray, y: np.ndarray, rows: np.ndarray, g: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With each row's step halved until its residual falls."""
        (functions, variables), is_equality = self.pattern, self.is_equality
        (count, n), m, own = y.shape, int(is_equality.sum()), is_equality[functions]
        units = np.maximum(np.abs(y), self.units)
        norms = self.totals(np.abs(slopes * units[:, variables]))[:, is_equality]
        norms = np.where(norms > 0, norms, 1.0)
        units = units * np.where((y <= self.bounds[0]) | (y >= self.bounds[1]), _AT_A_BOUND, 1.0)
        i, j = (np.cumsum(is_equality) - 1)[functions[own]], variables[own]
        entries, each = slopes[:, own] * units[:, j] / norms[:, i], np.arange(count)[:, None]
        cells = (each * m + i).ravel(), (each * n + j).ravel()
        jacobian = sparse.csr_array((entries.ravel(), cells), shape=(count * m, count * n))
        # The tiny diagonals make it a least-norm problem that redundant equalities cannot break.
        ridges = 1e-7 * sparse.identity(count * n), -1e-13 * sparse.identity(count * m)
        matrix = sparse.bmat([[ridges[0], jacobian.T], [jacobian, ridges[1]]], format="csc")
        residuals = g[:, is_equality] / norms
        try:
            step = sparse_linalg.splu(matrix).solve(np.append(np.zeros(count * n), -residuals))
        except RuntimeError:
            return y, np.zeros(count, dtype=bool)
        step, waiting = step[: count * n].reshape(count, n) * units, np.arange(count)
        for halvings in range(_HALVINGS):
            trial = np.clip(y[waiting] + step[waiting] / 2**halvings, *self.bounds)
            after = self.values(x, trial, rows[waiting])[:, :-1][:, is_equality] / norms[waiting]
            falls = (after**2).sum(axis=1) < 0.99 * (residuals[waiting] ** 2).sum(axis=1)
            y[waiting[falls]], waiting = trial[falls], waiting[~falls]
            if not len(waiting):
                break
        return y, ~np.isin(np.arange(count), waiting)
