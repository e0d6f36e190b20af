"""Finds solutions at which round-off, and not the data, would decide a declared inequality.

Where entries depend on each other, as with fewer rows than entries, coefficients can grow without
changing g(x, ξ) = a(x)'ξ + b(x). A solver may let them. The round-off that a test excuses grows
with them, until it hides any violation.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath.modeling.stack import AffineStack
from pyomo_solpath.sampling.evaluation import ROUND_OFF

_MOST_EXCUSED = 1e-6
"""As a share of an inequality's size: the usual tolerance of a solver."""


class Cancellation:
    def __init__(self, stack: AffineStack, samples: np.ndarray) -> None:
        """``samples`` holds rows of the stack's columns."""
        self._stack = stack
        self._samples = np.column_stack([samples, np.ones(len(samples))])
        self._ranges = np.ptp(self._samples, axis=0)[stack.column] if len(samples) else None

    def fault(self, x: np.ndarray) -> str:
        """An empty text, unless terms cancel so far that their round-off exceeds solver noise."""
        stack = self._stack
        if self._ranges is None or not len(stack):
            return ""
        a = stack.functions.with_round_off(x)[0]
        round_off = ROUND_OFF * stack.totals(np.abs(a) * self._ranges)
        on_one_row = stack.totals(a * self._samples[0, stack.column])
        for k in np.flatnonzero(round_off > _MOST_EXCUSED * np.abs(on_one_row)):
            own = slice(stack.edges[k], stack.edges[k + 1])
            g = self._samples[:, stack.column[own]] @ a[own]
            event = stack.evaluators[stack.event[k]]
            size = max(np.abs(g).max(), event.inequality_sizes[stack.place[k]])
            if round_off[k] > _MOST_EXCUSED * size:
                return (
                    f"gives '{event.name}' coefficients of up to {np.abs(a[own]).max():.1g}, which "
                    "cancel so far that round-off decides whether it holds"
                )
        return ""
