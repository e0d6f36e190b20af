"""Takes the noise out of a solution, by the least move that makes it meet its conditions.

A solver meets a constraint c(x) ≤ 0 only to a tolerance, on its own scale. With J the Jacobian of
the user's constraints at x, and each variable measured in its size, a round solves

    minimise ‖d‖₁ + price·‖m‖₁   subject to   c(x) + Jd ≤ 0,   t(x) + J_t d + m ≤ 0,

where t are the soft constraints that ``ties.py`` proposes and m is how far each is missed. The step
d keeps x within its bounds and within a small share of its size. Nothing rests on this being right:
the caller checks the moved point against the user's model, and validation sees only that point.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.lazy import sparse, sparse_linalg
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.solvers.checking.requirements import AIM, Conditions, Requirements
from pyomo_solpath.solvers.checking.ties import SoftConstraint, Ties
from pyomo_solpath.solvers.highs import linear_optimum

NOISE = 1e-6
"""The loosest default tolerance of the usual solvers, as a share of a variable's size."""
_REACH = 100 * NOISE
"""A longer move is no longer the removal of noise."""
_PASSES, _NOISIEST = 4, 30
"""A solver that only just converged on a large grid was up to 30 times as noisy as usual."""
_ROUNDS, _ROUNDS_FOR_CONSTRAINTS = 8, 2
"""Each gains about seven digits, on faults of very different sizes or on a curved constraint.
The constraints have the last ones to themselves."""
_SLACKS = (1 / 2000, 1 / 8)
"""Shares of the tolerance by which equalities that depend on each other may disagree. The first
is about round-off, so that no soft constraint is met by bending a constraint."""
_MISSED = 1e-3
"""As a share of the largest fault: far above the linear program's own tolerance."""
_PRICE_OF_LEAVING_A_BOUND, _PRICE_OF_A_MISS = 1e2, 1e5
"""Each outranks the one before: an idle variable stays idle, unless a soft constraint needs it."""
_MANY_ROWS, _PROJECTIONS, _RIDGES = 500, 5, (1e-4, 1e-12)
"""The linear program takes a pivot for each equality, so with many a factorisation goes first."""
_LONGEST_STEP = 1e6
"""In multiples of the largest fault, which keeps the linear program well scaled."""


def repaired(
    x: np.ndarray, units: np.ndarray, noise: float, requirements: Requirements, ties: Ties | None
) -> np.ndarray:
    """``units`` is the scale on which the solver saw each variable. The result may still fail.

    It is x itself if nothing had to move.
    """
    noisiness, soft = 1.0, list[SoftConstraint]()
    # One move can make new ties, and its length shows how noisy this solution really is.
    for pass_ in range(_PASSES):
        before, x = x, _moved(x, noisiness * units, noise, requirements, ties, soft, not pass_)
        if not has_moved(before, x):
            return before
        lengths = np.abs(x - before) / (units + np.abs(x - requirements.origin))
        noisiness = min(max(np.nanmax(lengths, initial=0.0) / NOISE, noisiness), _NOISIEST)
    return x


def has_moved(before: np.ndarray, after: np.ndarray) -> bool:
    """An unused variable is NaN in both."""
    return bool((np.abs(after - before) > 0).any())


def _moved(
    x: np.ndarray,
    units: np.ndarray,
    noise: float,
    requirements: Requirements,
    ties: Ties | None,
    soft: list[SoftConstraint],
    is_first: bool,
) -> np.ndarray:
    x, movable = requirements.within_domains(x)
    lower, upper = requirements.lower, requirements.upper
    sizes = np.minimum(units, upper - lower) + np.abs(x - requirements.origin)
    sizes = np.where(movable, sizes, 0.0)
    if not np.isfinite(sizes).all():
        return x
    if ties is not None and not ties.are_ruled_out(x, noise * sizes):
        # A solver leaves no noise in a variable that it has put on its bound.
        error_bound = np.where((x == lower) | (x == upper), 0.0, noise * sizes)
        # Those of earlier passes stay, or their variables would be the next to take up the noise.
        soft += ties.near(x, error_bound, _nearest_bounds(x, lower, upper))
    if not soft and not len(requirements.functions):
        return x
    nearest_bounds = _nearest_bounds(x, lower, upper)
    lower, upper = np.maximum(lower, x - _REACH * sizes), np.minimum(upper, x + _REACH * sizes)
    given_up, aim = None, AIM * (_NOISIEST if len(requirements.functions) >= _MANY_ROWS else 1)
    for round_ in range(_ROUNDS):
        conditions = Conditions.stack(
            [requirements.conditions(x, aim), *(each(x) for each in soft)]
        )
        is_soft = np.arange(len(conditions.values)) >= len(requirements.functions)
        given_up = np.zeros(len(is_soft), dtype=bool) if given_up is None else given_up
        if round_ >= _ROUNDS - _ROUNDS_FOR_CONSTRAINTS:
            given_up |= is_soft & conditions.broken
        if not (conditions.broken & ~given_up).any():
            break
        room = np.array([upper - x, x - lower])
        found = _least_step(
            conditions, is_soft, given_up, sizes, room, x == nearest_bounds, is_first
        )
        if found is None:
            break
        step, missed = found
        if missed.any():
            # Chasing a soft one that cannot be met would use up the room that the others need.
            given_up |= missed
            continue
        # A step to a bound or to zero leaves round-off of its own size behind.
        arrives = np.abs(x + step - nearest_bounds) <= NOISE * np.abs(step)
        x = np.where(arrives, nearest_bounds, np.minimum(np.maximum(x + step, lower), upper))
    return x


def _nearest_bounds(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Zero counts as a bound."""
    nearest = np.where(np.abs(x - lower) < np.abs(x), lower, 0.0)
    return np.where(np.abs(x - upper) < np.abs(x - nearest), upper, nearest)


def _least_step(
    conditions: Conditions,
    is_soft: np.ndarray,
    given_up: np.ndarray,
    sizes: np.ndarray,
    room: np.ndarray,
    is_idle: np.ndarray,
    is_first: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """By a linear program in units of the largest fault. Also tells which soft ones it misses."""
    values, is_equality, broken = conditions.values, conditions.is_equality, conditions.broken
    matrix = conditions.jacobian.copy()
    matrix.data *= sizes[matrix.indices]
    row_norms = abs(matrix) @ np.ones(len(sizes))
    usable = (row_norms > 0) & np.isfinite(row_norms) & np.isfinite(values) & ~given_up
    if not (broken & usable).any():
        return None
    fault = (np.abs(values[broken & usable]) / row_norms[broken & usable]).max()
    rows = np.flatnonzero(usable & (is_equality | (-values <= _LONGEST_STEP * fault * row_norms)))
    matrix = matrix[rows]
    matrix.data /= np.repeat(row_norms[rows], np.diff(matrix.indptr))
    columns = np.unique(matrix.indices[matrix.data != 0])
    room = np.minimum(room[:, columns] / (fault * sizes[columns]), _LONGEST_STEP)
    for share in _SLACKS:
        slack = np.where(is_soft, 0.0, share * conditions.tolerances)
        high = np.where(broken, slack - values, np.maximum(slack - values, 0))
        low = np.where(broken, -slack - values, np.minimum(-slack - values, 0))
        ends = np.array([np.where(is_equality, low, -np.inf), high])[:, rows] / (
            fault * row_norms[rows]
        )
        own, soft = matrix[:, columns], np.flatnonzero(is_soft[rows])
        moves = None
        if len(rows) >= _MANY_ROWS:
            spare = np.where(
                broken, conditions.tolerances, conditions.tolerances - conditions.violations
            )
            leeway = np.maximum(spare[rows] / (2 * fault * row_norms[rows]), _MISSED)
            moves = _projection(own, ends, leeway, room * ~is_idle[columns], len(soft))
            if moves is None and not is_first and is_soft[broken].all():
                return None  # A later pass finds doubtful ties, which are not worth minutes.
        if moves is None:
            moves = _solve(own, ends, room, soft)
        if moves is not None:
            step, missed = np.zeros(len(sizes)), np.zeros(len(values), dtype=bool)
            step[columns] = moves[: len(columns)] * fault * sizes[columns]
            missed[rows[is_soft[rows]]] = np.abs(moves[len(columns) :]) > _MISSED
            return step, missed
    return None


def _projection(
    matrix: Sparse, ends: np.ndarray, leeway: np.ndarray, room: np.ndarray, n_soft: int
) -> np.ndarray | None:
    """As ``_solve``, by least squares on the rows that have no room. None unless it meets all."""
    free, (low, high) = np.flatnonzero((room > 0).all(axis=0)), ends
    is_held = (high < 1) | np.isfinite(low)
    step = np.zeros(matrix.shape[1])
    for _ in range(_PROJECTIONS):
        step[free] = 0.0
        own, wanted = matrix[is_held][:, free], (np.clip(0.0, low, high) - matrix @ step)[is_held]
        # Rows that depend on each other would make the system singular without the second ridge.
        ridges = [size * sparse.identity(n) for size, n in zip(_RIDGES, own.shape[::-1])]
        system = sparse.bmat([[ridges[0], own.T], [own, -ridges[1]]], format="csc")
        try:
            solution = sparse_linalg.splu(system).solve(np.append(np.zeros(len(free)), wanted))
        except RuntimeError:
            return None
        step[free] = solution[: len(free)]
        blocked = ~((-room[1] - _MISSED < step) & (step < room[0] + _MISSED))[free]
        step = np.clip(step, -room[1], room[0])
        values = matrix @ step
        missed = ~((low - leeway <= values) & (values <= high + leeway * is_held))
        if not missed.any():
            return np.append(step, np.zeros(n_soft))
        if (missed & is_held).any() and not blocked.any():
            return None
        is_held, free = is_held | missed, free[~blocked]
    return None


def _solve(
    matrix: Sparse, ends: np.ndarray, room: np.ndarray, soft: np.ndarray
) -> np.ndarray | None:
    """The least ‖y‖₁ with matrix·y between the ends, and then how far each soft row is missed."""
    (n_rows, n), k = matrix.shape, len(soft)
    misses = sparse.csr_array((np.ones(k), (soft, np.arange(k))), shape=(n_rows, k))
    prices = np.where(room.min(axis=0) == 0, _PRICE_OF_LEAVING_A_BOUND, 1.0)
    # Each move is its rise less its fall.
    upper = np.hstack([room, np.full((2, k), np.inf)]).ravel()
    found = linear_optimum(
        np.tile(np.append(prices, np.full(k, _PRICE_OF_A_MISS)), 2),
        (np.zeros(len(upper)), upper),
        sparse.hstack([matrix, misses, -matrix, -misses], format="csr"),
        (ends[0], ends[1]),
        stopping.clock().remaining_for_check(),
    )
    return None if found is None else found[: n + k] - found[n + k :]
