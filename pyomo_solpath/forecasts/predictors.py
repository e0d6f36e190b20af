"""Fits the outcomes of some rows to their features."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath.errors import DataError, OptionError
from pyomo_solpath.forecasts.tables import Table

_PENALTIES = np.logspace(-8, 2, 21)
"""For each row, on features of unit variance."""


class Encoding:
    """Features as numbers, with a column of zeros and ones for each category."""

    def __init__(self, features: Table) -> None:
        self._like = features
        self._categories = [
            list(dict.fromkeys(column)) if column.dtype == object else None
            for column in features.columns
        ]

    def numbers(self, features: Table) -> np.ndarray:
        parts = []
        for j, (column, categories) in enumerate(zip(features.columns, self._categories)):
            strange = [cell for cell in column if cell not in categories] if categories else []
            if strange or (categories is None and column.dtype == object):
                usual = f"one of {categories[:8]}" if categories else "a number"
                raise DataError(
                    f"Forecast: {self._like.name_of(j)} of the features is "
                    f"{(strange or column)[0]!r}, but in the history it is {usual}."
                )
            parts += [column] if categories is None else [column == own for own in categories]
        return np.column_stack(parts).astype(float)

    def for_predictor(self, features: Table) -> Any:
        """A DataFrame stays one, so that a pipeline can pick its columns by name."""
        frame = self._like.frame
        if frame is None or frame.ndim == 1:
            return self.numbers(features)
        if features.frame is not None:
            return features.frame
        made = type(frame)(dict(enumerate(features.columns))).set_axis(frame.columns, axis=1)
        for j, kind in enumerate(frame.dtypes):
            if np.array_equal(converted := made.iloc[:, j].astype(kind), features.columns[j]):
                made.isetitem(j, converted)
        return made


@dataclass(frozen=True, eq=False)
class Ridge:
    """Each column of outcomes gets the penalty with the least leave-one-out error."""

    encoding: Encoding
    centre: np.ndarray
    slopes: np.ndarray
    means: np.ndarray

    @staticmethod
    def fit(encoding: Encoding, scales: np.ndarray, features: Table, y: np.ndarray) -> Ridge:
        x = encoding.numbers(features)
        centre, means = x.mean(axis=0), y.mean(axis=0)
        u, s, vt = np.linalg.svd((x - centre) / scales, full_matrices=False)
        along, penalties = u.T @ (y - means), len(y) * _PENALTIES
        errors = []
        for penalty in penalties:
            kept = s**2 / (s**2 + penalty)
            free = np.maximum(1 - 1 / len(y) - u**2 @ kept, 1e-12)
            errors.append((((y - means - (u * kept) @ along) / free[:, None]) ** 2).sum(axis=0))
        best = penalties[np.argmin(errors, axis=0)]
        slopes = vt.T @ (s[:, None] / (s[:, None] ** 2 + best) * along)
        return Ridge(encoding, centre, slopes / scales[:, None], means)

    def __call__(self, features: Table) -> np.ndarray:
        return np.asarray(
            (self.encoding.numbers(features) - self.centre) @ self.slopes + self.means
        )


@dataclass(frozen=True, eq=False)
class Copies:
    """One copy of the user's predictor for each column, since many take only one."""

    encoding: Encoding
    fitted: list[Any]

    @staticmethod
    def fit(encoding: Encoding, predictor: Any, features: Table, y: np.ndarray) -> Copies:
        # scikit-learn's own copy forgets an earlier fit, which may have seen later rows.
        fresh = getattr(predictor, "__sklearn_clone__", lambda: copy.deepcopy(predictor))
        fitted = [fresh() for _ in y.T]
        for own, column in zip(fitted, y.T):
            _ask(own, "fit", encoding.for_predictor(features).copy(), column.copy())
        return Copies(encoding, fitted)

    def __call__(self, features: Table) -> np.ndarray:
        x = self.encoding.for_predictor(features)
        found = [np.ravel(_ask(own, "predict", x.copy())).astype(float) for own in self.fitted]
        if any(len(own) != len(x) or not np.isfinite(own).all() for own in found):
            raise DataError("Forecast: the predictor must predict one finite number for each row.")
        return np.column_stack(found)


def _ask(predictor: Any, method: str, x: Any, *y: np.ndarray) -> Any:
    try:
        return getattr(predictor, method)(x, *y)
    except Exception as error:
        raise DataError(
            f"Forecast: {type(predictor).__name__}.{method} failed on {len(x)} rows "
            f"({type(error).__name__}: {error}). The first fit has only a tenth of the history."
        ) from error


def fitter(predictor: Any, features: Table) -> Callable[[Table, np.ndarray], Ridge | Copies]:
    encoding = Encoding(features)
    if predictor is None:
        # From all rows, so that a feature which hardly varies at first is not blown up.
        spreads = encoding.numbers(features).std(axis=0)
        return lambda x, y: Ridge.fit(encoding, np.where(spreads > 0, spreads, 1.0), x, y)
    if isinstance(predictor, type) or not all(hasattr(predictor, m) for m in ("fit", "predict")):
        raise OptionError(
            f"predictor must be an object with fit(X, y) and predict(X), such as "
            f"sklearn.linear_model.Ridge(), not {predictor!r}."
        )
    return lambda x, y: Copies.fit(encoding, predictor, x, y)
