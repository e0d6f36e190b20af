"""The affine inequalities a(x)'ξ + b(x) ≤ 0 of all events, evaluated together as arrays.

If every row lies in the box [l, u], then g ≤ Σⱼ max(aⱼlⱼ, aⱼuⱼ) + b. Where that bound is negative,
no row breaks the inequality and none needs to be read. One matrix product tests the rest.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.expressions.functions import Functions
from pyomo_solpath.sampling.evaluation import AffineAt, Evaluator

MANY = 12
"""With fewer inequalities than this, a loop over them is as quick."""
_ORDER_OF_ADDITION = 1e-12
"""A bound adds its terms in another order than the product does, so it leaves this much room."""
_SPARSE = 0.05
"""Below this share of entries, a sparse product beats a dense one."""


class AffineStack:
    """Its coefficients are a(x) and then b(x), for one inequality after another.

    Attributes:
        columns: The sample columns that any event reads.
        column: For each coefficient, its place among those; one past the last for a b(x).
        owner: For each coefficient, its inequality.
        edges: Where each inequality's coefficients begin, and where the last ones end.
        event: For each inequality, its event.
        place: For each inequality, its position in that event.
        is_whole: For each event, whether it is a chance constraint with all its inequalities here.
    """

    def __init__(self, evaluators: Sequence[Evaluator]) -> None:
        self.evaluators, none = evaluators, np.empty(0, dtype=np.intp)
        self.columns = np.unique(np.concatenate([none, *(e.columns for e in evaluators)]))
        parts, columns, pairs, constant = [], [none], [], np.array([np.iinfo(np.intp).max])
        for k, evaluator in enumerate(evaluators):
            for i, inequality in enumerate(evaluator.inequalities):
                if inequality.affine and isinstance(inequality.formula, Functions):
                    parts.append((inequality.formula, evaluator.positions))
                    columns += [evaluator.columns[inequality.columns], constant]
                    pairs.append((k, i))
        self.functions = Functions.stack(parts)
        self.column = np.searchsorted(self.columns, np.concatenate(columns))
        self.is_constant = self.column == len(self.columns)
        self.edges = np.append(0, np.flatnonzero(self.is_constant) + 1)
        self.owner = np.repeat(np.arange(len(pairs)), np.diff(self.edges))
        self.event, self.place = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        sizes = [len(e.inequalities) if e.risk else -1 for e in evaluators]
        self.is_whole = np.bincount(self.event, minlength=len(evaluators)) == sizes

    def __len__(self) -> int:
        return len(self.event)

    @functools.cached_property
    def pooled(self) -> np.ndarray:
        """The events that are worth evaluating together."""
        return self.is_whole & (self.is_whole[self.event].sum() >= MANY)

    def totals(self, terms: np.ndarray) -> np.ndarray:
        """For each inequality, the sum of a number that each coefficient has."""
        return np.add.reduceat(terms, self.edges[:-1], dtype=float) if len(self) else np.zeros(0)

    def at(self, x: np.ndarray) -> StackAt:
        return StackAt(self, x)

    def on_sample(self, sample: np.ndarray, n_variables: int) -> tuple[Any, np.ndarray]:
        """The slopes and the value of every g at x = 0, for one row of ``columns``."""
        entries = np.append(sample, 1.0)[self.column], np.arange(len(self.column)), self.edges
        mix, zero = sparse.csr_array(entries), np.zeros(n_variables)
        functions = self.functions
        with np.errstate(all="ignore"):
            return mix @ functions.jacobian(zero)[0], mix @ functions.with_round_off(zero)[0]


class StackAt:
    """The coefficients at one solution. An inequality with an undefined one never holds."""

    def __init__(self, stack: AffineStack, x: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            self.stack, (self.values, self.errors) = stack, stack.functions.with_round_off(x)
            constants = stack.edges[1:] - 1
            self.b = np.where(
                np.isfinite(stack.totals(self.values)), self.values[constants], np.nan
            )
            self.ceiling = self.errors[constants] - self.b

    def room(self, ends: np.ndarray) -> np.ndarray:
        """How far each inequality is from failing anywhere between two rows of ``columns``.

        It counts in widths of the range of g. Where it is not negative, no such sample breaks it.
        """
        stack = self.stack
        with np.errstate(all="ignore"):
            low, high = (np.append(end, 0.0)[stack.column] * self.values for end in ends)
            tops = np.maximum(low, high)
            spare = self.ceiling - stack.totals(tops + _ORDER_OF_ADDITION * np.abs(tops))
            widths = stack.totals(np.abs(high - low))
            return np.where(widths > 0, spare / widths, np.where(spare >= 0, np.inf, -np.inf))

    def some(self, inequalities: np.ndarray) -> AffineAt:
        """These, in ascending order, as the columns of one product with rows of ``columns``."""
        stack = self.stack
        place = np.full(len(stack), -1)
        place[inequalities] = np.arange(len(inequalities))
        own = np.flatnonzero((place >= 0)[stack.owner] & ~stack.is_constant)
        cells = (stack.column[own], place[stack.owner[own]])
        shape = (len(stack.columns), len(inequalities))
        if len(own) < _SPARSE * shape[0] * shape[1]:
            a, errors = (
                sparse.csc_array((v[own], cells), shape) for v in (self.values, self.errors)
            )
        else:
            a, errors = np.zeros((2, *shape))
            a[cells], errors[cells] = self.values[own], self.errors[own]
        return AffineAt(slice(None), a, errors, self.b[inequalities], self.ceiling[inequalities])

    def in_doubt(self, room: np.ndarray) -> tuple[np.ndarray, np.ndarray, AffineAt]:
        """The pooled events that may fail, where the inequalities of each begin, and those."""
        stack = self.stack
        inequalities = np.flatnonzero(~(room >= 0) & stack.pooled[stack.event])
        events, starts = np.unique(stack.event[inequalities], return_index=True)
        return events, starts, self.some(inequalities)


def largest_of_each(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From a column for each inequality to one for each event."""
    return values if len(starts) == values.shape[1] else np.maximum.reduceat(values, starts, axis=1)
