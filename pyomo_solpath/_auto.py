"""``method="auto"``: picks a family from the model's structure and the training rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_solpath._progress import Progress
from pyomo_solpath.errors import OptionError, SizeLimitError, SolverError, UnsupportedError
from pyomo_solpath.modeling.affine import NotAffine, split
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver
from pyomo_solpath.reformulations.family import make_family
from pyomo_solpath.reformulations.in_step import is_shortfall
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import Settings, applied

_TAIL_ROWS_PER_DIRECTION = 3
_MOST_SAMPLED_ROWS = 20_000
UNSUITABLE = (UnsupportedError, SolverError, SizeLimitError, OptionError)
"""The errors after which the next family gets its turn."""


@dataclass(frozen=True)
class Choice:
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    reason: str = ""


_ELLIPSOID = Choice(
    "ellipsoid",
    {"covariance": "shrinkage", "mean": "shrinkage"},
    "the constraints are affine in the data, and moments make the most of the training rows",
)
_CVAR = Choice("cvar", {}, "it takes any constraint and keeps the problem class")
_SAA = Choice("saa", {}, "a margin on the sample mean keeps the problem class")
_SHORTFALL = Choice(
    "saa", {"margin": "inside"}, "a margin inside the maxima can reach past the training rows"
)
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
    if not (compare and contested and directions > 1 and sampled_rows <= _MOST_SAMPLED_ROWS):
        return [first, second]
    sign = 1 if training.problem.objective.is_minimizing() else -1
    forecasts = []
    for choice in (first, second):
        try:
            with applied(make_family(choice.name, choice.options), training, settings) as block:
                driver = Driver(block, training, settings.solver, settings.solver_options, progress)
                kind = driver.backend.problem_class
                if not kind.is_convex:
                    # Pilots are dear here. With enough tail rows, spare an integer model its cones.
                    swap = choice is _ELLIPSOID and kind.integer and kind.curved == "conic"
                    return [second, first] if swap else [first, second]
                safe_enough, objective = driver.pilot().forecast()
        except UNSUITABLE:
            return [first, second]
        forecasts.append((not safe_enough, math.inf if math.isnan(objective) else sign * objective))
    (unsafe, cost), challenger = forecasts
    if challenger < (unsafe, cost - 1e-4 * abs(cost) if math.isfinite(cost) else cost):
        first, second = second, first
    reason = f"it did better than '{second.name}' at equal estimated risk on the training rows"
    return [replace(first, reason=reason), second]
