"""The picture of a Result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_solpath._util.lazy import pyplot
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.results.margins import tightest_first
from pyomo_solpath.results.report import format_point

if TYPE_CHECKING:
    from pyomo_solpath.results.result import ConstraintResult, Result

_MOST_PANELS = 4
"""More would not fit on a page."""
BLUE, ORANGE, RED, GREEN, GREY = "#1f5fa8", "#d9822b", "#b3261e", "#1b7f4b", "#8a8a8a"


def plot_result(result: Result, zoom: bool) -> Any:
    path, statistics = result.path, result.statistics
    shown = [j for j in path.facts.order if path[j].objective is not None]
    if not shown:
        raise SolpathError(f"There is nothing to plot: no s has a solution. {result.reason}")
    lines = tightest_first(result)[:_MOST_PANELS]
    if zoom and lines:
        shown = _near_the_limit(shown, result, lines[0])
    is_grid = isinstance(path[0].s, tuple)
    x = np.arange(len(shown)) if is_grid else np.array([path[j].s for j in shown], dtype=float)
    chosen = np.array([path[j] is result.candidate for j in shown])
    passed = np.isin(shown, statistics.passed)
    size = (7, 2.6 + 2.3 * len(lines))
    figure, axes = pyplot.subplots(
        1 + len(lines), sharex=True, figsize=size, layout="constrained", squeeze=False
    )
    top, *panels = axes[:, 0]

    objective = np.array([path[j].objective for j in shown])
    top.plot(x, objective, color=GREY, linewidth=1)
    top.plot(x[passed], objective[passed], ".", color=BLUE, label="passed")
    top.plot(x[~passed], objective[~passed], ".", color=GREY, fillstyle="none", label="not passed")
    top.set_ylabel("objective")
    verdict = f"certified at {100 * result.confidence:g}% confidence"
    verdict = "certified exactly" if result.guarantee == "exact" else verdict
    top.set_title(f"{result.method}: {verdict if result.certified else 'not certified'}")
    curves = [objective]
    for axis, line in zip(panels, lines):
        scale = 100 if line.kind == "chance" else 1
        estimate, bound, limit = scale * statistics.table[line.name][:, shown]
        axis.plot(x, estimate, color=BLUE, label="held-out estimate")
        axis.plot(x, bound, color=ORANGE, label="test bound")
        axis.plot(x, limit, "--", color=RED, linewidth=1.2, label="limit")
        measure = "% of rows that break" if line.kind == "chance" else "mean in"
        axis.set_ylabel(f"{measure} '{line.name}'")
        curves.append(bound)
    for axis, curve in zip(axes[:, 0], curves):
        if chosen.any():
            label = f"chosen, s = {format_point(result.s)}" if axis is top else None
            axis.axvline(x[chosen][0], color=GREEN, linewidth=0.8)
            axis.plot(x[chosen], curve[chosen], "*", color=GREEN, markersize=13, label=label)
        axis.grid(alpha=0.25)
    for axis in axes[:2, 0]:
        axis.legend(frameon=False)
    axes[-1, 0].set_xlabel("candidates, from safest to boldest" if is_grid else "s")
    return figure


def _near_the_limit(shown: list[int], result: Result, line: ConstraintResult) -> list[int]:
    """Drop the candidates at either end whose estimate is many margins from the limit."""
    estimate, _, limit = result.statistics.table[line.name][:, shown]
    reach = 5 * abs(line.test_bound - line.estimate)
    is_chosen = [result.path[j] is result.candidate for j in shown]
    near = (np.abs(estimate - limit) <= reach) & ((estimate > 0) | (line.kind != "chance"))
    places = np.flatnonzero(near | is_chosen)
    return shown[places[0] : places[-1] + 1] if len(places) >= 8 else shown
