"""Finds out which rows a second stage can serve, at many solutions, with few solves.

A row counts as served only on evidence: a y that meets the constraints there. Where that y came
from does not matter. So those of other solutions are tried first, and their interpolations: between
two solutions that serve a row of a linear stage, the line between the two y serves it all the way.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_solpath._util import executors, stopping
from pyomo_solpath._util.stored import Stored
from pyomo_solpath.errors import SolverError
from pyomo_solpath.modeling.expressions.tape import Tape

TOLERANCE = 1e-7
"""A row counts as feasible up to this violation, as a share both of each constraint's typical size
and of its continuous terms on that row."""
MOST_SLACK, HOPELESS = 10.0, 1e3
"""The least violation that is sought, and that of a row whose equalities have no solution."""
_JOB_ROWS, _JOB_CELLS = 100, 100_000
"""Rows that take a solve each, and numbers where most rows take none."""
_REMEMBERED, _MOST_KEYS = 10_000_000, 20_000
"""Numbers, or 80 MB; and the rows of one call."""


class Found(NamedTuple):
    y: np.ndarray
    """Rows × variables."""
    violation: np.ndarray
    """In typical sizes. It is at most TOLERANCE where y serves, and NaN where a solver failed."""

    @staticmethod
    def nothing(n_rows: int, n_variables: int) -> Found:
        return Found(np.full((n_rows, n_variables), np.nan), np.full(n_rows, np.nan))

    @property
    def is_served(self) -> np.ndarray:
        return self.violation <= TOLERANCE

    def put(self, places: np.ndarray, other: Found) -> None:
        self.y[places], self.violation[places] = other


class Session(Protocol):
    """The solver of one job."""

    lessons: list[Any]
    """What it has learned that holds on all rows."""

    def serve(self, x: np.ndarray, rows: np.ndarray, guesses: Sequence[np.ndarray]) -> Found: ...


def in_jobs(work: Callable[[slice], Any], n_rows: int, step: int, is_brief: bool) -> list[Any]:
    """The results in the order of the rows, from wherever the user's executor runs them."""
    starts, found = list(range(0, n_rows, step)), {}

    def collect(start: int, result: Any) -> None:
        if isinstance(result, executors.Lost):
            raise SolverError(
                f"A worker was lost while solving the second stage ({result.reason})."
            )
        found[start] = result
        stopping.check()

    job = functools.partial(_on_part, work, step)
    executors.run_as_asked(job, starts, collect, "solpath.recourse", is_brief)
    return [found[start] for start in starts]


def _on_part(work: Callable[[slice], Any], step: int, start: int) -> Any:
    return work(slice(start, start + step))


@dataclass(eq=False)
class ServedRows(Stored):
    """A second stage as the formula of an Inequality, whose g is each row's violation."""

    tape: Tape
    pattern: tuple[np.ndarray, np.ndarray]
    """Each pair of a constraint and a variable in it."""
    is_equality: np.ndarray
    is_integer: np.ndarray
    bounds: np.ndarray
    typical: np.ndarray
    """A few training rows, by which its sizes are measured."""

    @property
    def shares_rays(self) -> bool:
        """Whether the proof that one row fails is an inequality for all rows."""
        return False

    def sizes_at(self, x: np.ndarray) -> Any:
        """The scale on which a session near x works."""
        raise NotImplementedError

    def session(self, sizes: Any) -> Session:
        raise NotImplementedError

    def cheapest(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def graded(self, points: np.ndarray, rows: np.ndarray, g: np.ndarray, lessons: list) -> Any:
        """Rows × points: values of the same signs as g, that tell how near each row is."""
        return g

    def __len__(self) -> int:
        return 1  # Its jobs bound the memory, so a caller need not.

    def __call__(self, x: np.ndarray, xi: np.ndarray) -> list[np.ndarray]:
        """For the candidates in the columns of x, and ξ as columns × rows × 1."""
        rows = xi.reshape(len(xi), -1).T
        if not self.shares_rays:
            return [np.column_stack([self.found_at(point, rows).violation for point in x.T])]
        guesses = self._memory.guesses(x[:, 0], rows, only_there=True)
        sizes = self.sizes_at(x[:, x.shape[1] // 2])
        work = functools.partial(self._along, sizes, x.T, rows, guesses)
        g, lessons = zip(*self.spread(work, len(rows)))
        return [self.graded(x.T, rows, np.concatenate(g), [own for job in lessons for own in job])]

    def with_round_off(self, x: np.ndarray, xi: np.ndarray) -> tuple[list[Any], list[Any]]:
        return self(x, xi), [TOLERANCE]

    def undefined_whatever_x(self, n_inputs: int, xi: np.ndarray) -> np.ndarray:
        return self.tape.undefined_whatever_x(n_inputs, xi)

    def spread(self, work: Callable[[slice], Any], n_rows: int) -> list[Any]:
        width = len(self.is_equality) + len(self.is_integer)
        step = max(_JOB_ROWS, _JOB_CELLS // width if self.shares_rays else 0)
        return in_jobs(work, n_rows, step, is_brief=self.shares_rays and step >= n_rows)

    def evidence(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows × variables: the y by which each row is judged."""
        return self.found_at(x, rows).y

    def optimum(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows × variables, and each row's cost; NaN where there is no feasible y."""
        return self._remembered("cheapest", self.cheapest, x, rows)

    def found_at(self, x: np.ndarray, rows: np.ndarray) -> Found:
        return Found(*self._remembered("served", self._served, x, rows))

    def _served(self, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        guesses = self._memory.guesses(x, rows)
        work = functools.partial(self._at_one_point, self.sizes_at(x), x, rows, guesses)
        y, violations = zip(*self.spread(work, len(rows)))
        return np.concatenate(y), np.concatenate(violations)

    def _at_one_point(
        self, sizes: Any, x: np.ndarray, rows: np.ndarray, guesses: list[np.ndarray], part: slice
    ) -> Found:
        return self.session(sizes).serve(x, rows[part], [y[part] for y in guesses])

    def _along(
        self,
        sizes: Any,
        points: np.ndarray,
        rows: np.ndarray,
        guesses: list[np.ndarray],
        part: slice,
    ) -> tuple[np.ndarray, list[Any]]:
        """The two ends first, and then the corner of each stretch from the y at its ends."""
        session, rows, last = self.session(sizes), rows[part], len(points) - 1
        g = np.empty((len(rows), len(points)))

        def served(k: int, guesses: list[np.ndarray]) -> np.ndarray:
            y, g[:, k] = session.serve(points[k], rows, guesses)
            return y

        def between(i: int, j: int, left: np.ndarray, right: np.ndarray) -> None:
            if j - i > 1:
                step, share = _corner(points[i : j + 1])
                k = i + step
                middle = served(k, [left + share * (right - left), left, right])
                between(i, k, left, middle)
                between(k, j, middle, right)

        first = served(0, [y[part] for y in guesses])
        if last:
            between(0, last, first, served(last, [first]))
        return g, session.lessons

    @functools.cached_property
    def _memory(self) -> _Memory:
        return _Memory()

    def _remembered(
        self, what: str, work: Callable[..., Any], x: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each distinct row is solved once at x, however often it is asked for."""
        if not len(rows):
            return Found.nothing(0, len(self.is_integer))
        if len(rows) > _MOST_KEYS:
            return work(x, rows)
        known, keys = self._memory.at(what, x), _keys(rows)
        new = {key: i for i, key in enumerate(keys) if key not in known}
        if new:
            found = np.column_stack(work(x, rows[list(new.values())]))
            known.update(zip(new, found))
            self._memory.size += found.size
        table = np.array([known[key] for key in keys])
        return table[:, :-1], table[:, -1]


def _keys(rows: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in rows]


def _corner(points: np.ndarray) -> tuple[int, float]:
    """The inner point furthest from the line between the ends, and how far along that it lies."""
    spans = np.ptp(points, axis=0)
    z = (points - points[0]) / np.where(spans > 0, spans, 1.0)
    shares = z @ z[-1] / (z[-1] @ z[-1] or 1.0)
    distances = np.abs(z - shares[:, None] * z[-1]).max(axis=1, initial=0.0)[1:-1]
    k = int(distances.argmax()) + 1 if distances.max() > 1e-9 else len(points) // 2
    return k, float(shares[k])


class _Memory:
    """For each purpose and solution, from a row to its y and one more number."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], dict[bytes, np.ndarray]] = {}
        self.size = 0

    def at(self, what: str, x: np.ndarray) -> dict[bytes, np.ndarray]:
        key = what, x.tobytes()
        own = self._known.pop(key, {})
        while self.size > _REMEMBERED and self._known:
            oldest = self._known.pop(next(iter(self._known)))
            self.size -= sum(map(len, oldest.values()))
        self._known[key] = own
        return own

    def guesses(
        self, x: np.ndarray, rows: np.ndarray, only_there: bool = False
    ) -> list[np.ndarray]:
        """The cheapest y at x where that is known, and the latest y of each row."""
        there = [own for own in [self._known.get(("cheapest", x.tobytes()))] if own]
        latest = [] if only_there else [own for own in reversed(self._known.values()) if own]
        keys, found = _keys(rows) if there or latest else [], []
        for sources in filter(None, (there, latest)):
            each = [next((own[key] for own in sources if key in own), None) for key in keys]
            blank = next((y * np.nan for y in each if y is not None), None)
            if blank is not None:
                found.append(np.array([blank if y is None else y for y in each])[:, :-1])
        return found
