"""Divides the rows between training and validation, at random."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from pyomo_solpath import _checks
from pyomo_solpath._lazy import special
from pyomo_solpath.errors import OptionError, TooFewSamplesError
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.walk import variables_in
from pyomo_solpath.reformulations.in_step import normal_quantile
from pyomo_solpath.validators.sample_size import allowed_violations
from pyomo_solpath.validators.selection import Standard

FEWEST_TRAINING_ROWS = 2
_SIZES_COMPARED = 600
_AMPLE_TRAINING_ROWS = 2000


def split_rows(
    problem: Problem, holdout: Any, standard: Standard, fits_tail: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The training rows and the held-out rows."""
    n = problem.table.n_rows
    if not problem.table.n_columns:
        return np.arange(0), np.arange(0)
    if holdout is None or isinstance(holdout, numbers.Number | str):
        if holdout is None:
            most = max(n - FEWEST_TRAINING_ROWS, 0)
            standard.require_rows(most, f"the data has {n} rows in all, and training needs some")
            size = _best_size(problem, standard, fits_tail)
        elif isinstance(holdout, numbers.Real) and 0 < float(holdout) < 1:
            size = round(float(holdout) * n)
        else:
            raise OptionError(
                "holdout must be None, a fraction strictly between 0 and 1, or a list of row "
                f"positions, not {holdout!r}."
            )
        key = problem.table.shuffle_key(event.columns for event in problem.events)
        training = np.random.default_rng([standard.seed, key]).permutation(n)[size:]
        held_out = _checks.other_rows(training, n)
    else:
        held_out = _checks.positions(holdout, n, "holdout")
        training = _checks.other_rows(held_out, n)
    standard.require_rows(len(held_out), f"holdout gives {len(held_out)}")
    if len(training) < FEWEST_TRAINING_ROWS:
        raise TooFewSamplesError(
            f"holdout leaves {len(training)} of {n} rows for training, which needs at least "
            f"{FEWEST_TRAINING_ROWS}. Hold out fewer."
        )
    return training, held_out


def freedom(problem: Problem) -> int:
    """Roughly how many directions of the decision are estimated from the data."""
    free = {id(v) for event in problem.events for v in event.variables if not v.fixed}
    entries = {column for event in problem.events for column in event.columns.tolist()}
    return min(len(free), len(entries))


def _best_size(problem: Problem, standard: Standard, fits_tail: bool) -> int:
    """Weigh the objective lost to the validator's margin against that lost to a noisy path."""
    n = problem.table.n_rows
    fewest = max(standard.neediest()[0], 1)
    most = max(fewest, n - max(FEWEST_TRAINING_ROWS, min(n // 5, _AMPLE_TRAINING_ROWS)))
    sizes = np.unique(np.linspace(fewest, most, _SIZES_COMPARED).round().astype(int))
    risks = [claim.limit for claim in standard.claims]
    if not risks:
        return int(sizes[0])
    distinct, counts = np.unique(risks, return_counts=True)
    margins = [_margin_loss(sizes, risk, standard.beta_each) for risk in distinct]
    tail = min(risk or 0.15 for risk in risks)
    noise = max(0.25 / tail, 0.8) if fits_tail else 0.8
    in_objective = len(variables_in([problem.objective.expr]))
    directions = noise * max(freedom(problem), 2)
    directions += 2 * min(len(problem.objective_entries), in_objective)
    loss = np.average(margins, axis=0, weights=counts) + np.log1p(directions / (n - sizes)) / 2
    return int(sizes[loss.argmin()] if np.isfinite(loss).any() else sizes[-1])


def _margin_loss(sizes: np.ndarray, risk: float, beta: float) -> np.ndarray:
    """The log of how much a normal quantile must be overshot to pass with this many rows."""
    if not risk:
        return np.log1p(1.5 * abs(normal_quantile(beta)) / np.sqrt(sizes))
    violations = allowed_violations(sizes, risk, beta)
    # The boldest passing candidate has about the median risk of that order statistic.
    reached = (np.maximum(violations, 0) + 2 / 3) / (sizes + 1 / 3)
    overshoot = np.maximum(-special.ndtri(reached) - normal_quantile(risk), 0)
    loss = np.log1p(overshoot / max(normal_quantile(risk), math.sqrt(0.5)))
    # An asymptotic validator accepts fewer rows than the exact test, but cannot be trusted on them.
    return np.where(violations >= 0, loss, np.inf)
