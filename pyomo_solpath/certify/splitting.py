"""Which rows train and which are held out, for each way in which rows come about."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Holdout, PerRow
from pyomo_solpath.certify.holdout_size import FEWEST_TRAINING_ROWS, best_size
from pyomo_solpath.errors import OptionError, SeriesTooShort, TooFewSamplesError
from pyomo_solpath.modeling.all_rows import rows_to_draw, samples_of
from pyomo_solpath.modeling.directions import count_quantiles
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import AUTO, GROUPS, SERIAL, STRONG_DRIFT, Design
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.proofs import OrderStatistics, Proof
from pyomo_solpath.validators.selection import Criterion

_ROOM = 1.5
"""With fewer times the rows that it needs, an order statistic is the largest row, or fails."""
_HELD_OUT_SHARE = 0.75
"""About what a series leaves for the test."""


@dataclass(frozen=True)
class RowOptions:
    """The arguments of ``solve`` that describe the rows."""

    holdout: Holdout = None
    dependence: Any = AUTO
    groups: PerRow = None
    weights: PerRow = None
    samples: Any = None


class Split(NamedTuple):
    training: Training
    proof: Proof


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
    n, everything = samples.n_rows, design.possible_rows(samples.n_rows)
    if not samples.n_columns:
        return Split(Training(problem, samples, everything), Proof(samples, design, everything))
    if holdout is not None and not design.is_sampled:
        raise OptionError("With weights, every row both trains and is checked. Drop holdout.")
    if holdout is None or isinstance(holdout, numbers.Number | str):
        design = design.settled(samples, everything, problem.columns, criterion.beta)
        if options.dependence == AUTO and design.drift >= STRONG_DRIFT:
            raise SeriesTooShort(
                f"{design.doubt} Remove the drift from the data, or collect several seasons. If "
                "the order of the rows means nothing, pass dependence='independent'; to go on "
                "with the latest rows regardless, dependence='serial'."
            )
        is_open = holdout is None and len(problem.events) >= fewest_for_quantiles
        count = count_quantiles(problem.events) if is_open and criterion.is_default else 0
        on_all_rows = _on_all_rows(samples, design, count, criterion)
        if on_all_rows is not None:
            training = Training(problem, samples, everything, design=design, all_recur=True)
            return Split(training, on_all_rows)
        if holdout is None and n == wanted and len(samples.drawn) == len(samples.names):
            holdout = tested / n
        size = _units_held_out(problem, n, holdout, design, criterion.on(design), fits_tail)
        rows, held_out = design.split(samples, problem.columns, criterion.seed, size)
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
    return Split(Training(problem, samples, rows, design=design), Proof(samples, design, held_out))


def _on_all_rows(
    samples: SampleTable, design: Design, quantiles: int, criterion: Criterion
) -> Proof | None:
    """A proof that holds no row out, where there is one. ``quantiles`` is zero if none suffice."""
    rows = design.possible_rows(samples.n_rows)
    if quantiles:
        proof = OrderStatistics(samples, design, rows, quantiles)
        adapted = proof.adapted(criterion).on(design)
        if not design.is_sampled or _are_enough(design, samples.n_rows, adapted):
            return proof
    criterion.on(design)  # Refuses a validator that does not suit.
    return None if design.is_sampled else Proof(samples, design, rows)


def _are_enough(design: Design, n: int, criterion: Criterion) -> bool:
    """With room for the test to allow a few violations."""
    rows_per_unit = (
        design.rows_per_unit * serial.widening(criterion.beta) if design.kind == SERIAL else 1.0
    )
    return design.units(n) / rows_per_unit >= _ROOM * criterion.neediest[0]


def _units_held_out(
    problem: Problem, n_rows: int, share: Any, design: Design, criterion: Criterion, fits_tail: bool
) -> int:
    n = design.units(n_rows)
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
        return best_size(problem, n, criterion, fits_tail)
    return round(float(share) * n)
