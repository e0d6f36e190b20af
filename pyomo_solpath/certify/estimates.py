"""What the held-out rows tell of the chosen solution, besides the verdict."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath._util.lazy import special
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.recourse.nonlinear import NonlinearSecondStage
from pyomo_solpath.results.result import Result
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import GROUPS, SERIAL, Design
from pyomo_solpath.solvers.outcome import Status

_MOST_SOLVED = 2000
"""Rows on which a second stage's cost is found for an interval."""


def add_estimates(result: Result, test: HoldoutTest, j: int) -> None:
    path, x, design = result.path, test.solution(j), test.design
    training = None if path.live is None else path.live.training
    if training is not None and training.stages.priced and path[j].status is Status.INTERPOLATED:
        exact = training.objective_at(x)
        path[j].objective = exact if np.isfinite(exact) else path[j].objective
    is_held_out = design.is_sampled and not np.isin(test.rows[:1], path.training_rows).any()
    if path.goal is not None and is_held_out and (stopping.remaining() or not path.goal.stages):
        count = _MOST_SOLVED if path.goal.stages else len(test.rows)
        places = evenly_spread(len(test.rows), count)
        values = path.goal.on_rows(x, functools.partial(test.table.take, test.rows[places]))
        is_served = np.isfinite(values)
        own = design.of_rows(places[is_served])
        result.objective_interval = _interval(values[is_served], own, 1 - result.confidence)
    for event in test.evaluators:
        if event.name in test.criterion.without_limit and result.certified:
            result.notes.append(
                f"'{event.name}' states no probability, so all training rows were served. What is "
                f"certified is that its risk is at most {result.constraints[event.name].bound:.2%}."
            )
        if isinstance(event.inequalities[0].formula, NonlinearSecondStage):
            g = event.excess(test.solutions(event, [j]))(test.samples(event.columns))
            if failed := np.isnan(g).sum():
                result.notes.append(
                    f"The solver failed on {failed} tested rows of '{event.name}'. They count as "
                    f"violations, beside the {(g > 0).sum()} that it found it could not serve."
                )


def _interval(values: np.ndarray, design: Design, beta: float) -> tuple[float, float] | None:
    """For the mean, by Student's law with Hall's correction for skewness."""
    if design.kind == GROUPS and len(values):
        values = serial.means_by(design.per_row, values[:, None])[:, 0]
    n = len(values)
    if n < 3:
        return None
    mean, spread, freedom = values.mean(), values.std(ddof=1), n - 1
    if spread <= 1e-12 * abs(mean):
        return float(mean), float(mean)
    skew, ratio = np.mean(((values - mean) / spread) ** 3) / np.sqrt(n), 1.0
    if design.kind == SERIAL:
        ratio = max(serial.variance_ratio(values[:, None], period=design.period)[0], 1.0)
        freedom = min(serial.TERMS, freedom)
    t = special.stdtrit(freedom, [1 - beta / 2, beta / 2])
    if abs(skew) > 1e-6:
        t = 3 * (np.cbrt(1 + skew * (t - skew / 6)) - 1) / skew
    low, high = mean - t * spread * np.sqrt(ratio / n)
    return float(low), float(high)
