"""Options that give one number for each uncertain entry."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Entry
from pyomo_solpath.errors import OptionError
from pyomo_solpath.sampling.containers import Labels, is_pandas


def entry_array(given: Any, option: str, shape: tuple[int, ...], finite: bool = True) -> np.ndarray:
    """``given`` as floats of this shape. One number stands for a whole vector."""
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size == 1 and (len(shape) == 1 or np.prod(shape) == 1):
        array = np.full(shape, array.item())
    if array.shape != shape or np.isnan(array).any() or (finite and np.isinf(array).any()):
        kind = "finite numbers" if finite else "numbers"
        flaw = " with NaN or text" if np.isnan(array).any() else ""
        raise OptionError(
            f"Option '{option}' must hold {kind} in the shape {shape}, but has the shape "
            f"{np.shape(array)}{flaw}. "
            "Uncertain entries count in the order in which they were declared."
        )
    return array


def by_label(given: Any, option: str, params: Sequence[Any], axes: Sequence[int] = (-1,)) -> Any:
    """``given`` with these axes in the order of the uncertain entries, where they have labels."""
    if isinstance(given, Mapping):
        levels, given = [list(given)], list(given.values())
    elif is_pandas(given):
        levels = [axis.tolist() for axis in given.axes]
    elif hasattr(given, "coords"):
        levels = [given.get_index(dim).tolist() for dim in given.dims]
    elif hasattr(given, "columns"):
        levels = [list(given.columns)] * 2
    else:
        return given
    entries = [e for param in params for e in sorted(param.values(), key=lambda e: e.position)]
    array = np.asarray(given)
    for axis in axes if len(levels) >= len(axes) else ():
        array = array.take(_order(levels[axis], entries, option), axis)
    return array


def _order(labels: list[Any], entries: list[Entry], option: str) -> list[int]:
    """An entry goes by its name, or by its index unless another UncertainParam has that too."""
    known, uses = Labels(labels), collections.Counter(entry.index() for entry in entries)
    places = [
        known.places_of(entry.name, *[entry.index()] * (uses[entry.index()] == 1))
        for entry in entries
    ]
    if all(len(own) == 1 for own in places):
        return [place for (place,) in places]
    if known.are_positions:
        return labels
    raise OptionError(
        f"Option '{option}' has the labels {labels[:5]}, which do not name each of "
        f"{[entry.name for entry in entries[:5]]} once. Use those names or their indices, or "
        "pass an array in the order of declaration."
    )
