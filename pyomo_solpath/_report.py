"""The printed form of a Result."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo_solpath.reformulations.parameter import Extension

_WIDTH = 96
_MOST_LINES = 12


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


def report(result: Any) -> str:
    lines = [textwrap.fill(_verdict(result), _WIDTH), ""]
    for label, text in _facts(result):
        first = f"  {label:<16}"
        lines.append(textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=" " * 18))
    if result.constraints:
        lines += ["", *(f"  {line}" for line in _constraints(result))]
    for note in result.notes:
        lines += ["", textwrap.fill(f"Note: {note}", _WIDTH)]
    return "\n".join(lines)


def _verdict(result: Any) -> str:
    if result.certified:
        caveat = (
            "at any sample size" if result.guarantee == "finite-sample" else "for large samples"
        )
        return (
            f"Certified: this solution meets its declared constraints with "
            f"{100 * result.confidence:.6g}% confidence, if the rows are independent draws from "
            f"the distribution that it will face ({result.guarantee} guarantee: it holds {caveat})."
        )
    if not result.reason:
        return f"NOT certified: validator '{result.validator}' gives no guarantee."
    fallback = " This is the most conservative candidate." * (result.candidate is not None)
    return f"NOT certified.{fallback} {result.reason}"


def _facts(result: Any) -> Iterator[tuple[str, str]]:
    path, context = result.path, result.path._context
    method = result.method
    if result.candidate is not None:
        estimated = ", averaged over the training rows" * context.objective_is_estimated
        sense = "maximised" if context.maximises else "minimised"
        yield "objective", f"{result.objective:.6g} ({sense}{estimated})"
        extended = " (past the family's end, with a margin)" * isinstance(result.s, Extension)
        method += f" at s = {format_point(result.s)}{extended}"
    yield "method", method
    if result.choice:
        yield "chosen because", result.choice
    passed = len(result._readings.passed)
    solved = [candidate for candidate in path if candidate.objective is not None]
    yield (
        "path",
        (
            f"{len(path)} values of s, {len(solved)} solved, {passed} passed "
            f"({path.problem_class}, on {path.solver})"
        ),
    )
    yield (
        "rows",
        (
            f"{len(path.training_rows)} for training, {len(result.holdout_rows)} held out for "
            f"validator '{result.validator}'"
        ),
    )
    if result.candidate is not None:
        boldest = (max if context.maximises else min)(solved, key=lambda c: c.objective)
        cost = abs(boldest.objective - result.objective)
        share = f" ({cost / abs(boldest.objective):.1%})" if boldest.objective else ""
        yield (
            "cost of safety",
            (
                f"{cost:.4g}{share} against the boldest candidate solved, which reaches "
                f"{boldest.objective:.6g} at s = {format_point(boldest.s)}"
            ),
        )


def tightest_first(constraints: Sequence[Any]) -> list[Any]:
    def tightness(line: Any) -> tuple[bool, bool, float]:
        gap = abs(line.limit - line.test_bound) / (abs(line.limit) or 1.0)
        return line.passed, line.kind == "certain", gap

    return sorted(constraints, key=tightness)


def _constraints(result: Any) -> list[str]:
    lines = list(result.constraints.values())
    shown = lines if len(lines) <= _MOST_LINES else tightest_first(lines)[:_MOST_LINES]
    rows = [("constraint", "measure", "limit", "estimate", "test bound", "valid bound", "")]
    for line in shown:
        if line.kind == "certain":
            rows.append((line.name, "no uncertainty", "", "", "", "", "imposed"))
            continue
        limit, estimate, test, bound = (
            format_value(line.kind, number)
            for number in (line.limit, line.estimate, line.test_bound, line.bound)
        )
        measure = "risk" if line.kind == "chance" else "mean"
        verdict = "passed" if line.passed else "FAILED"
        rows.append((line.name, measure, f"{line.sense} {limit}", estimate, test, bound, verdict))
    more = [f"and {len(lines) - len(shown)} more in result.constraints"] * (shown is not lines)
    return table(rows) + more
