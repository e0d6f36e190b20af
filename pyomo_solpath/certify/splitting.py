"""Which rows train and which are held out, for each way in which rows come about."""

from __future__ import annotations

import itertools
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Holdout, PerRow
from pyomo_solpath.certify.holdout_size import FEWEST_TRAINING_ROWS, best_size
from pyomo_solpath.errors import OptionError, TooFewSamplesError
from pyomo_solpath.modeling.all_rows import drawn_rows
from pyomo_solpath.modeling.directions import count_quantiles, fixed_directions
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.trial_views import trial_views
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.dependence import judged
from pyomo_solpath.sampling.design import AUTO, GROUPS, SERIAL, Design
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.proofs import OrderStatistics, Proof
from pyomo_solpath.validators.selection import Criterion

_SEVERAL = 4
"""From this many constraints on, one shared margin has a price that is worth a note."""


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
    advice: str = ""
    """What would open a proof on all rows, where little stands in its way."""


def are_counted(criterion: Criterion, dependence: Any, groups: PerRow) -> bool:
    """Whether a chance constraint's test needs only the number of its violations."""
    return criterion.is_default and dependence != SERIAL and groups is None


def require_whole_groups(design: Design, rows: np.ndarray, trained: np.ndarray) -> None:
    """Of rows that the user chose to test on."""
    if design.kind == GROUPS:
        for row in rows[np.isin(design.per_row[rows], design.per_row[trained])][:1]:
            raise OptionError(
                f"Row {row} is held out, but others of its group were trained on, which "
                "would void the guarantee. Hold out whole groups."
            )


def split_rows(
    problem: Problem,
    options: RowOptions,
    criterion: Criterion,
    fits_tail: bool,
    is_automatic: bool = False,
) -> Split:
    """``is_automatic`` allows order statistics on all rows, and second stages without copies."""
    holdout = options.holdout
    in_parts = holdout is None and are_counted(criterion, options.dependence, options.groups)
    samples, further, tested = drawn_rows(
        problem, options.samples, (criterion.seed,), criterion.beta, in_parts=in_parts
    )
    design = Design.stated(options.dependence, options.groups, options.weights, samples)
    n, everything = samples.n_rows, design.possible_rows(samples.n_rows)
    if not samples.n_columns:
        return Split(Training(problem, samples, everything), Proof(samples, design, everything))
    if holdout is not None and not design.is_sampled:
        raise OptionError("With weights, every row both trains and is checked. Drop holdout.")
    if is_ours := holdout is None or isinstance(holdout, numbers.Number | str):
        if design.kind in (AUTO, SERIAL):
            see = trial_views(problem.events, samples)
            likely = judged(design, samples, everything, see, criterion.beta)
            design = likely if likely.kind == SERIAL else design
        further = None if design.kind == SERIAL else further
        may_use_all = holdout is None and is_automatic and further is None and criterion.is_default
        count = count_quantiles(problem.events) if may_use_all else 0
        on_all_rows = _on_all_rows(samples, design, count, criterion)
        if on_all_rows is not None:
            assert on_all_rows.tested is not None
            training = Training(problem, samples, on_all_rows.tested, design=design, all_recur=True)
            return Split(training, on_all_rows)
        advice = _advice(problem, count, criterion) if may_use_all else ""
        if holdout is None and tested is not None:
            holdout = tested / n
        size = _units_held_out(
            problem,
            n,
            holdout,
            design,
            criterion.on(design),
            fits_tail,
            copies_all=not is_automatic,
        )
        rows, held_out = design.split(samples, problem.columns, criterion.seed, size)
    else:
        held_out, advice = samples.positions(holdout, "holdout"), ""
        rows = checks.other_rows(held_out, n)
        require_whole_groups(design, held_out, rows)
        held_out = design.as_tested(samples, held_out)
    own, more = design.of_rows(held_out), further.count if further else 0
    criterion.on(own).require_rows(own.units(len(held_out)) + more, "holdout gives {}")
    if len(rows) < FEWEST_TRAINING_ROWS:
        raise TooFewSamplesError(
            f"holdout leaves {len(rows)} of {n} rows for training, which needs at least "
            f"{FEWEST_TRAINING_ROWS}. Hold out fewer."
        )
    training = Training(problem, samples, rows, design=design)
    training.n_held_out += more
    return Split(
        training, Proof(samples, design, held_out, further=further, is_ours=is_ours), advice
    )


def _on_all_rows(
    samples: SampleTable, design: Design, quantiles: int, criterion: Criterion
) -> Proof | None:
    """A proof that holds no row out, where there is one. ``quantiles`` is zero if none suffice."""
    rows = design.as_tested(samples, design.possible_rows(samples.n_rows))
    if quantiles:
        proof = OrderStatistics(samples, design, rows, quantiles, is_ours=True)
        adapted = proof.adapted(criterion).on(design)
        worth = design.units(len(rows)) / _rows_for_one(design, adapted)
        if not design.is_sampled or worth >= adapted.neediest[0]:
            return proof
    criterion.on(design)  # Refuses a validator that does not suit.
    return None if design.is_sampled else Proof(samples, design, rows)


def _advice(problem: Problem, quantiles: int, criterion: Criterion) -> str:
    gain = "each constraint would get an order statistic of all rows, which usually costs less"
    if quantiles:
        needed = replace(criterion, beta=criterion.beta / quantiles).neediest[0]
        return f"With {needed} independent rows, {gain}."
    if len(problem.events) < _SEVERAL:
        return ""
    turning = (event for event in problem.events if fixed_directions(event) is None)
    first, *others = itertools.islice(turning, 2)
    return "" if others else f"Only '{first.name}' has no fixed direction. Without it, {gain}."


def _rows_for_one(design: Design, criterion: Criterion) -> float:
    return design.rows_per_unit * serial.widening(criterion.beta) if design.kind == SERIAL else 1.0


def _units_held_out(
    problem: Problem,
    n_rows: int,
    share: Any,
    design: Design,
    criterion: Criterion,
    fits_tail: bool,
    copies_all: bool,
) -> int:
    n = design.units(n_rows)
    if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
        raise OptionError(
            "holdout must be None, a fraction strictly between 0 and 1, or a list of row "
            f"positions, not {share!r}."
        )
    if share is None:
        unit = "groups" if design.kind == GROUPS else "rows"
        situation = f"the data has {n} {unit} in all, and training needs some"
        criterion.require_rows(max(n - FEWEST_TRAINING_ROWS, 0), situation)
        fits_tail |= copies_all and any(event.stage for event in problem.events)
        rows_for_one = _rows_for_one(design, criterion)
        return best_size(problem, n, criterion, fits_tail, rows_for_one, copies_all)
    return round(float(share) * n)
