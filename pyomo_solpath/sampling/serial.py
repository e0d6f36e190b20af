"""Whether rows in order depend on each other, and how many independent ones they are worth."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_solpath._util.lazy import special

TERMS = 8
"""Cosines in the estimate of a long-run variance. More would be steadier, but miss slow swings."""
MOST_ROWS, _MOST_CELLS = 10_000, 4_000_000
"""Enough to see a notable dependence, at a cost that does not grow with the data."""
_FEWEST_ROWS, _FEWEST_UNUSUAL = 30, 10
"""Fewer rows, or fewer that differ from the rest, show no pattern."""
_RUNS = (2, 8, 32, 128)
"""The lengths of the runs of rows that are compared: for a quick dependence, and for a slow one."""
_NOTABLE = 1.1
"""The least ratio of variances that counts. It would turn an error rate of 5% into 5.8%."""
_TAIL, _CONSTANT = 0.1, 1e-5
"""The share of rows in a tail, and a spread of scores that is only round-off."""
_SLOW, _FASTER = 3, 16
"""The cosines that a trend or a long season fills, and those up to which they are compared."""
_FALSE_DRIFT = 1e-3


def _scores(data: np.ndarray) -> np.ndarray:
    """Levels, sizes and both tails of each column: 4 × rows × columns, bounded against outliers."""
    some = np.sort(data[:: max(1, len(data) // 1000)], axis=0)
    low, middle, high = some[(np.array([_TAIL, 0.5, 1 - _TAIL]) * (len(some) - 1)).astype(int)]
    width = np.where(high > low, high - low, some[-1] - some[0])
    levels = np.clip((data - middle) / np.where(width > 0, width, 1.0), -1, 1)
    levels = levels.astype(np.float32)
    return np.stack([levels, np.abs(levels), data < low, data > high])


def _standardised(scores: np.ndarray, axis: int = -2) -> np.ndarray:
    centred = scores - scores.mean(axis=axis, keepdims=True)
    spread = np.sqrt((centred * centred).mean(axis=axis, keepdims=True))
    return centred / np.where(spread > _CONSTANT, spread, np.inf)


def dependent_columns(data: np.ndarray, false_alarm: float) -> np.ndarray:
    """Those in which neighbouring rows are alike. On independent rows, any has this probability.

    A column is listed too if it stands for a likeness that only all of them together show.
    """
    n, runs = len(data), [run for run in _RUNS if 8 * run <= len(data)]
    if n < _FEWEST_ROWS or not data.shape[1]:
        return np.empty(0, dtype=np.intp)
    columns = np.arange(data.shape[1])[:: -(-data.size // _MOST_CELLS)]
    # Single precision, with time on the last axis, is several times as quick.
    scores = _scores(data[:, columns]).transpose(0, 2, 1).copy()
    z = _standardised(scores, axis=2)
    z *= (np.count_nonzero(scores[0], axis=1) >= _FEWEST_UNUSUAL)[:, None]
    if len(columns) > 1:
        z = np.concatenate([z, _standardised(z.mean(axis=1, keepdims=True), axis=2)], axis=1)
        columns = np.append(columns, columns[0])
    squares = z * z
    skews, least = np.einsum("fcn,fcn->fc", squares, z) / n, np.ones(len(columns))
    for run in runs:
        count = n // run
        sums = z[:, :, : count * run].reshape(-1, run) @ np.ones(run, dtype=np.float32)
        # The products of all pairs within a run, with their first three moments under shuffling.
        pairs = (sums * sums).reshape(*skews.shape, count).sum(axis=2, dtype=float)
        pairs -= squares[:, :, : count * run].sum(axis=2)
        variance = 2.0 * count * run * (run - 1)
        scale = skews**2 + 2 * (run - 2) + 1
        shape = variance / scale**2
        chance = special.gammaincc(shape, np.maximum(shape + (pairs + run - 1) / scale, 0))
        is_notable = pairs > (_NOTABLE - 1) * count * run / 2
        least = np.minimum(least, np.where(is_notable, chance, 1.0).min(axis=0))
    # Half of the rate is kept for the error of that approximation.
    found = np.argsort(least, kind="stable")[
        : (least < false_alarm / 2 / skews.size / len(runs)).sum()
    ]
    return columns[found]


def is_sorted(data: np.ndarray) -> bool:
    """By a column, by the sum of the columns, or by either's distance from some value."""
    for column in np.column_stack([data, data.sum(axis=1)]).T:
        if np.ptp(column) and _is_monotone(column):
            return True
        for centre in column[[0, -1]] if len(np.unique(column)) > _FEWEST_UNUSUAL else ():
            if _is_monotone(column[column > centre]) and _is_monotone(column[column < centre]):
                return True
    return False


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


@functools.lru_cache(maxsize=2)
def _cosines(n: int, terms: int) -> np.ndarray:
    times = (np.arange(n) + 0.5) / n
    return np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(1, min(terms, n - 1) + 1), times))


def variance_ratio(series: np.ndarray, terms: int = TERMS) -> np.ndarray:
    """For each column, the variance of its mean over what independent rows would give.

    This is the equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson, "HAR Inference:
    Recommendations for Practice"). A constant column gives zero.
    """
    z = _standardised(
        series / np.maximum(np.abs(series).max(axis=-2, keepdims=True), 1e-300, dtype=float)
    )
    return ((_cosines(z.shape[-2], terms) @ z) ** 2).mean(axis=-2)


def tail_ratio(values: np.ndarray, risk: float) -> np.ndarray:
    """The larger variance ratio of being among the top ``risk`` of values, and the top 2·risk.

    A safe candidate has too few violations to show how they cluster, but its near misses do.
    """
    values, n = np.where(np.isnan(values), np.inf, values), len(values)
    places = [n - 1 - min(max(int(share * n), 1), n // 2) for share in (risk, 2 * risk)]
    limits = np.partition(values, places, axis=0)[places]
    # Where the largest value is common, none lies above the limit.
    events = (
        np.where((values > limit).any(axis=0), values > limit, values >= limit) for limit in limits
    )
    return np.max([variance_ratio(event) for event in events], axis=0)


def widening(beta: float) -> float:
    """The factor on an estimated variance that allows for its own error, by Student's law."""
    beta = min(beta, 0.25)
    return float(special.stdtrit(TERMS, beta) / special.ndtri(beta)) ** 2


def rows_for_one(data: np.ndarray) -> float:
    """About how many rows tell as much of the tails as an independent one, in the worst column."""
    data = data[:, :: max(1, -(-data.size // _MOST_CELLS))]
    if len(data) < 2 or not data.size:
        return 1.0
    tails = variance_ratio(_scores(data)[2:], 2 * TERMS)
    return max(float((tails.sum(axis=0) / np.maximum((tails > 0).sum(axis=0), 1)).max()), 1.0)


def drift(data: np.ndarray) -> tuple[int, float]:
    """The column whose level or size drifts most, and the share of its variance that does.

    A drift is a swing so slow that the series holds under two of them, and far stronger than the
    next faster ones. The share is zero if there is none.
    """
    columns = np.arange(data.shape[1])[:: max(1, -(-data.size // _MOST_CELLS))]
    powers = (
        _cosines(len(data), _FASTER) @ _standardised(_scores(data[:, columns])[:2].astype(float))
    ) ** 2
    slow, faster = powers[:, :_SLOW].mean(axis=1), powers[:, _SLOW:].mean(axis=1)
    chance = special.fdtrc(_SLOW, _FASTER - _SLOW, slow / np.maximum(faster, 1.0))
    shares = np.where(chance < _FALSE_DRIFT / chance.size, _SLOW * slow / len(data), 0.0).max(
        axis=0
    )
    return int(columns[shares.argmax()]), float(shares.max())
