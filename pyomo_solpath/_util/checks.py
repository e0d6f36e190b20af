"""Argument checks that several layers share."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyomo_solpath.errors import OptionError


def is_number(value: Any) -> bool:
    """Whether it is a real number and no boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_built_in(kind: type | None) -> bool:
    return kind is not None and kind.__module__.startswith("pyomo_solpath.")


def probability(value: Any, what: str) -> float:
    if is_number(value) and 0 < value < 1:
        return float(value)
    example = f"{value / 100:g} for {value:g}%" if is_number(value) and 1 < value < 100 else "0.95"
    raise OptionError(
        f"{what} must be a number strictly between 0 and 1, not {value!r}. "
        f"Write it as a fraction, such as {example}."
    )


def complement(value: float) -> float:
    """1 - value without the round-off that puts 1 - 0.9 below 0.1."""
    return round(1 - value, 15)


def whole_number(value: Any, what: str, least: int) -> int:
    if is_number(value) and value >= least and float(value).is_integer():
        return int(value)
    raise OptionError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def seed(value: Any) -> int:
    """A whole number; None draws a fresh one."""
    if value is None:
        return int(np.random.default_rng().integers(2**32))
    return whole_number(value, "seed", 0)


def unknown(what: str, name: Any, known: Iterable[Any]) -> OptionError:
    names = [str(choice) for choice in known]
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    choices = f" The choices are: {', '.join(names)}." if 0 < len(names) <= 20 else ""
    return OptionError(f"Unknown {what} {name!r}.{hint}{choices}")


def one_of(value: Any, known: Iterable[Any], what: str) -> Any:
    """The value, if it is among the known ones; else an OptionError that suggests the nearest."""
    choices = list(known)
    if not (isinstance(value, str) or is_number(value)) or value not in choices:
        raise unknown(what, value, choices)
    return value


def options(value: Any, what: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise OptionError(f"{what} must be a dict from name to value, not {value!r}.")
    return dict(value or {})


def number_pair(value: Any, what: str) -> tuple[float, float]:
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise OptionError(f"{what} must be two finite numbers (low, high), not {value!r}.")
    return low, high


def positions(value: Any, n_rows: int, what: str) -> np.ndarray:
    """Distinct row positions, from a sequence, a slice or a boolean mask."""
    if isinstance(value, slice):
        value = np.arange(n_rows)[value]
    elif isinstance(value, range):
        value = np.arange(value.start, value.stop, value.step)
    elif isinstance(value, Iterable) and not hasattr(value, "__array__"):
        value = list(value)
    rows = np.array(value)
    if rows.dtype == bool and rows.shape == (n_rows,):
        rows = np.flatnonzero(rows)
    if rows.size == 0:
        raise OptionError(f"{what} names no row. Give at least one position.")
    if rows.ndim != 1 or rows.dtype.kind not in "iu":
        raise OptionError(
            f"{what} must list row positions as integers, such as range({n_rows // 2}), "
            f"or be a boolean mask of length {n_rows}."
        )
    outside = rows[(rows < 0) | (rows >= n_rows)]
    if outside.size:
        raise OptionError(
            f"{what} has position {outside[0]}, which is out of range: the data has {n_rows} "
            f"rows. Use positions from 0 to {n_rows - 1}."
        )
    rows = rows.astype(np.intp, copy=False)
    repeated = np.flatnonzero(np.bincount(rows) > 1)
    if repeated.size:
        raise OptionError(f"{what} repeats position {repeated[0]}. List each row once.")
    return rows


def other_rows(rows: np.ndarray, n_rows: int) -> np.ndarray:
    remaining = np.ones(n_rows, dtype=bool)
    remaining[rows] = False
    return np.flatnonzero(remaining)
