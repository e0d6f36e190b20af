"""Rescales a Program so that the solvers' absolute tolerances do not depend on the user's units.

Every factor is a power of two, so scaling adds no round-off.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._lazy import sparse
from pyomo_solpath.solvers.program import Program

_SMALL, _LARGE = -4, 7
"""Variables whose likely size is between these powers of two are left alone."""
_MOST_ABOVE_TYPICAL = 20
_ROUNDS = 4


def resized_for(program: Program, x: np.ndarray) -> tuple[Program, np.ndarray]:
    """A copy for the present s in which the large entries of x are about 1, and its factors."""
    columns, rows = np.arange(program.n_columns), np.arange(program.n_linear)
    copy = program.variant(
        columns, program.matrix(), program.offsets, program.cost, rows, program.cones
    )
    logs = np.round(np.log2(np.maximum(np.abs(x), 1)))
    rescale(copy, np.where(logs > _LARGE, logs, 0))
    return copy, copy.column_scale


def rescale(program: Program, column_logs: np.ndarray | None = None) -> None:
    """In place, for the program's present s. By default the variables' sizes are guessed."""
    rows = program.row_of_entries()
    group = _row_groups(program)
    present = np.isfinite(program.entries) & (program.entries != 0)
    pattern = group[rows[present]], program.indices[present]
    logs = np.log2(np.abs(program.entries[present]))
    offsets = np.zeros(program.n_rows)
    np.maximum.at(offsets, group, np.nan_to_num(np.abs(program.offsets)))

    if column_logs is None:
        column_logs = _column_logs(program, pattern, logs, offsets)
    row_logs = _row_logs(program, pattern, logs + column_logs[pattern[1]], offsets)
    columns, row_factors = np.exp2(column_logs), np.exp2(-np.round(row_logs))[group]
    costs = np.abs(program.cost) * columns
    if program.hessian is not None:
        diagonal = sparse.diags(columns)
        program.hessian = sparse.csr_array(diagonal @ program.hessian @ diagonal)
        costs = np.append(costs, program.hessian.diagonal())
    costs = costs[np.isfinite(costs) & (costs > 0)]
    # Between the largest cost and the typical one, so that a penalty does not drown the rest.
    objective = 2 ** np.round(np.log2(costs.max() * np.median(costs)) / 2) if len(costs) else 1.0

    entry_factors = row_factors[rows] * columns[program.indices]
    factors = np.concatenate([entry_factors, row_factors, columns / objective, [1 / objective]])
    slots, functions, weights = program.changing_terms
    program.data *= factors
    program.changing_base *= factors[program.changing]
    program.changing_terms = slots, functions, weights * factors[program.changing][slots]
    program.lower /= columns
    program.upper /= columns
    program.column_scale = columns
    program.objective_scale *= float(objective)
    if program.hessian is not None:
        program.hessian = program.hessian / objective


def _row_groups(program: Program) -> np.ndarray:
    """The rows of one cone share a factor, so each maps to the cone's first row."""
    group = np.arange(program.n_rows)
    for _, span, width in program.cone_runs():
        group[span] -= (group[span] - span.start) % width
    return group


def _column_logs(
    program: Program, pattern: tuple[np.ndarray, np.ndarray], logs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Guess each variable's size from the rows it is in, spreading out from the constants."""
    rows, columns = pattern
    n = program.n_columns
    with np.errstate(divide="ignore"):
        row_sizes = np.log2(offsets)
        ceiling = np.log2(np.maximum(np.abs(program.lower), np.abs(program.upper)))
        floor = np.log2(np.maximum(0, np.maximum(program.lower, -program.upper)))
    sizes = np.where(program.integer, 0.0, np.nan)
    for _ in range(_ROUNDS):
        usable = np.isfinite(row_sizes)[rows]
        guesses = (row_sizes[rows] - logs)[usable]
        # Where rows disagree, those with an extreme constant (1e-9, 1e20) are the least telling.
        trust = 1 / (1 + (guesses / 16) ** 4)
        counts = np.bincount(columns[usable], trust, minlength=n)
        totals = np.bincount(columns[usable], trust * guesses, minlength=n)
        found = np.isnan(sizes) & (counts > 0)
        sizes[found] = np.clip(totals / np.maximum(counts, 1e-300), floor, ceiling)[found]
        if not np.isnan(sizes).any():
            break
        implied = np.full(len(offsets), -np.inf)
        np.fmax.at(implied, rows, logs + sizes[columns])
        row_sizes = np.where(np.isfinite(row_sizes), row_sizes, implied)
    sizes = np.where(np.isnan(sizes), np.minimum(ceiling, np.maximum(floor, 0)), sizes)
    sizes[~np.isfinite(sizes)] = 0
    # A helper variable for one outlying sample must not dwarf the rest of the rows that it is in.
    if not program.integer.all():
        sizes = np.minimum(sizes, max(np.median(sizes[~program.integer]), 0) + _MOST_ABOVE_TYPICAL)
    return np.round(np.where(sizes < _SMALL, sizes, np.maximum(sizes - _LARGE, 0)))


def _row_logs(
    program: Program, pattern: tuple[np.ndarray, np.ndarray], logs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The largest coefficient of a continuous variable: a big-M must not loosen its row."""
    rows, columns = pattern
    largest = np.full(len(offsets), -np.inf)
    continuous = ~program.integer[columns]
    np.maximum.at(largest, rows[continuous], logs[continuous])
    counts = np.bincount(rows, minlength=len(offsets))
    typical = np.bincount(rows, logs, minlength=len(offsets)) / np.maximum(counts, 1)
    # A row without variables is judged on the scale of 1 or of its constant, whichever is more.
    constant = np.log2(np.maximum(offsets, 1.0))
    fallback = np.where(counts > 0, typical, constant)
    return np.where(np.isfinite(largest), np.maximum(largest, typical - 20), fallback)
