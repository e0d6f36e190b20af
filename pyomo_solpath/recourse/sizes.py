"""The scale of each variable and constraint of a second stage, whatever units they are in.

A row's violation is judged against its size, so no size may be borrowed from a larger neighbour.
"""

from __future__ import annotations

import numpy as np

_ROUNDS = 50
"""Each reaches one constraint further from the data."""
_LEAST_SPREAD = 1e-7
"""As a share of the constant. Less would ask a solver for more digits than there are."""


def stage_sizes(
    pattern: tuple[np.ndarray, np.ndarray],
    entries: np.ndarray,
    offsets: np.ndarray,
    is_integer: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Of the variables and of the constraints, from a few rows of the entries of W and of r.

    A constraint has the size of its spread. The others follow from those, or from their constants.
    None is larger than its variables make it, so a big-M in the data is no size.
    """
    with np.errstate(all="ignore"):
        weights, constants = _typical(entries), _typical(offsets)
        spreads = _typical(offsets - np.sort(offsets, axis=0)[len(offsets) // 2])
        floors = _LEAST_SPREAD * np.nan_to_num(np.abs(offsets), posinf=0.0).min(axis=0)
    whole, real = (weights > 0) & is_integer[pattern[1]], (weights > 0) & ~is_integer[pattern[1]]
    (rows, columns), weight = (part[real] for part in pattern), weights[real]
    sizes = np.where(spreads > 0, np.maximum(spreads, floors), np.nan)
    units = np.where(is_integer, 1.0, np.nan)
    # A big-M or a far limit says nothing of the size, so constants speak last.
    for fallback in (np.nan, np.where(constants > 0, constants, np.nan)):
        sizes = np.where(np.isnan(sizes) & _has(rows, len(sizes)), fallback, sizes)
        for _ in range(_ROUNDS):
            found = _reduced(np.fmin, columns, sizes[rows] / weight, len(units))
            if not (is_new := np.isnan(units) & ~np.isnan(found)).any():
                break
            units[is_new] = found[is_new]
            largest = _reduced(np.fmax, rows, weight * units[columns], len(sizes))
            sizes = np.where(np.isnan(sizes), largest, sizes)
    units = np.nan_to_num(units, nan=1.0)
    largest = _reduced(np.fmax, rows, weight * units[columns], len(sizes))
    steps = _reduced(np.fmin, pattern[0][whole], weights[whole], len(sizes))
    for fallback in (largest, steps, np.where(constants > 0, constants, 1.0)):
        sizes = np.where(np.isnan(sizes), fallback, sizes)
    return units, np.maximum(np.fmin(sizes, largest), np.where(spreads > 0, floors, 0.0))


def _typical(values: np.ndarray) -> np.ndarray:
    """The median size in each column, of those that are not zero. An outlier must not count."""
    ordered = np.sort(np.nan_to_num(np.abs(values), posinf=0.0), axis=0)
    middle = len(ordered) - 1 - np.count_nonzero(ordered, axis=0) // 2
    return ordered[middle, np.arange(ordered.shape[1])]


def _has(groups: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(groups, minlength=count) > 0


def _reduced(by: np.ufunc, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    found = np.full(count, np.nan)
    by.at(found, groups, values)
    return found
