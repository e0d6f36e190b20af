"""Rows for an occasion: its forecast, plus each past error rescaled to it.

The errors come from walking forward, so that none is from a fit that had seen its row. Each is
divided by its expected size, a linear function of the forecast that was made for it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Data
from pyomo_solpath.errors import DataError, OptionError, TooFewSamplesError
from pyomo_solpath.forecasts.predictors import fitter
from pyomo_solpath.forecasts.tables import Table, aligned, read_row, read_table
from pyomo_solpath.sampling.containers import MadeRows

_FIRST_SHARE, _FEWEST, _REFITS = 0.1, 10, 20
"""The first fit has this share of the rows, and at least this many."""
_LEAST_SIZE = 0.2
"""As a share of the mean size. Without a floor, one small divisor would make a huge error."""


class Forecast:
    """A history of outcomes, and how well they could be foreseen.

    Give ``features`` or ``forecasts``. Their rows are matched to those of ``outcomes`` by the
    index or the dates, and else by position. Rows are taken in the order of their dates, and else
    as they come. Those with a missing feature or forecast are left out, which the report notes.

    Args:
        outcomes: One or many columns, with a row for each past occasion.
        features: What was known before each row: numbers, and categories as text.
        forecasts: What was predicted for each row before it came, with the columns of ``outcomes``.
        predictor: Anything with scikit-learn's ``fit`` and ``predict``. A copy is fitted for each
            column and each of about twenty stretches. Default: a ridge regression.
    """

    def __init__(
        self,
        outcomes: Data,
        *,
        features: Data = None,
        forecasts: Data = None,
        predictor: Any = None,
    ) -> None:
        if (features is None) == (forecasts is None):
            raise OptionError(
                "A Forecast takes either features=, which were known before each row, or the "
                "forecasts= that were made for it. Give one of the two."
            )
        if forecasts is not None and predictor is not None:
            raise OptionError(
                "With forecasts=, nothing is fitted. Drop predictor, or give features=."
            )
        history = read_table(outcomes, "outcomes")
        what = "features" if forecasts is None else "forecasts"
        given = read_table(forecasts if features is None else features, what)
        rows, known = aligned(given, history)
        known = known if forecasts is None else known.in_order_of(history)
        past, self._known = _complete_in_time(history, rows, known)
        self._predict: Callable[[Table], np.ndarray] = Table.numbers
        y, first = past.numbers(), 0
        if forecasts is None:
            first, predicted, self._predict = _walk_forward(self._known, past, predictor)
        else:
            predicted = self._known.numbers()
        self._past, errors = past.take(np.arange(first, len(y))), y[first:] - predicted
        self._sizes = _Sizes.fit(predicted, errors)
        self._errors = _as_large_as_lately(errors / self._sizes(predicted))
        self._range = predicted.min(axis=0), predicted.max(axis=0)
        self._n_left_out = len(history) - len(past)

    def given(self, x: Any) -> MadeRows:
        """The rows for one occasion, for ``data=``, ``set_data`` or ``check``.

        They keep the labels and dates of ``outcomes``. ``numpy.asarray`` gives their numbers, and
        brackets select columns or a slice of rows.

        Args:
            x: One row of features as a dict, a Series or an array; or the present forecast.
        """
        past, forecast = self._past, self._predict(read_row(x, self._known))
        values = forecast + self._sizes(forecast) * self._errors
        if past.frame is not None:
            rows = past.frame.astype(float)
            rows.iloc[:] = values.reshape(rows.shape)
        elif past.labels is not None:
            rows = dict(zip(past.labels, values.T))
        else:
            rows = values.reshape(-1, *past.shape)
        return MadeRows(rows, past.dates, self._assumption(forecast[0]))

    def _assumption(self, forecast: np.ndarray) -> str:
        text = (
            f"are a forecast plus {len(self._errors)} past errors, each rescaled to it. The "
            "certificate is for the long-run share of occasions, if the rescaled errors go on as "
            "they have. On an unusual occasion it is only as good as the forecast."
        )
        for j in np.flatnonzero((forecast < self._range[0]) | (forecast > self._range[1]))[:1]:
            which = f" of {self._past.name_of(j)}" if self._past.shape else ""
            text += (
                f" This is one: the forecast{which}, {forecast[j]:.4g}, is beyond all past ones."
            )
        if self._n_left_out:
            text += f" Rows with missing {self._known.what} were left out ({self._n_left_out})."
        return text


def _complete_in_time(history: Table, rows: np.ndarray, known: Table) -> tuple[Table, Table]:
    complete = np.flatnonzero(~known.gaps.any(axis=1))
    dates = known.dates if history.dates is None else history.dates[rows]
    if dates is not None:
        complete = complete[np.argsort(dates[complete], kind="stable")]
    past = history.take(rows[complete])
    for i, j in np.argwhere(past.gaps)[:1]:
        raise DataError(
            f"Forecast: outcomes is missing (NaN) at row {rows[complete[i]]}, {past.name_of(j)}. "
            "Drop such rows, or fill them in."
        )
    if len(past) < 2 * _FEWEST:
        gaps = known.gaps.sum(axis=0)
        remedy = f", or drop {known.name_of(int(gaps.argmax()))}" if gaps.any() else ""
        raise TooFewSamplesError(
            f"A Forecast needs at least {2 * _FEWEST} rows with complete {known.what}, but has "
            f"{len(past)} of {len(history)}. Give a longer history{remedy}."
        )
    return replace(past, dates=None if dates is None else dates[complete]), known.take(complete)


def _walk_forward(
    features: Table, outcomes: Table, predictor: Any
) -> tuple[int, np.ndarray, Callable[[Table], np.ndarray]]:
    """The first row that is predicted, the predictions from there on, and the fit on all rows."""
    fit, y, n = fitter(predictor, features), outcomes.numbers(), len(outcomes)
    edges = np.linspace(max(_FIRST_SHARE * n, _FEWEST), n, _REFITS + 1).astype(int)
    if outcomes.dates is not None:
        # Rows of one date tell of each other, so no fit ends among them.
        edges = np.searchsorted(outcomes.dates, outcomes.dates[edges - 1], side="right")
    edges = np.unique(edges)
    if len(edges) < 2:
        raise TooFewSamplesError("A Forecast needs earlier dates from which to predict later ones.")
    predicted = [
        fit(features.take(np.arange(start)), y[:start])(features.take(np.arange(start, end)))
        for start, end in zip(edges, edges[1:])
    ]
    return int(edges[0]), np.concatenate(predicted), fit(features, y)


def _beyond_noise(estimate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Zero within one standard error, and nearly all of it far beyond."""
    return np.asarray(estimate - estimate * variance / np.maximum(estimate**2, variance + 1e-300))


def _as_large_as_lately(errors: np.ndarray) -> np.ndarray:
    """A rough spell may go on, so its size counts. A calm one may end, so its size does not."""
    middle, count = np.median(errors, axis=0), max(len(errors) // _REFITS, _FEWEST)
    sizes = np.abs(errors - middle)
    sizes /= np.where(sizes.any(axis=0), sizes.mean(axis=0), 1.0)
    rise = _beyond_noise(sizes[-count:].mean(axis=0) - 1, sizes.var(axis=0) / count)
    return np.asarray(errors + np.maximum(rise, 0) * (errors - middle))


@dataclass(frozen=True, eq=False)
class _Sizes:
    """For each column, the expected size of the error as a line in the forecast, with a floor."""

    intercept: np.ndarray
    slope: np.ndarray
    floor: np.ndarray

    def __call__(self, forecasts: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self.intercept + self.slope * forecasts, self.floor))

    @staticmethod
    def fit(forecasts: np.ndarray, errors: np.ndarray) -> _Sizes:
        sizes = np.abs(errors - np.median(errors, axis=0))
        mean = np.where(sizes.any(axis=0), sizes.mean(axis=0), 1.0)
        line = _Sizes(mean, np.zeros_like(mean), mean)
        varies = np.ptp(forecasts, axis=0) > 1e-9 * mean
        for _ in range(2):  # Least squares, and again with less weight on the noisy rows.
            weights = line(forecasts) ** -2
            weights /= weights.sum(axis=0)
            x, size = (weights * forecasts).sum(axis=0), (weights * sizes).sum(axis=0)
            terms = weights * (forecasts - x)
            spread = np.where(varies, (terms * (forecasts - x)).sum(axis=0), np.inf)
            slope = (terms * sizes).sum(axis=0) / spread
            residuals = sizes - size - slope * (forecasts - x)
            noise = ((terms * residuals) ** 2).sum(axis=0) / spread**2
            slope = _beyond_noise(slope, noise)
            intercept = size - slope * x
            least = (intercept + slope * forecasts).min(axis=0)
            line = _Sizes(intercept, slope, np.maximum(least, _LEAST_SIZE * mean))
        return line
