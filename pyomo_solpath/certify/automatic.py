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
from pyomo_solpath.path.driver import Driver, driving
from pyomo_solpath.reformulations.framework.family import make_family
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
_HANDICAP = 1.0
"""With few tail rows, cvar must win from this much further on the safe side."""
_SAFE_ENOUGH = 2.0
"""A score of two standard errors, at which a path's safest candidate is very likely to pass."""
UNSUITABLE = (UnsupportedError, SolverError, SizeLimitError, OptionError)
"""The errors after which the next family gets its turn."""
_Pilots = dict[str, dict[Any, Outcome]]
"""By family, what its pilot has solved, so that nothing is solved twice."""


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
_WHOLE = Choice("saa", {}, "the rows are the whole distribution, which it takes as it is")
_DISCARD = Choice("discard", {}, "it can give up rows that no convex method leaves out")
_VARIANCE = Choice(
    "divergence", {"phi": "chi2"}, "it favours decisions of low variance, which certify more easily"
)


def expects_tail_fit(problem: Problem) -> bool:
    """Whether the choice will be a sample-based family, as far as structure alone can tell."""
    chance = [event for event in problem.events if event.is_chance]
    return not chance or not all(g.affine for event in chance for g in event.frozen)


class Search:
    """Offers families in turn, until one gets safe enough or the closest has to do."""

    def __init__(
        self,
        choices: list[Choice],
        last_resorts: Sequence[Choice] = (),
        outcomes: _Pilots | None = None,
    ) -> None:
        self.outcomes = outcomes or {}
        self._choices, self._last_resorts = choices, last_resorts
        self._takes_any = len(choices) == 1
        self._too_bold: list[tuple[float, Choice, str]] = []
        """The best score of each family that was passed over, and how its solver failed."""

    @staticmethod
    def of(training: Training, settings: Settings, progress: Progress, compare: bool) -> Search:
        is_small = len(training.required) <= _MOST_VARIABLES
        is_small &= training.n * sum(training.risks()) <= _MOST_DISCARDED
        may_discard = is_small and all(event.is_chance for event in training.events)
        outcomes: _Pilots = {}
        is_whole = (
            training.weights is not None and training.n * len(training.risks()) <= _MOST_BINARIES
        )
        ranked = _ranked_choices(training, settings, progress, compare and not is_whole, outcomes)
        if is_whole:
            ranked = [_WHOLE, *(choice for choice in ranked if choice.name != _WHOLE.name)]
        return Search(ranked, [_DISCARD] if may_discard else [], outcomes)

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
            if not self._too_bold or stopping.clock().remaining():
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
        self.outcomes[choice.name] = driver.outcomes
        self._too_bold.append((driver.pilot().best_score, choice, _solver_failure(choice, driver)))
        return False


def _solver_failure(choice: Choice, driver: Driver) -> str:
    """So that a report does not hold it against the family."""
    failure = driver.pilot().failure
    return failure and f"solver '{driver.backend.name}' failed on '{choice.name}' ({failure})"


def _ranked_choices(
    training: Training, settings: Settings, progress: Progress, compare: bool, outcomes: _Pilots
) -> list[Choice]:
    """The families to try, best first. ``compare`` allows pilot solves to decide between them."""
    risks, directions = training.risks(), degrees_of_freedom(training.problem)
    sampled_rows = training.n * sum(len(event.inequalities) for event in training.events)
    if risks:
        first, second = _ELLIPSOID, _CVAR
        contested = (
            min(risks) * training.n / training.worth >= _TAIL_ROWS_PER_DIRECTION * directions
        )
    elif any(is_shortfall(event, training.problem) for event in training.events):
        return [_SHORTFALL]
    else:
        first, second = _SAA, _VARIANCE
        contested = True
    is_open = compare and directions > 1 and sampled_rows <= _MOST_SAMPLED_ROWS
    if not (is_open and (contested or _is_skewed(training))):
        return [first, second]
    costs, failures = [], []
    for choice, score in ((first, 0.0), (second, 0.0 if contested else _HANDICAP)):
        try:
            with driving(
                make_family(choice.name, choice.options), training, settings, progress
            ) as driver:
                kind = driver.backend.problem_class
                if not kind.is_convex:
                    # Pilots are dear here. With enough tail rows, spare an integer model its cones.
                    swap = (
                        contested and choice is _ELLIPSOID and kind == ProblemClass(True, "conic")
                    )
                    return [_CVAR, _ELLIPSOID] if swap else [first, second]
                objective, outcomes[choice.name] = (
                    driver.pilot().objective_at(score),
                    driver.outcomes,
                )
                failures.append(_solver_failure(choice, driver) if objective is None else "")
        except UNSUITABLE:
            return [first, second]
        costs.append(math.inf if objective is None else training.problem.sign * objective)
    if costs[1] < costs[0] and not math.isclose(*costs, rel_tol=1e-4):
        reason = f"it did better than '{first.name}' at equal estimated risk on the training rows"
        return [replace(second, reason=failures[0] or reason), first]
    reason = f"'{second.name}' did no better on the training rows"
    return [replace(first, reason=failures[1] or reason), second]


def _is_skewed(training: Training) -> bool:
    """Whether the typical column is so lopsided that an ellipsoid wastes one side."""
    columns = np.unique(np.concatenate([event.columns for event in training.events]))
    z = centred(training.data(columns))
    z = z[:, z.any(axis=0)]
    skews = np.abs((z**3).mean(axis=0)) / z.std(axis=0) ** 3
    return bool(len(skews) and np.median(skews) > _NOTABLE_SKEW)
