"""The steps from a model to a verdict, which every entry point shares."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyomo_solpath._util import checks, stopping
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Executor
from pyomo_solpath.certify.at_mean import solve_at_mean
from pyomo_solpath.certify.automatic import Choice
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.certify.plan import Plan
from pyomo_solpath.certify.prices import add_prices
from pyomo_solpath.certify.splitting import Split
from pyomo_solpath.certify.verdict import verdict
from pyomo_solpath.errors import (
    InfeasibleModelError,
    UnboundedError,
    warn,
)
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.path import provenance
from pyomo_solpath.path.driver import Driver
from pyomo_solpath.path.path import Facts, Path
from pyomo_solpath.results.explanations import notes_on
from pyomo_solpath.results.result import Result
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.base import make_validator
from pyomo_solpath.validators.evidence import Claim
from pyomo_solpath.validators.proofs import Proof
from pyomo_solpath.validators.selection import Criterion

T = TypeVar("T")
_GUESSED_RISK = 0.05
"""Stands for the limit of a claim that has none, wherever a test must guess at its tail."""
IF_UNCERTIFIED = ("raise", "return", "most_conservative")


@dataclass(frozen=True)
class Assessment:
    """One way to judge a path."""

    criterion: Criterion
    confidence: float
    if_uncertified: str

    def result(self, test: HoldoutTest, path: Path, choice: str = "") -> Result:
        result = verdict(test, path, self.confidence, self.if_uncertified)
        result.choice = choice
        return result


def make_criterion(
    events: Sequence[Event | Evaluator], validator: Any, confidence: Any, seed: Any, shares: int = 1
) -> Criterion:
    """``shares`` divides β, for the best of several paths."""
    claims = [
        Claim(
            event.name,
            _GUESSED_RISK if event.has_no_limit else event.risk,
            event.is_chance,
            event.is_chance or event.bounds is not None,
            _GUESSED_RISK if event.has_no_limit else event.limit_position,
            event.tail_share,
        )
        for event in events
    ]
    beta = checks.complement(checks.probability(confidence, "confidence")) / shares
    unlimited = frozenset(event.name for event in events if event.has_no_limit)
    return Criterion(
        make_validator(validator), claims, beta, checks.seed(seed), without_limit=unlimited
    )


def certified(
    plan: Plan,
    split: Split,
    assessment: Assessment,
    progress: bool | None = False,
    executor: Executor = None,
) -> Result:
    """Solve and test each path, and give the best Result. Nothing is loaded."""
    criterion, proof, results = assessment.criterion, split.proof, []
    stops_early = criterion.validator.sequential and proof.is_sequential and executor is None
    stages = split.training.stages
    stops_early &= not (stages and stages.share_rays)  # Those are quicker to test all at once.
    plan = plan.under(split, criterion.beta)
    for entry in _while_time_lasts(plan.entries):
        with _driving(plan, entry, split, progress) as (driver, choice):
            driver.notes += filter(None, [split.advice])
            test = HoldoutTest(driver.candidates, split.training.stack, proof, criterion)
            if stops_early:
                test.run_while_solving(driver.solve_in_order())
            else:
                driver.solve_all(executor)
                test.run(driver.order)
        # The reformulation is off the model again, so the replay sees what the user wrote.
        results.append(assessment.result(test, driver.path(proof, plan.settings), choice.reason))
    return _best_of(results)


def traced(plan: Plan, split: Split, beta: float) -> list[tuple[Path, str]]:
    """Each path with all its candidates solved, and the reason for its family."""
    plan, paths = plan.under(split, beta), []
    for entry in plan.entries:
        with _driving(plan, entry, split, False) as (driver, choice):
            driver.solve_all()
        paths.append((driver.path(split.proof, plan.settings), choice.reason))
    return paths


def assessed(paths: list[tuple[Path, str]], proof: Proof, assessment: Assessment) -> Result:
    """The best Result on paths that were ``traced``."""
    results = []
    for path, reason in paths:
        test = HoldoutTest(path, path.stack, proof, assessment.criterion).run(path.facts.order)
        results.append(assessment.result(test, path, reason))
    return _best_of(results)


def _while_time_lasts(entries: Sequence[T]) -> Iterator[T]:
    yield entries[0]
    for entry in entries[1:]:
        if not stopping.remaining():
            stopping.clock().cut_short()
            return
        yield entry


@contextlib.contextmanager
def _driving(
    plan: Plan, entry: tuple[Choice, Any], split: Split, progress: bool | None
) -> Iterator[tuple[Driver, Choice]]:
    with (
        Progress(progress, "solpath", "point") as bar,
        plan.driver(entry, split.training, bar) as driver_and_choice,
    ):
        yield driver_and_choice


def nothing_solved(plan: Plan, criterion: Criterion) -> Result:
    """For a call whose time ran out before there was a path."""
    none = np.empty(0, dtype=np.intp)
    proof = Proof(SampleTable([], []), Design(), none)
    path = Path([], plan.entries[0][0].name, "no solver", "unsolved", none, Facts(), proof=proof)
    assessment = Assessment(criterion, checks.complement(criterion.beta), "return")
    return assessed([(path, "")], proof, assessment)


def _best_of(results: list[Result]) -> Result:
    """The best that passed; failing that, the first that has any solution."""

    def rank(result: Result) -> tuple[bool, bool, float]:
        failed = result.error_type is not None
        cost = 0.0 if failed else result.path.facts.cost(result.objective or 0.0)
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
    path = result.path
    if result.candidate is None or path.live is None or path.proof is None:
        return
    at_mean = path.facts.at_mean or solve_at_mean(path.live, path.proof.table)
    for each in (result, *result.alternatives):
        each.path.note(at_mean=at_mean)
    if stopping.remaining():
        add_prices(result, path.live.training, path.proof.table)
    result.candidate.load()
    path.live.set_s(result.s)
    provenance.remember(path.live.training.problem.model, path.proof.table)
