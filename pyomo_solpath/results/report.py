"""The printed form of a Result."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_solpath.path.path import PRESENT_VALUES
from pyomo_solpath.reformulations.framework.parameter import Extension
from pyomo_solpath.results.margins import binding, objective_with_margins
from pyomo_solpath.sampling.design import GROUPS, INDEPENDENT, SERIAL, WEIGHTS
from pyomo_solpath.solvers.outcome import Status

if TYPE_CHECKING:
    from pyomo_solpath.results.result import Result

_WIDTH = 96
"""Fits a notebook cell and a wide terminal."""
_MOST_LINES = 12
"""Keeps a report on one screen."""
_SAME = 1e-9
"""Objectives closer than this share differ by solver noise."""
MEASURES = {"chance": "risk", "expectation": "mean", "cvar": "CVaR"}
_ASSUMPTIONS = {
    INDEPENDENT: "the rows are independent draws from the distribution that it will face",
    SERIAL: "the rows are a stationary series that goes on as it has; it says nothing of a "
    "particular day, nor of a change of regime",
    GROUPS: "the groups are independent draws from the distribution that it will face; the risk is "
    "that of a random row in a random group",
}


def format_point(s: Any) -> str:
    if isinstance(s, tuple):
        return f"({', '.join(map(format_point, s))})"
    return str(s) if isinstance(s, int) else f"{s:.4g}"


def format_value(kind: str, number: float) -> str:
    if math.isnan(number):
        return "-"
    return f"{100 * number:.3g}%" if kind == "chance" else f"{number:.4g}"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def report(result: Result) -> str:
    lines = [textwrap.fill(_verdict(result), _WIDTH), ""]
    for label, text in _facts(result):
        first = f"  {label:<16}"
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * 18))
    if result.constraints:
        lines += ["", *(f"  {line}" for line in _constraints(result))]
    for note in (note for note in result.notes if note not in result.reason):
        lines += ["", textwrap.fill(f"Note: {note}", _WIDTH)]
    return "\n".join(lines)


def _verdict(result: Result) -> str:
    if result.certified and result.dependence == WEIGHTS:
        return (
            "Certified: this solution meets its declared constraints, if the weighted rows are the "
            "whole distribution that it will face (exact guarantee: nothing is estimated)."
        )
    if result.certified:
        caveat = (
            "at any sample size" if result.guarantee == "finite-sample" else "for large samples"
        )
        return (
            f"Certified: this solution meets its declared constraints with "
            f"{100 * result.confidence:.6g}% confidence, if {_ASSUMPTIONS[result.dependence]} "
            f"({result.guarantee} guarantee: it holds {caveat})."
        )
    if not result.reason:
        return f"NOT certified: validator '{result.validator}' gives no guarantee."
    if result.candidate is not None and result.method != PRESENT_VALUES:
        return f"NOT certified. This is the most conservative candidate. {result.reason}"
    return f"NOT certified. {result.reason}"


def _facts(result: Result) -> Iterator[tuple[str, str]]:
    path, facts = result.path, result.path.facts
    method = result.method
    if facts.account.summary:
        yield "uncertain", facts.account.summary
    if result.candidate is not None:
        kind = "maximised" if facts.maximises else "minimised"
        if facts.objective_is_estimated:
            every = result.dependence == WEIGHTS or method == PRESENT_VALUES
            kind += f", averaged over the {'' if every else 'training '}rows"
        yield "objective", f"{result.objective:.6g} ({kind})"
        if result.objective_interval is not None:
            low, high = result.objective_interval
            yield (
                "on new rows",
                f"{low:.6g} to {high:.6g}, with {100 * result.confidence:.6g}% confidence",
            )
        if method == PRESENT_VALUES:
            yield from _rows(result)
            return
        yield from _cost_of_safety(result)
        yield from _gain_from_rows(result)
        method += f" at s = {format_point(result.s)}"
        if isinstance(result.s, Extension):
            method += " (past the family's end, with a margin)"
    yield "method", method
    if result.choice:
        yield "chosen because", result.choice
    passed = len(result.statistics.passed)
    between = sum(candidate.status is Status.INTERPOLATED for candidate in path)
    solved = f"{sum(candidate.objective is not None for candidate in path) - between} solved"
    solved += f", {between} interpolated" if between else ""
    yield (
        "path",
        (
            f"{len(path)} value{'s' * (len(path) > 1)} of s, {solved}, {passed} passed "
            f"({path.problem_class}, on {path.solver})"
        ),
    )
    yield from _rows(result)


def _rows(result: Result) -> Iterator[tuple[str, str]]:
    tested, validator = len(result.holdout_rows), f"validator '{result.validator}'"
    if result.dependence == WEIGHTS:
        yield "rows", f"{tested} weighted scenarios"
    elif np.array_equal(result.path.training_rows, result.holdout_rows) and tested:
        yield "rows", f"{tested}, all for training and for {validator}"
    elif result.method == PRESENT_VALUES:
        yield "rows", f"{tested}, all for {validator}"
    else:
        yield (
            "rows",
            f"{len(result.path.training_rows)} for training, {tested} held out for {validator}",
        )
    if result.dependence == GROUPS:
        yield "dependence", f"within groups, of which {result.effective_rows} were tested"
    if result.dependence == SERIAL:
        cause = result.finding and f", since {result.finding}"
        rows_note = (
            f"the {tested} rows are worth about {result.effective_rows:.0f} independent ones"
        )
        yield "dependence", f"serial{cause}: {rows_note}"


def _cost_of_safety(result: Result) -> Iterator[tuple[str, str]]:
    facts = result.path.facts
    if facts.at_mean is None:
        return
    status, objective = facts.at_mean
    model = "the model at the mean of the data"
    if objective is None:
        outcome = (
            f"is {status}" if status in (Status.INFEASIBLE, Status.UNBOUNDED) else "was not solved"
        )
        yield "cost of safety", f"unknown: {model} {outcome}"
        return
    assert result.objective is not None
    cost = facts.cost(result.objective) - facts.cost(objective)
    if cost <= _SAME * abs(objective):
        yield "cost of safety", f"none: {model} reaches {objective:.6g}"
        return
    share = f" ({cost / abs(objective):.1%})" if objective else ""
    yield (
        "cost of safety",
        f"{_rounded(cost, 4)}{share} against {model}, which reaches {objective:.6g}",
    )


def _gain_from_rows(result: Result) -> Iterator[tuple[str, str]]:
    # A margin shrinks with the square root of the number of rows.
    fourfold, unlimited = (objective_with_margins(result, share) for share in (0.5, 0.0))
    if not result.certified or result.dependence == WEIGHTS or not (fourfold and unlimited):
        return
    assert result.objective is not None
    gains = [abs(objective - result.objective) for objective, _ in (fourfold, unlimited)]
    if gains[1] <= _SAME * abs(result.objective):
        yield "more rows", "would gain nothing on this path"
        return
    first, second = (
        f"{'about' if is_reached else 'at least'} {_rounded(gain, 2)}"
        for gain, (_, is_reached) in zip(gains, (fourfold, unlimited))
    )
    yield "more rows", f"four times as many would gain {first}, and unlimited rows {second}"


def _constraints(result: Result) -> list[str]:
    tight = binding(result)
    has_prices = any(line.price for line in tight)
    rows: list[tuple[str, ...]] = [
        ("constraint", "measure", "limit", "estimate", "test bound", "valid bound", "")
    ]
    for line in tight[:_MOST_LINES]:
        limit, estimate, test, bound = (
            format_value(line.kind, number)
            for number in (line.limit, line.estimate, line.test_bound, line.bound)
        )
        measure = MEASURES[line.kind]
        verdict = "passed" if line.passed else "FAILED"
        rows.append((line.name, measure, f"{line.sense} {limit}", estimate, test, bound, verdict))
    if has_prices:
        prices = ("-" if line.price is None else _rounded(line.price, 2) for line in tight)
        rows = [(*row[:-1], cell, row[-1]) for row, cell in zip(rows, ["a point costs", *prices])]
    certain = sum(line.kind == "certain" for line in result.constraints.values())
    failed = sum(not line.passed for line in tight[_MOST_LINES:])
    counts = {
        "failing": failed,
        "binding": len(tight[_MOST_LINES:]) - failed,
        "with room to spare": len(result.constraints) - certain - len(tight),
        "without uncertainty, imposed as written": certain,
    }
    rest = "; ".join(f"{count} more {what}" for what, count in counts.items() if count)
    if not tight:
        return [f"No constraint depends on the data; {certain} were imposed as written."]
    return [*table(rows), f"and {rest}"] if rest else table(rows)


def _rounded(amount: float, digits: int) -> str:
    """To this many digits, as 140 and not 1.4e+02."""
    return f"{float(f'{amount:.{digits}g}'):.9g}"
