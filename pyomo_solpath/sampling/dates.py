"""Finds the date of each row, without importing the library that holds it."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d.*)?)?")
"""The one way of writing a date that has a single reading."""
_AMBIGUOUS = re.compile(r"\d\d?([./-])\d\d?\1\d\d(\d\d)?( .*)?|\d{4}([./])\d\d?\4\d\d?( .*)?")


def dates_in(labels: Any) -> np.ndarray | None:
    """From an index or a column, as datetime64. None unless every row has a date."""
    if labels is None or not len(labels):
        return None
    if getattr(labels, "nlevels", 1) > 1:
        levels = (dates_in(labels.get_level_values(k)) for k in range(labels.nlevels))
        return next((dates for dates in levels if dates is not None), None)
    if getattr(getattr(labels, "dtype", None), "kind", "O") in "biuf":
        return None
    if str(getattr(labels, "dtype", "")).startswith("period"):
        labels = getattr(labels, "dt", labels).to_timestamp()
    if getattr(getattr(labels, "dtype", None), "tz", None) is not None:
        labels = getattr(labels, "dt", labels).tz_convert(None)
    try:
        cells = np.asarray(labels)
        if cells.ndim != 1 or (cells.dtype.kind != "M" and not all(map(_is_date, cells))):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy says that it converts time zones to UTC.
            dates = cells.astype("datetime64[us]")
    except (TypeError, ValueError):
        return None
    return None if np.isnat(dates).any() else dates


def _is_date(cell: Any) -> bool:
    is_text = isinstance(cell, str) and _ISO.fullmatch(cell) is not None
    return is_text or isinstance(cell, datetime.date | np.datetime64)


def ambiguous_date(columns: Iterable[Any]) -> str | None:
    """The first cell of a column or an index that was surely meant as dates, such as 01.02.2021."""
    firsts = (next(iter(column), None) for column in columns if column is not None)
    return next((c for c in firsts if isinstance(c, str) and _AMBIGUOUS.fullmatch(c)), None)


def span_of(dates: np.ndarray) -> str:
    """As "from 2015-01-01 to 2018-02-04", and what shows them to be a panel."""
    distinct = np.unique(dates)
    is_daily = (distinct == distinct.astype("datetime64[D]")).all()
    first, last = np.datetime_as_string(distinct[[0, -1]], "D" if is_daily else "m")
    span = f"from {first} to {last}".replace("T", " ")
    if len(distinct) > len(dates) / 2:
        return span
    return f"{span}, in a panel of {len(distinct)} dates with {len(dates) / len(distinct):.3g} each"
