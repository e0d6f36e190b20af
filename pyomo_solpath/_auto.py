"""``method="auto"``: picks a family from the model's structure and the training rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_solpath._progress import Progress
from pyomo_solpath.errors import OptionError, SizeLimitError, SolverError, UnsupportedError
from pyomo_solpath.modeling.affine import NotAffine, split
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver
from pyomo_solpath.reformulations.estimators import centred
from pyomo_solpath.reformulations.family import make_family
from pyomo_solpath.reformulations.in_step import is_shortfall
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import Settings, applied
from pyomo_solpath.solvers.outcome import ProblemClass

_TAIL_ROWS_PER_DIRECTION = 3
_MOST_SAMPLED_ROWS = 20_000
_NOTABLE_SKEW = 1.0
_MOST_DISCARDED, _MOST_VARIABLES = 1000, 200
"""``discard`` solves the model a few times for each row that it removes."""
_HANDICAP = 1.0
"""With few tail rows, cvar must win from this much further on the safe side."""
SAFE_ENOUGH = 2.0
UNSUITABLE = (UnsupportedError, SolverError, SizeLimitError, OptionError)
"""The errors after which the next family gets its turn."""


@dataclass(frozen=True)
class Choice:
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    reason: str = ""


_ELLIPSOID = Choice(
    "ellipsoid",
    {"covariance": "shrinkage", "mean": "shrinkage", "extend": True},
    "the constraints are affine in the data, and moments make the most of the training rows",
)
_CVAR = Choice("cvar", {}, "it takes any constraint and keeps the problem class")
_SAA = Choice("saa", {}, "a margin on the sample mean keeps the problem class")
_SHORTFALL = Choice(
    "saa", {"margin": "stretch"}, "a margin inside the maxima can reach past the training rows"
)
_DISCARD = Choice("discard", {}, "it can give up rows that no convex method leaves out")
_VARIANCE = Choice(
    "divergence", {"phi": "chi2"}, "it favours decisions of low variance, which certify more easily"
)


def expects_tail_fit(problem: Problem) -> bool:
    """Whether the choice will be a sample-based family, as far as structure alone can tell."""
    chance = [event for event in problem.events if event.is_chance]
    try:
        return not chance or any(split(g, problem.column_of).maxima for e in chance for g in e.rows)
    except NotAffine:
        return True


def last_resorts(training: Training) -> list[Choice]:
    """What to try when none of the ranked choices gets safe enough."""
    is_small = len(training.required) <= _MOST_VARIABLES
    is_small &= training.n * sum(training.risks()) <= _MOST_DISCARDED
    return [_DISCARD] if is_small and all(event.is_chance for event in training.events) else []


def shortcoming(choice: Choice, driver: Driver, otherwise: str) -> str:
    """Why a family was passed over. A solver's failure is not held against it."""
    if failure := driver.pilot().failure:
        return f"solver '{driver.backend.name}' failed on '{choice.name}' ({failure})"
    return otherwise


def ranked_choices(
    training: Training, directions: int, settings: Settings, progress: Progress, compare: bool
) -> list[Choice]:
    """The families to try, best first. ``compare`` allows pilot solves to decide between them."""
    risks = training.risks()
    sampled_rows = training.n * sum(len(event.rows) for event in training.events)
    if risks:
        first, second = _ELLIPSOID, _CVAR
        contested = min(risks) * training.n >= _TAIL_ROWS_PER_DIRECTION * directions
    elif any(is_shortfall(event, training.problem) for event in training.events):
        return [_SHORTFALL]
    else:
        first, second = _SAA, _VARIANCE
        contested = True
    is_open = compare and directions > 1 and sampled_rows <= _MOST_SAMPLED_ROWS
    if not (is_open and (contested or _is_skewed(training))):
        return [first, second]
    sign = 1 if training.problem.objective.is_minimizing() else -1
    costs, excuses = [], []
    for choice, score in ((first, 0.0), (second, 0.0 if contested else _HANDICAP)):
        try:
            with applied(make_family(choice.name, choice.options), training, settings) as block:
                driver = Driver(block, training, settings.solver, settings.solver_options, progress)
                kind = driver.backend.problem_class
                if not kind.is_convex:
                    # Pilots are dear here. With enough tail rows, spare an integer model its cones.
                    swap = (
                        contested and choice is _ELLIPSOID and kind == ProblemClass(True, "conic")
                    )
                    return [_CVAR, _ELLIPSOID] if swap else [first, second]
                objective = driver.pilot().objective_at(score)
                excuses.append(shortcoming(choice, driver, "") if objective is None else "")
        except UNSUITABLE:
            return [first, second]
        costs.append(math.inf if objective is None else sign * objective)
    if costs[1] < costs[0] and not math.isclose(*costs, rel_tol=1e-4):
        reason = f"it did better than '{first.name}' at equal estimated risk on the training rows"
        return [replace(second, reason=excuses[0] or reason), first]
    reason = f"'{second.name}' did no better on the training rows"
    return [replace(first, reason=excuses[1] or reason), second]


def _is_skewed(training: Training) -> bool:
    """Whether the typical column is so lopsided that an ellipsoid wastes one side."""
    columns = np.unique(np.concatenate([event.columns for event in training.events]))
    z = centred(training.data(columns))
    z = z[:, z.any(axis=0)]
    skews = np.abs((z**3).mean(axis=0)) / z.std(axis=0) ** 3
    return bool(len(skews) and np.median(skews) > _NOTABLE_SKEW)
