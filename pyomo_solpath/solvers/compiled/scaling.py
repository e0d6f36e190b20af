"""Rescales a Program so that the solvers' absolute tolerances do not depend on the user's units.

Every factor is a power of two, so scaling adds no round-off.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.sizes import likely_sizes

_SMALL, _LARGE = -4, 7
"""Variables whose likely size is between these powers of two are left alone."""
_VANISHED = 1e-14
"""A few last bits of the terms that cancelled."""
_LARGEST_BIG_M = 2.0**40
"""Times the likely size of the terms that it limits. No solver can tell a larger one from this."""
FATAL_BIG_M = 2.0**49
"""From about here, HiGHS rejects its own rescaled model and then ends the process."""


def resized(program: Program, sizes: np.ndarray) -> Program:
    """A copy in which a column of these sizes is about 1."""
    copy = program.copy()
    rescale(copy, np.where(program.integer, 0.0, np.round(np.log2(sizes))))
    return copy


def rescale(program: Program, column_logs: np.ndarray | None = None) -> None:
    """In place, for the program's present s. By default the variables' sizes are guessed."""
    rows, group = program.row_of_entries(), _row_groups(program)
    present = np.isfinite(program.entries) & (program.entries != 0)
    # A function of s that is zero here but for round-off says nothing of its size at another s.
    slots, functions, weights = program.changing_terms
    full_sizes = np.zeros(len(program.data))
    full_sizes[program.changing] = np.bincount(slots, np.abs(weights), len(program.changing))
    present &= np.abs(program.entries) > _VANISHED * full_sizes[: len(rows)]
    pattern = group[rows[present]], program.indices[present]

    def magnitudes() -> tuple[np.ndarray, np.ndarray]:
        offsets = np.zeros(program.n_rows)
        np.maximum.at(offsets, group, np.nan_to_num(np.abs(program.offsets)))
        return np.log2(np.abs(program.entries[present])), offsets

    logs, offsets = magnitudes()
    if column_logs is None:
        sizes = likely_sizes(program, pattern, logs, offsets)
        column_logs = np.round(np.where(sizes < _SMALL, sizes, np.maximum(sizes - _LARGE, 0)))
    if program.integer.any():
        _cap_big_ms(program, np.exp2(column_logs))
        logs, offsets = magnitudes()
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
    program.data *= factors
    program.changing_base *= factors[program.changing]
    program.changing_terms = slots, functions, weights * factors[program.changing][slots]
    program.lower /= columns
    program.upper /= columns
    program.column_scale = program.column_scale * columns
    program.row_scale = program.row_scale * row_factors
    program.objective_scale *= float(objective)
    if program.hessian is not None:
        program.hessian = program.hessian / objective


def big_ms(program: Program, column_sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """Each integer's entry, in multiples of the largest continuous one in its row; else zero."""
    rows, is_integer = program.row_of_entries(), program.integer[program.indices]
    sizes = (
        np.abs(program.entries) * np.broadcast_to(column_sizes, program.n_columns)[program.indices]
    )
    largest = np.zeros(program.n_rows)
    np.fmax.at(largest, rows[~is_integer], sizes[~is_integer])
    return np.divide(
        sizes, largest[rows], np.zeros(len(rows)), where=is_integer & (largest[rows] > 0)
    )


def _cap_big_ms(program: Program, column_sizes: np.ndarray) -> None:
    """Tightens a row only where its big-M switches it off, so each solution stays a solution."""
    excess, rows = big_ms(program, column_sizes) / _LARGEST_BIG_M, program.row_of_entries()
    changes, n = program.changing_mask(), len(rows)
    for k in np.flatnonzero((excess > 1) & (rows < program.n_linear) & ~changes[:n]):
        row, column, entry = rows[k], program.indices[k], program.entries[k]
        if program.is_equality[row] or program.lower[column] != 0:
            continue
        capped = np.trunc(entry / excess[k]) or entry / excess[k]
        if entry < 0:
            program.entries[k] = capped
        elif program.upper[column] == 1 and not changes[n + row]:
            program.entries[k] = capped
            program.offsets[row] = (program.offsets[row] + entry) - capped


def _row_groups(program: Program) -> np.ndarray:
    """The rows of one cone share a factor, so each maps to the cone's first row."""
    group = np.arange(program.n_rows)
    for _, span, width in program.cone_runs():
        group[span] -= (group[span] - span.start) % width
    return group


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
