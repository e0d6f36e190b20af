"""Guesses how large each variable of a Program will be, as a power of two.

In a row Σ aⱼxⱼ + b ≤ 0 that matters, some term is about as large as b, so |xⱼ| ≈ |b/aⱼ|. Rows
without a constant take their size from the variables that are known by then. Where that leaves
variables negligible in their rows, the sizes that make each row's terms alike are used. A wrong
guess costs accuracy and nothing else, since every solution is checked in the user's units.
"""

from __future__ import annotations

import importlib

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.solvers.compiled.program import Program

_ROUNDS = 4
"""Helper variables are at most this many rows away from a constant."""
_MOST_ABOVE_TYPICAL = 20
"""Leaves the typical variable three of the solvers' nine digits."""
_FAR = 20
"""A limit that is this many powers of two above its coefficients may stand for "none"."""
_NEGLIGIBLE = 11
"""A term this many powers of two below its row's largest is lost early to a solver's tolerance."""
_BALANCING_ROUNDS = 30
"""A cap: balancing stops as soon as no size changes by a factor of two."""

Pattern = tuple[np.ndarray, np.ndarray]
"""The row and the column of each entry. The rows of one cone count as one."""


def likely_sizes(
    program: Program, pattern: Pattern, logs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """``logs`` holds log₂ of each entry's size, and ``offsets`` the size of each row's constant."""
    sizes = _from_constants(program, pattern, logs, offsets)
    continuous = ~program.integer[pattern[1]]
    pattern, logs = (pattern[0][continuous], pattern[1][continuous]), logs[continuous]
    negligible = _count_negligible(pattern, logs, sizes)
    if negligible:
        balanced = _from_coefficients(program, pattern, logs, offsets, sizes)
        if _count_negligible(pattern, logs, balanced) < negligible:
            return balanced
    return sizes


def _peaks(rows: np.ndarray, terms: np.ndarray) -> np.ndarray:
    peaks = np.full(rows.max(initial=0) + 1, -np.inf)
    np.maximum.at(peaks, rows, terms)
    return peaks


def _count_negligible(pattern: Pattern, logs: np.ndarray, sizes: np.ndarray) -> int:
    """How many variables are negligible in most of the rows that they share with others."""
    rows, columns = pattern
    terms, shared = logs + sizes[columns], np.bincount(rows)[rows] > 1
    negligible = terms < _peaks(rows, terms)[rows] - _NEGLIGIBLE
    return int((2 * np.bincount(columns, negligible) > np.bincount(columns, shared)).sum())


def _medians(groups: np.ndarray, values: np.ndarray, count: int, upper: bool = True) -> np.ndarray:
    """Zero for an empty group. Without ``upper``, the lower of two middle values."""
    members = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], 0)
    starts = np.cumsum(members) - members
    low, high = ordered[starts + (members - 1) // 2], ordered[starts + members // 2]
    return np.where(members > 0, (low + high) / 2 if upper else low, 0.0)


def _from_coefficients(
    program: Program, pattern: Pattern, logs: np.ndarray, offsets: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Sizes that make the terms of each row alike, whatever units the variables are in.

    That leaves one factor open for each connected part of the model, which its constants settle.
    """
    n, n_rows, sizes = program.n_columns, len(offsets), start.copy()
    shared = np.bincount(pattern[0])[pattern[0]] > 1
    rows, columns = pattern[0][shared], pattern[1][shared]
    for _ in range(_BALANCING_ROUNDS):
        terms = logs[shared] + sizes[columns]
        change = _medians(columns, terms - _medians(rows, terms, n_rows)[rows], n)
        sizes -= change
        if np.abs(change).max() < 1:
            break
    links = sparse.coo_array((np.ones(len(rows)), (columns, n + rows)), shape=(n + n_rows,) * 2)
    count, part = importlib.import_module("scipy.sparse.csgraph").connected_components(links, False)
    # Many sampled rows share one limit, so each variable has one vote, for its nearest limit.
    peaks = _peaks(pattern[0], logs + sizes[pattern[1]])
    with np.errstate(divide="ignore"):
        votes = np.log2(program.upper - program.lower) - sizes
        stated = offsets[pattern[0]] > 0
        room = np.log2(offsets[pattern[0]]) - peaks[pattern[0]]
    has_row = np.bincount(pattern[1][stated], minlength=n) > 0
    typical = _medians(pattern[1][stated], room[stated], n, upper=False)
    votes = np.minimum(
        np.where(np.isfinite(votes), votes, np.inf), np.where(has_row, typical, np.inf)
    )
    voters = np.isfinite(votes) & ~program.integer
    sizes += _medians(part[:n][voters], votes[voters], count, upper=False)[part[:n]]
    return np.where(np.bincount(columns, minlength=n) > 0, sizes, start)


def _from_constants(
    program: Program, pattern: Pattern, logs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Guess each variable's size from the rows it is in, spreading out from the constants."""
    rows, columns = pattern
    n = program.n_columns
    with np.errstate(divide="ignore"):
        constants = np.log2(offsets)
        ceiling = np.log2(np.maximum(np.abs(program.lower), np.abs(program.upper)))
        floor = np.log2(np.maximum(0, np.maximum(program.lower, -program.upper)))
    sizes = np.where(program.integer, 0.0, np.nan)
    continuous = ~program.integer[columns]
    peak = np.full(len(offsets), -np.inf)
    np.maximum.at(peak, rows[continuous], logs[continuous])
    is_far = np.zeros(len(offsets), dtype=bool)
    is_far[: program.n_linear] = ~program.is_equality & (program.offsets[: program.n_linear] < 0)
    is_far &= constants > peak + _FAR
    is_far[rows[~continuous & (logs > peak[rows] + _FAR)]] = True
    # Far limits and big-Ms speak only for the variables of which nothing else does.
    for row_sizes, telling in (
        (np.where(is_far, -np.inf, constants), continuous | ~is_far[rows]),
        (constants, True),
    ):
        for _ in range(_ROUNDS):
            if not np.isnan(sizes).any():
                break
            usable = np.isfinite(row_sizes)[rows]
            guesses = (row_sizes[rows] - logs)[usable]
            # Where rows disagree, those with an extreme constant are the least telling.
            trust = 1 / (1 + (guesses / 16) ** 4)
            counts = np.bincount(columns[usable], trust, minlength=n)
            totals = np.bincount(columns[usable], trust * guesses, minlength=n)
            found = np.isnan(sizes) & (counts > 0)
            sizes[found] = np.clip(totals / np.maximum(counts, 1e-300), floor, ceiling)[found]
            implied = np.full(len(offsets), -np.inf)
            np.fmax.at(implied, rows, np.where(telling, logs + sizes[columns], -np.inf))
            row_sizes = np.where(np.isfinite(row_sizes), row_sizes, implied)
    sizes = np.where(np.isnan(sizes), np.minimum(ceiling, np.maximum(floor, 0)), sizes)
    sizes[~np.isfinite(sizes)] = 0
    # A helper variable for one outlying sample must not dwarf the rest of the rows that it is in.
    if not program.integer.all():
        sizes = np.minimum(sizes, max(np.median(sizes[~program.integer]), 0) + _MOST_ABOVE_TYPICAL)
    return sizes
