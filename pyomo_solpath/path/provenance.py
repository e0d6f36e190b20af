"""Remembers, outside a model, the rows from which its loaded solution came."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.types import Block
from pyomo_solpath.sampling.table import SampleTable

_LOADED: weakref.WeakKeyDictionary[Any, tuple[dict[int, Any], SampleTable]] = (
    weakref.WeakKeyDictionary()
)
_TELLING = 40
"""A run of rows that changes this often does not recur by chance, even among coin tosses."""
_CHANCE_MATCHES = 3
"""New rows match old ones about as often as old ones repeat, and not this many times as often."""


def remember(model: Block, table: SampleTable) -> None:
    _LOADED[model] = _values(model), table


def was_fitted_on(model: Block, table: SampleTable, others: Sequence[SampleTable]) -> bool:
    """``others`` are further rows on which the present values may have been fitted."""
    loaded, source = _LOADED.get(model, ({}, None))
    # A variable that was added or deleted since does not make it another solution.
    is_same = all(loaded.get(key, now) == now for key, now in _values(model).items())
    return any(_overlap(old, table) for old in [*others, *([source] if is_same and source else [])])


def _values(model: Block) -> dict[int, Any]:
    return {id(variable): variable.value for variable in model.component_data_objects(pyo.Var)}


def _overlap(old: SampleTable, new: SampleTable) -> bool:
    if old.n_columns != new.n_columns or not old.n_columns:
        return False
    # A row goes by one irregular sum of its values.
    columns, weights = np.arange(old.n_columns), irregular_point(old.n_columns)
    before, now = ((t.take(slice(None), columns) * weights).sum(axis=1) for t in (old, new))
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
