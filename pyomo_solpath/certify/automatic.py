"""``method="auto"``: picks a family from the model's structure and the training rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.progress import Progress
from pyomo_solpath.certify.holdout_size import degrees_of_freedom
from pyomo_solpath.errors import OptionError, SizeLimitError, SolverError, UnsupportedError
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver, driving, is_large
from pyomo_solpath.reformulations.framework.family import Family, make_family
from pyomo_solpath.reformulations.framework.parameter import Point
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.reformulations.terms.estimators import centred
from pyomo_solpath.reformulations.terms.scales import is_shortfall
from pyomo_solpath.solvers.outcome import Outcome, ProblemClass

_TAIL_ROWS_PER_DIRECTION = 3
"""With fewer expected violations for each direction, a fit to the tail is mostly noise."""
_MOST_SAMPLED_ROWS = 20_000
"""Past this many sampled inequalities, a pilot of cvar would cost more than the whole path."""
_NOTABLE_SKEW = 1.0
"""The usual line between moderate and high skewness."""
_MOST_DISCARDED, _MOST_VARIABLES = 1000, 200
"""``discard`` solves the model a few times for each row that it removes."""
_MOST_BINARIES = 100
"""One for each row and chance constraint. More make ``saa`` slow."""
_SEVERAL, _FAR_FROM_NORMAL = 4, 15.0
"""Fewer inequalities gain too little from their own radii, and so does data nearer to normal."""
_SAME_COST = 1e-7
"""Solver noise. A large fixed cost can dwarf a real difference."""
_HANDICAP = 1.0
"""With few tail rows, cvar must win from this much further on the safe side. So must scenario,
whose path has coarse steps."""
_SAFE_ENOUGH = 2.0
"""A score of two standard errors, at which a path's safest candidate is very likely to pass."""
UNSUITABLE = (UnsupportedError, SolverError, SizeLimitError, OptionError)
"""The errors after which the next family gets its turn."""


@dataclass(frozen=True)
class Choice:
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    reason: str = ""


class _Pilots:
    """What the pilots have found, so that no family is fitted twice and no point solved twice."""

    def __init__(self) -> None:
        self._families: dict[str, Family] = {}
        self.outcomes: dict[str, dict[Point, Outcome]] = {}

    def family_of(self, choice: Choice) -> Family:
        if choice.name not in self._families:
            self._families[choice.name] = make_family(choice.name, choice.options)
        return self._families[choice.name]


_ELLIPSOID = Choice(
    "ellipsoid",
    {"covariance": "shrinkage", "mean": "shrinkage", "extend": True},
    "the constraints are affine in the data, and moments make the most of the training rows",
)
_CVAR = Choice("cvar", {}, "it takes any constraint and keeps the problem class")
_SCENARIO = Choice("scenario", {}, "it needs no slack in a second stage")
_SAA = Choice("saa", {}, "a margin on the sample mean keeps the problem class")
_SHORTFALL = Choice(
    "saa", {"margin": "stretch"}, "a margin inside the maxima can reach past the training rows"
)
_CALIBRATED = Choice(
    "calibrated", {}, "the data is not normal, so each constraint gets its own radius"
)
_ALLOCATION = Choice("allocation", {}, "a joint constraint's risk goes where it saves most")
_WHOLE = Choice("saa", {}, "the rows are the whole distribution, which it takes as it is")
_DISCARD = Choice("discard", {}, "it can give up rows that no convex method leaves out")
_VARIANCE = Choice(
    "divergence", {"phi": "chi2"}, "it favours decisions of low variance, which certify more easily"
)


def expects_tail_fit(problem: Problem) -> bool:
    """Whether the choice will be a sample-based family, as far as structure alone can tell."""
    chance = [event for event in problem.events if event.is_chance]
    return not chance or not all(event.is_affine for event in chance)


class Search:
    """Offers families in turn, until one gets safe enough or the closest has to do."""

    def __init__(
        self,
        choices: list[Choice],
        last_resorts: Sequence[Choice] = (),
        pilots: _Pilots | None = None,
    ) -> None:
        self.pilots = pilots or _Pilots()
        self._choices, self._last_resorts = choices, last_resorts
        self._takes_any = len(choices) == 1
        self._too_bold: list[tuple[float, Choice, str]] = []
        """The best score of each family that was passed over, and how its solver failed."""

    @staticmethod
    def of(training: Training, settings: Settings, progress: Progress, compare: bool) -> Search:
        is_small = len(training.required) <= _MOST_VARIABLES
        is_small &= training.n * sum(training.risks()) <= _MOST_DISCARDED
        may_discard = is_small and all(event.is_chance for event in training.events)
        pilots = _Pilots()
        is_whole = not training.design.is_sampled
        is_whole &= training.n * len(training.risks()) <= _MOST_BINARIES
        ranked = _ranked_choices(training, settings, progress, compare and not is_whole, pilots)
        if is_whole:
            ranked = [_WHOLE, *(choice for choice in ranked if choice.name != _WHOLE.name)]
        return Search(ranked, [_DISCARD] if may_discard else [], pilots)

    def __iter__(self) -> Iterator[Choice]:
        yield from self._while_time_lasts(self._choices)
        if not self._too_bold:
            return
        yield from self._while_time_lasts(self._last_resorts)
        self._takes_any = True
        closest = max(self._too_bold, key=lambda attempt: attempt[0])[1]
        reasons = ["it came closest to being safe on the training rows"]
        reasons += [
            failure for _, other, failure in self._too_bold if failure and other is not closest
        ]
        yield replace(closest, reason=", and ".join(reasons))

    def _while_time_lasts(self, choices: Sequence[Choice]) -> Iterator[Choice]:
        for choice in choices:
            if not self._too_bold or stopping.remaining():
                yield self._with_reason(choice)
            else:
                stopping.clock().cut_short()

    def _with_reason(self, choice: Choice) -> Choice:
        reasons = [
            failure or f"'{other.name}' did not get safe enough on the training rows"
            for _, other, failure in self._too_bold
        ]
        return replace(choice, reason=", and ".join(reasons) or choice.reason)

    def accepts(self, choice: Choice, driver: Driver) -> bool:
        if self._takes_any or driver.pilot().best_score >= _SAFE_ENOUGH:
            return True
        self.pilots.outcomes[choice.name] = driver.outcomes
        self._too_bold.append((driver.pilot().best_score, choice, _solver_failure(choice, driver)))
        return False


def _solver_failure(choice: Choice, driver: Driver) -> str:
    """So that a report does not hold it against the family."""
    failure = driver.pilot().failure
    return failure and f"solver '{driver.backend.name}' failed on '{choice.name}' ({failure})"


def _ranked_choices(
    training: Training, settings: Settings, progress: Progress, compare: bool, pilots: _Pilots
) -> list[Choice]:
    """The families to try, best first. ``compare`` allows pilot solves to decide between them."""
    risks, directions = training.risks(), degrees_of_freedom(training.problem)
    written = (e.inequalities if e.stage is None else e.stage.rows for e in training.events)
    sampled_rows = training.n * sum(map(len, written))
    has_stage = bool(training.stages)
    if has_stage:
        first, second, contested = _CVAR, _SCENARIO, True
    elif risks:
        first, second = _ELLIPSOID, _CVAR
        contested = (
            min(risks) * training.n / training.rows_per_unit
            >= _TAIL_ROWS_PER_DIRECTION * directions
        )
    elif any(is_shortfall(event, training.problem) for event in training.events):
        return [_SHORTFALL]
    else:
        first, second = _SAA, _VARIANCE
        contested = True
    rivals = [(first, 0.0)]
    if compare and risks and not has_stage and (fitted := _fitted_family(training)):
        rivals.append((fitted, 0.0))
    is_open = compare and (directions > 1 or has_stage) and sampled_rows <= _MOST_SAMPLED_ROWS
    if is_open and (contested or _is_skewed(training)):
        rivals.append((second, 0.0 if contested and not has_stage else _HANDICAP))
    if len(rivals) == 1:
        return [first, second]
    costs, failures = dict[str, float](), []
    for choice, score in rivals:
        if costs and not stopping.remaining():
            stopping.clock().cut_short()
            break
        try:
            with driving(pilots.family_of(choice), training, settings, progress) as driver:
                kind = driver.backend.problem_class
                if not kind.is_convex:
                    # Pilots are dear here. With enough tail rows, spare an integer model its cones.
                    swap = (
                        contested and choice is _ELLIPSOID and kind == ProblemClass(True, "conic")
                    )
                    return (
                        [_CVAR, _ELLIPSOID]
                        if swap and is_open
                        else _unpiloted(rivals, second, training)
                    )
                objective = driver.pilot().objective_at(score)
                pilots.outcomes[choice.name] = driver.outcomes
                failures += [_solver_failure(choice, driver)] if objective is None else []
        except UNSUITABLE:
            if choice is first:
                return [first, second]
            continue
        costs[choice.name] = math.inf if objective is None else training.problem.sign * objective
    best = first
    for choice, _ in rivals:
        cost, least = costs.get(choice.name, math.inf), costs[best.name]
        best = (
            choice if cost < least and not math.isclose(cost, least, rel_tol=_SAME_COST) else best
        )
    others = " and ".join(f"'{name}'" for name in costs if name != best.name)
    if best is first:
        reason = f"{others} did no better on the training rows" if others else first.reason
    else:
        reason = f"it did better than {others} at equal estimated risk on the training rows"
    rest = [choice for choice in (first, second) if choice is not best]
    return [replace(best, reason=next(filter(None, failures), reason)), *rest]


def _unpiloted(
    rivals: list[tuple[Choice, float]], second: Choice, training: Training
) -> list[Choice]:
    """Fitting takes a few solves more, which only a small integer model can afford."""
    fitted = [c for c, _ in rivals if c in (_CALIBRATED, _ALLOCATION) and not is_large(training)]
    return [*fitted, rivals[0][0], second]


def _fitted_family(training: Training) -> Choice | None:
    """One that gives each inequality its own radius, where one radius may suit few of them."""
    sizes = [len(event.inequalities) for event in training.events if event.is_chance]
    if max(sizes) >= _SEVERAL:
        return _ALLOCATION
    if sum(sizes) < _SEVERAL:
        return None
    z = centred(training.data(training.stack.columns))
    z = z[:, z.any(axis=0)]
    z, n = z / z.std(axis=0), training.n / training.rows_per_unit
    # Jarque and Bera's statistic, whose mean is 2 for normal data.
    shapes = n * ((z**3).mean(axis=0) ** 2 / 6 + ((z**4).mean(axis=0) - 3) ** 2 / 24)
    return _CALIBRATED if shapes.size and shapes.mean() > _FAR_FROM_NORMAL else None


def _is_skewed(training: Training) -> bool:
    """Whether the typical column is so lopsided that an ellipsoid wastes one side."""
    columns = np.unique(np.concatenate([event.columns for event in training.events]))
    z = centred(training.data(columns))
    z = z[:, z.any(axis=0)]
    skews = np.abs((z**3).mean(axis=0)) / z.std(axis=0) ** 3
    return bool(len(skews) and np.median(skews) > _NOTABLE_SKEW)
