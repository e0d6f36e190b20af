"""Chooses the rows at which to build, so that a dependence which is not affine shows.

A clip or a kink such as max(0, a'ξ − c) that any row reaches is also reached at a corner of the box
around the rows. There are 2^d corners, but 2·log₂(d) + 2 of them already put every pair of entries
at all four pairs of their ends. Real rows, far out and in the middle, stand for the rest.

A kink in more entries can escape those corners, but hardly the corners of a much wider box. If the
builder is affine even there, that settles it. If not, or if it refuses numbers off the range, the
kink may lie beyond the data, and many more corners of the true box decide.

A column with few values, such as a month, is a likely key to a special case, so each of its values
is tried. In every probe, whole numbers stay whole.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath.builder.fitting import Line

_ALL_CORNERS = 3
"""With this many entries, the corners are no more than the pairs would take, or nearly."""
_FAR, _MIDDLE = 4, 5
"""How many real rows are taken for being far out, and for being spread over the rest."""
_FEW_VALUES = 31
"""The days of a month."""
_BEYOND, _WIDENING, _FURTHER = 3, 2, 20
"""Pairs of opposite corners of the wider box, the ranges added at each end, and pairs of the true
one. A pair of the first reaches a kink three deviations out about five times in six."""


def distinct(rows: np.ndarray) -> np.ndarray:
    """In the order in which they first occur."""
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def telling(rows: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    """``rows`` are distinct, and ``widths`` counts the columns of each keyword."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    varies = high > low
    if not varies.any():
        return rows
    keywords = np.repeat(np.arange(len(widths)), widths)
    patterns = [*_patterns(np.cumsum(varies) - 1), *_patterns(keywords)]
    # A dead band or a special case lies around zero, if anywhere.
    smallest = np.take_along_axis(rows, np.abs(rows).argmin(axis=0)[None], axis=0)
    real = rows[_real(rows[:, varies])]
    found = np.vstack([real, np.where(patterns, high, low), smallest])
    return distinct(np.vstack([found, _other_values(rows, found)]))


def _other_values(rows: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Real rows, changed so as to hold what ``found`` lacks of each column with few values."""
    lacking = {
        j: np.setdiff1d(values, found[:, j])
        for j, values in enumerate(map(np.unique, rows.T))
        if len(values) <= _FEW_VALUES
    }
    probes = rows[evenly_spread(len(rows), max(map(len, lacking.values()), default=0))]
    for j, values in lacking.items():
        probes[: len(values), j] = values
    return probes


def _patterns(codes: np.ndarray) -> Iterator[np.ndarray]:
    """Which columns are high. Those that share a code go together."""
    count = int(codes.max()) + 1
    if count <= _ALL_CORNERS:
        yield from (np.array(own)[codes] for own in itertools.product([False, True], repeat=count))
        return
    for bit in range((count - 1).bit_length() + 1):
        yield from ((codes >> bit) & 1 == side for side in (0, 1))


def _real(rows: np.ndarray) -> np.ndarray:
    scores = (rows - rows.mean(axis=0)) / np.ptp(rows, axis=0)
    # Leverage also finds a row that is far out only against the others' correlation.
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    leverage = (directions[:, sizes > 1e-9 * sizes[0]] ** 2).sum(axis=1)
    ranks = np.linspace(0, len(rows) - 1, _MIDDLE + 2).astype(int)
    return np.concatenate([np.argsort(-leverage)[:_FAR], np.argsort(scores.sum(axis=1))[ranks]])


def beyond(rows: np.ndarray) -> np.ndarray:
    return _random_corners(rows, _BEYOND, _WIDENING)


def further(rows: np.ndarray) -> np.ndarray:
    return _random_corners(rows, _FURTHER, 0)


def _random_corners(rows: np.ndarray, pairs: int, widening: int) -> np.ndarray:
    """None where ``telling`` has had all the corners."""
    spread = np.ptp(rows, axis=0)
    if np.count_nonzero(spread) <= _ALL_CORNERS:
        return rows[:0]
    is_high = np.random.default_rng(0).random((pairs, len(spread))) < 0.5
    low, high = rows.min(axis=0) - widening * spread, rows.max(axis=0) + widening * spread
    return distinct(np.where(np.vstack([is_high, ~is_high]), high, low))


def ends_of(lines: Iterable[Line], rows: np.ndarray) -> np.ndarray:
    """The rows on which each is least and greatest, and so would be clipped, if it ever is.

    The corners have done that for a line in two entries, and for one whose slopes agree in sign.
    """
    mixed = {own for own in lines if len(own.slopes) > 2 and min(own.slopes) < 0 < max(own.slopes)}
    ends = {int(end(line.at(rows))) for line in mixed for end in (np.argmin, np.argmax)}
    return rows[sorted(ends)]


def one_at_a_time(rows: np.ndarray) -> np.ndarray:
    """The first row with each entry that varies, in turn, at the end of its column further off."""
    furthest = np.abs(rows - rows[0]).argmax(axis=0)
    moved = np.flatnonzero(furthest)
    probes = np.tile(rows[0], (len(moved), 1))
    probes[np.arange(len(moved)), moved] = rows[furthest[moved], moved]
    return probes
