"""Predicts from the training rows how a candidate will fare in validation.

On the training rows, a constraint clears its limit by c standard errors of one row: for a chance
constraint, the normal score of its estimated probability less that of the promised one; for a mean,
−mean(g)/std(g). A test on m held-out rows passes if c·√m exceeds its critical value z. Both the n
training rows and the m held-out ones are noisy, so the score is (c·√m − z)/√(1 + m/n), for the
constraint on which that is least.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath.modeling.stack import largest_of_each
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.terms.scales import normal_quantile, quantile_error
from pyomo_solpath.sampling.design import SERIAL

CERTAIN = 60.0
"""Stands for an infinite score, which could not be interpolated."""
_MOST_ROWS, _TAIL_ROWS = 20_000, 20
"""Enough to place a mesh, at a cost that does not grow with the data, unless the risk is tiny."""
_SHORTLIST, _MOST_CELLS = 5, 10_000_000
"""The rough score seldom misplaces the worst event by more. It reads up to 80 MB of values."""
_RANGE_IN_DEVIATIONS = 6
"""That of a few hundred normal samples."""
_TYPICAL_CRITICAL_VALUE = 1.645
"""That of 95% confidence. A path is traced before its confidence is known."""


class PassingScore:
    """A score that is about 0 where a candidate has even odds of passing, and has unit noise.

    It only places mesh points and orders candidates. No guarantee rests on its accuracy.
    """

    def __init__(self, training: Training, fits_tail: bool) -> None:
        self.training, self.fits_tail = training, fits_tail
        enough = max(_MOST_ROWS, round(_TAIL_ROWS / min(training.risks(), default=1.0)))
        self.n = max(min(training.n, enough), 1)
        self.held_out = training.n_held_out or self.n
        # Each free decision hides about one violation if fitted to the tail, and fewer otherwise.
        self.optimism = (1.0 if fits_tail else 0.25) * self.n / max(training.n, 1)

    def is_vouched_for(self, solution: np.ndarray, score: float) -> bool:
        """Whether counts alone give this score, with no guess at the tail past the largest row.

        A stretch of a series vouches for nothing, since it may lack the storms of a later one.
        """
        return self.training.design.kind != SERIAL and self(solution, reach=0.0) >= score

    def __call__(self, solution: np.ndarray, reach: float = 1.0) -> float:
        """``reach`` is the trust in a normal tail beyond the training rows."""
        if not self.training.design.is_sampled:
            return CERTAIN if self._holds_exactly(solution) else -CERTAIN
        scores = [CERTAIN]
        for k in self._shortlist(solution):
            evaluator = self.training.evaluators[k]
            if not len(evaluator.positions) or (evaluator.is_chance and not evaluator.risk):
                continue
            g = self.training.values_at(k, solution, self.n)
            if evaluator.is_chance:
                # Past a fitted joint event's largest g, another row's tail may take over.
                trust = reach / (3 if self.fits_tail and len(evaluator.inequalities) > 1 else 1)
                hidden = self.optimism * self._degrees_of_freedom(k, solution)
                clearance = self._quantile(g, hidden, trust) - normal_quantile(evaluator.risk)
                clearance /= quantile_error(evaluator.risk)
            else:
                clearance = _ratio(-g.mean(), g.std()) if np.isfinite(g).all() else -CERTAIN
                clearance = clearance if reach or np.ptp(g) else min(clearance, 0.0)
            margin = (
                clearance * math.sqrt(self.held_out / self.training.rows_per_unit)
                - _TYPICAL_CRITICAL_VALUE
            )
            scores.append(margin / math.sqrt(1 + self.held_out / self.n))
        return max(min(scores), -CERTAIN)

    def _degrees_of_freedom(self, k: int, solution: np.ndarray) -> float:
        """The ways in which the solution can have adapted to the training rows of event k."""
        training, evaluator = self.training, self.training.evaluators[k]
        sizes = np.abs(solution[evaluator.positions])
        free = int((sizes > 1e-6 * sizes.max()).sum()) - len(training.problem.identities)
        # Each inequality can fit its own tail, but all share the errors of one set of moments.
        read = training.events[k].n_coefficients if self.fits_tail else len(evaluator.columns)
        return min(max(free, 1), read, training.hints.support.get(evaluator.name, math.inf))

    def _holds_exactly(self, solution: np.ndarray) -> bool:
        """Weighted rows are the whole distribution, so the verdict itself may guide a mesh."""
        training = self.training
        for event in training.evaluators:
            measure = event.violated if event.is_chance else event.excess
            losses = measure(solution[event.positions, None])(training.data(event.columns))[:, 0]
            if not training.design.per_row @ losses <= event.risk * (1 + 1e-12):
                return False
        return True

    def _shortlist(self, solution: np.ndarray) -> list[int]:
        """The events that may have the lowest score. A rough score picks among the pooled."""
        stack = self.training.stack
        others = np.flatnonzero(~stack.pooled).tolist()
        if stack.pooled.sum() <= _SHORTLIST:
            return list(range(len(stack.pooled)))
        data, risks, ends = self._pooled_data
        at = stack.at(solution)
        room, rough = at.room(ends), np.full(len(risks), np.inf)
        np.fmin.at(rough, stack.event, CERTAIN + np.maximum(room, 0))
        events, starts, inequalities = at.in_doubt(room)
        step = max(1, _MOST_CELLS // max(len(inequalities.b), 1))
        with np.errstate(all="ignore"):
            g = largest_of_each(inequalities.excess(data[:step]), starts)
            shares = ((~(g <= 0)).sum(axis=0) + 0.5) / (len(g) + 1)
            beyond = np.fmax(-g.max(axis=0) / np.ptp(g, axis=0), 0) * _RANGE_IN_DEVIATIONS
        rough[events] = special.ndtri(risks[events]) - special.ndtri(shares) + beyond
        rough[others] = np.inf
        return [*others, *np.argsort(rough, kind="stable")[:_SHORTLIST].tolist()]

    @functools.cached_property
    def _pooled_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        data = self.training.data(self.training.stack.columns)[:_MOST_ROWS]
        risks = np.array([event.risk for event in self.training.events])
        return data, risks, np.array([data.min(axis=0), data.max(axis=0)])

    def _quantile(self, g: np.ndarray, hidden: float, trust: float) -> float:
        """The normal quantile of the share of rows that hold, made continuous in g."""
        finite = g[np.isfinite(g)]
        if not len(finite):
            return -CERTAIN
        holding, failing = finite[finite <= 0], finite[finite > 0]
        violations, beyond = len(g) - len(holding) + 0.5, 0.0
        if not len(failing):
            beyond = trust * _ratio(-holding.max(), finite.std())
        elif not len(holding):
            violations, beyond = violations - 1, _ratio(-failing.min(), finite.std())
        else:
            violations -= holding.max() / (holding.max() - failing.min())
        hidden = min(hidden, len(g) / 2) * (1 - violations / len(g))
        return float(-special.ndtri((violations + hidden) / len(g))) + beyond


def _ratio(distance: float, spread: float) -> float:
    if abs(distance) >= CERTAIN * spread:
        return CERTAIN if distance >= 0 else -CERTAIN
    return distance / spread
