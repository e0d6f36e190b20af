"""Values of an event's inequalities over samples and candidate solutions, in NumPy.

An inequality g ≤ 0 holds where g is finite and at most the round-off of its own terms. Solver
noise needs no tolerance, because it is taken out of each solution first.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.stored import Stored, renamed

ROUND_OFF = 1e-15
"""The error of one term in a floating-point formula, as a share of it: a few last bits."""
_NEGLIGIBLE = 1e-14
"""A spread below this share of the values is round-off."""
_UNEXPOSED = 1e-7
"""A spread below this share of an inequality's size is what a solver's noise leaves."""
_MOST_DOUBLINGS = 100
"""Of a step of one typical size, in search of a threshold on the safe side of a quantile."""
_TAPE_CELLS = 4_000_000
"""Holds the intermediate values of a nonlinear formula to about 30 MB."""

Values = Callable[[np.ndarray], np.ndarray]
"""From samples (rows × the event's columns) to a matrix of rows × candidates."""


def _stack(items: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(items, np.ndarray):
        return items
    stacked = np.empty((len(items), *shape))
    for position, item in enumerate(items):
        stacked[position] = item
    return stacked


@dataclass(eq=False)
class Inequality(Stored):
    """g ≤ 0. ``formula`` gives a(x) and then b(x) if g is affine in the samples, and else g."""

    formula: Any
    affine: bool
    columns: np.ndarray | slice
    """Those that it reads, among the event's."""

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        return renamed(attributes, tape="formula")

    def at(self, x: np.ndarray) -> AffineAt | _TapeAt:
        """For the candidates in the columns of ``x``."""
        if not self.affine:
            return _TapeAt(self.formula, x)
        terms, errors = (_stack(part, x.shape[1:]) for part in self.formula.with_round_off(x))
        b = np.where(np.isfinite(terms).all(axis=0), terms[-1], np.nan)
        return AffineAt(self.columns, terms[:-1], errors[:-1], b, errors[-1] - b)


@dataclass(eq=False)
class AffineAt:
    """a'ξ + b for each column of a: one inequality at many solutions, or many at one."""

    columns: np.ndarray | slice
    a: Any
    a_errors: Any
    b: np.ndarray
    ceiling: np.ndarray
    """The round-off of b, less b."""

    def values(self, samples: np.ndarray) -> np.ndarray:
        return samples[:, self.columns] @ self.a + self.b

    def excess(self, samples: np.ndarray) -> np.ndarray:
        own = samples[:, self.columns]
        return own @ self.a - self.ceiling - np.abs(own) @ self.a_errors

    def holds(self, samples: np.ndarray) -> np.ndarray:
        own = samples[:, self.columns]
        products = own @ self.a
        holds = products <= self.ceiling
        # Each row's own round-off takes a second product, which is rarely needed.
        most = np.abs(own).max(initial=0.0) * self.a_errors.sum(axis=0)
        if np.count_nonzero(products <= self.ceiling + most) == np.count_nonzero(holds):
            return holds
        return self.excess(samples) <= 0


class _TapeAt:
    def __init__(self, tape: Any, x: np.ndarray) -> None:
        self.tape, self.x = tape, x

    def values(self, samples: np.ndarray) -> np.ndarray:
        return self._in_blocks(samples, lambda xi: self.tape(self.x, xi)[0])

    def excess(self, samples: np.ndarray) -> np.ndarray:
        def less_round_off(xi: np.ndarray) -> np.ndarray:
            (g,), (error,) = self.tape.with_round_off(self.x, xi)
            return g - error

        return self._in_blocks(samples, less_round_off)

    def holds(self, samples: np.ndarray) -> np.ndarray:
        return self.excess(samples) <= 0

    def _in_blocks(self, samples: np.ndarray, evaluate: Values) -> np.ndarray:
        values = np.empty((len(samples), self.x.shape[1]))
        step = max(1, _TAPE_CELLS // (len(self.tape) * self.x.shape[1]))
        for start in range(0, len(samples), step):
            part = slice(start, start + step)
            values[part] = evaluate(samples[part].T[:, :, None])
        return np.where(np.isinf(values), np.nan, values)


@dataclass(eq=False)
class Evaluator(Stored):
    """A frozen copy of an event, with the Params as they were. It pickles without the model."""

    name: str
    inequalities: list[Inequality]
    positions: np.ndarray
    """Of its variables, among a candidate's values."""
    columns: np.ndarray
    risk: float
    is_chance: bool
    sign: int
    bounds: tuple[float, float] | None
    limit_position: float | None
    limit: Any
    """For an expectation, the formula of the side without uncertainty."""
    typical: np.ndarray
    """A few training rows, from which the typical sizes come."""
    is_cvar: bool = False
    tail_share: Any = None
    threshold: int | None = None
    """For a CVaR, the place of its threshold among its variables. An old pickle has none, and
    holds in ``bounds`` the range of the whole formula."""
    has_no_limit: bool = False

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        old = {"_rows": "inequalities", "_limit": "limit", "_typical": "typical"}
        return renamed(attributes, room="limit_position", is_open="has_no_limit", **old)

    @property
    def is_affine(self) -> bool:
        return all(inequality.affine for inequality in self.inequalities)

    @functools.cached_property
    def _scales(self) -> list[tuple[float, float]]:
        """The size and unit of each inequality, and last of the whole event."""
        generic = irregular_point(len(self.positions))[:, None]
        at_zero, spreads = self._raw(0 * generic), list(map(_spread, self._raw(generic)))
        if not any(spreads) and not self.is_affine:
            # As in min(demand, stock), the data may show only once the variables reach it.
            reach = np.abs(self.typical).max(initial=0.0)
            spreads = list(map(_spread, self._raw(reach * generic)))
        each = [_size_and_unit([g], spread) for g, spread in zip(at_zero, spreads)]
        return [*each, each[0] if len(each) == 1 else _size_and_unit(at_zero, max(spreads))]

    @property
    def inequality_sizes(self) -> list[float]:
        return [size for size, _ in self._scales[:-1]]

    @property
    def size(self) -> float:
        return self._scales[-1][0]

    @property
    def unit(self) -> float:
        return self._scales[-1][1]

    def _raw(self, x: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [inequality.at(x).values(self.typical) for inequality in self.inequalities]

    def excess(self, solutions: np.ndarray) -> Values:
        """The largest g less its round-off; the event holds exactly where this is ≤ 0.

        ``solutions`` has one column for each candidate, over ``positions``.
        """
        return functools.partial(_largest_excess, self._at(solutions))

    def exposed_excess(self, solution: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """``excess`` for one solution, without the inequalities that hold whatever the row.

        A tight one, such as y ≥ 0 for a policy that is zero, would hide how far off the rest are.
        """
        if len(self.inequalities) > 1 and len(samples):
            with np.errstate(all="ignore"):
                each = (inequality.excess(samples) for inequality in self._at(solution))
                exposed = (
                    g
                    for g, size in zip(each, self.inequality_sizes)
                    if not (g.max() <= 0 and np.ptp(g) <= _UNEXPOSED * size)
                )
                if (first := next(exposed, None)) is not None:
                    return functools.reduce(np.maximum, exposed, first)
        return self.excess(solution)(samples)

    def by_row_alone(self, g: np.ndarray) -> np.ndarray:
        """Without what depends on the order of the rows, and would pass for a series.

        A second stage without rays has for its slack that of whichever y happened to serve.
        """
        return g if getattr(self.inequalities[0].formula, "shares_rays", True) else np.maximum(g, 0)

    def violated(self, solutions: np.ndarray) -> Values:
        """Where ``excess`` is positive or undefined."""
        return functools.partial(_violated, self._at(solutions))

    def _at(self, solutions: np.ndarray) -> list[AffineAt | _TapeAt]:
        with np.errstate(all="ignore"):
            return [inequality.at(solutions) for inequality in self.inequalities]

    def limits(self, solutions: np.ndarray) -> np.ndarray:
        """For an expectation, the side without uncertainty at each candidate."""
        return _stack(self.limit(solutions), solutions.shape[1:])[0]

    def loss_range(self, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a bounded expectation, the least and greatest g at each candidate.

        A CVaR's formula runs from its threshold t to t + (far end - t)/share.
        """
        assert self.bounds is not None
        near, far = self.bounds[:: self.sign]
        if self.threshold is not None:
            near = solutions[self.threshold]
            far = near + self.sign * np.maximum(self.sign * (far - near), 0) / self.tail_share
        limits = self.limits(solutions)
        return self.sign * (near - limits), self.sign * (far - limits)

    def outside_bounds(self, solution: np.ndarray, samples: np.ndarray) -> tuple[int, float] | None:
        """The first sample on which the uncertain side leaves its bounds, and its value there."""
        assert self.bounds is not None
        (low, high), limit = self.bounds, self.limits(solution)[0]
        slack = 1e-6 * (high - low) + 4 * ROUND_OFF * abs(limit)
        if self.threshold is None:
            sides = limit + self.sign * self.excess(solution)(samples)[:, 0]
        else:
            start = self.bounds[:: self.sign][0] - self.sign * (high - low)
            sides = start + self.sign * self._beyond(start, solution, samples)
        for row in np.flatnonzero((sides < low - slack) | (sides > high + slack))[:1]:
            return int(row), float(sides[row])
        return None

    def best_threshold(
        self, solution: np.ndarray, samples: np.ndarray, weights: np.ndarray | None = None
    ) -> float:
        """The quantile of a CVaR's side, at which its formula has the least mean on the samples."""
        shares = np.full(len(samples), 1 / len(samples)) if weights is None else weights
        for doublings in range(_MOST_DOUBLINGS):
            start = -self.sign * self.size * (2.0**doublings - 1)
            beyond = np.nan_to_num(self._beyond(start, solution, samples))
            order = np.argsort(-beyond)
            place = np.searchsorted(np.cumsum(shares[order]), self.tail_share * shares.sum())
            if (distance := beyond[order[place]]) > _UNEXPOSED * (self.size + abs(start)):
                break
        return float(start + self.sign * distance)

    def _beyond(self, threshold: float, solution: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """How far a CVaR's side is past a threshold on each sample; zero where it is not."""
        solution = solution.copy()
        solution[self.threshold] = threshold
        at_threshold = self.sign * (threshold - self.limits(solution)[0])
        return self.tail_share * (self.excess(solution)(samples)[:, 0] - at_threshold)

    def undefined_rows(self, samples: np.ndarray) -> np.ndarray:
        """Which samples make an inequality undefined at every x, as log(ξ) does at ξ < 0."""
        undefined = np.zeros(len(samples), dtype=bool)
        for inequality in self.inequalities:
            if not inequality.affine:
                undefined |= inequality.formula.undefined_whatever_x(len(self.positions), samples.T)
        return undefined


def _largest_excess(inequalities: list[AffineAt | _TapeAt], samples: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return functools.reduce(
            np.maximum, (inequality.excess(samples) for inequality in inequalities)
        )


def _violated(inequalities: list[AffineAt | _TapeAt], samples: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return ~functools.reduce(
            np.logical_and, (inequality.holds(samples) for inequality in inequalities)
        )


def _spread(values: np.ndarray) -> float:
    """The standard deviation of the finite values, unless outliers dominate it."""
    finite = np.sort(values[np.isfinite(values)])
    if not len(finite):
        return 0.0
    distances = np.sort(np.abs(finite - finite[len(finite) // 2]))
    distances = distances[distances > _NEGLIGIBLE * np.abs(finite).min()]
    if not len(distances):
        return 0.0
    return float(min(finite.std(), 10 * distances[(len(distances) - 1) // 2]))


def _size_and_unit(at_zero: list[np.ndarray], generic_spread: float) -> tuple[float, float]:
    """The typical size of g, which follows the user's units exactly, and a divisor for g.

    The size is that of the part without variables. The divisor departs from it where it would
    make the coefficients very large or small.
    """
    level = max(float(np.abs(g[np.isfinite(g)][:1]).sum()) for g in at_zero)
    spread = max(map(_spread, at_zero))
    size = (spread if spread > _NEGLIGIBLE * level else level) or generic_spread or 1.0
    if generic_spread <= _NEGLIGIBLE * level:
        return size, size
    return size, float(np.clip(size, 1e-6 * generic_spread, generic_spread))
