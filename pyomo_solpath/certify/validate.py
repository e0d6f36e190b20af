"""``validate``: the verdict on a path that is already solved."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, executors
from pyomo_solpath.certify.holdout import HoldoutValidation
from pyomo_solpath.certify.pipeline import IF_UNCERTIFIED, conclude, make_criterion
from pyomo_solpath.certify.replay.model import disagreement
from pyomo_solpath.certify.splitting import for_given_rows
from pyomo_solpath.errors import OptionError, TooFewSamplesError
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.results.result import Result, describe
from pyomo_solpath.sampling.design import AUTO, GROUPS, WEIGHTS, Design
from pyomo_solpath.sampling.table import SampleTable


def validate(
    path: Path,
    validator: Any = "auto",
    confidence: float = 0.95,
    *,
    rows: Any = None,
    if_uncertified: str = "raise",
    seed: int | None = 0,
    dependence: str = "auto",
    groups: Any = None,
    weights: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Result:
    """Pick the best candidate that is feasible with the stated confidence, and load it.

    Args:
        path: From ``trace``. For candidates from another tool, see ``validate_matrix``.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        rows: The positions of the rows to validate on. Default: all that were not trained on.
        if_uncertified: As for ``solve``.
        seed: For the validators that simulate.
        dependence: As for ``solve``, like ``groups`` and ``weights``, which cover all rows. Without
            any of the three, the rows are taken as ``solve`` or the transformation took them.
        progress: Whether to show a progress bar for an optimal Recourse, as for ``trace``.
        executor: Over which to spread the rows of an optimal Recourse, as for ``trace``.
    """
    if not isinstance(path, Path):
        raise OptionError(
            f"validate takes the Path that trace returns, not a {type(path).__name__}. For a "
            "matrix of constraint values, call solpath.validate_matrix."
        )
    context = path.context
    checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    criterion = make_criterion(context.evaluators, validator, confidence, seed)
    if context.table is None:
        raise OptionError(
            "This path comes from a certificate file, which holds no samples. Solve it again."
        )
    design = Design.stated(dependence, groups, weights, context.table)
    if design.kind == AUTO and context.design is not None:
        design = context.design
    trained = path.training_rows
    if context.quantiles and rows is None and criterion.is_default:
        criterion, trained = criterion.for_any_solution(context.quantiles), trained[:0]
        held_out = design.possible_rows(context.table.n_rows)
    else:
        held_out = _held_out_rows(path, context.table, rows, design)
    design, held_out = for_given_rows(
        design, context.table, held_out, trained, context.stack.columns, criterion
    )
    if design.kind == WEIGHTS and design is not context.design and context.objective_is_estimated:
        doubt = "The objective was averaged without these weights. Give them to the transformation."
        design = replace(design, doubt=doubt)
    replay = None
    if context.live is not None:
        context.live.require_unchanged()
        replay = functools.partial(disagreement, context.live.training, block=context.live.block)
    with executors.asked(executor, progress):
        validation = HoldoutValidation(path, criterion, held_out, float(confidence), design)
        validation.test()
        result = validation.verdict(if_uncertified, replay)
    if replay is None and result.certified:
        result.notes.append("This path has no model, so no row was replayed through it.")
    result.options = describe(
        validator=validator,
        confidence=confidence,
        rows=rows,
        seed=criterion.seed,
        dependence=dependence,
        groups=groups,
        weights=weights,
    )
    conclude(result, if_uncertified)
    return result


def _held_out_rows(path: Path, table: SampleTable, rows: Any, design: Design) -> np.ndarray:
    n = table.n_rows
    if design.kind == WEIGHTS:
        if rows is not None:
            raise OptionError("With weights, every row is checked. Drop rows.")
        return design.possible_rows(n)
    if rows is None:
        if len(path.training_rows) == n and path.context.evaluators:
            raise TooFewSamplesError(
                f"All {n} rows were used for training, so there is nothing to validate on. Pass "
                "rows= to the transformation, to keep some held out."
            )
        if design.kind == GROUPS:
            return np.flatnonzero(~np.isin(design.per_row, design.per_row[path.training_rows]))
        tested = path.context.held_out
        return checks.other_rows(path.training_rows, n) if tested is None else tested
    chosen = table.positions(rows, "rows")
    overlap = chosen[np.isin(chosen, path.training_rows)]
    if overlap.size:
        raise OptionError(
            f"Row {overlap[0]} was trained on, and validating on it would void the guarantee. "
            "Leave rows=None to use exactly the held-out rows."
        )
    return chosen
