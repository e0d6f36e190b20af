"""A second stage in the master as copies on a few rows, where one row's duals tell of no other.

The master first serves one central row. How far that solution fails the others ranks them, and the
hardest are given up. A few rows carry the cost. Those that the solution still fails are added, the
worst first, until it serves all the rest. A margin stretches those about their median.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Block
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.recourse.nonlinear import NonlinearSecondStage
from pyomo_solpath.recourse.serving import TOLERANCE
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.reformulations.framework.copies import Copies, generic_point
from pyomo_solpath.reformulations.framework.rounding import RoundingCost
from pyomo_solpath.reformulations.framework.writer import Writer

_PRICED_ENTRIES, _FEWEST_PRICED, _SLOW_PRICED = 100_000, 8, 40
"""A sample's cost is taken on as many rows as make so many entries, and on at most 40 unless the
copies are a linear program."""
_HARDEST_ROW = 2.5
"""About how many standard deviations out it lies."""
_CENTRAL_ROWS = 5
"""If none of so many can be served, the model is taken as infeasible."""


class ByCopies:
    shortfall = tolerance = 0.0

    def __init__(self, stage: Stage, writer: Writer) -> None:
        training, program = writer.training, stage.program
        self._stage, self._writer, self._x = stage, writer, generic_point(stage)
        self._data = training.data(stage.event.columns)
        self._shares = training.row_weights / training.n
        self._is_sampled = training.design.is_sampled
        self._is_exact = stage.event.serves_all or not self._is_sampled
        spreads = self._data.std(axis=0)
        z = (self._data - np.median(self._data, axis=0)) / np.where(spreads > 0, spreads, 1.0)
        self._distances = (z * z).sum(axis=1)
        count = max(_PRICED_ENTRIES // max(len(program.pattern[0]), 1), _FEWEST_PRICED)
        if program.is_integer.any() or isinstance(program, NonlinearSecondStage):
            count = min(count, _SLOW_PRICED)
        self._sample = np.arange(len(z)) if self._is_exact else _stratified(z, count)
        self._violations: np.ndarray | None = None if stage.event.risk else np.zeros(len(z))
        self._is_hopeless, self._is_possible = np.zeros((2, len(z)), dtype=bool)
        self._added: list[int] = []
        self._rounding = RoundingCost(stage)
        self._level = self._margin = 0.0
        self._trial: np.ndarray | None = None

    def move_to(self, level: float, margin: float) -> None:
        self._level, self._margin = level, margin

    @property
    def _required(self) -> np.ndarray:
        """A row that the first solution serves is never given up."""
        assert self._violations is not None
        violations = np.where(self._is_hopeless, np.inf, self._violations)
        order = np.lexsort((-self._distances, -violations))
        is_out = np.cumsum(self._shares[order]) <= self._level * (1 + 1e-12)
        required = ~self._is_hopeless
        required[order[is_out & (violations[order] > TOLERANCE)]] = False
        return required

    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that carry the cost, and those that only have to be served."""
        none = np.empty(0, dtype=int)
        if self._trial is not None:
            return self._trial, none
        if self._violations is None:
            distances = np.where(self._is_hopeless, np.inf, self._distances)
            return np.argmin(distances, keepdims=True), none
        required, added = self._required, np.array(self._added, dtype=int)
        # Without a cost, one central row keeps the master bounded.
        sample = self._sample if self._stage.stated.is_priced else np.argsort(self._distances)[:1]
        priced = sample[required[sample]]
        priced = priced if len(priced) else np.flatnonzero(required)[:1]
        added = added[required[added]]
        return priced, added if self._margin else np.setdiff1d(added, priced)

    def state(self) -> Any:
        priced, added = self._rows()
        rounding = self._rounding.applies and len(self._rounding.gaps) + 1
        return priced.tobytes(), added.tobytes(), self._margin * bool(len(added)), rounding

    def _stretched(self, rows: np.ndarray) -> np.ndarray:
        """Whole numbers stay whole, a column keeps its sign, and one of two values its range."""
        data = self._data
        if not self._margin:
            return data[rows]
        middle, low, high = np.median(data, axis=0), data.min(axis=0), data.max(axis=0)
        far = middle + (1 + self._margin / _HARDEST_ROW) * (data[rows] - middle)
        far = np.clip(
            far, np.where(low >= 0, low / 10, -np.inf), np.where(high <= 0, high / 10, np.inf)
        )
        far = np.where((data == np.rint(data)).all(axis=0), np.rint(far), far)
        return np.where(((data == low) | (data == high)).all(axis=0), data[rows], far)

    def write(self, block: Block) -> Vector:
        (priced, added), stage = self._rows(), self._stage
        self._writer.claim(
            (len(priced) + len(added)) * len(stage.program.pattern[0]), stage.event.name
        )
        rows = np.vstack([self._data[priced], self._stretched(added)])
        costs = Copies(stage, block, self._x, self._rounding.applies).on_rows(rows)
        shares = np.append(self._shares[priced], np.zeros(len(added)))
        mean = (costs * (shares / (shares.sum() or 1.0))).sum()
        return mean + self._rounding.write(block, priced)

    def refine(self, x: np.ndarray) -> bool:
        (priced, added), program, self._x = self._rows(), self._stage.program, x
        shares = self._shares[priced] / self._shares[priced].sum()
        if self._violations is not None and self._rounding.refine(x, self._data[priced], shares):
            return True
        self._is_possible[priced] |= not self._rounding.applies
        if self._violations is None:
            self._violations = np.nan_to_num(program.found_at(x, self._data).violation, nan=np.inf)
            self._is_possible |= self._violations <= TOLERANCE
            return True
        rows = np.flatnonzero(self._required)
        rows = np.setdiff1d(rows, added if self._margin else [*priced, *added])
        violations = program.found_at(x, self._stretched(rows)).violation
        self._is_possible[rows] |= (violations <= TOLERANCE) & (not self._margin)
        # A row on which the solver fails would most likely make the master fail too.
        worst = np.lexsort((-self._distances[rows], -np.nan_to_num(violations, nan=2 * TOLERANCE)))
        worst = worst[~(violations[worst] <= TOLERANCE)][: max(3, len(added) // 2)]
        self._added += rows[worst].tolist()
        self._rounding.applies &= not len(worst)  # A relaxed copy would not make its row servable.
        self._writer.training.hints.support[self._stage.event.name] = len(added) + 1
        return bool(len(worst))

    def relax(self, is_feasible: Callable[[], bool]) -> bool:
        """The rows that no first stage can serve even alone, found by halving."""
        risk, (priced, added) = self._stage.event.risk, self._rows()
        if not risk:
            return False
        if self._violations is None:
            self._is_hopeless[priced] = True
            if self._is_hopeless.sum() < min(_CENTRAL_ROWS, len(self._shares)):
                return True
            self._is_hopeless[:] = False
            return False

        def impossible(rows: np.ndarray) -> Iterator[int]:
            self._trial = rows
            try:
                self._is_possible[rows] = not len(rows) or is_feasible()
            finally:
                self._trial = None
            if len(rows) == 1 and not self._is_possible[rows[0]]:
                yield int(rows[0])
            for half in np.array_split(rows, 2) if not self._is_possible[rows[1:]].all() else ():
                yield from impossible(half)

        rows, found = np.union1d(priced, added), False
        most = risk * (1 + self._is_sampled + 1e-12)
        for row in impossible(rows[~self._is_possible[rows]]):
            if self._shares @ self._is_hopeless + self._shares[row] > most:
                return False
            self._is_hopeless[row] = found = True
        return found


def _stratified(z: np.ndarray, count: int) -> np.ndarray:
    """So many rows, evenly spread along the direction in which they vary most."""
    if count >= len(z):
        return np.arange(len(z))
    order = np.argsort(np.linalg.svd(z, full_matrices=False)[0][:, 0], kind="stable")
    return np.sort(order[((np.arange(count) + 0.5) * len(z) / count).astype(int)])
