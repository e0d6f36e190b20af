"""Values of an event's rows over samples and candidate solutions, in NumPy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_solpath.modeling.affine import NotAffine, split
from pyomo_solpath.modeling.problem import Event
from pyomo_solpath.modeling.table import Columns
from pyomo_solpath.modeling.tape import Tape, bounds_of
from pyomo_solpath.modeling.walk import Expr, uncertain_in

RELATIVE_TOLERANCE = 1e-7
"""A row holds if moving the continuous variables by this share could explain its excess..."""
SPREAD_TOLERANCE = 1e-5
"""...unless that is more than this share of its spread, so that an offset hides nothing."""
_ROUND_OFF = 1e-14
_TAPE_CELLS = 4_000_000

Values = Callable[[np.ndarray], np.ndarray]
"""From samples (rows × the event's columns) to a matrix of rows × candidates."""


def _stack(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    stacked = np.empty((len(items), *shape))
    for position, item in enumerate(items):
        stacked[position] = item
    return stacked


class _Row:
    """One row g: a matrix product where it is affine in the samples, else a Tape."""

    def __init__(self, g: Expr, event: Event, inputs: Mapping[int, int], column_of: Columns):
        def local(entry: Any) -> int:
            return int(np.searchsorted(event.columns, column_of(entry)))

        try:
            parts = split(g, column_of)
            self.affine = not parts.maxima
        except NotAffine:
            self.affine = False
        if self.affine:
            columns = sorted(parts.coefficients)
            self.tape = Tape([*map(parts.coefficients.get, columns), parts.constant], inputs)
        else:
            columns = list(column_of.of(uncertain_in([g])))
            self.tape = Tape([g], inputs, local)
        whole = len(columns) == len(event.columns)
        self.columns = slice(None) if whole else np.searchsorted(event.columns, columns)

    def at(self, x: np.ndarray) -> tuple[Values, np.ndarray]:
        """For the candidates in the columns of ``x``: g = values(samples) + constant."""
        if not self.affine:
            return functools.partial(self._by_tape, x), np.zeros(x.shape[1])
        terms = _stack(self.tape(x), x.shape[1:])
        return (lambda samples: samples[:, self.columns] @ terms[:-1]), terms[-1]

    def noise(self, x: np.ndarray, x_noise: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """How far noise in x can move g, for each candidate on its own one of the samples."""
        if not self.affine:
            return self.tape.with_noise(x, x_noise, samples.T)[1][0] + np.zeros(x.shape[1])
        noise = _stack(self.tape.with_noise(x, x_noise)[1], x.shape[1:])
        return (np.abs(samples[:, self.columns]).T * noise[:-1]).sum(axis=0) + noise[-1]

    def _by_tape(self, x: np.ndarray, samples: np.ndarray) -> np.ndarray:
        values = np.empty((len(samples), x.shape[1]))
        step = max(1, _TAPE_CELLS // (len(self.tape) * x.shape[1]))
        for start in range(0, len(samples), step):
            part = slice(start, start + step)
            values[part] = self.tape(x, samples[part].T[:, :, None])[0]
        return values


class Evaluator:
    """A frozen copy of an event, with today's Params. It holds no Pyomo object and pickles.

    ``inputs`` maps the id of a variable to its position in a candidate's values. Tolerances come
    from ``training``, so the event that is tested does not depend on the held-out rows.
    """

    TYPICAL_ROWS = 256

    def __init__(
        self, event: Event, inputs: Mapping[int, int], column_of: Columns, training: np.ndarray
    ) -> None:
        self.name, self.columns, self.risk = event.name, event.columns, event.risk
        self.is_chance, self.sign, self.bounds = event.is_chance, event.sign, event.bounds
        self.room = event.room
        self.positions = np.array([inputs[id(v)] for v in event.variables], dtype=np.intp)
        local = {id(variable): j for j, variable in enumerate(event.variables)}
        self._rows = [_Row(g, event, local, column_of) for g in event.rows]
        self._limit = Tape([event.limit], local)
        self._typical = training
        self.is_affine = all(row.affine for row in self._rows)
        self._is_exact = np.array([v.fixed or v.is_integer() for v in event.variables], dtype=bool)
        self._ends = np.array([bounds_of(v) for v in event.variables], dtype=float).reshape(-1, 2)

    @functools.cached_property
    def _scales(self) -> list[tuple[float, float]]:
        """The size and unit of each row, and last of the whole event."""
        # An irregular point, at which terms are unlikely to cancel.
        generic = 1 + 0.5 * np.sin(np.arange(len(self.positions)))[:, None]
        at_zero, spreads = self._raw(0 * generic), list(map(_spread, self._raw(generic)))
        each = [_size_and_unit([g], spread) for g, spread in zip(at_zero, spreads)]
        return [*each, each[0] if len(each) == 1 else _size_and_unit(at_zero, max(spreads))]

    @property
    def row_sizes(self) -> list[float]:
        return [size for size, _ in self._scales[:-1]]

    @property
    def size(self) -> float:
        return self._scales[-1][0]

    @property
    def unit(self) -> float:
        return self._scales[-1][1]

    def _raw(self, x: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            parts = (row.at(x) for row in self._rows)
            return [values(self._typical) + constant for values, constant in parts]

    def excess(self, solutions: np.ndarray) -> Values:
        """The largest g less its tolerance; the event holds exactly where this is ≤ 0.

        ``solutions`` has one column for each candidate, over ``positions``.
        """
        return functools.partial(_largest_excess, self._with_ceilings(solutions))

    def violated(self, solutions: np.ndarray) -> Values:
        """Where ``excess`` is positive or undefined."""
        return functools.partial(_violated, self._with_ceilings(solutions))

    def _with_ceilings(self, solutions: np.ndarray) -> list[tuple[Values, np.ndarray]]:
        # A solver leaves no noise in an integer, or in a variable that rests on its bound.
        resting = (solutions == self._ends[:, :1]) | (solutions == self._ends[:, 1:])
        noisy = ~(self._is_exact[:, None] | resting)
        x_noise, rows = RELATIVE_TOLERANCE * np.abs(solutions) * noisy, []
        with np.errstate(all="ignore"):
            for row in self._rows:
                values, constant = row.at(solutions)
                g = values(self._typical) + constant
                # Only samples near the limit are in doubt, so far outliers must not count.
                nearest = np.where(np.isnan(g), np.inf, np.abs(g)).argmin(axis=0)
                noise = row.noise(solutions, x_noise, self._typical[nearest])
                if (g == 0).any():
                    # An exact zero may come from samples that are all zero, and so have no noise.
                    above = np.where(g > 0, g, np.inf)
                    other = row.noise(solutions, x_noise, self._typical[above.argmin(axis=0)])
                    noise = np.where(
                        (g == 0).any(axis=0) & (above.min(axis=0) <= other),
                        np.maximum(noise, other),
                        noise,
                    )
                noise = np.where(np.isfinite(noise), noise, 0.0)
                cap = SPREAD_TOLERANCE * _robust_spread(g, RELATIVE_TOLERANCE * noise)
                rows.append((values, np.minimum(noise, cap) - constant))
        return rows

    def limits(self, solutions: np.ndarray) -> np.ndarray:
        """For an expectation, the side without uncertainty at each candidate."""
        return _stack(self._limit(solutions), solutions.shape[1:])[0]

    def loss_range(self, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a bounded expectation, the least and greatest g at each candidate."""
        assert self.bounds is not None
        ends = self.sign * (np.array(self.bounds)[:, None] - self.limits(solutions))
        return ends.min(axis=0), ends.max(axis=0)

    def outside_bounds(self, solution: np.ndarray, samples: np.ndarray) -> tuple[int, float] | None:
        """The first sample on which the uncertain side leaves its bounds, and its value there."""
        low, high = self.loss_range(solution)
        g = self.excess(solution)(samples)[:, 0]
        slack = 1e-6 * (high - low) + 2 * RELATIVE_TOLERANCE * np.abs(self.limits(solution))
        for row in np.flatnonzero((g < low - slack) | (g > high + slack))[:1]:
            return int(row), float(self.limits(solution)[0] + self.sign * g[row])
        return None

    def undefined_rows(self, samples: np.ndarray) -> np.ndarray:
        """Which samples make a row undefined at every x, as log(ξ) does at ξ < 0."""
        undefined = np.zeros(len(samples), dtype=bool)
        for row in self._rows:
            if not row.affine:
                undefined |= row.tape.undefined_whatever_x(len(self.positions), samples.T)
        return undefined


def _largest_excess(rows: list[tuple[Values, np.ndarray]], samples: np.ndarray) -> np.ndarray:
    largest = None
    with np.errstate(all="ignore"):
        for values, ceiling in rows:
            g = values(samples) - ceiling
            largest = g if largest is None else np.maximum(largest, g, out=largest)
    assert largest is not None
    return largest


def _violated(rows: list[tuple[Values, np.ndarray]], samples: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        each = (values(samples) <= ceiling for values, ceiling in rows)
        return ~functools.reduce(np.logical_and, each)


def _robust_spread(values: np.ndarray, negligible: np.ndarray) -> np.ndarray:
    """Each column's median distance from its median, among those that count; else infinity."""
    each, n_finite = np.arange(values.shape[1]), np.isfinite(values).sum(axis=0)
    median = np.sort(values, axis=0)[n_finite // 2, each]
    distances = np.sort(np.abs(values - median), axis=0)
    n_zero = (distances <= negligible).sum(axis=0)
    middle = distances[np.minimum((n_zero + n_finite - 1) // 2, len(values) - 1), each]
    return np.where((n_zero < n_finite) & np.isfinite(middle), middle, np.inf)


def _spread(values: np.ndarray) -> float:
    """The standard deviation of one column's finite entries, unless outliers dominate it."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0
    robust = _robust_spread(finite[:, None], _ROUND_OFF * np.abs(finite).min())
    return float(min(finite.std(), 10 * robust[0]))


def _size_and_unit(at_zero: list[np.ndarray], generic_spread: float) -> tuple[float, float]:
    """The typical size of g, which follows the user's units exactly, and a divisor for g.

    The size is that of the part without variables. The divisor departs from it where it would
    make the coefficients very large or small.
    """
    level = max(float(np.abs(g[np.isfinite(g)][:1]).sum()) for g in at_zero)
    spread = max(map(_spread, at_zero))
    size = (spread if spread > _ROUND_OFF * level else level) or generic_spread or 1.0
    if generic_spread <= _ROUND_OFF * level:
        return size, size
    return size, float(np.clip(size, 1e-6 * generic_spread, generic_spread))
