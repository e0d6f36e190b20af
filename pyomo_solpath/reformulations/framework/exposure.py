"""How a solution's affine inequalities vary over rows, and what each of them costs."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.solvers.highs import linear_optimum

_MOST_CELLS, _FEWEST_ROWS = 5_000_000, 1000
"""Holds the values to 40 MB, unless that would leave fewer rows than this."""
_NEAR = 1.0
"""In widths of the range of g. An inequality with more room than this is left out."""
_ACTIVE = 1e-6
"""A constraint is on its limit within this share of its terms."""
_MOST_VARIABLES = 10_000
"""With more, the linear program for the prices takes longer than they are worth."""
_TIE_BREAK = 1e-6
"""Of several sets of prices that fit, the least is what loosening a constraint would gain."""


class Exposure:
    """The inequalities of chance constraints that are near failing at one solution.

    Attributes:
        event: For each, the position of its event in ``training.events``.
        place: Its position in that event.
        deviation: The standard deviation of its g.
        distance: From its mean to its limit, in those; zero if g rests on the limit.
        scores: Rows × inequalities: g, standardised.
    """

    def __init__(self, training: Training, x: np.ndarray, data: np.ndarray | None = None) -> None:
        stack = training.stack
        data = training.data(stack.columns) if data is None else data
        self._training, self._x, at = training, x, stack.at(x)
        room = at.room(np.array([data.min(axis=0), data.max(axis=0)]))
        on_limit = np.abs(at.b) <= _ACTIVE * 1e15 * at.errors[stack.edges[1:] - 1]
        self._near = np.flatnonzero(
            ((room < _NEAR) | on_limit) & stack.is_whole[stack.event] & np.isfinite(at.b)
        )
        self.event, self.place = stack.event[self._near], stack.place[self._near]
        self._data = data[: max(_MOST_CELLS // max(len(self._near), 1), _FEWEST_ROWS)]
        g = at.some(self._near).values(self._data)
        mean, deviation = g.mean(axis=0), g.std(axis=0)
        self.deviation = np.where(
            deviation > 1e-9 * np.median(np.append(deviation, 0)), deviation, 0.0
        )
        divisor = np.where(self.deviation > 0, self.deviation, np.inf)
        self.scores, self.distance = (g - mean) / divisor, -mean / divisor

    def prices(self, is_binding: np.ndarray) -> np.ndarray | None:
        """What the objective would gain for each unit by which a binding g were lowered.

        They are the multipliers that best fit the conditions for an optimum, with each g at its
        most likely point of failure and integers as real numbers. So they need no solver's duals.
        """
        training, x = self._training, np.nan_to_num(self._x)
        requirements, objective = training.checks.requirements, training.checks.objective
        is_free = requirements.is_used & ~requirements.is_fixed
        is_free &= (requirements.lower < x) & (x < requirements.upper)
        if not is_binding.any() or not 0 < is_free.sum() <= _MOST_VARIABLES:
            return None
        with np.errstate(all="ignore"):
            ordinary = requirements.conditions(x, _ACTIVE)
            cost = objective.sign * objective.slopes(x)
            is_active = ordinary.is_equality | (ordinary.values >= -ordinary.tolerances)
            slopes = sparse.vstack(
                [self._slopes(is_binding), ordinary.jacobian[is_active]], format="csr"
            )
        sizes = np.abs(x - requirements.origin)
        sizes = (sizes + (np.median(sizes[is_free]) or 1.0)) * is_free
        has_sign = np.append(np.ones(is_binding.sum(), bool), ~ordinary.is_equality[is_active])
        found = _multipliers(sparse.csr_array(slopes @ sparse.diags(sizes)), cost * sizes, has_sign)
        prices = np.zeros(len(is_binding))
        if found is not None:
            prices[is_binding] = found[: is_binding.sum()]
        return None if found is None else prices

    def covariances(self, weights: np.ndarray) -> np.ndarray:
        """Columns × inequalities: the covariance of the data with a weight on each row."""
        return (self._data - self._data.mean(axis=0)).T @ weights / len(self._data)

    def _slopes(self, chosen: np.ndarray) -> Any:
        stack, means = self._training.stack, self._data.mean(axis=0)
        covariances = self.covariances(self.scores[:, chosen])
        points = np.vstack(
            [means[:, None] + self.distance[chosen] * covariances, np.ones(chosen.sum())]
        )
        number = np.full(len(stack), -1)
        number[self._near[chosen]] = np.arange(chosen.sum())
        own = np.flatnonzero(number[stack.owner] >= 0)
        rows = number[stack.owner[own]]
        shape = chosen.sum(), len(stack.owner)
        mix = sparse.csr_array((points[stack.column[own], rows], (rows, own)), shape)
        return mix @ stack.functions.jacobian(np.nan_to_num(self._x))[0]


def _multipliers(slopes: Any, cost: np.ndarray, has_sign: np.ndarray) -> np.ndarray | None:
    """The y with the least ‖cost + slopes'y‖₁, which is not negative where it has a sign."""
    m, n = slopes.shape
    largest = abs(slopes).max(axis=1).toarray().ravel()
    scale, size = 1 / np.where(largest > 0, largest, 1.0), np.abs(cost).max()
    if not (0 < size < np.inf and np.isfinite(largest).all()):
        return None
    each = sparse.identity(n)
    matrix = sparse.vstack([sparse.diags(scale) @ slopes, each, -each], format="csr")
    costs = np.append(_TIE_BREAK * has_sign, np.ones(2 * n))
    lower = np.append(np.where(has_sign, 0.0, -np.inf), np.zeros(2 * n))
    bounds, targets = (lower, np.full(len(lower), np.inf)), (-cost / size, -cost / size)
    found = linear_optimum(costs, bounds, matrix.T, targets, stopping.remaining())
    return None if found is None else found[:m] * scale * size
