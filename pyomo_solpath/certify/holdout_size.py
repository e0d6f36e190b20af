"""Chooses how many rows to hold out, from the structure of the model and the number of rows."""

from __future__ import annotations

import math

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.modeling.expressions.walk import variables_in
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.terms.scales import normal_quantile
from pyomo_solpath.sampling.quantiles import allowed_violations
from pyomo_solpath.validators.selection import Criterion

FEWEST_TRAINING_ROWS = 2
"""A standard deviation needs two."""
_SIZES_COMPARED = 600
"""Every size, up to this many rows. The loss is flat enough for a coarser search beyond."""
_AMPLE_TRAINING_ROWS = 2000
"""Training gets a fifth of the rows at least, until it has this many."""
_MOST_COPIED, _TAIL_ROWS = 100_000, 5
"""Coefficients, for a second or two a solve, unless that leaves fewer rows in the tail."""
_MOST_SOLVED = 1000
"""Training rows of a decomposed second stage, unless that leaves few in the tail."""
_EXPECTATION_AS_RISK = 0.15
"""A shortfall is typically positive on about this share of the rows, which then decide its mean."""
_NOISE_OF_MOMENTS = 0.8
"""The objective lost for each direction and training row, where moments are fitted. A fit to the
tail loses about 1/(4α). Both are rough, and affect the objective only."""


def degrees_of_freedom(problem: Problem) -> int:
    """Roughly how many directions of the decision are estimated from the data."""
    free = {id(v) for event in problem.events for v in event.variables if not v.fixed}
    entries = {column for event in problem.events for column in event.columns.tolist()}
    # In a joint event, such as that of a policy, each inequality turns on its own.
    widest = max((event.n_coefficients for event in problem.events), default=0)
    # A policy's equalities determine as many of its coefficients as they have identities.
    return min(max(len(free) - len(problem.identities), 1), max(len(entries), widest))


def best_size(
    problem: Problem,
    n: int,
    criterion: Criterion,
    fits_tail: bool,
    rows_for_one: float,
    copies_all: bool,
) -> int:
    """Weigh the objective lost to the validator's margin against that lost to a noisy path.

    ``copies_all`` says that training may copy a second stage for every row, as named families do.
    """
    fewest = max(criterion.neediest[0], 1)
    # With no limit to reach, as many rows serve to keep the risk low as to bound it.
    fewest = max(fewest, n // 2 if criterion.without_limit else 0)
    fewest = max(fewest, n - _most_for_second_stages(problem, n, copies_all))
    most = max(fewest, n - max(FEWEST_TRAINING_ROWS, min(n // 5, _AMPLE_TRAINING_ROWS)))
    sizes = np.unique(np.linspace(fewest, most, _SIZES_COMPARED).round().astype(int))
    risks = [claim.limit for claim in criterion.claims if claim.name not in criterion.without_limit]
    if not risks:
        return int(sizes[0])
    worth = np.ceil(sizes / rows_for_one).astype(int)
    distinct, counts = np.unique(risks, return_counts=True)
    margins = [_margin_loss(worth, risk, criterion.beta_each) for risk in distinct]
    tail = min(risk or _EXPECTATION_AS_RISK for risk in risks)
    noise = max(0.25 / tail, _NOISE_OF_MOMENTS) if fits_tail else _NOISE_OF_MOMENTS
    in_objective = len(variables_in([problem.goal]))
    directions = noise * max(degrees_of_freedom(problem), 2)
    directions += 2 * min(len(problem.objective_entries), in_objective)
    loss = (
        np.average(margins, axis=0, weights=counts)
        + np.log1p(directions * rows_for_one / (n - sizes)) / 2
    )
    return int(sizes[loss.argmin()] if np.isfinite(loss).any() else sizes[-1])


def _most_for_second_stages(problem: Problem, n: int, copies_all: bool) -> int:
    """Training solves each of its rows many times, where a test solves it once or twice."""
    staged = [event for event in problem.events if event.stage is not None]
    if not staged:
        return n
    entries = sum(len(event.stage.pattern) for event in staged if event.stage)
    tail = _TAIL_ROWS / min(event.risk or 0.1 for event in staged)
    if copies_all or any(event.serves_all for event in staged):
        return round(max(_MOST_COPIED / max(entries, 1), tail))
    return round(max(_MOST_SOLVED, 10 * tail))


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
