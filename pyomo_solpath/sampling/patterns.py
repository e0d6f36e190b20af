"""Statistical tests for the ways in which rows in order fail to be independent.

They read *scores*: bounded, standardised functions of a series, so that no outlier decides and no
distribution is assumed. A *chance* is that of so strong a pattern on independent rows.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.lazy import special
from pyomo_solpath.sampling import serial

FEWEST_ROWS, FEWEST_UNUSUAL = 30, 10
"""Fewer rows, or fewer that differ from the rest, show no pattern."""
TAIL = 0.1
"""The share of rows in a tail that every series has enough of."""
LEVEL, SIZE, TAILS = 0, 1, slice(2, 4)
_WINDOWS = (1, 4, 16, 64)
"""How many earlier rows each row is compared with: for a quick dependence, and for a slow one."""
_NOTABLE = 0.05
"""The least sum of correlations that counts. It would turn an error rate of 5% into 5.8%."""
_SLOW, _FASTER, _FASTEST = 3, 16, 128
"""The cosines that a drift fills, those that the series test reads, and those that come next."""
_RARELY = 1e-3
_LONG_MEMORY = 3.0
"""The fall in power, over a factor of eight in frequency, at a Hurst exponent of 0.77."""
_FEWEST_CYCLES, _MOST_CYCLES, _SEASON = 2.95, 10.5, 25.0
"""More cycles are too quick to touch the series test. By chance, a swing has this many times the
power of the other slow ones once in a thousand series."""
_POINTS = 256
"""Means of neighbouring rows in which a season is sought, and steps for each cycle more."""


def scores(values: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """The level, the size, the top ``risks`` and a wider tail of each column: 4 × columns × rows.

    Single precision is several times as quick, and forgets the round-off that would break ties.
    """
    n, finite = len(values), np.nan_to_num(values.T, nan=1e150, posinf=1e150, neginf=-1e150)
    ranked = np.sort(finite)
    low, middle, high = ranked[:, [int(q * (n - 1)) for q in (TAIL, 0.5, 1 - TAIL)]].T[:, :, None]
    width = np.where(high > low, high - low, ranked[:, -1:] - ranked[:, :1])

    def scaled(series: np.ndarray) -> np.ndarray:
        distances = (series - middle) / np.where(width > 0, width, 1.0)
        return np.clip(distances, -1e30, 1e30).astype(np.float32, order="C")

    own = np.maximum(risks, FEWEST_UNUSUAL / n)
    shares = np.minimum([own, np.maximum(2 * own, TAIL)], 0.5)
    limits = scaled(np.take_along_axis(ranked, n - 1 - (shares.T * n).astype(int), axis=1))
    distances = scaled(finite)
    levels = np.clip(distances, -1, 1)
    tails = (serial.among_largest(distances, limit[:, None], axis=1) for limit in limits.T)
    found = serial.standardised(np.stack([levels, np.abs(levels), *tails]), axis=2)
    return found * (np.count_nonzero(levels, axis=1) >= FEWEST_UNUSUAL)[:, None]


def _skews(z: np.ndarray) -> np.ndarray:
    return np.einsum("...n,...n->...", z * z, z) / z.shape[-1]


def _chance_of(products: np.ndarray, pairs: int, third_moment: np.ndarray) -> np.ndarray:
    """Of a sum over pairs of rows, by the gamma law with its moments. That allows for rare scores.

    It is doubled for the error of this approximation.
    """
    scale = np.maximum(third_moment.astype(float), 1.0) / 2
    shape = pairs / scale**2
    return 2 * special.gammaincc(shape, np.maximum(shape + products / scale, 0))


def likeness(z: np.ndarray) -> np.ndarray:
    """For each column of some scores, the chance that neighbouring rows are so alike."""
    n, least = z.shape[-1], np.ones(z.shape[1])
    if n < FEWEST_ROWS:
        return least
    sums, skews = np.cumsum(z, axis=-1), _skews(z)
    windows = [window for window in _WINDOWS if 16 * window <= n]
    with_all_earlier = np.einsum("...n,...n->...", z[..., 1:], sums[..., :-1], dtype=float)
    for window in windows:
        beyond = z[..., window + 1 :], sums[..., : -window - 1]
        products = with_all_earlier - np.einsum("...n,...n->...", *beyond, dtype=float)
        pairs = window * n - window * (window + 1) // 2
        chance = _chance_of(products + pairs / n, pairs, skews**2 + 3 * (window - 1))
        chance *= len(windows) * len(z)
        least = np.minimum(least, np.where(products > _NOTABLE * n, chance, 1.0).min(axis=0))
    return least


def far_likeness(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For columns × rows: the distance at which rows are most alike, and the chance of that.

    It finds a table of several series, one row of each at a time. A fixed pattern of that length,
    such as a week's, is harmless, and is taken out first.
    """
    n, chances = levels.shape[1], np.ones(len(levels))
    if n < 4 * FEWEST_ROWS:
        return np.zeros(len(levels), dtype=int), chances
    size = 1 << (n + n // 4).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(levels, size)) ** 2, size)[:, : n // 4]
    lags = products[:, 2:].argmax(axis=1) + 2
    for k in np.flatnonzero(products[np.arange(len(lags)), lags] > 4 * np.sqrt(n)):
        lag = lags[k]
        cycles = levels[k, : n // lag * lag].reshape(-1, lag)
        z = serial.standardised((cycles - cycles.mean(axis=0)).ravel())
        pairs = len(z) - lag
        least = min(z[lag:] @ z[:-lag] + pairs / (len(cycles) - 1), products[k, lag])
        if least > _NOTABLE * pairs:
            chances[k] = _chance_of(least, pairs, _skews(levels[k]) ** 2) * (n // 4)
    return lags, chances


def rows_for_one(z: np.ndarray, period: float) -> np.ndarray:
    """For each column of some scores, about how many rows tell as much of its tail as one would."""
    each = [serial.variance_ratio(tail.T, 2 * serial.TERMS, period) for tail in z[TAILS]]
    return np.mean(each, axis=0)


def _slow_powers(z: np.ndarray, terms: int, period: float) -> np.ndarray:
    """Terms × the level and the size × columns."""
    series = z[[LEVEL, SIZE]].reshape(-1, z.shape[-1]).T
    return serial.powers(series, terms, period).reshape(-1, 2, z.shape[1])


def drift(z: np.ndarray, period: float) -> np.ndarray:
    """For each column of some scores, the share of the variance of its level or size that drifts.

    A drift is a swing so slow that the series holds under two of them, and far stronger than the
    next faster ones.
    """
    if z.shape[-1] <= _FASTER:
        return np.zeros(z.shape[1])
    powers = _slow_powers(z, _FASTER, period)
    slow, faster = powers[:_SLOW].mean(axis=0), powers[_SLOW:].mean(axis=0)
    chance = special.fdtrc(_SLOW, _FASTER - _SLOW, slow / np.maximum(faster, 1.0))
    return np.where(chance < _RARELY / chance.size, _SLOW * slow / z.shape[-1], 0.0).max(axis=0)


def has_long_memory(z: np.ndarray, period: float) -> np.ndarray:
    """For each column of some scores, whether the power still rises where the series test reads."""
    if z.shape[-1] <= 2 * _FASTEST:
        return np.zeros(z.shape[1], dtype=bool)
    powers = _slow_powers(z, _FASTEST, period)
    rise = powers[:_FASTER].mean(axis=0) / np.maximum(powers[_FASTER:].mean(axis=0), 1.0)
    by_chance = special.fdtri(_FASTER, _FASTEST - _FASTER, 1 - _RARELY / rise.size)
    return np.asarray((rise > max(_LONG_MEMORY, by_chance)).any(axis=0))


def is_mostly_slow(z: np.ndarray) -> np.ndarray:
    """For each column of some scores, whether a few slow swings make up most of its level."""
    n = z.shape[-1]
    return (serial.powers(z[LEVEL].T, serial.TERMS).sum(axis=0) > n / 2) & (n >= FEWEST_ROWS)


def season(levels: np.ndarray) -> float:
    """The length in rows of a fixed season that one series holds three to ten times; else zero."""
    n = len(levels)
    if n < 4 * FEWEST_ROWS:
        return 0.0
    step = max(n // _POINTS, 1)
    means = levels[n % step :].reshape(-1, step).mean(axis=1, dtype=float)
    peaks = np.abs(np.fft.rfft(means, _POINTS * len(means)))[: int(1.1 * _MOST_CYCLES * _POINTS)]
    cycles = peaks.argmax() / _POINTS
    if not _FEWEST_CYCLES <= cycles <= _MOST_CYCLES:
        return 0.0
    # The strongest swing of a year with two peaks is the half year.
    periods = [k * len(means) / cycles for k in (1, 2) if cycles >= k * _FEWEST_CYCLES]
    rest = [serial.powers(means[:, None], 3 * serial.TERMS, period).mean() for period in periods]
    if peaks.max() ** 2 / len(means) < _SEASON * max(min(rest), 1 / step):
        return 0.0
    is_half = rest[0] > max(3 * rest[-1], 2 / step)  # independent rows leave 1 / step
    return float(step * (periods[-1] if is_half else periods[0]))


def has_short_memory(levels: np.ndarray) -> np.ndarray:
    """For columns × rows: whether near rows are more alike than a smooth change explains.

    A step of eight rows is as long as a step of one in noise about a smooth curve, and eight times
    as long along the curve itself. A series lies between, and a random walk at √8.
    """
    near, far = (np.abs(levels[:, lag:] - levels[:, :-lag]).mean(axis=1) for lag in (1, 8))
    return np.asarray((far > (1.03 + 3 / np.sqrt(levels.shape[1])) * near) & (far < 3.5 * near))


def is_sorted(data: np.ndarray) -> bool:
    """By a column, by the sum of the columns, or by either's distance from some value."""
    for column in np.column_stack([data, data.sum(axis=1)]).T:
        if np.ptp(column) and _is_monotone(column):
            return True
        for centre in column[[0, -1]] if len(np.unique(column)) > FEWEST_UNUSUAL else ():
            if _is_monotone(column[column > centre]) and _is_monotone(column[column < centre]):
                return True
    return False


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def resampled_from(data: np.ndarray) -> int:
    """The number of distinct rows, if they recur as in a resample of continuous data; else zero.

    Rounded or counted values recur too. But their gaps are even, or often the least possible, and
    some of them are far more common than others.
    """
    keys = np.einsum("nc,c->n", data, irregular_point(data.shape[1]))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(counts) < 2 * FEWEST_UNUSUAL or len(counts) > 0.85 * len(data):
        return 0
    # A value such as zero, or a cap, may be common in continuous data.
    usual = counts[counts <= 10 * np.median(counts)]
    repeats = 1 - len(usual) / usual.sum()
    is_uniform = usual.var() < 1.8 * (usual.mean() - 1)  # A resample stays under 1.25 on average.
    if repeats < max(0.15, FEWEST_ROWS / usual.sum()) or not is_uniform:
        return 0
    gaps = np.diff(max((np.unique(column) for column in data[first].T), key=len))
    gaps = gaps[gaps > 1e-9 * gaps.max()]
    is_even = np.abs(np.diff(np.log(gaps))) < 0.15
    is_fine = gaps < 1.5 * gaps.min()
    is_continuous = len(gaps) > FEWEST_UNUSUAL and is_even.mean() < 0.25
    return len(counts) if is_continuous and is_fine.mean() < repeats / 2 else 0
