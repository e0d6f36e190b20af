"""The steps from a model to a verdict, which every entry point shares."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.progress import Progress
from pyomo_solpath.certify.at_mean import solve_at_mean
from pyomo_solpath.certify.holdout import HoldoutValidation
from pyomo_solpath.certify.plan import Plan
from pyomo_solpath.certify.prices import add_prices
from pyomo_solpath.certify.replay.model import disagreement
from pyomo_solpath.certify.splitting import Split
from pyomo_solpath.errors import (
    InfeasibleModelError,
    UnboundedError,
    warn,
)
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import Context, Path
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.results.explanations import notes_on
from pyomo_solpath.results.result import Result
from pyomo_solpath.sampling.design import WEIGHTS, Design
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.base import make_validator
from pyomo_solpath.validators.evidence import Claim
from pyomo_solpath.validators.selection import Criterion

IF_UNCERTIFIED = ("raise", "return", "most_conservative")


@dataclass(frozen=True)
class Assessment:
    """One way to judge a path."""

    criterion: Criterion
    confidence: float
    if_uncertified: str


def make_criterion(
    events: Sequence[Event | Evaluator], validator: Any, confidence: Any, seed: Any, shares: int = 1
) -> Criterion:
    """``shares`` divides β, for the best of several paths."""
    claims = [
        Claim(
            event.name,
            event.risk,
            event.is_chance,
            event.is_chance or event.bounds is not None,
            event.limit_position,
            event.tail_share,
        )
        for event in events
    ]
    beta = checks.complement(checks.probability(confidence, "confidence")) / shares
    return Criterion(make_validator(validator), claims, beta, checks.seed(seed))


def verdicts(
    plan: Plan,
    split: Split,
    assessments: Mapping[str, Assessment],
    progress: bool | None = False,
    executor: Any = None,
    around: Callable[[str], Any] = contextlib.nullcontext,
) -> dict[str, Result]:
    """Solve each path once, and give the best Result for each assessment. Nothing is loaded.

    Each validation runs inside ``around(name)``. If that swallows an error, there is no Result.
    """
    if split.quantiles:
        beta = next(iter(assessments.values())).criterion.beta
        plan = plan.on_quantiles(beta, split.quantiles, split.design.kind == WEIGHTS)
    validators = [assessment.criterion.validator for assessment in assessments.values()]
    stops_early = len(assessments) == 1 and validators[0].sequential and executor is None
    stops_early &= split.design.kind != WEIGHTS and not split.quantiles
    found: dict[str, list[Result]] = {name: [] for name in assessments}
    may_solve_more, clock, complete = True, stopping.clock(), 0
    for entry in plan.entries:
        if complete and not clock.remaining():
            clock.cut_short()
            break
        complete += 1
        validations = {}
        with (
            Progress(progress, "solpath", "point") as bar,
            plan.driver(entry, split.training, bar) as (driver, choice),
        ):
            if not stops_early:
                driver.solve_all(executor)
            context = driver.path.context
            context.table, context.design = split.samples, split.design
            context.held_out, context.quantiles = split.held_out, split.quantiles
            may_solve_more &= driver.may_solve_more
            for name, assessment in assessments.items():
                with around(name):
                    validation = HoldoutValidation(
                        driver.path,
                        assessment.criterion.for_any_solution(split.quantiles),
                        split.held_out,
                        assessment.confidence,
                        split.design,
                    )
                    validation.test(driver.solve_in_order() if stops_early else None)
                    validations[name] = validation
        # The reformulation is off the model again, so the replay sees what the user wrote.
        replay = functools.partial(disagreement, split.training)
        for name, validation in validations.items():
            with around(name):
                found[name].append(validation.verdict(assessments[name].if_uncertified, replay))
                found[name][-1].choice = choice.reason
        driver.path.put_recourse_at_the_mean()
    snapshot = Snapshot(split.training, plan.settings if may_solve_more else None)
    for result in (result for results in found.values() for result in results):
        result.path.context.live = snapshot
    return {name: _best_of(results) for name, results in found.items() if len(results) == complete}


def nothing_solved(plan: Plan, criterion: Criterion) -> Result:
    """For a call whose time ran out before there was a path."""
    none = np.empty(0, dtype=np.intp)
    context = Context([], False, False, table=SampleTable([], []))
    path = Path([], plan.entries[0][0].name, "no solver", "unsolved", none, context)
    return HoldoutValidation(
        path, criterion, none, checks.complement(criterion.beta), Design()
    ).verdict("return", None)


def _best_of(results: list[Result]) -> Result:
    """The best that passed; failing that, the first that has any solution."""

    def rank(result: Result) -> tuple[bool, bool, float]:
        failed = result.error_type is not None
        cost = 0.0 if failed else result.path.context.cost(result.objective or 0.0)
        return failed, not result.constraints, cost

    best = min(results, key=rank)
    if len(results) > 1:
        best.alternatives = [result for result in results if result is not best]
        summary = ", ".join(
            f"{r.method} {'none' if r.error_type else format(r.objective, '.6g')}" for r in results
        )
        best.choice = f"it is the best of those that passed, with the error rate shared: {summary}"
    return best


def add_notes(result: Result) -> None:
    for note, is_warning in notes_on(result):
        result.notes.append(note)
        if is_warning:
            warn(note)


def conclude(result: Result, if_uncertified: str) -> None:
    """Warn, raise or load, as the verdict and ``if_uncertified`` ask."""
    add_notes(result)
    if result.error_type is not None:
        faulty_model = result.error_type in (InfeasibleModelError, UnboundedError)
        nothing_to_load = if_uncertified == "most_conservative" and result.candidate is None
        if if_uncertified == "raise" or faulty_model or nothing_to_load:
            error = result.error_type(f"Nothing is certified. {result.reason}")
            error.result = result
            raise error
        loaded = "the most conservative candidate" if result.candidate else "none"
        warn(f"No solution is certified, and {loaded} is loaded. {result.reason}")
    context = result.path.context
    if result.candidate is not None and context.live is not None:
        at_mean = context.at_mean or solve_at_mean(context)
        for each in (result, *result.alternatives):
            each.path.context.at_mean = at_mean
        if stopping.clock().remaining():
            add_prices(result)
        result.candidate.load()
        context.live.set_s(result.s)
        if context.table is not None:
            provenance.remember(context.live.training.problem.model, context.table)
