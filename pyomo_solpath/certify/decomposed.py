from __future__ import annotations

import numpy as np

from pyomo_solpath.reformulations.cvar import Cvar
from pyomo_solpath.reformulations.terms import Event, ParameterRange, Training


class Decomposed(Cvar):
    """The default's way with optimal second stages. It is no transformation, and is not registered.

    Other constraints are written as by ``cvar``, and s has that family's range. Each second stage
    gives up about as many rows as a CVaR at that level lets fail.
    """

    name = "decomposition"
    defers_stages = True

    def prepare_for(self, training: Training) -> None:
        super().prepare_for(training)
        self._is_sampled = training.design.is_sampled
        if all(event.stage for event in training.events):
            levels = (
                [0, 0.25, 0.5, 0.75, 1] if not self._is_sampled else [0, 0.35, 0.7, 1.2, 1.8, 2.5]
            )
            knots = np.maximum(1 - self.neutral_tail * np.array(levels), 0)
            extends = "safer" if self._is_sampled else None
            self.s_range = ParameterRange(
                knots, 0.0 if extends else knots[-1], 1.0, extends=extends, margin_step=0.25
            )

    def caution(self, event: Event, s: float) -> tuple[float, float]:
        """The share of the rows to give up, and a margin in standard deviations."""
        within, margin = self.s_range.number_within_and_margin(s)
        level = event.risk * (1 - within) / self.neutral_tail
        return min(level, 0.9 if self._is_sampled else event.risk), margin * bool(event.risk)
