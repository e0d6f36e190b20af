"""Candidates on the straight line between two solutions, at no solve.

A candidate need not be optimal for any s. It must meet the ordinary constraints, which the final
check confirms, and come from the training rows alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_solpath.path.mesh import Probe
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.solvers.outcome import Outcome, Status


class Chord:
    """``with_integers_of`` solves at some s with the integers held where a solution has them."""

    def __init__(
        self,
        safe: Probe,
        bold: Probe,
        training: Training,
        with_integers_of: Callable[[np.ndarray, float], Outcome],
    ) -> None:
        self.safe, self.bold, self.training = safe, bold, training
        self._with_integers_of, self._requirements = with_integers_of, training.checks.requirements

    @property
    def exists(self) -> bool:
        can_move = self._requirements.is_continuous & ~self._requirements.is_fixed
        is_solved = all(end.outcome.values is not None for end in (self.safe, self.bold))
        return is_solved and bool(can_move.any())

    @property
    def takes_solves(self) -> bool:
        safe, bold = self.safe.outcome.values, self.bold.outcome.values
        assert safe is not None and bold is not None
        return bool((safe != bold)[self._requirements.is_integer].any())

    @functools.cached_property
    def _lines(self) -> list[tuple[Outcome, Outcome]]:
        """Where the ends differ in their integers, each end's integers give a line of their own."""
        safe, bold = self.safe.outcome, self.bold.outcome
        assert safe.values is not None and bold.values is not None
        if not self.takes_solves:
            return [(safe, bold)]
        bolder = self._with_integers_of(safe.values, self.bold.knot)
        safer = self._with_integers_of(bold.values, self.safe.knot)
        pairs = (safe, bolder), (safer, bold)
        return [(a, b) for a, b in pairs if a.values is not None and b.values is not None]

    def _on_line(self, safe: Any, bold: Any, share: float) -> tuple[float, np.ndarray]:
        # In this form, a variable that is the same at both ends keeps its value exactly.
        x = safe.values + share * (bold.values - safe.values)
        if self._requirements.fault(x):
            return np.nan, x
        if self.training.stages.priced:
            # Its true cost takes solves, which only the chosen candidate gets.
            return safe.objective + share * (bold.objective - safe.objective), x
        return self.training.objective_at(x), x

    def at(self, knot: float) -> Outcome:
        share = (knot - self.safe.knot) / (self.bold.knot - self.safe.knot)
        with np.errstate(all="ignore"):
            found = [self._on_line(safe, bold, share) for safe, bold in self._lines]
        found = [(objective, x) for objective, x in found if np.isfinite(objective)]
        if not found:
            return Outcome(Status.SKIPPED)
        objective, x = min(found, key=lambda pair: self.training.problem.sign * pair[0])
        message = f"Interpolated between s = {self.bold.knot:.6g} and s = {self.safe.knot:.6g}."
        return Outcome(Status.INTERPOLATED, objective, x, message)
