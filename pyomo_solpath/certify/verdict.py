"""From a finished test to a Result: the best candidate that passed, unless something objects."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_solpath.certify.estimates import add_estimates
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.certify.rare_rows import rows_needed
from pyomo_solpath.certify.replay.model import Counted, disagreement
from pyomo_solpath.certify.replay.rows import telling_rows
from pyomo_solpath.certify.second_look import with_rows_judged
from pyomo_solpath.errors import NotCertifiedError, SolpathError, ThinTail
from pyomo_solpath.path.path import Path
from pyomo_solpath.results.explanations import explain_failure
from pyomo_solpath.results.result import CandidateStatistics, ConstraintResult, Result
from pyomo_solpath.sampling.dates import span_of
from pyomo_solpath.sampling.design import GROUPS
from pyomo_solpath.validators import thin_tails
from pyomo_solpath.validators.base import ASYMPTOTIC, NONE
from pyomo_solpath.validators.designs import OnSeries

Replay = Callable[[Counted], str]
"""Gives the objection of the user's own model, or an empty text."""


def verdict(
    test: HoldoutTest,
    path: Path,
    confidence: float,
    if_uncertified: str,
    replay: Replay | None = None,
) -> Result:
    """By default, ``replay`` is that of the path's model. An unpickled path has none."""
    test.require_bounds()
    facts = path.facts

    def cost(j: int) -> float:
        return facts.cost(path[j].objective or 0.0)

    safest = next((j for j in facts.order if path[j].solution is not None), None)
    best = test.tests.best(cost)
    test = with_rows_judged(test, path, safest if best is None else best)
    criterion, design, best = test.criterion, test.design, test.tests.best(cost)
    objection, thin = None, [] if best is None else list(_thin_tails(test, best))
    if best is not None and criterion.guarantee != NONE:
        objection = _objection(test, best, thin, replay or _replay_of(path))
    has_passed = best is not None and objection is None
    chosen = best if has_passed else safest if if_uncertified == "most_conservative" else None
    shown = next((j for j in (chosen, best, safest) if j is not None), None)
    certified = has_passed and criterion.guarantee != NONE
    result = Result(
        certified=certified,
        guarantee=_guarantee(test) if certified else NONE,
        confidence=confidence,
        validator=criterion.name,
        path=path,
        candidate=None if chosen is None else path[chosen],
        constraints={} if shown is None else _constraints(test, path, shown, bool(objection)),
        holdout_rows=test.all_rows,
        statistics=_statistics(test),
        dependence=design.kind,
        effective_rows=_effective_rows(test, shown),
        finding=design.finding,
        doubts=[
            *filter(None, [design.doubt, _uneven_groups(test, chosen)]),
            *test.table.shifted_dates,
        ],
    )
    result.notes += _notes_on_rows(test)
    if chosen is not None:
        add_estimates(result, test, chosen)
    if best is None or objection:
        result.error_type, result.reason = objection or explain_failure(result)
    elif thin:
        k, _, count = thin[0]
        result.notes.append(
            f"Only {count} held-out rows add to the mean in '{criterion.claims[k].name}', which is "
            "thin support for an asymptotic guarantee. Collect more rows, or state its bounds."
        )
    return result


def _guarantee(test: HoldoutTest) -> str:
    return (
        ASYMPTOTIC if test.table.are_made and test.design.is_sampled else test.criterion.guarantee
    )


def _notes_on_rows(test: HoldoutTest) -> Iterator[str]:
    table = test.table
    if table.dates is not None and test.design.is_sampled and len(test.rows):
        yield f"The tested rows run {span_of(table.dates[test.rows])}."
    if period := test.design.period:
        yield (
            f"A season of about {period:.0f} rows is taken as fixed, and "
            f"{len(test.rows) / period:.0f} whole cycles were tested. The certificate is for whole "
            "cycles, and not for their peak."
        )
    for name, samples in zip(table.names, table.samples):
        if samples.assumption:
            yield f"The rows of '{name}' {samples.assumption}"


def _replay_of(path: Path) -> Replay | None:
    live = path.live
    return None if live is None else lambda rows: disagreement(live.training, rows, live.block)


def _objection(
    test: HoldoutTest, j: int, thin: list[tuple[int, np.ndarray, int]], replay: Replay | None
) -> tuple[type[SolpathError], str] | None:
    n_rows = len(test.rows)
    for k, losses, count in thin:
        event, units = test.evaluators[k], test.design.unit_of_each(n_rows)
        x, samples = test.solutions(event, [j]), test.samples(event.columns)
        if (needed := rows_needed(event, x, samples, losses, units)) > n_rows:
            return ThinTail, thin_tails.refusal(event.name, count, n_rows, needed)
    fault = "" if replay is None else replay(_counted(test, j))
    return (NotCertifiedError, fault) if fault else None


def _thin_tails(test: HoldoutTest, j: int) -> Iterator[tuple[int, np.ndarray, int]]:
    """Each claim whose margin rests on few rows, with its losses and the number of those."""
    for k, claim in enumerate(test.criterion.claims):
        if test.criterion.estimates_margin(claim):
            losses = test.evidence_of(k, [j]).values[:, 0]
            count = thin_tails.support(losses, test.design.unit_of_each(len(losses)))
            if count < thin_tails.TAIL_ROWS:
                yield k, losses, count


def _counted(test: HoldoutTest, j: int) -> Counted:
    """The losses on a few rows, by the very route that the test took."""
    tightest_first = [test.evaluators[k] for k in test.by_tightness(j)]
    places = telling_rows(tightest_first, test.solution(j), test.table, test.rows)
    losses = test.tests.losses(j, places) if len(places) else np.zeros((len(tightest_first), 0))
    return Counted(test.solution(j), test.table, test.rows[places], losses)


def _effective_rows(test: HoldoutTest, j: int | None) -> float | None:
    criterion, n_rows = test.criterion, len(test.rows)
    if not isinstance(criterion.validator, OnSeries):
        return test.design.units(n_rows) if test.design.kind == GROUPS else None
    if j is None or not criterion.claims:
        return n_rows / test.design.rows_per_unit
    evidence, column = test.tests.evidence_at(test.by_tightness(j)[0], j)
    return n_rows / float(criterion.validator.rows_for_one(evidence, criterion.beta_each)[column])


def _uneven_groups(test: HoldoutTest, j: int | None) -> str:
    if j is None or test.design.kind != GROUPS or not np.ptp(np.bincount(test.design.per_row)):
        return ""
    for k, claim in enumerate(test.criterion.claims):
        if test.tests.estimates[k, j] and test.evidence_of(k, [j]).mean[0] > claim.limit:
            return (
                f"Each group counts equally, but the large ones fare worse: over all held-out "
                f"rows, '{claim.name}' is past its limit."
            )
    return ""


def _in_user_terms(test: HoldoutTest, positions: list[int], *losses: np.ndarray) -> np.ndarray:
    """Claims × (each of ``losses``, then the limit) × candidates, as risks or as means."""
    table = np.stack(np.broadcast_arrays(*losses, test.tests.limits[:, None]), axis=1)
    for k, evaluator in enumerate(test.evaluators):
        if not evaluator.is_chance and positions:
            table[k] = (
                evaluator.limits(test.solutions(evaluator, positions)) + evaluator.sign * table[k]
            )
    return table


def _statistics(test: HoldoutTest) -> CandidateStatistics:
    tests, names = test.tests, [claim.name for claim in test.criterion.claims]
    seen = np.flatnonzero(tests.examined).tolist()
    table = np.full((len(names), 3, len(test.candidates)), np.nan)
    table[:, :, seen] = _in_user_terms(test, seen, tests.estimates[:, seen], tests.bounds[:, seen])
    return CandidateStatistics(dict(zip(names, table)), tests.tested, tests.passed)


def _constraints(
    test: HoldoutTest, path: Path, j: int, is_withheld: bool
) -> dict[str, ConstraintResult]:
    tests, criterion = test.tests, test.criterion
    tested = valid = tests.bounds[:, [j]]
    if is_withheld or criterion.guarantee == NONE:
        valid = np.full(tested.shape, np.nan)
    elif not criterion.validator.simultaneous and test.design.is_sampled:
        # Choosing the boldest passing candidate biases its own bound, but not the limit.
        valid = np.maximum(tested, tests.limits[:, None])
    numbers = _in_user_terms(test, [j], tests.estimates[:, [j]], valid, tested)[:, :, 0]
    found = {}
    for event, own, holds in zip(test.evaluators, numbers.tolist(), tests.holds(j).tolist()):
        kind = "chance" if event.is_chance else "cvar" if event.is_cvar else "expectation"
        estimate, bound, test_bound, limit = own
        if event.name in criterion.without_limit:
            # Its test bound holds at whichever candidate is chosen, and is all that is claimed.
            limit, bound = test_bound, np.nan if np.isnan(bound) else test_bound
        sense = "<=" if event.sign > 0 else ">="
        found[event.name] = ConstraintResult(
            event.name, kind, sense, estimate, bound, test_bound, limit, holds
        )
    for name in path.facts.certain:
        if name not in found and name.partition("[")[0] not in found:
            found[name] = ConstraintResult(name, "certain", "<=", 0.0, 0.0, 0.0, 0.0, True)
    return found
