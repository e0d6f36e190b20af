"""Finds the declared inequalities that solver noise, and not the data, would decide.

Write an inequality as g(x, ξ) = a(x)'ξ + b(x) ≤ 0. If each variable may be off by e, then each
coefficient may be off by |∂a/∂x|·e, which is its error bound. Two things can lie within that bound:

- An inequality *vanishes* if every coefficient does, as for an idle generator. Noise of either sign
  would then break it on half of the rows, so it asks for a(x) = 0 and b(x) ≤ 0 exactly.
- A *tie* is a sample at which g does. If such samples recur, as counts do, then noise decides many
  rows at once, so it asks for g(x, ξᵢ) ≤ 0 at those samples.

A coefficient may also be round-off of the user's own, such as 7e-15 in a computed shift factor. No
move makes that zero, so a vanishing inequality then asks for b(x) to leave room for it.

These are soft constraints for the repair, found from training rows. No guarantee rests on them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.stack import AffineStack
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.solvers.checking.requirements import Conditions

_SHARE_OF_SPREAD = 1e-5
"""A tie is also closer than this share of g's spread, since an offset inflates the noise."""
_MOST_TIES = 30
"""The largest few decide, and a vanishing inequality ties on every row."""
_BENEFIT_OF_DOUBT = 30
"""Large models are noisier. That matters only in an inequality that some rows may break."""
_FAR_OUT = 100
"""Times the typical size of a column: further than a held-out row is likely to lie."""
_DUST = 1e6
"""Times the round-off of b: room for a coefficient costs at most a billionth of the terms."""

SoftConstraint = Callable[[np.ndarray], Conditions]
"""From a point to conditions that it should meet if it can."""


class Ties:
    def __init__(
        self,
        evaluators: Sequence[Evaluator],
        stack: AffineStack,
        samples: np.ndarray,
        all_recur: bool,
    ):
        """``samples`` holds training rows of the stack's columns. Each recurs if ``all_recur``."""
        self._samples, columns = np.column_stack([samples, np.ones(len(samples))]), stack.columns
        self._others = [
            (inequality.formula, evaluator.positions, np.searchsorted(columns, evaluator.columns))
            for evaluator in evaluators
            for inequality in evaluator.inequalities
            if len(evaluator.positions) and isinstance(inequality.formula, Tape)
        ]
        self._coefficients, self._column, self._totals = stack.functions, stack.column, stack.totals
        self._edges, self._owner, self._is_constant = stack.edges, stack.owner, stack.is_constant

        ordered = (
            np.sort(self._samples, axis=0) if len(samples) else np.zeros((1, len(columns) + 1))
        )
        quarter = (len(ordered) - 1) // 4
        middle_half, whole = ordered[-1 - quarter] - ordered[quarter], ordered[-1] - ordered[0]
        self._spread = np.where(middle_half > 0, middle_half, whole)[self._column]
        self._level = np.abs(ordered[len(ordered) // 2])[self._column] + self._spread
        self._ends = ordered[[0, -1]][:, self._column]
        self._probes = self._samples[:2, self._column]
        self._probe_levels = self._level + np.abs(self._probes[:1]).sum(axis=0)
        self._repeats = (ordered[1:] == ordered[:-1]).any(axis=0) | all_recur
        self._recurs = self._totals(self._repeats[self._column] & ~self._is_constant) > 0
        self._any_recurs = bool(self._recurs.any())
        self._probe: tuple[Sparse, np.ndarray, Sparse] | None = None

    def are_ruled_out(self, x: np.ndarray, noise: np.ndarray) -> bool:
        """The usual case, in which one sample already shows that nothing is close to zero."""
        if self._others or self._any_recurs or not len(self._owner):
            return not self._others and not len(self._owner)
        if self._probe is None or not self._coefficients.is_linear:
            self._probe = self._linearised_probe(x)
        slopes, constants, error_slopes = self._probe
        return bool((np.abs(slopes @ x + constants) > error_slopes @ noise).all())

    def _linearised_probe(self, x: np.ndarray) -> tuple[Sparse, np.ndarray, Sparse]:
        """Each g at the first sample as slopes·x + constants, and the slopes of its error bound."""
        signed, absolute = self._coefficients.jacobian(x)
        places = np.arange(len(self._owner)), self._edges
        at_sample = sparse.csr_array((self._probes[0], *places))
        levels = sparse.csr_array((_BENEFIT_OF_DOUBT * self._probe_levels, *places))
        slopes = at_sample @ signed
        constants = at_sample @ self._coefficients.with_round_off(x)[0] - slopes @ x
        return slopes, constants, levels @ absolute

    def near(
        self, x: np.ndarray, noise: np.ndarray, nearest_bounds: np.ndarray
    ) -> list[SoftConstraint]:
        """Each variable may be off by ``noise``. Zero counts among its bounds."""
        found = [self._affine(x, noise)] if len(self._owner) else []
        found += [self._other(*other, x, noise, nearest_bounds) for other in self._others]
        return [each for soft in found for each in soft]

    def _affine(self, x: np.ndarray, noise: np.ndarray) -> list[SoftConstraint]:
        a, round_off = self._coefficients.with_round_off(x)
        error_bound = self._coefficients.jacobian(x)[1] @ noise
        g_error_bound = self._totals(error_bound * self._level)
        # The constant may balance the noise in the other terms, if it has any variable.
        allowed = np.where(
            self._is_constant & (error_bound > 0), g_error_bound[self._owner], error_bound
        )
        tops = self._totals((a * self._ends).max(axis=0))
        # One that only just holds could be broken by the repair of the others.
        allowed *= np.where(tops > -g_error_bound, _BENEFIT_OF_DOUBT, 1)[self._owner]
        is_dust = self._dust(a, round_off) > 0
        vanishes = self._totals(~((np.abs(a) <= allowed + round_off) | is_dust)) == 0
        # Where the constant dwarfs the rest, no row can tell, and a repair would only disturb.
        reach = self._totals(np.where(self._is_constant, a, _FAR_OUT * np.abs(a) * self._level))
        vanishes &= ~(reach < -self._totals(round_off))
        # Columns that depend on each other can cancel on every row, as in a perfect hedge.
        hedged = np.all(
            [np.abs(self._totals(a * row)) <= g_error_bound for row in self._probes], axis=0
        )
        watched = (self._recurs | hedged) & (tops > 0) & ~vanishes & (g_error_bound > 0)
        if not vanishes.any() and not watched.any():
            return []
        vanishing = np.flatnonzero(vanishes[self._owner] & ~is_dust)
        rows = [(np.arange(len(vanishing)), vanishing, np.ones(len(vanishing)))]
        count = len(vanishing)
        for k in np.flatnonzero(watched):
            own = np.arange(self._edges[k], self._edges[k + 1])
            samples = self._samples[:, self._column[own]]
            spread = np.abs(a[own]) @ self._spread[own]
            g = samples @ a[own]
            closest = min(g_error_bound[k], _SHARE_OF_SPREAD * spread or np.inf)
            tied = samples[_tied(g, closest)]
            rows.append(
                (count + np.arange(tied.size) // len(own), np.tile(own, len(tied)), tied.ravel())
            )
            count += len(tied)
        if not count:
            return []
        i, j, weights = map(np.concatenate, zip(*rows))
        mix = sparse.csr_array((weights, (i, j)), shape=(count, len(a)))
        is_equality = np.append(
            ~self._is_constant[vanishing], np.zeros(count - len(vanishing), bool)
        )
        return [functools.partial(self._combined, mix, is_equality, vanishes)]

    def _dust(self, a: np.ndarray, round_off: np.ndarray) -> np.ndarray:
        """How far each coefficient can move its g, if that is as good as nothing; else -1."""
        reach = _FAR_OUT * np.abs(a) * self._level
        is_dust = reach <= _DUST * round_off[self._edges[1:] - 1][self._owner]
        return np.where(is_dust & ~self._is_constant, reach, -1.0)

    def _combined(
        self, mix: Sparse, is_equality: np.ndarray, vanishes: np.ndarray, x: np.ndarray
    ) -> Conditions:
        a, round_off = self._coefficients.with_round_off(x)
        room = np.zeros(len(a))
        room[self._is_constant] = self._totals(np.maximum(self._dust(a, round_off), 0)) * vanishes
        jacobian = mix @ self._coefficients.jacobian(x)[0]
        # Half, so that the validator's own order of addition cannot tip it over.
        return Conditions(
            mix @ (a + room), abs(mix) @ (round_off + room) / 2, is_equality, jacobian
        )

    def _other(
        self,
        tape: Tape,
        positions: np.ndarray,
        columns: np.ndarray,
        x: np.ndarray,
        noise: np.ndarray,
        nearest_bounds: np.ndarray,
    ) -> list[SoftConstraint]:
        own, steps, samples = x[positions], noise[positions], self._samples[:, columns]
        nudged = own + steps * irregular_point(len(own))
        g, moved = (tape(point, samples.T)[0] + np.zeros(len(samples)) for point in (own, nudged))
        defined = np.isfinite(g) & np.isfinite(moved)
        if not defined.any() or not steps.any():
            return []
        g, change, samples = g[defined], (moved - g)[defined], samples[defined]
        soft: list[SoftConstraint] = []
        vanishes = max(np.ptp(g), -g.max()) <= np.abs(change).max()
        if vanishes:
            idle = positions[np.abs(own - nearest_bounds[positions]) < steps]
            soft.append(functools.partial(_on_nearest_bounds, idle, nearest_bounds[idle]))
        elif not self._repeats[columns].any():
            return []
        closest = np.inf if np.ptp(g) <= np.ptp(change) else _SHARE_OF_SPREAD * np.ptp(g)
        tied = samples[_tied(g, closest, always=vanishes)].T
        if tied.size:
            error_bound = np.abs(tape.slopes(own, steps, tied[:, :, None])) @ steps
            tied = tied[:, np.abs(tape(own, tied)[0]) <= error_bound]
        if tied.size:
            soft.append(functools.partial(_on_samples, tape, positions, steps, tied))
        return soft


def _tied(g: np.ndarray, closest: float, always: bool = False) -> np.ndarray:
    """A sample for each of the largest values near zero, if any is above it or ``always``."""
    near = np.flatnonzero(np.abs(g) <= closest)
    if not always and not (g[near] > 0).any():
        return near[:0]
    return near[np.unique(g[near], return_index=True)[1][-_MOST_TIES:]]


def _on_nearest_bounds(
    positions: np.ndarray, nearest_bounds: np.ndarray, x: np.ndarray
) -> Conditions:
    n = len(positions)
    picks = sparse.csr_array((np.ones(n), positions, np.arange(n + 1)), shape=(n, len(x)))
    return Conditions(x[positions] - nearest_bounds, np.zeros(n), np.ones(n, dtype=bool), picks)


def _on_samples(
    tape: Tape, positions: np.ndarray, steps: np.ndarray, xi: np.ndarray, x: np.ndarray
) -> Conditions:
    (g,), (round_off,) = tape.with_round_off(x[positions], xi)
    slopes, n = tape.slopes(x[positions], steps, xi[:, :, None]), xi.shape[1]
    entries = slopes.ravel(), np.tile(positions, n), len(positions) * np.arange(n + 1)
    jacobian = sparse.csr_array(entries, shape=(n, len(x)))
    return Conditions(g, round_off + np.zeros(n), np.zeros(n, dtype=bool), jacobian)
