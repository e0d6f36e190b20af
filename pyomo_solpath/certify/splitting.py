"""Which rows train and which are held out, for each way in which rows come about."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.certify.holdout_size import FEWEST_TRAINING_ROWS, best_size
from pyomo_solpath.errors import OptionError, SeriesTooShort, TooFewSamplesError
from pyomo_solpath.modeling.all_rows import rows_to_draw, samples_of
from pyomo_solpath.modeling.directions import count_quantiles
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import AUTO, GROUPS, SERIAL, STRONG_DRIFT, WEIGHTS, Design
from pyomo_solpath.sampling.split import random_order
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.selection import Criterion

_GAP_IN_WORTHS, _WIDEST_GAP = 3, 0.05
"""After three times the rows that are worth one, little of the past is left. At most this share."""
_ROOM = 1.5
"""With fewer times the rows that it needs, an order statistic is the largest row, or fails."""
_HELD_OUT_SHARE = 0.75
"""About what a series leaves for the test."""


@dataclass(frozen=True)
class RowOptions:
    """The arguments of ``solve`` that describe the rows."""

    holdout: Any = None
    dependence: Any = AUTO
    groups: Any = None
    weights: Any = None
    samples: Any = None


@dataclass(frozen=True)
class Split:
    training: Training
    samples: SampleTable
    held_out: np.ndarray
    design: Design
    quantiles: int = 0
    """If not zero, all rows are tested, since this many quantiles settle every constraint."""


def for_given_rows(
    design: Design,
    table: SampleTable,
    rows: np.ndarray,
    trained: np.ndarray,
    columns: np.ndarray,
    criterion: Criterion,
) -> tuple[Design, np.ndarray]:
    """For rows that the user chose to test on. A series gets them in the order of time."""
    if design.kind == GROUPS:
        shared = rows[np.isin(design.per_row[rows], design.per_row[trained])]
        if shared.size:
            raise OptionError(
                f"Row {shared[0]} is held out, but others of its group were trained on, which "
                "would void the guarantee. Hold out whole groups."
            )
    in_time = rows if (rows[1:] > rows[:-1]).all() else np.sort(rows)
    design = design.settled(table, in_time, columns, criterion.beta)
    if design.kind != SERIAL:
        return design, rows
    criterion.require_length(design, len(rows), 1.0)
    is_among = (rows.min() < trained) & (trained < rows.max())
    if is_among.any() and not design.doubt:
        doubt = (
            "Training rows lie between the held-out rows of this series, and so tell of them. Hold "
            "out one stretch, later than the training rows."
        )
        design = replace(design, doubt=doubt)
    return design, in_time


def split_rows(
    problem: Problem,
    options: RowOptions,
    criterion: Criterion,
    fits_tail: bool,
    fewest_for_quantiles: float = math.inf,
) -> Split:
    """From ``fewest_for_quantiles`` events on, order statistics are used where they can be."""
    holdout, (tested, wanted) = options.holdout, rows_to_draw(problem, criterion.beta)
    samples = samples_of(problem, options.samples, (criterion.seed,), wanted)
    design = Design.stated(options.dependence, options.groups, options.weights, samples)
    n, none = samples.n_rows, np.arange(0)
    if not samples.n_columns:
        return Split(Training(problem, samples, none), samples, none, design)
    may_use_all = (
        holdout is None and criterion.is_default and len(problem.events) >= fewest_for_quantiles
    )
    quantiles = count_quantiles(problem.events) if may_use_all else 0
    if design.kind == WEIGHTS:
        if holdout is not None:
            raise OptionError("With weights, every row both trains and is checked. Drop holdout.")
        rows = design.possible_rows(n)
        criterion.on(design)  # Refuses a validator that does not suit.
        return Split(
            Training(problem, samples, rows, design=design, all_recur=True),
            samples,
            rows,
            design,
            quantiles,
        )
    if holdout is None or isinstance(holdout, numbers.Number | str):
        if holdout is None and n == wanted and len(samples.drawn) == len(samples.names):
            holdout = tested / n
        design = design.settled(samples, np.arange(n), problem.columns, criterion.beta)
        if design.kind == SERIAL and options.dependence == AUTO and design.drift >= STRONG_DRIFT:
            raise SeriesTooShort(
                f"{design.doubt} Remove the drift from the data, or collect several seasons. If "
                "the order of the rows means nothing, pass dependence='independent'; to go on "
                "with the latest rows regardless, dependence='serial'."
            )
        if quantiles and _are_enough(design, n, criterion.for_any_solution(quantiles).on(design)):
            training = Training(problem, samples, np.arange(n), design=design, all_recur=True)
            return Split(training, samples, np.arange(n), design, quantiles)
        rows, held_out = _chosen(problem, samples, holdout, design, criterion.on(design), fits_tail)
    else:
        held_out = samples.positions(holdout, "holdout")
        rows = checks.other_rows(held_out, n)
        design, held_out = for_given_rows(
            design, samples, held_out, rows, problem.columns, criterion
        )
    own = design.of_rows(held_out)
    criterion.on(own).require_rows(own.units(len(held_out)), "holdout gives {}")
    if len(rows) < FEWEST_TRAINING_ROWS:
        raise TooFewSamplesError(
            f"holdout leaves {len(rows)} of {n} rows for training, which needs at least "
            f"{FEWEST_TRAINING_ROWS}. Hold out fewer."
        )
    return Split(Training(problem, samples, rows, design=design), samples, held_out, design)


def _are_enough(design: Design, n: int, criterion: Criterion) -> bool:
    """With room for the test to allow a few violations."""
    worth = design.worth * serial.widening(criterion.beta) if design.kind == SERIAL else 1.0
    return design.units(n) / worth >= _ROOM * criterion.neediest[0]


def _chosen(
    problem: Problem,
    samples: SampleTable,
    share: Any,
    design: Design,
    criterion: Criterion,
    fits_tail: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The training rows and the held-out ones."""
    n = design.units(samples.n_rows)
    if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
        raise OptionError(
            "holdout must be None, a fraction strictly between 0 and 1, or a list of row "
            f"positions, not {share!r}."
        )
    if design.kind == SERIAL:
        criterion.require_length(design, n, float(share or _HELD_OUT_SHARE))
    if share is None:
        unit = "groups" if design.kind == GROUPS else "rows"
        situation = f"the data has {n} {unit} in all, and training needs some"
        criterion.require_rows(max(n - FEWEST_TRAINING_ROWS, 0), situation)
        size = best_size(problem, n, criterion, fits_tail)
    else:
        size = round(float(share) * n)
    if design.kind == SERIAL:
        gap = min(math.ceil(_GAP_IN_WORTHS * design.worth), int(_WIDEST_GAP * n), (n - size) // 2)
        return np.arange(n - size - gap), np.arange(n - size, n)
    rows = random_order(samples, problem.columns, criterion.seed)
    if design.kind == GROUPS:
        # In a permutation of the rows, large groups would tend to come first.
        groups = rows[rows < n][size:]
        rows = rows[np.isin(design.per_row[rows], groups)]
    else:
        rows = rows[size:]
    return rows, checks.other_rows(rows, samples.n_rows)
