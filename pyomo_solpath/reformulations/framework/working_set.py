"""Writes and solves only the inequalities that can bind.

An optimum without some inequalities is the optimum with them if it meets them anyway. The family's
``worst_case`` shows that for all that are still unwritten. Any that it cannot clear are written,
and the model is solved again.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.modeling.components.rows import Rows
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.reformulations.framework.writer import Writer
from pyomo_solpath.solvers.checking.repair import NOISE
from pyomo_solpath.solvers.outcome import Outcome, Status

_LOOK_AHEAD = 1.0
"""With one that is broken go those within this many more of their margins, to save a round."""
_ON_LIMIT = 1e9
"""Times the round-off of b: a millionth of its terms, which is what solvers take for zero."""
_MOST_WRITTEN = 0.5
"""Past this share, further rounds would cost more than the rest of the inequalities do."""


class WorkingSet:
    """A solver for the whole reformulation, of which ``writer`` has left a part unwritten."""

    def __init__(self, writer: Writer) -> None:
        self.writer, self.training, self.stack = writer, writer.training, writer.training.stack
        groups: dict[tuple[Any, ...], list[int]] = {}
        for i in np.flatnonzero(writer.waiting).tolist():
            event, own = self.training.events[self.stack.event[i]], self._coefficients_of(i)
            key = event.risk, len(event.inequalities), self.stack.column[own].tobytes()
            groups.setdefault(key, []).append(i)
        self._groups = [np.array(group) for group in groups.values()]
        self._means = self.training.means(self.stack.columns)
        self._hints = self.training.hints
        if not writer.has_begun:
            self._begin()
        self._open()

    def _coefficients_of(self, inequality: int) -> slice:
        return slice(self.stack.edges[inequality], self.stack.edges[inequality + 1] - 1)

    def _open(self) -> None:
        self.checked = self.writer.open_as_written()
        if self._hints.typical is not None:
            self.checked.expect(self._hints.typical)
        self.name, self.problem_class = self.checked.name, self.checked.problem_class
        self.is_quick = self.checked.is_quick

    def _begin(self) -> None:
        """The model at the mean is quick to solve, and shows where to begin."""
        if self._hints.needed.any():
            self._write([self._hints.needed])
            return
        s = self.writer.block.s.value
        with at_the_mean(self.writer):
            x = self.writer.open_as_written().unchecked((s,)).values
        if x is not None:
            _, near, tight = self._marks(x, s)
            # Nothing at the mean holds back the slopes of a policy, which then break most.
            self._hints.typical = x if near.mean() <= _MOST_WRITTEN else None
            self._write(self._choices(near, tight))
        elif stopping.remaining():
            self._write([])

    def _choices(self, near: np.ndarray, tight: np.ndarray) -> list[np.ndarray]:
        """A policy's wild slopes break most inequalities. Its variables' own bounds tame those."""
        functions = self.stack.functions
        terms = self.stack.totals(np.bincount(functions.owners, minlength=len(functions)))
        simplest = self.writer.waiting & (terms <= terms.min() + 1)
        return [near, *(own for own in (tight | simplest, tight) if own.any())]

    def _write(self, choices: list[np.ndarray]) -> None:
        """The first choice of inequalities that is not too many; failing that, all."""
        waiting = self.writer.waiting
        fitting = (own for own in choices if (own | ~waiting).mean() <= _MOST_WRITTEN)
        wanted = next(fitting, waiting) & waiting
        self._hints.needed |= wanted
        self.writer.write_inequalities(np.flatnonzero(wanted))

    def solve(self, s: tuple[float, ...]) -> Outcome:
        while True:
            # Repair is dear, so it waits for a solution that will stand.
            raw = self.checked.unchecked(s)
            if not self._grows(raw, s[0]):
                outcome = self.checked.settled(s, raw)
                if outcome is raw or not self._grows(outcome, s[0]):
                    return outcome

    def with_integers_of(self, x: np.ndarray, s: tuple[float, ...]) -> Outcome:
        return self.checked.with_integers_of(x, s)

    def _grows(self, outcome: Outcome, s: float) -> bool:
        if not self.writer.waiting.any():
            return False
        if outcome.values is not None:
            broken, near, tight = self._marks(outcome.values, s)
            if not broken.any():
                return False
            self._write(self._choices(near, tight))
        elif outcome.status is Status.UNBOUNDED:
            self._write([])
        else:
            return False
        self._open()
        return True

    def _marks(self, x: np.ndarray, s: float) -> np.ndarray:
        """Which unwritten inequalities x breaks, nearly breaks, and holds tight at the mean."""
        stack, training, family = self.stack, self.training, self.writer.family
        at, waiting = stack.at(x), self.writer.waiting
        within, margin = family.s_range.number_within_and_margin(s)
        worst = np.zeros(len(stack))
        with np.errstate(all="ignore"):
            for group in self._groups:
                group = group[waiting[group]]
                own = self._coefficients_of(group[0]) if len(group) else slice(0, 0)
                if own.stop > own.start:
                    a = at.values[stack.edges[group, None] + np.arange(own.stop - own.start)]
                    event = training.events[stack.event[group[0]]]
                    columns = stack.columns[stack.column[own]]
                    worst[group] = family.worst_case(training, event, columns, a, within)
            excess = worst - at.ceiling
            for i in np.flatnonzero(waiting) if margin > 0 else ():
                sizes = training.evaluators[stack.event[i]].inequality_sizes
                excess[i] += margin * sizes[stack.place[i]]
            at_mean = stack.totals(at.values * np.append(self._means, 0.0)[stack.column])
            # One without exposure now has no margin to go by, but binds if it is on its limit.
            error_bound = _ON_LIMIT * at.errors[stack.edges[1:] - 1]
            ahead = excess + _LOOK_AHEAD * np.abs(worst - at_mean) + error_bound
            slack = at.ceiling - at_mean
            is_loose = slack > error_bound + NOISE * np.nanmedian(np.abs(slack))
            return waiting & ~np.array([excess <= 0, ahead < 0, is_loose])


@contextlib.contextmanager
def at_the_mean(writer: Writer) -> Iterator[None]:
    """Imposes the unwritten inequalities at the mean of the training rows, all as one array."""
    training, stack, own = writer.training, writer.training.stack, np.flatnonzero(writer.waiting)
    if not len(own):
        yield
        return
    means = training.means(stack.columns)
    slopes, constants = stack.on_sample(means, len(training.variables))
    entries = slopes[own].tocoo()
    used, columns = np.unique(entries.col, return_inverse=True)
    g = Vector(len(own), entries.row, columns, entries.data, [training.variables[j] for j in used])
    writer.block.declared.nominal = Rows(g + constants[own] <= 0)
    try:
        yield
    finally:
        writer.block.declared.del_component("nominal")
