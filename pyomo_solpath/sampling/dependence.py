"""Judges how rows depend on each other from what the constraints see of them, in order of time.

The columns would mislead both ways: two noisy prices can have a persistent spread, and a seasonal
load less its forecast can be noise.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_solpath.sampling import patterns, serial
from pyomo_solpath.sampling.design import GROUPS, INDEPENDENT, SERIAL, Design, Series
from pyomo_solpath.sampling.patterns import LEVEL
from pyomo_solpath.sampling.table import SampleTable

_FALSE_ALARM, _SHARE_OF_BETA = 1e-3, 0.02
"""How often independent rows are taken for a series, at most; and as a share of the error rate."""
_NEEDLESS_WARNING = 0.01
"""A warning spends no confidence, so it can come on far less evidence."""
_STRETCHES, _STRETCH = 5, 2000
"""Enough rows to see a notable dependence, at a cost that does not grow with the data."""
_SLIGHT_DRIFT, STRONG_DRIFT = 0.02, 0.25
"""Shares of the variance: from which a drift is pointed out, and from which it dominates."""
_BLOCK_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Views:
    """What some constraints see of some rows. Larger values are worse."""

    values: np.ndarray
    """Rows × views."""
    risks: np.ndarray
    """For each view, the share of rows that decides its constraint."""
    sources: Sequence[tuple[str, np.ndarray]]
    """For each view, the name of its constraint and the columns that this reads."""

    def measured(self, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of the scores, with one view on its last axis, taken a few views at a time."""
        step = max(_BLOCK_CELLS // len(self.values), 1)
        parts = (slice(start, start + step) for start in range(0, len(self.risks), step))
        each = (patterns.scores(self.values[:, part], self.risks[part]) for part in parts)
        return np.concatenate(list(map(measure, each)), axis=-1)

    def levels(self, k: int) -> np.ndarray:
        return patterns.scores(self.values[:, [k]], self.risks[[k]])[LEVEL, 0]

    def rows_for_one(self, period: float) -> float:
        """In the worst view."""
        if len(self.values) < 2 or not len(self.risks):
            return 1.0
        return max(float(self.measured(lambda z: patterns.rows_for_one(z, period)).max()), 1.0)


See = Callable[[np.ndarray], Views]
"""From the positions of some rows."""


@dataclass(frozen=True, eq=False)
class _History:
    table: SampleTable
    rows: np.ndarray
    views: Views

    def entry(self, k: int) -> str:
        """Of those in view k, the one whose slow swings are most like the view's own."""
        columns = self.views.sources[k][1]
        if len(columns) > 1:
            blocks = np.arange(len(self.rows)) * patterns.FEWEST_ROWS // len(self.rows)
            data = self.table.take(self.rows, columns)
            both = np.column_stack([self.views.levels(k), serial.standardised(data)])
            means = serial.means_by(np.unique(blocks, return_inverse=True)[1], both)
            columns = columns[[np.abs(means[:, 0] @ means[:, 1:]).argmax()]]
        return self.table.name_of(int(columns[0]))

    def within(self, k: int) -> str:
        constraint = self.views.sources[k][0]
        return constraint and f" as '{constraint}' sees it"

    def by_unit(self, units: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """As ``measured``, on the mean scores of groups or of dates."""

        def of_means(z: np.ndarray) -> np.ndarray:
            means = np.stack([serial.means_by(units, score.T).T for score in z])
            return measure(serial.standardised(means * np.bincount(units) ** 0.5, axis=2))

        return self.views.measured(of_means)

    @functools.cached_property
    def panel(self) -> np.ndarray | None:
        """The number of each row's date, where rows share their dates."""
        if self.table.dates is None:
            return None
        dates = np.unique(self.table.dates[self.rows], return_inverse=True)[1]
        return dates if dates.max() + 1 <= len(dates) / 2 else None


def judged(design: Design, table: SampleTable, rows: np.ndarray, see: See, beta: float) -> Design:
    """With ``"auto"`` decided, a series measured, and any doubt stated, from these rows."""
    if not design.is_sampled:
        return design
    rows = table.in_time(rows)
    some = _stretches(rows)
    history = _History(table, some, see(some))
    if len(rows) < 2 or not len(history.views.risks):
        return design.decided()
    if design.kind == GROUPS:
        return _judged_groups(design, history)

    chances, lags = _chances(history)
    k, doubts = int(chances.argmin()), [_resampled(history)]
    # Half of the rate, since ``solve`` judges both before and after it solves.
    false_alarm = min(_FALSE_ALARM, _SHARE_OF_BETA * beta) / 2
    # Made rows have no finite-sample guarantee to lose.
    is_series = chances[k] < (_NEEDLESS_WARNING if table.are_made else false_alarm)
    if design.kind != SERIAL and chances[k] < _NEEDLESS_WARNING:
        if _are_sorted(history, chances < _NEEDLESS_WARNING):
            return Design(
                doubt="The rows are sorted, which hides any dependence, and are taken as "
                "independent. If they are a trend instead, nothing is certified for what "
                "comes after it. Do not give positions to hold out that follow the sorting."
            )
        if design.kind == INDEPENDENT or not is_series:
            doubts.append(
                f"The rows of '{history.entry(k)}' look serially correlated{history.within(k)}, "
                "but are taken as independent. The guarantee fails unless their order is "
                "arbitrary. For a history, pass dependence='serial'."
            )
    if design.kind != SERIAL and (design.kind == INDEPENDENT or not is_series):
        return Design(doubt=" ".join(filter(None, doubts)))

    finding = design.finding
    if design.kind != SERIAL:
        which = f"rows {lags[k]} apart in" if lags[k] else "neighbouring rows of"
        finding = f"{which} '{history.entry(k)}' are alike"
    if is_series and lags[k]:
        doubts.append(
            f"Rows {lags[k]} apart in '{history.entry(k)}' are alike, as in a long table of "
            f"{lags[k]} series, and may be worth less than the test allows for. Pass groups= with "
            "the series that each row belongs to, or give each series a column of its own."
        )
    if len(some) < len(rows):
        history = _History(table, rows, see(rows))
    return _measured_series(history, design.period, finding, doubts)


def _remedy(table: SampleTable) -> str:
    if table.are_made:
        return "Give the Forecast features that explain it, such as the latest outcomes."
    return "The errors of a forecast often have far less of it; see solpath.Forecast."


def _stretches(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _STRETCHES * _STRETCH:
        return rows
    starts = np.linspace(0, len(rows) - _STRETCH, _STRETCHES).astype(int)
    return rows[(starts[:, None] + np.arange(_STRETCH)).ravel()]


def _chances(history: _History) -> tuple[np.ndarray, np.ndarray]:
    """For each view, that of so strong a likeness in any; and its lag, where it is a far one."""

    def near_and_far(z: np.ndarray) -> np.ndarray:
        return np.array([patterns.likeness(z), *patterns.far_likeness(z[LEVEL])])

    near, lags, far = history.views.measured(near_and_far)
    if history.panel is not None:
        near = 2 * np.minimum(near, history.by_unit(history.panel, patterns.likeness))
    # Nine tenths of the rate go to the usual kind.
    near, far = near / 0.9, far / 0.1
    lags = np.where((far < near) & (near > 1e-9), lags, 0).astype(int)
    return np.minimum(near, far) * len(near), lags


def _are_sorted(history: _History, is_alike: np.ndarray) -> bool:
    """Whether a sorting explains the likeness. A series may have one column that only rises."""
    table, views = history.table, history.views
    if table.dates is not None:
        return False
    values = np.nan_to_num(views.values)
    has_memory = views.measured(lambda z: patterns.has_short_memory(z[LEVEL])) & is_alike
    if not all(patterns.is_sorted(values[:, [k]]) for k in np.flatnonzero(has_memory)):
        return False
    columns = table.take(history.rows, np.arange(table.n_columns))
    return patterns.is_sorted(columns) or patterns.is_sorted(values)


def _resampled(history: _History) -> str:
    table = history.table
    if table.drawn:
        return ""
    count = patterns.resampled_from(table.take(history.rows, np.arange(table.n_columns)))
    if not count:
        return ""
    return (
        f"Whole rows of '{table.names[0]}' recur: {len(history.rows)} of them hold only {count} "
        "distinct ones. If they were resampled, they tell no more than the originals, and the "
        "guarantee is only for those. Pass each observation once."
    )


def _judged_groups(design: Design, history: _History) -> Design:
    _, first, groups = np.unique(
        design.per_row[history.rows], return_index=True, return_inverse=True
    )
    chances = history.by_unit(np.argsort(np.argsort(first))[groups], patterns.likeness)
    k = int(chances.argmin())
    if chances[k] * len(chances) >= _NEEDLESS_WARNING:
        return design
    return replace(
        design,
        doubt=f"Neighbouring groups of '{history.entry(k)}' are alike{history.within(k)}, but are "
        "taken as independent. The guarantee fails unless their order is arbitrary. Make the "
        "groups longer, or pass dependence='serial' in their place.",
    )


def _measured_series(history: _History, period: float, finding: str, doubts: list[str]) -> Series:
    views = history.views
    if not len(views.risks):
        return Series(finding=finding, period=period)
    slowest = views.measured(lambda z: serial.variance_ratio(z[LEVEL].T, 3 * serial.TERMS))
    period = period or patterns.season(views.levels(int(slowest.argmax())))
    drifts = views.measured(lambda z: patterns.drift(z, period))
    is_long = views.measured(lambda z: patterns.has_long_memory(z, period))
    if history.panel is not None and not period:
        is_long |= history.by_unit(history.panel, patterns.is_mostly_slow)
    if drifts.max() >= _SLIGHT_DRIFT:
        k = int(drifts.argmax())
        doubts.append(
            f"'{history.entry(k)}' drifts{history.within(k)}: a trend, a change of regime or a "
            f"season about as long as the data makes up {drifts[k]:.0%} of its variation. No "
            f"method for a stationary series covers that. {_remedy(history.table)}"
        )
    elif is_long.any():
        k = int(is_long.argmax())
        doubts.append(
            f"'{history.entry(k)}' has a long memory{history.within(k)}: its slowest swings are "
            "its strongest, so the rows may be worth less than the test allows for. "
            + _remedy(history.table)
        )
    return Series(
        rows_per_unit=views.rows_for_one(period),
        finding=finding,
        doubt=" ".join(filter(None, doubts)),
        drift=float(drifts.max()),
        period=period,
    )
