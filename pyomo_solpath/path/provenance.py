"""Remembers, outside a model, the rows from which its loaded solution came."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.sampling.table import SampleTable

_LOADED: weakref.WeakKeyDictionary[Any, tuple[np.ndarray, SampleTable]] = (
    weakref.WeakKeyDictionary()
)
_TELLING = 40
"""A run of rows that changes this often does not recur by chance, even among coin tosses."""
_CHANCE_MATCHES = 3
"""New rows match old ones about as often as old ones repeat, and not this many times as often."""


def remember(model: Any, table: SampleTable) -> None:
    _LOADED[model] = _values(model), table


def was_fitted_on(model: Any, table: SampleTable, others: Sequence[SampleTable]) -> bool:
    """``others`` are further rows on which the present values may have been fitted."""
    values, source = _LOADED.get(model, (None, None))
    is_loaded = source is not None and np.array_equal(values, _values(model), equal_nan=True)  # type: ignore[arg-type]
    return any(
        _overlap(old, table) for old in [*others, *([source] if is_loaded and source else [])]
    )


def _values(model: Any) -> np.ndarray:
    return np.array([v.value for v in model.component_data_objects(pyo.Var)], dtype=float)


def _overlap(old: SampleTable, new: SampleTable) -> bool:
    if old.n_columns != new.n_columns or not old.n_columns:
        return False
    # A row goes by one irregular sum of its values.
    columns = np.arange(old.n_columns)
    before, now = (
        (t.take(slice(None), columns) * (2 + np.sin(columns))).sum(axis=1) for t in (old, new)
    )
    shorter, longer = sorted((before, now), key=len)
    changes = np.count_nonzero(np.diff(shorter))
    if (
        changes >= (1 if len(before) == len(now) else _TELLING)
        and shorter.tobytes() in longer.tobytes()
    ):
        return True
    repeats = 1 - (np.unique(before, return_counts=True)[1] == 1).sum() / len(before)
    matches = np.isin(now, before).sum()
    return bool(
        matches > _CHANCE_MATCHES * (repeats * len(now) + (repeats > 0 or (now % 1 == 0).all()))
    )
