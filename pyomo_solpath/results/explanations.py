"""Says why nothing was certified, and what a user should know about what was."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import (
    InfeasibleModelError,
    InfeasiblePathError,
    NotCertifiedError,
    SolpathError,
    SolverError,
    UnboundedError,
)
from pyomo_solpath.path.path import PRESENT_VALUES, Path
from pyomo_solpath.reformulations.framework.parameter import Extension
from pyomo_solpath.results.report import MEASURES, format_point, format_value
from pyomo_solpath.results.result import Result
from pyomo_solpath.sampling.design import SERIAL, WEIGHTS
from pyomo_solpath.solvers.outcome import Status
from pyomo_solpath.validators.base import ASYMPTOTIC

_TROUBLES = (Status.FAILED, Status.TIME_LIMIT)
_SOLVED = (Status.OPTIMAL, Status.LOCALLY_OPTIMAL, Status.FEASIBLE)
_NOT_OPTIMAL = {
    Status.LOCALLY_OPTIMAL: "only locally optimal, so a better one may exist",
    Status.FEASIBLE: "feasible but not proven optimal at its s, so a better one may exist",
    Status.INTERPOLATED: "interpolated between two solved ones, so its s is approximate",
    Status.TIME_LIMIT: "the best found within the time limit, so a better one may exist",
}


def explain_failure(result: Result) -> tuple[type[SolpathError], str]:
    path = result.path
    if stopping.clock().reason and not result.constraints:
        return NotCertifiedError, (
            "The time limit came before any value of s had a solution. Raise time_limit."
        )
    statuses = {candidate.status for candidate in path}
    # Loosening the rows past a family's end makes anything feasible, which is no news.
    proper = {candidate.status for candidate in path if not isinstance(candidate.s, Extension)}
    if result.constraints and proper != {Status.INFEASIBLE}:
        return NotCertifiedError, _why_none_passed(result, Status.INFEASIBLE in statuses)
    # An infeasible s rules out the safer ones, but says nothing of a bolder one that failed.
    from_boldest = (path[j].status for j in path.facts.order[::-1])
    decisive = next((s for s in from_boldest if s is Status.INFEASIBLE or s in _TROUBLES), None)
    local = _as_far_as_known(result)
    if path.facts.infeasible_by_itself:
        return InfeasibleModelError, (
            f"The model is infeasible even without its declared constraints{local}. Check its "
            "ordinary constraints, bounds and fixed variables."
        )
    if Status.UNBOUNDED in statuses:
        return UnboundedError, (
            f"The objective is unbounded at every feasible s of '{path.method}'. Bound the "
            "variables, or add the constraints that limit them."
        )
    if Status.INFEASIBLE in statuses and decisive not in _TROUBLES:
        names = ", ".join(f"'{name}'" for name in _declared_names(path)[:5])
        return InfeasiblePathError, (
            f"The reformulation '{path.method}' is infeasible at every s that was solved{local}, "
            f"so the declared constraints ({names}) ask too much. Relax their limits or "
            "probabilities, or give a bolder mesh."
        )
    cause = next((candidate.message for candidate in path if candidate.message), "")
    return SolverError, (
        f"Solver '{path.solver}' found no solution at any s ({', '.join(sorted(statuses))}). "
        f"{cause + ' ' if cause else ''}Try another solver, or change solver_options."
    )


def _as_far_as_known(result: Result) -> str:
    is_local = result.path.problem_class == "nonlinear"
    return " (as far as a local solver can tell)" if is_local else ""


def _declared_names(path: Path) -> list[str]:
    return [*(evaluator.name for evaluator in path.evaluators), *path.facts.certain]


def _why_none_passed(result: Result, safer_is_infeasible: bool) -> str:
    first = result.statistics.tested[0]
    safest = result.path[first]
    failing = [line for line in result.constraints.values() if not line.passed]
    line = failing[0]
    measure = MEASURES[line.kind]
    estimate, bound, limit = (
        format_value(line.kind, number) for number in (line.estimate, line.test_bound, line.limit)
    )
    others = f" (and {len(failing) - 1} more)" if len(failing) > 1 else ""
    subject = f"The safest candidate, at s = {format_point(safest.s)},"
    subject = "This solution" if result.method == PRESENT_VALUES else subject
    text = (
        f"{subject} fails '{line.name}'{others}: its "
        f"{measure} on the held-out rows is {estimate}, with a bound of {bound} against the limit "
        f"of {limit}. "
    )
    if result.dependence == WEIGHTS:
        text = (
            f"{text.partition(' on the held-out')[0]} is {estimate}, against the limit of {limit}. "
        )
    if result.dependence == SERIAL:
        text += f"As a series, they are worth about {result.effective_rows:.0f} independent rows. "
    if not np.isfinite(line.estimate):
        return text + "The constraint is undefined on some rows: correct them or the expression."
    if result.method == PRESENT_VALUES:
        is_within = (line.estimate <= line.limit) == (line.sense == "<=")
        hint = "It may well be feasible, but the rows are too few to show it."
        return (text + hint * is_within).replace("held-out rows", "rows").rstrip()
    order = result.path.facts.order
    safer = [result.path[j] for j in order[: order.index(first)]] if first in order else []
    if troubled := [candidate for candidate in safer if candidate.status in _TROUBLES]:
        return text + (
            f"Solver '{result.path.solver}' failed at {len(troubled)} safer values of s "
            f"({troubled[-1].message.rstrip('.') or troubled[-1].status}). Try another solver, or "
            "change solver_options."
        )
    if (line.estimate < line.limit) == (line.sense == "<="):
        text += (
            "It may well be feasible, but the rows are too few to show it. Collect more, or try "
        )
    else:
        text += "Try "
    if safer_is_infeasible:
        local = _as_far_as_known(result)
        text += f"another method or a looser limit, as safer values of s are infeasible{local}. "
    else:
        text += "a mesh with safer values of s, another method, or a looser limit. "
    again = "A new attempt needs new held-out rows to keep the guarantee."
    return text.rstrip() if result.dependence == WEIGHTS else text + again


def notes_on(result: Result) -> Iterator[tuple[str, bool]]:
    """Each note, and whether it is also a warning."""
    path, passed = result.path, result.statistics.passed
    yield from ((doubt, True) for doubt in path.facts.account.doubts)
    yield from ((note, False) for note in path.facts.notes)
    if path.facts.stopped and result.constraints:
        solved = sum(candidate.status in _SOLVED for candidate in path)
        outlook = (
            "A better solution may exist." if passed else "More time may find one that passes."
        )
        yield (
            f"Stopped early, {path.facts.stopped}, with {solved} values of s solved. {outlook}",
            True,
        )
    is_solved = result.candidate is not None and path.method != PRESENT_VALUES
    if is_solved and result.candidate and result.candidate.status is not Status.OPTIMAL:
        note = f"The solution is {_NOT_OPTIMAL[result.candidate.status]}."
        if result.certified:
            note += " It is still validly certified: the test is of feasibility."
        yield note, False
    troubles = collections.Counter(str(c.status) for c in path if c.status in _TROUBLES)
    if troubles and result.constraints:
        counts = ", ".join(f"{count} {status}" for status, count in troubles.items())
        yield f"Some solves did not finish ({counts}); see result.path.", False
    if passed and _ends_too_safe(result):
        yield (
            (
                f"Every candidate passed and the objective was still improving, so the path of "
                f"'{path.method}' ends before it is bold enough. A bolder mesh or another method "
                "may do better."
            ),
            True,
        )
    if passed and not result.certified and not result.reason:
        yield f"Validator '{result.validator}' gives no guarantee: nothing is certified.", True
    if passed and result.guarantee == ASYMPTOTIC:
        for line in result.constraints.values():
            if line.kind == "chance" and line.test_bound == 0:
                yield (
                    (
                        f"No held-out row violates '{line.name}', so the asymptotic margin is zero "
                        "and may be far too small. Prefer validator='exact'."
                    ),
                    True,
                )
                break
    yield from ((doubt, True) for doubt in result.doubts)


def _ends_too_safe(result: Result) -> bool:
    path, order = result.path, result.path.facts.order
    passed = set(result.statistics.passed)
    if len(order) < 2 or order[-2] not in passed or order[-1] not in passed:
        return False
    before, last = path.objectives(order[-2:])
    objectives = path.objectives(passed)
    improving = abs(last - before) > 1e-6 * max(map(abs, objectives))
    return improving and passed == set(result.statistics.tested)
