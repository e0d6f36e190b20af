"""The one gate between every back end and the path: no solution passes it unchecked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.solvers.checking.repair import NOISE, repaired
from pyomo_solpath.solvers.outcome import Backend, Outcome, Status, Task, TrustRegion

_MOST_SHRINKING = 2.0**-20
"""A variable that is only noise now may matter at the next s."""
_UNDERRATED = 1e3
"""Where terms cancel, as the angles of a grid do, the constants say too little of the sizes."""
_BOXES = (1e4, 30.0)
"""How many times its present size a variable beside a big-M may grow, in the last attempts."""


class Checked:
    """Repairs a solution, or else solves again more carefully, or else gives it up."""

    def __init__(self, backend: Backend, task: Task) -> None:
        self.backend, self.name = backend, backend.name
        self.problem_class, self.is_quick = backend.problem_class, backend.is_quick
        assert task.checks is not None
        self._requirements, self._ties, self._objective, self._cancellation = task.checks
        self._last: tuple[Outcome, Outcome] | None = None

    def solve(self, s: tuple[float, ...]) -> Outcome:
        return self.settled(s, self.unchecked(s))

    def unchecked(self, s: tuple[float, ...]) -> Outcome:
        """The back end's own answer, which can guide a choice but is no candidate."""
        stopping.check()
        return self.backend.solve(s) if stopping.remaining() else Outcome(Status.TIME_LIMIT)

    def expect(self, x: np.ndarray) -> None:
        """Scale for solutions like x, if it is far larger than was guessed from the model alone."""
        sizes, units = np.nan_to_num(np.abs(x - self._requirements.origin)), self.backend.units
        if (sizes > _UNDERRATED * units).any():
            self.backend = self.backend.within(
                TrustRegion(np.nan_to_num(x), np.maximum(sizes, units))
            )

    def with_integers_of(self, x: np.ndarray, s: tuple[float, ...]) -> Outcome:
        """The best solution at s that shares the integers of x."""
        reach, units = np.where(self._requirements.is_integer, 0.0, np.inf), self.backend.units
        x = np.nan_to_num(x)
        raw = self.backend.within(TrustRegion(x, units, np.array([x - reach, x + reach]))).solve(s)
        with np.errstate(all="ignore"):
            return self._clean(raw, units)[0]

    def relaxed(self, s: tuple[float, ...]) -> np.ndarray | None:
        """The optimum without integrality, where the back end can tell. It is no candidate."""
        relaxation = getattr(self.backend, "relaxation", None)
        return (
            None if relaxation is None or not stopping.remaining() else relaxation().solve(s).values
        )

    def settled(self, s: tuple[float, ...], raw: Outcome) -> Outcome:
        if self._last is None or self._last[0] is not raw:
            with np.errstate(all="ignore"):
                self._last = raw, self._settle(s, raw)
        return self._last[1]

    def _settle(self, s: tuple[float, ...], raw: Outcome) -> Outcome:
        best, is_sound = self._clean(raw, self.backend.units)
        point = raw.rejected if raw.values is None else raw.values
        if is_sound or point is None or raw.status is Status.TIME_LIMIT:
            return best
        for region in self._trust_regions(point):
            backend = self.backend.within(region)
            again = backend.solve(s)
            outcome, is_sound = self._clean(again, region.sizes)
            if region.box is None and again.status is Status.INFEASIBLE and best.values is None:
                return again
            if is_sound and region.box is not None:
                return _unproven(outcome)  # The solver has not seen the whole model.
            if is_sound:
                if (region.sizes >= _MOST_SHRINKING * self.backend.units).all():
                    self.backend = backend
                return outcome
            best = outcome if best.values is None and outcome.values is not None else best
        return best

    def _clean(self, raw: Outcome, units: np.ndarray) -> tuple[Outcome, bool]:
        """The checked outcome, and whether it is as good as the solver claimed."""
        if raw.values is None:
            return raw, False
        x = repaired(raw.values, units, self.backend.noise, self._requirements, self._ties)
        if fault := self._requirements.fault(x) or self._cancellation.fault(x):
            message = (
                f"{self.name} returned a point that {fault}. Rescale that part of the model, or "
                "tighten its big-M."
            )
            status = raw.status if raw.status is Status.TIME_LIMIT else Status.FAILED
            return Outcome(status, message=message), False
        if x is raw.values:
            return raw, True
        step = np.nan_to_num(x - raw.values)
        slopes, sizes = self._objective.slopes(x), np.nan_to_num(np.abs(x))
        exact, moved = self._objective.value(x), (raw.objective or 0.0) + float(slopes @ step)
        outcome = replace(raw, values=x, objective=moved if exact is None else exact)
        # A small move tells nothing if the units were guessed wrongly, but the objective does.
        floor = NOISE * np.minimum(units, 1.0) * (step != 0)
        is_sound = abs(slopes @ step) <= np.abs(slopes) @ (10 * NOISE * sizes + floor)
        return (outcome if is_sound else _unproven(outcome)), is_sound

    def _trust_regions(self, point: np.ndarray) -> Iterator[TrustRegion]:
        requirements = self._requirements
        x = np.nan_to_num(point, posinf=0.0, neginf=0.0)
        free = requirements.is_continuous & ~requirements.is_fixed
        own = np.where(free, np.abs(x - requirements.origin), 0.0)
        slopes = requirements.functions.jacobian(x)[1]
        # A variable at zero is as large as it would have to be to matter in its constraints.
        entries, terms = slopes.tocoo(), slopes @ own
        telling = (terms[entries.row] > 0) & (entries.data > 0)
        logs = np.log2(terms[entries.row] / entries.data)[telling]
        counts = np.bincount(entries.col[telling], minlength=len(x))
        implied = np.exp2(np.bincount(entries.col[telling], logs, len(x)) / counts)
        units = self.backend.units
        sizes = np.where(free, np.maximum(own, np.fmin(implied, units)), units)
        yield TrustRegion(x, sizes)
        beside_integers = free & (slopes.T @ (slopes @ requirements.is_integer > 0) > 0)
        for factor in _BOXES if beside_integers.any() else ():
            reach = np.where(
                beside_integers, factor * np.fmax(sizes, np.fmin(implied, factor * units)), np.inf
            )
            yield TrustRegion(x, sizes, np.array([x - reach, x + reach]))


def _unproven(outcome: Outcome) -> Outcome:
    proven = outcome.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
    return replace(outcome, status=Status.FEASIBLE, suffixes={}) if proven else outcome
