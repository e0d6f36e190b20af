"""``method="auto"``: one table of families, and one loop that tries them on the training rows.

The first family that suits the model gets a pilot. A later one gets a pilot too if none so far is
safe enough, or if it contests the leader. Budgets are counted in coefficients and never in seconds,
so that a seed always gives the same answer.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_solpath._util import stopping
from pyomo_solpath._util.progress import Progress
from pyomo_solpath.certify.decomposed import Decomposed
from pyomo_solpath.certify.traits import Traits
from pyomo_solpath.errors import (
    OptionError,
    SizeLimitError,
    SolpathError,
    SolverError,
    UnsupportedError,
)
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver, driving
from pyomo_solpath.path.mesh import Pilot
from pyomo_solpath.reformulations.framework.family import Family, make_family
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.writer import Settings

_SMALL, _MOST_SAMPLED = 30_000, 1_000_000
"""Coefficients of a sampled rival: for a pilot that costs next to nothing, and for one of a few
seconds, which needs a sign that it will pay."""
_BY_MOMENTS = ("allocation", "calibrated", "ellipsoid")
"""The others write every training row."""
_SAME_COST = 1e-7
"""Solver noise. A large fixed cost can dwarf a real difference."""
_SAFE_ENOUGH = 2.0
"""A score of two standard errors, at which a path's safest candidate is very likely to pass."""
_UNSUITABLE = (UnsupportedError, SolverError, SizeLimitError, OptionError)
"""The errors after which the next family gets its turn."""


@dataclass(frozen=True)
class Choice:
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    reason: str = ""

    def family(self) -> Family:
        return (
            Decomposed() if self.name == Decomposed.name else make_family(self.name, self.options)
        )


@dataclass(frozen=True, eq=False)
class _Option:
    choice: Choice
    suits: Callable[[Traits], bool]
    contests: Callable[[Traits, _Trial], bool] = lambda traits, leader: False
    handicap: Callable[[Traits], float] = lambda traits: 0.0
    """The score at which it has to beat the others, who are judged at even odds of passing."""
    is_fitted: bool = False
    """Whether it is of no use on a mesh that the user gave."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """A family and its pilot, which outlive the reformulation."""

    option: _Option
    family: Family
    driver: Driver
    pilot: Pilot
    cost: float

    @property
    def name(self) -> str:
        return self.option.choice.name

    @property
    def is_safe(self) -> bool:
        return self.pilot.best_score >= _SAFE_ENOUGH

    @property
    def is_convex(self) -> bool:
        return bool(self.driver.backend.problem_class.is_convex)

    def beats(self, other: _Trial) -> bool:
        if not (self.is_safe and other.is_safe):
            return self.pilot.best_score > other.pilot.best_score
        return self.cost < other.cost and not math.isclose(
            self.cost, other.cost, rel_tol=_SAME_COST
        )


def _tail_may_pay(traits: Traits, leader: _Trial) -> bool:
    """Moments can miss a lopsided tail, and how several inequalities fail together."""
    if traits.directions < 2 or (traits.is_large and not leader.is_convex):
        return False
    is_cheap = leader.is_convex and traits.sampled_size <= _SMALL
    if is_cheap and traits.has_joint_tail and not leader.option.is_fitted:
        return True
    return not traits.is_sampled or traits.tail_turns(leader.pilot.solution_near(0.0))


_WHOLE = _Option(
    Choice("saa", {}, "the rows are the whole distribution, which it takes as it is"),
    lambda traits: not traits.is_sampled and traits.has_few_scenarios and not traits.has_stage,
)
_DECOMPOSED = _Option(
    Choice(Decomposed.name, {}, "it is quicker than a copy of the second stage for every row"),
    lambda traits: traits.has_stage,
    is_fitted=True,
)
_EVERY_ROW = _Option(
    Choice("scenario", {}, "every training row has to be served"),
    lambda traits: traits.needs_every_row,
)
_TABLE = (
    _DECOMPOSED,
    _EVERY_ROW,
    _WHOLE,
    _Option(
        Choice("allocation", {}, "a joint constraint's risk goes where it saves most"),
        lambda traits: traits.may_fit and traits.has_wide_joint,
        is_fitted=True,
    ),
    _Option(
        Choice("calibrated", {}, "the data is not normal, so each constraint gets its own radius"),
        lambda traits: traits.may_fit and not traits.has_wide_joint and traits.has_many_shapes,
        is_fitted=True,
    ),
    _Option(
        Choice(
            "ellipsoid",
            {"covariance": "shrinkage", "mean": "shrinkage", "extend": True},
            "the constraints are affine in the data, so its mean and covariance serve",
        ),
        lambda traits: traits.has_chance and not traits.has_stage,
        lambda traits, leader: leader.is_convex,
    ),
    _Option(
        Choice("cvar", {}, "it takes any constraint and keeps the problem class"),
        lambda traits: traits.has_chance,
        _tail_may_pay,
        lambda traits: 0.0 if traits.has_tail_rows else 1.0,
    ),
    _Option(
        Choice(
            "saa",
            {"margin": "stretch"},
            "a shortfall has to allow for worse rows than those it was trained on",
        ),
        lambda traits: not traits.has_chance and traits.has_shortfall,
    ),
    _Option(
        Choice("saa", {}, "a margin on the sample mean keeps the problem class"),
        lambda traits: not traits.has_chance and not traits.has_shortfall,
    ),
    _Option(
        Choice(
            "divergence",
            {"phi": "chi2"},
            "it favours decisions of low variance, which certify more easily",
        ),
        lambda traits: not traits.has_chance and not traits.has_shortfall,
        lambda traits, leader: (
            leader.is_convex and traits.directions > 1 and traits.sampled_size <= 3 * _SMALL
        ),
    ),
    _Option(
        Choice("discard", {}, "it can give up rows that no convex method leaves out"),
        lambda traits: traits.may_discard,
    ),
)


def expects_tail_fit(problem: Problem) -> bool:
    """Whether the leader will be a sampled family. The split has to know before any row trains."""
    chance = [event for event in problem.events if event.is_chance]
    return not chance or not all(event.is_affine or event.stage for event in chance)


def for_given_mesh(training: Training) -> Iterator[Choice]:
    """The families that suit, of which the first that can be written is taken."""
    traits = Traits(training)
    return (
        option.choice for option in _TABLE[:-1] if not option.is_fitted and option.suits(traits)
    )


@contextlib.contextmanager
def chosen(
    training: Training, settings: Settings, progress: Progress
) -> Iterator[tuple[Driver, Choice]]:
    """The best family's Driver. The model is reformulated inside the ``with`` block only."""
    traits, leader = Traits(training), None
    trials: list[_Trial] = []
    errors: dict[_Option, SolpathError] = {}
    with contextlib.ExitStack() as written:
        latest = None
        for option in _TABLE:
            if not _is_worth_trying(option, traits, leader):
                continue
            written.close()
            family, latest = option.choice.family(), None
            try:
                driver = written.enter_context(driving(family, training, settings, progress))
                pilot = driver.pilot()
            except _UNSUITABLE as error:
                errors[option] = error
                continue
            objective = pilot.objective_at(option.handicap(traits))
            cost = math.inf if objective is None else training.problem.sign * objective
            latest = _Trial(option, family, driver, pilot, cost)
            trials.append(latest)
            leader = latest if leader is None or latest.beats(leader) else leader
        if leader is None:
            raise [error for option, error in errors.items() if option is not _TABLE[-1]][-1]
        driver = leader.driver
        if leader is not latest:
            written.close()
            driver = written.enter_context(driving(leader.family, training, settings, progress))
            driver.outcomes.update(leader.driver.outcomes)
        driver.notes += _advice(traits, leader, errors)
        yield driver, replace(leader.option.choice, reason=_reason(leader, trials))


def _is_worth_trying(option: _Option, traits: Traits, leader: _Trial | None) -> bool:
    if leader is None:
        return option.suits(traits)
    if not option.suits(traits):
        return False
    if leader.option is _DECOMPOSED:
        # Copies on all rows are dear, and only stand in for a failure.
        is_settled = bool(leader.pilot.solved()) or not leader.pilot.is_undecided
    elif option.choice.name not in _BY_MOMENTS and traits.sampled_size > _MOST_SAMPLED:
        is_settled = leader.pilot.best_score > 0  # It can take minutes, so even odds will do.
    else:
        is_exact = leader.option in (_WHOLE, _EVERY_ROW)
        is_settled = leader.is_safe and (is_exact or not option.contests(traits, leader))
    if is_settled:
        return False
    if not stopping.remaining():
        stopping.clock().cut_short()
    return bool(stopping.remaining())


def _reason(leader: _Trial, trials: list[_Trial]) -> str:
    """A solver's failure is named, so that the report does not hold it against a family."""
    others = [trial for trial in trials if trial is not leader]
    reasons = [] if leader.is_safe or not others else ["it came closest to being safe"]
    if beaten := " and ".join(f"'{trial.name}'" for trial in others if trial.is_safe):
        reasons.append(f"it did better than {beaten} at equal estimated risk on the training rows")
    for trial in (trial for trial in others if not trial.is_safe):
        if failure := trial.pilot.failure:
            solver = trial.driver.backend.name
            reasons.append(f"solver '{solver}' failed on '{trial.name}' ({failure})")
        elif leader.is_safe:
            reasons.append(f"'{trial.name}' did not get safe enough on the training rows")
    return ", and ".join(reasons) or leader.option.choice.reason


def _advice(traits: Traits, leader: _Trial, errors: dict[_Option, SolpathError]) -> Iterator[str]:
    """What would help, where a stronger route was closed."""
    if _WHOLE in errors:
        yield f"This may not be the true optimum, which 'saa' would find. {errors[_WHOLE]}"
    elif not (
        traits.is_sampled or traits.has_few_scenarios or traits.has_stage or traits.needs_every_row
    ):
        yield (
            "This may not be the true optimum. method='saa' finds that, with a binary variable for "
            "each scenario and chance constraint, which can take long."
        )
    is_unrivalled = leader.name == "ellipsoid" and traits.sampled_size > _MOST_SAMPLED
    is_alone = len(traits.training.events) == 1 and not traits.has_wide_joint
    if is_unrivalled and is_alone and traits.tail_turns(leader.pilot.solution_near(0.0)):
        yield "The data's tail is lopsided, so method='cvar' may do better, in more time."
