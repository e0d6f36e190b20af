"""What the automatic choice asks about a model and its training rows."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_solpath.certify.holdout_size import degrees_of_freedom
from pyomo_solpath.path.driver import is_large
from pyomo_solpath.reformulations.framework.exposure import Exposure
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.terms.estimators import centred
from pyomo_solpath.reformulations.terms.scales import is_shortfall

_TAIL_ROWS_PER_DIRECTION = 3
"""With fewer expected violations for each direction, a fit to the tail is mostly noise."""
_MOST_DISCARDED, _MOST_VARIABLES = 1000, 200
"""``discard`` solves the model a few times for each row that it removes."""
_MOST_BINARIES = 100
"""One for each row and chance constraint. More make ``saa`` slow."""
_IDENTITIES = 1000
"""With more, a policy on a network takes a second or so for each solve."""
_SEVERAL, _FAR_FROM_NORMAL = 4, 15.0
"""Fewer inequalities gain too little from their own radii, and so does data nearer to normal."""
_TAIL_PER_RISK, _NEAREST = 2.5, 5
"""The rows that a CVaR of about the same risk averages, and how many inequalities are looked at."""
_TIMES_NOISE, _NOTABLE_TURN = 2.0, 0.05
"""A fit to the tail pays its noise in full. A squared angle costs half as much of a margin."""


class Traits:
    def __init__(self, training: Training) -> None:
        self.training, self._risks = training, training.risks()
        self._widths = [len(event.inequalities) for event in training.events if event.risk]
        self.has_chance, self.has_stage = bool(self._risks), bool(training.stages)
        self.is_sampled, self.is_large = training.design.is_sampled, is_large(training)
        self.directions = degrees_of_freedom(training.problem)
        self.has_few_scenarios = training.n * len(self._risks) <= _MOST_BINARIES
        self.has_wide_joint = max(self._widths, default=0) >= _SEVERAL

    @functools.cached_property
    def sampled_size(self) -> int:
        """The coefficients of a family that writes every training row."""
        widths = (
            len(event.stage.pattern) if event.stage else event.n_coefficients
            for event in self.training.events
        )
        return self.training.n * sum(widths)

    @property
    def needs_every_row(self) -> bool:
        """Whether each constraint allows less risk than any one row carries."""
        training = self.training
        least = 1e-300 if self.is_sampled else training.design.per_row.min(initial=1.0)
        return bool(training.events) and all(
            e.is_chance and e.risk < least for e in training.events
        )

    @property
    def has_shortfall(self) -> bool:
        return any(is_shortfall(event, self.training.problem) for event in self.training.events)

    @property
    def has_tail_rows(self) -> bool:
        rows = min(self._risks) * self.training.n / self.training.rows_per_unit
        return rows >= _TAIL_ROWS_PER_DIRECTION * self.directions

    @property
    def has_joint_tail(self) -> bool:
        """Whether there are several inequalities, or pieces, and rows enough to see them fail."""
        return self.has_tail_rows and (
            sum(self._widths) > 1 or not self.training.stack.is_whole.any()
        )

    @property
    def may_fit(self) -> bool:
        """Fitting a radius to each inequality takes a few solves, too many where those are dear."""
        training = self.training
        has_integers = any(not (v.fixed or v.is_continuous()) for v in training.required)
        is_dear = self.is_large and (has_integers or len(training.problem.identities) > _IDENTITIES)
        return self.has_chance and not self.has_stage and not is_dear

    @property
    def may_discard(self) -> bool:
        training = self.training
        is_small = len(training.required) <= _MOST_VARIABLES
        is_small &= training.n * sum(self._risks) <= _MOST_DISCARDED
        return is_small and 0 < len(self._risks) == len(training.events)

    @property
    def has_many_shapes(self) -> bool:
        """Whether one radius may suit few of the inequalities."""
        if sum(self._widths) < _SEVERAL:
            return False
        z = centred(self.training.data(self.training.stack.columns))
        z = z[:, z.any(axis=0)]
        z, n = z / z.std(axis=0), self.training.n / self.training.rows_per_unit
        # Jarque and Bera's statistic, whose mean is 2 for normal data.
        squares = z * z
        shapes = (squares * z).mean(axis=0) ** 2 / 6 + ((squares**2).mean(axis=0) - 3) ** 2 / 24
        return bool(shapes.size and n * shapes.mean() > _FAR_FROM_NORMAL)

    def tail_turns(self, x: np.ndarray | None) -> bool:
        """Whether the rows that nearly fail at x lie elsewhere than an ellipsoid expects.

        For elliptical data, the mean of ξ given g is linear in g. The worst rows' mean is also
        the slope of a CVaR in the coefficients, so where it lies on that line, both agree on x.
        """
        training = self.training
        if x is None or not training.stack.is_whole.any():
            return False
        exposure, turns = Exposure(training, x), []
        nearest = np.argsort(np.where(exposure.deviation > 0, exposure.distance, np.inf))
        for i in nearest[: min(_NEAREST, np.count_nonzero(exposure.deviation))]:
            event, g = training.events[exposure.event[i]], exposure.scores[:, i]
            columns = event.columns[event.frozen[exposure.place[i]].columns]
            z = centred(training.data(columns)[: len(g)])
            z /= np.where(z.any(axis=0), z.std(axis=0), 1.0)
            count = max(round(min(_TAIL_PER_RISK * event.risk, 0.5) * len(g)), 2)
            worst = np.argsort(-g, kind="stable")[:count]
            residuals = z[worst] - np.outer(g[worst], g @ z / len(g))
            noise = residuals.var(axis=0, ddof=1).sum() / count * training.rows_per_unit
            turn = (residuals.mean(axis=0) ** 2).sum() - _TIMES_NOISE * noise
            turns.append(turn / g[worst].mean() ** 2)
        return bool(turns and np.mean(turns) > _NOTABLE_TURN)
