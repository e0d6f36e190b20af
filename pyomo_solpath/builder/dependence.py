"""How a model's numbers depend on its data, from as few builds as will tell.

1. Build at the probes. If every number that varies is a line in one entry, that is the answer.
2. Else move each entry in turn, which gives the slopes. They must also fit all those probes.
3. Else build every distinct row. The numbers that vary are then uncertain entries themselves.

Lines from the first two steps are confirmed at further probes. A step is skipped if the last
takes no more builds, or if the builder refuses a probe.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_solpath.builder import fitting, probes
from pyomo_solpath.builder.builds import Builds
from pyomo_solpath.builder.fitting import Line
from pyomo_solpath.builder.reading import Slot


@dataclass(frozen=True)
class Dependence:
    """Each number that varies, as a line in the data's columns; or in ``measured``, if any are."""

    lines: dict[Slot, Line]
    measured: list[Slot]

    def columns(self, builds: Builds, rows: np.ndarray) -> np.ndarray:
        """What the lines are in, on rows that have been built if any number is measured."""
        return builds.numbers(rows, self.measured) if self.measured else rows

    def is_confirmed(self, builds: Builds, rows: np.ndarray) -> bool:
        """For lines that hold on the ``telling`` probes of these rows."""
        return self.holds_on(builds, probes.ends_of(self.lines.values(), rows)) and any(
            self.holds_on(builds, corners(rows)) for corners in (probes.beyond, probes.further)
        )

    def holds_on(self, builds: Builds, rows: np.ndarray) -> bool:
        return builds.can_build(rows) and self.first_miss(builds, rows) is None

    def first_miss(self, builds: Builds, rows: np.ndarray) -> tuple[Slot, np.ndarray] | None:
        """A number that it gets wrong on one of these, which have been built, and that row."""
        slots = list(dict.fromkeys([*self.lines, *builds.varying(rows)]))
        x = self.columns(builds, rows)
        for slot, y in zip(slots, builds.numbers(rows, slots).T):
            line = self.lines.get(slot) or Line(builds.first.numbers.get(slot, 0.0), (), ())
            for i in np.flatnonzero(line.misses(x, y)):
                return slot, rows[i]
        return None


def find_dependence(builds: Builds, rows: np.ndarray, widths: list[int]) -> Dependence:
    rows = probes.distinct(rows)
    affine = Dependence(_affine(builds, rows, widths) or {}, [])
    if affine.lines and affine.is_confirmed(builds, rows):
        return affine
    builds.build(rows)
    slots = builds.varying(rows)
    kept, found = fitting.in_each_other(builds.numbers(rows, slots))
    return Dependence(dict(zip(slots, found)), [slots[j] for j in kept])


def _affine(builds: Builds, rows: np.ndarray, widths: list[int]) -> dict[Slot, Line] | None:
    x = np.vstack([rows[:1], probes.telling(rows, widths)])
    if len(x) >= len(rows) or not builds.can_build(x):
        return None
    slots = builds.varying(x)
    lines = fitting.in_one_column(x, builds.numbers(x, slots))
    if None in lines:
        moved = probes.one_at_a_time(rows)
        x = np.vstack([x, moved])
        if len(x) >= len(rows) or not builds.can_build(moved):
            return None
        slots = builds.varying(x)
        lines = fitting.in_all_columns(x, builds.numbers(x, slots), len(moved))
    return None if None in lines else {slot: line for slot, line in zip(slots, lines) if line}
