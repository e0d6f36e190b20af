"""Tests candidates on the held-out rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from pyomo_solpath.errors import DataError
from pyomo_solpath.modeling.stack import AffineStack, largest_of_each
from pyomo_solpath.path.candidates import Candidate
from pyomo_solpath.sampling.design import AUTO, INDEPENDENT, Design
from pyomo_solpath.sampling.evaluation import Evaluator, Values
from pyomo_solpath.sampling.further import FurtherRows
from pyomo_solpath.validators.evidence import Evidence
from pyomo_solpath.validators.proofs import Proof
from pyomo_solpath.validators.selection import CandidateTests, Criterion, Pool

_CACHED_CELLS = 25_000_000
"""Holds the copies of held-out rows to 200 MB."""


def _on(measure: Values, samples: np.ndarray) -> Callable[[slice], np.ndarray]:
    return lambda part: measure(samples[part])


class HoldoutTest:
    """Where held-out rows meet candidates. ``design`` describes those rows alone.

    ``stated`` is the criterion as it was asked for, and ``criterion`` as it applies to these rows.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate],
        stack: AffineStack,
        proof: Proof,
        criterion: Criterion,
    ) -> None:
        assert proof.tested is not None
        self.candidates, self.stack, self.evaluators = candidates, stack, stack.evaluators
        self.proof, self.stated, self.table, self.rows = proof, criterion, proof.table, proof.tested
        self.design = proof.design.of_rows(self.rows)
        self.criterion = proof.adapted(criterion).on(self.design)
        is_counted = criterion.is_default and self.design.kind in (AUTO, INDEPENDENT)
        self._further = proof.further if is_counted else None
        self._n_further, self._further_violations = 0, np.zeros((0, 0), dtype=int)
        count = self.design.units(len(self.rows)) + (self._further.count if self._further else 0)
        self.criterion.require_rows(count, "there are {}")
        is_pooled = stack.pooled.any() and self._further is None
        pool = Pool(stack.pooled, self._pooled_evidence) if is_pooled else None
        self.tests = CandidateTests(
            self.criterion.among(len(candidates)),
            self.evidence_of if self._further is None else self._evidence_with_further,
            len(candidates),
            max(len(self.rows), 1),
            pool,
        )
        self._samples: dict[bytes, np.ndarray] = {}
        self._cells_left = 0 if pool is None else _CACHED_CELLS
        self._first_with: dict[int, int] = {}

    def described_by(self, design: Design) -> HoldoutTest:
        """With what has been learned of the rows since, which leaves the test as it was."""
        self.design = design.of_rows(self.rows)
        return self

    def run(self, order: Sequence[int]) -> HoldoutTest:
        """On candidates that are all solved."""
        solved = list(self._with_solution(range(len(self.candidates))))
        if self._further is not None and solved:
            self._count_further(self._further, solved)
        self._examine(solved)
        order = list(self._with_solution(order))
        others = [] if self.criterion.validator.sequential else sorted(set(solved) - set(order))
        self.tests.run(order + others)
        return self

    def run_while_solving(self, order: Iterable[int]) -> HoldoutTest:
        """``order`` solves each candidate as it is asked for, so none is solved after a failure."""

        def one_by_one() -> Iterator[int]:
            for j in self._with_solution(order):
                self._examine([j])
                yield j

        self._cells_left = _CACHED_CELLS
        self.tests.run(one_by_one())
        self._examine(self._with_solution(range(len(self.candidates))))
        return self

    @property
    def all_rows(self) -> np.ndarray:
        """The positions of the tested rows, with the further ones after those of the table."""
        if not self._n_further:
            return self.rows
        start = self.table.n_rows - len(self.rows)
        positions = np.arange(start, self.table.n_rows + self._n_further, dtype=np.int32)
        positions[: len(self.rows)] = self.rows
        return positions

    def _count_further(self, further: FurtherRows, positions: list[int]) -> None:
        """Every part is drawn once, for all candidates and all chance constraints."""
        self._further_violations = np.zeros(self.tests.estimates.shape, dtype=int)
        chance = [k for k, claim in enumerate(self.criterion.claims) if claim.is_chance]
        for part, rows in further.parts():
            for k in chance:
                evaluator, claim = self.evaluators[k], self.criterion.claims[k]
                violated = evaluator.violated(self.solutions(evaluator, positions))
                samples = part.take(rows, evaluator.columns)
                own = Evidence(claim, _on(violated, samples), len(rows), len(positions))
                self._further_violations[k, positions] += own.totals
            self._n_further += len(rows)

    def _evidence_with_further(self, k: int, positions: list[int]) -> Evidence:
        evidence = self.evidence_of(k, positions)
        if not evidence.claim.is_chance or not self._n_further:
            return evidence
        return evidence.with_further(self._n_further, self._further_violations[k, positions])

    def _with_solution(self, positions: Iterable[int]) -> Iterator[int]:
        return (j for j in positions if self.candidates[j].solution is not None)

    def _examine(self, positions: Iterable[int]) -> None:
        """Many values of s can share one solution, which is then evaluated once."""
        first = {j: self._first_with.setdefault(id(self.solution(j)), j) for j in positions}
        self.tests.examine(list(dict.fromkeys(first.values())))
        for j, source in first.items():
            if j != source:
                self.tests.copy(source, j)

    def solution(self, j: int) -> np.ndarray:
        found = self.candidates[j].solution
        assert found is not None
        return found

    def solutions(self, evaluator: Evaluator, positions: Sequence[int]) -> np.ndarray:
        """The event's variables × these candidates."""
        return np.array([self.solution(j)[evaluator.positions] for j in positions]).T

    def samples(self, columns: np.ndarray, part: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Gathered block by block, unless candidates come singly and would each gather again."""
        key, cells = columns.tobytes(), len(self.rows) * len(columns)
        if key not in self._samples and 0 < cells <= self._cells_left:
            self._samples[key] = self.table.take(self.rows, columns)
            self._cells_left -= cells
        if key in self._samples:
            return self._samples[key][part]
        return self.table.take(self.rows[part], columns)

    def evidence_of(self, k: int, positions: list[int]) -> Evidence:
        evaluator, claim = self.evaluators[k], self.criterion.claims[k]
        solutions = self.solutions(evaluator, positions)
        measure = (evaluator.violated if claim.is_chance else evaluator.excess)(solutions)
        low, high = evaluator.loss_range(solutions) if evaluator.bounds else (0.0, 1.0)

        def losses(part: slice | np.ndarray) -> np.ndarray:
            return measure(self.samples(evaluator.columns, part))

        def nearness() -> tuple[np.ndarray, np.ndarray]:
            g = evaluator.excess(solutions)(self.samples(evaluator.columns))
            return evaluator.by_row_alone(g), np.full(len(positions), claim.limit)

        return Evidence(claim, losses, len(self.rows), len(positions), low, high, nearness)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """The least and the greatest held-out value in each column."""
        columns = self.stack.columns
        step = max(1, _CACHED_CELLS // len(columns))
        blocks = (self.samples(columns, slice(i, i + step)) for i in range(0, len(self.rows), step))
        lows, highs = zip(*((block.min(axis=0), block.max(axis=0)) for block in blocks))
        return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])

    def _pooled_evidence(self, j: int) -> tuple[Evidence, np.ndarray]:
        """A last column without violations stands for the events that no held-out row breaks."""
        stack = self.stack
        at = stack.at(self.solution(j))
        room = at.room(self._ends)
        events, starts, inequalities = at.in_doubt(room)
        columns = np.full(len(stack.pooled), len(events))
        columns[events] = np.arange(len(events))

        def losses(part: slice | np.ndarray) -> np.ndarray:
            samples = self.samples(stack.columns, part)
            broken = np.zeros((len(samples), len(events) + 1), dtype=bool)
            with np.errstate(all="ignore"):
                broken[:, :-1] = largest_of_each(~inequalities.holds(samples), starts)
            return broken

        def nearness() -> tuple[np.ndarray, np.ndarray]:
            """In that last column, the nearest of their inequalities shows how rows cluster."""
            is_clear = stack.pooled[stack.event] & (columns[stack.event] == len(events))
            nearest = np.argmin(np.where(is_clear, room, np.inf), keepdims=True)
            samples = self.samples(stack.columns)
            with np.errstate(all="ignore"):
                g, rest = inequalities.excess(samples), at.some(nearest).excess(samples)
            g = np.column_stack([largest_of_each(g, starts), rest])
            return g, np.append(self.tests.limits[events], claim.limit)

        claim = self.criterion.claims[int(stack.pooled.argmax())]
        evidence = Evidence(claim, losses, len(self.rows), len(events) + 1, nearness=nearness)
        return evidence, columns[stack.pooled]

    def by_tightness(self, j: int) -> list[int]:
        """The claims, by how many margins their bounds are from their limits."""
        tests = self.tests
        with np.errstate(all="ignore"):
            spare = (tests.limits - tests.bounds[:, j]) / (tests.bounds - tests.estimates)[:, j]
        spare = np.nan_to_num(spare, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return np.lexsort((-tests.estimates[:, j], spare)).tolist()

    def require_bounds(self) -> None:
        """Stated bounds must hold at each tested candidate on every row, held out or not."""
        tested = {id(self.solution(j)): j for j in self.tests.tested}.values()
        rows = np.arange(self.table.n_rows) if self.design.is_sampled else self.rows
        for evaluator in self.evaluators:
            if evaluator.bounds is None:
                continue
            samples = self.table.take(rows, evaluator.columns)
            for j in tested:
                found = evaluator.outside_bounds(self.solutions(evaluator, [j]), samples)
                if found is not None:
                    raise DataError(
                        f"'{evaluator.name}' takes the value {found[1]:.6g} on row "
                        f"{rows[found[0]]} at s = {self.candidates[j].s}, outside its stated "
                        f"bounds {evaluator.bounds}. Widen the bounds, or drop them for an "
                        "asymptotic guarantee."
                    )
