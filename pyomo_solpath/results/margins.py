"""What the validator's margins did to a Result: which constraints bind, and what they cost."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pyomo_solpath.results.result import ConstraintResult, Result


def _slacks_and_margins(result: Result, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Constraints × candidates: from the estimate to the limit, and to the test bound."""
    table = result.statistics.table
    signs = np.array([1 if result.constraints[name].sense == "<=" else -1 for name in table])
    estimate, bound, limit = np.stack(list(table.values()), axis=1)[:, :, positions]
    with np.errstate(invalid="ignore"):
        return signs[:, None] * (limit - estimate), signs[:, None] * (bound - estimate)


def summaries(result: Result) -> dict[str, np.ndarray]:
    """For each candidate that was examined: its tightest constraint, and how many fail."""
    seen = np.flatnonzero(~np.isnan(next(iter(result.statistics.table.values()))[1])).tolist()
    tightest, failing = np.full(len(result.path), None), np.full(len(result.path), np.nan)
    if seen:
        slack, margin = _slacks_and_margins(result, seen)
        with np.errstate(all="ignore"):
            in_margins = np.where(
                slack >= margin, np.fmax(slack / margin, 1), np.fmin(slack / margin, 0.99)
            )
        tightest[seen] = np.array(list(result.statistics.table), dtype=object)[
            in_margins.argmin(axis=0)
        ]
        failing[seen] = (in_margins < 1).sum(axis=0)
    return {"tightest": tightest, "failing": failing}


def _from_the_chosen_on(result: Result) -> list[int]:
    """The chosen candidate, and the bolder ones that were solved."""
    path = result.path
    solved = [j for j in path.facts.order if path[j].objective is not None]
    start = next((k for k, j in enumerate(solved) if path[j] is result.candidate), len(solved))
    return solved[start:]


def _margins_to_spare(line: ConstraintResult) -> float:
    spare, margin = abs(line.limit - line.test_bound), abs(line.test_bound - line.estimate)
    if not line.passed:
        return -1.0
    if not margin:
        return np.inf if spare else 0.0
    return spare / margin


def tightest_first(result: Result) -> list[Any]:
    """The ConstraintResults that were tested on rows."""
    lines = (line for line in result.constraints.values() if line.kind != "certain")
    return sorted(lines, key=_margins_to_spare)


def binding(result: Result) -> list[Any]:
    """The constraints that fail, are within one more margin of it, stop the path or have a price.

    Those that fail come first, and then the dearest. Failing any, the tightest stands for them.
    """
    lines = tightest_first(result)
    stoppers: set[str] = set()
    following = _from_the_chosen_on(result)[1:2]
    if lines and following:
        slack, margin = _slacks_and_margins(result, following)
        stoppers = {
            name for name, fails in zip(result.statistics.table, slack < margin) if fails[0]
        }

    tight = [
        line
        for line in lines
        if _margins_to_spare(line) <= 1 or line.name in stoppers or line.price
    ]
    return sorted(tight or lines[:1], key=lambda line: (line.passed, -(line.price or 0.0)))


def objective_with_margins(result: Result, share: float) -> tuple[float, bool] | None:
    """The objective if each margin shrank to this share, and whether the path reaches that far.

    It is interpolated between solved candidates, and takes their estimates for the truth.
    """
    positions = _from_the_chosen_on(result)
    if not positions or not result.statistics.table:
        return None
    slack, margin = _slacks_and_margins(result, positions)
    with np.errstate(all="ignore"):
        spare = np.nan_to_num(slack - share * margin, nan=-np.inf)
        objectives = result.path.objectives(positions)
        failing = np.flatnonzero((spare < 0).any(axis=0)[1:])
        if not len(failing):
            return min(objectives, key=result.path.facts.cost), False
        k = int(failing[0])
        steps = (spare[:, k] / (spare[:, k] - spare[:, k + 1]))[spare[:, k + 1] < 0]
    between = objectives[k] + np.clip(steps.min(), 0, 1) * (objectives[k + 1] - objectives[k])
    return min(*objectives[: k + 1], float(between), key=result.path.facts.cost), True
