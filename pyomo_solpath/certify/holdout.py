"""Tests a path's candidates on the held-out rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from pyomo_solpath.certify.rare_rows import rows_needed
from pyomo_solpath.certify.replay.model import Counted
from pyomo_solpath.certify.replay.rows import telling_rows
from pyomo_solpath.errors import DataError, NotCertifiedError, SolpathError, ThinTail
from pyomo_solpath.modeling.stack import largest_of_each
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.results.explanations import explain_failure
from pyomo_solpath.results.result import CandidateStatistics, ConstraintResult, Result
from pyomo_solpath.sampling.design import GROUPS, WEIGHTS, Design
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.validators import thin_tails
from pyomo_solpath.validators.base import NONE
from pyomo_solpath.validators.designs import OnSeries
from pyomo_solpath.validators.evidence import Evidence
from pyomo_solpath.validators.selection import CandidateTests, Criterion, Pool

_CACHED_CELLS = 25_000_000
"""Holds the copies of held-out rows to 200 MB."""


class HoldoutValidation:
    """The one place where held-out rows meet candidates."""

    def __init__(
        self, path: Path, criterion: Criterion, rows: np.ndarray, confidence: float, design: Design
    ) -> None:
        self.design = design.of_rows(rows)
        self.criterion = criterion = criterion.on(self.design)
        self.path, self.rows, self.confidence = path, rows, confidence
        criterion.require_rows(self.design.units(len(rows)), "there are {}")
        assert path.context.table is not None
        self.context, self.table = path.context, path.context.table
        pooled = self.context.stack.pooled
        pool = Pool(pooled, self._pooled_evidence) if pooled.any() else None
        self.tests = CandidateTests(
            criterion.among(len(path)), self._evidence_of, len(path), max(len(rows), 1), pool
        )
        self._samples: dict[bytes, np.ndarray] = {}
        self._cells_left = 0 if pool is None else _CACHED_CELLS
        self._first_with: dict[int, int] = {}

    def _held_out(self, columns: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """Gathered block by block, unless candidates come singly and would each gather again."""
        key, table = columns.tobytes(), self.table
        cells = len(self.rows) * len(columns)
        if key not in self._samples and 0 < cells <= self._cells_left:
            self._samples[key] = table.take(self.rows, columns)
            self._cells_left -= cells
        if key in self._samples:
            return self._samples[key][part]
        return table.take(self.rows[part], columns)

    def _solutions(self, evaluator: Evaluator, candidates: Sequence[int]) -> np.ndarray:
        return np.array([self.path[j].solution[evaluator.positions] for j in candidates]).T

    def _evidence_of(self, k: int, candidates: list[int]) -> Evidence:
        evaluator, claim = self.context.evaluators[k], self.criterion.claims[k]
        solutions = self._solutions(evaluator, candidates)
        measure = (evaluator.violated if claim.is_chance else evaluator.excess)(solutions)
        low, high = evaluator.loss_range(solutions) if evaluator.bounds else (0.0, 1.0)

        def losses(part: slice | np.ndarray) -> np.ndarray:
            return measure(self._held_out(evaluator.columns, part))

        def nearness() -> tuple[np.ndarray, np.ndarray]:
            g = evaluator.excess(solutions)(self._held_out(evaluator.columns, slice(None)))
            return g, np.full(len(candidates), claim.limit)

        return Evidence(claim, losses, len(self.rows), len(candidates), low, high, nearness)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """The least and the greatest held-out value in each column."""
        columns = self.context.stack.columns
        step = max(1, _CACHED_CELLS // len(columns))
        blocks = (
            self._held_out(columns, slice(i, i + step)) for i in range(0, len(self.rows), step)
        )
        lows, highs = zip(*((block.min(axis=0), block.max(axis=0)) for block in blocks))
        return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])

    def _pooled_evidence(self, j: int) -> tuple[Evidence, np.ndarray]:
        """A last column without violations stands for the events that no held-out row breaks."""
        stack = self.context.stack
        at = stack.at(self.path[j].solution)
        events, starts, inequalities = at.in_doubt(at.room(self._ends))
        columns = np.full(len(stack.pooled), len(events))
        columns[events] = np.arange(len(events))

        def losses(part: slice | np.ndarray) -> np.ndarray:
            samples = self._held_out(stack.columns, part)
            broken = np.zeros((len(samples), len(events) + 1), dtype=bool)
            with np.errstate(all="ignore"):
                broken[:, :-1] = largest_of_each(~inequalities.holds(samples), starts)
            return broken

        def nearness() -> tuple[np.ndarray, np.ndarray]:
            with np.errstate(all="ignore"):
                g = inequalities.excess(self._held_out(stack.columns, slice(None)))
            g = np.column_stack([largest_of_each(g, starts), np.zeros(len(g))])
            return g, np.append(self.tests.limits[events], claim.limit)

        claim = self.criterion.claims[int(stack.pooled.argmax())]
        evidence = Evidence(claim, losses, len(self.rows), len(events) + 1, nearness=nearness)
        return evidence, columns[stack.pooled]

    def _examine(self, candidates: Iterable[int]) -> None:
        """Many values of s can share one solution, which is then evaluated once."""
        first = {j: self._first_with.setdefault(id(self.path[j].solution), j) for j in candidates}
        self.tests.examine(list(dict.fromkeys(first.values())))
        for j, source in first.items():
            if j != source:
                self.tests.copy(source, j)

    def _with_solution(self, positions: Iterable[int]) -> Iterator[int]:
        return (j for j in positions if self.path[j].solution is not None)

    def _one_by_one(self, order: Iterable[int]) -> Iterator[int]:
        for j in self._with_solution(order):
            self._examine([j])
            yield j

    def test(self, pending: Iterable[int] | None = None) -> None:
        """``pending`` yields the testing order while it solves the candidates."""
        everything = range(len(self.path))
        if pending is not None:
            self._cells_left = _CACHED_CELLS
            self.tests.run(self._one_by_one(pending))
        self._examine(self._with_solution(everything))
        if pending is None:
            order = list(self._with_solution(self.context.order))
            others = sorted(set(self._with_solution(everything)) - set(order))
            self.tests.run(order if self.criterion.validator.sequential else order + others)
        self._check_bounds()

    def verdict(self, if_uncertified: str, replay: Callable[[Counted], str] | None) -> Result:
        """The best candidate that passed the ``test``, unless there is an objection to it.

        ``replay`` gives that of the user's own model, and is None only where there is no model.
        """
        best = self.tests.best(lambda j: self.context.cost(self.path[j].objective))
        objection = None if best is None else self._objection(best, replay)
        safest = next(self._with_solution(self.context.order), None)
        chosen = best
        if best is None or objection:
            chosen = safest if if_uncertified == "most_conservative" else None
        shown = next((j for j in (chosen, best, safest) if j is not None), None)
        certified = best is not None and not objection and self.criterion.guarantee != NONE
        result = Result(
            certified=certified,
            guarantee=self.criterion.guarantee if certified else NONE,
            confidence=self.confidence,
            validator=self.criterion.name,
            path=self.path,
            candidate=None if chosen is None else self.path[chosen],
            constraints={} if shown is None else self._constraints(shown, bool(objection)),
            holdout_rows=self.rows,
            statistics=self._statistics(),
            dependence=self.design.kind,
            effective_rows=self._effective_rows(shown),
            finding=self.design.finding,
            doubts=[*filter(None, [self.design.doubt]), *self._uneven_groups(chosen)],
        )
        if best is None or objection:
            result.error_type, result.reason = objection or explain_failure(result)
        else:
            for k, _, count in itertools.islice(self._thin_tails(best), 1):
                result.notes.append(
                    f"Only {count} held-out rows add to the mean in "
                    f"'{self.criterion.claims[k].name}', which is thin support for an asymptotic "
                    "guarantee. Collect more rows, or state its bounds."
                )
        return result

    def _objection(
        self, j: int, replay: Callable[[Counted], str] | None
    ) -> tuple[type[SolpathError], str] | None:
        if self.criterion.guarantee == NONE:
            return None
        for k, losses, count in self._thin_tails(j):
            event, n_rows = self.context.evaluators[k], len(self.rows)
            samples, x = self._held_out(event.columns, slice(None)), self._solutions(event, [j])
            needed = rows_needed(event, x, samples, losses, self.design.unit_of_each(n_rows))
            if needed > n_rows:
                return ThinTail, thin_tails.refusal(event.name, count, n_rows, needed)
        fault = "" if replay is None else replay(self._counted(j))
        return (NotCertifiedError, fault) if fault else None

    def _thin_tails(self, j: int) -> Iterator[tuple[int, np.ndarray, int]]:
        """Each claim whose margin rests on few rows, with its losses and the number of those."""
        for k, claim in enumerate(self.criterion.claims):
            if self.criterion.estimates_margin(claim):
                losses = self._evidence_of(k, [j]).values[:, 0]
                count = thin_tails.support(losses, self.design.unit_of_each(len(losses)))
                if count < thin_tails.TAIL_ROWS:
                    yield k, losses, count

    def _counted(self, j: int) -> Counted:
        """The losses on a few rows, by the very route that the test took."""
        tests, solution = self.tests, self.path[j].solution
        tightest_first = [self.context.evaluators[k] for k in self._by_tightness(j)]
        places = telling_rows(tightest_first, solution, self.table, self.rows)
        losses = tests.losses(j, places) if len(places) else np.zeros((len(tests.limits), 0))
        return Counted(solution, self.table, self.rows[places], losses)

    def _by_tightness(self, j: int) -> list[int]:
        """The claims, by how many margins their bounds are from their limits."""
        tests = self.tests
        with np.errstate(all="ignore"):
            spare = (tests.limits - tests.bounds[:, j]) / (tests.bounds - tests.estimates)[:, j]
        spare = np.nan_to_num(spare, nan=np.inf, posinf=np.inf, neginf=-np.inf)
        return np.lexsort((-tests.estimates[:, j], spare)).tolist()

    def _effective_rows(self, j: int | None) -> float | None:
        validator = self.criterion.validator
        if not isinstance(validator, OnSeries):
            return self.design.units(len(self.rows)) if self.design.kind == GROUPS else None
        if j is None or not self.criterion.claims:
            return len(self.rows) / self.design.worth
        evidence = self._evidence_of(self._by_tightness(j)[0], [j])
        return len(self.rows) / float(validator.rows_for_one(evidence, self.criterion.beta_each)[0])

    def _uneven_groups(self, j: int | None) -> Iterator[str]:
        if j is None or self.design.kind != GROUPS or not np.ptp(np.bincount(self.design.per_row)):
            return
        for k, claim in enumerate(self.criterion.claims):
            if self.tests.estimates[k, j] and self._evidence_of(k, [j]).mean[0] > claim.limit:
                yield (
                    f"Each group counts equally, but the large ones fare worse: over all held-out "
                    f"rows, '{claim.name}' is past its limit."
                )
                return

    def _check_bounds(self) -> None:
        for evaluator in self.context.evaluators:
            if evaluator.bounds is None:
                continue
            training = self.table.take(self.path.training_rows, evaluator.columns)
            groups = (
                (self.rows, self._held_out(evaluator.columns, slice(None))),
                (self.path.training_rows, training),
            )
            for j in {id(self.path[j].solution): j for j in self.tests.tested}.values():
                for rows, samples in groups:
                    found = evaluator.outside_bounds(self._solutions(evaluator, [j]), samples)
                    if found is not None:
                        raise DataError(
                            f"'{evaluator.name}' takes the value {found[1]:.6g} on row "
                            f"{rows[found[0]]} at s = {self.path[j].s}, outside its stated bounds "
                            f"{evaluator.bounds}. Widen the bounds, or drop them for an "
                            "asymptotic guarantee."
                        )

    def _in_user_terms(self, candidates: list[int], *losses: np.ndarray) -> np.ndarray:
        """Claims × (each of ``losses``, then the limit) × candidates, as risks or as means."""
        table = np.stack(np.broadcast_arrays(*losses, self.tests.limits[:, None]), axis=1)
        for k, evaluator in enumerate(self.context.evaluators):
            if not evaluator.is_chance and candidates:
                sides = evaluator.limits(self._solutions(evaluator, candidates))
                table[k] = sides + evaluator.sign * table[k]
        return table

    def _statistics(self) -> CandidateStatistics:
        tests, seen = self.tests, np.flatnonzero(self.tests.examined).tolist()
        table = np.full((len(self.criterion.claims), 3, len(self.path)), np.nan)
        table[:, :, seen] = self._in_user_terms(
            seen, tests.estimates[:, seen], tests.bounds[:, seen]
        )
        names = [claim.name for claim in self.criterion.claims]
        return CandidateStatistics(dict(zip(names, table)), tests.tested, tests.passed)

    def _constraints(self, j: int, is_withheld: bool) -> dict[str, ConstraintResult]:
        criterion, tested = self.criterion, self.tests.bounds[:, [j]]
        is_void = is_withheld or criterion.guarantee == NONE
        valid = np.full(tested.shape, np.nan) if is_void else tested
        if not criterion.validator.simultaneous and self.design.kind != WEIGHTS:
            # Choosing the boldest passing candidate biases its own bound, but not the limit.
            valid = np.maximum(valid, self.tests.limits[:, None])
        numbers = self._in_user_terms([j], self.tests.estimates[:, [j]], valid, tested)[:, :, 0]
        found = {}
        for event, own, holds in zip(
            self.context.evaluators, numbers.tolist(), self.tests.holds(j).tolist()
        ):
            kind = "chance" if event.is_chance else "cvar" if event.is_cvar else "expectation"
            sense = "<=" if event.sign > 0 else ">="
            estimate, bound, test_bound, limit = own
            found[event.name] = ConstraintResult(
                event.name, kind, sense, estimate, bound, test_bound, limit, holds
            )
        for name in self.context.certain:
            if name not in found and name.partition("[")[0] not in found:
                found[name] = ConstraintResult(name, "certain", "<=", 0.0, 0.0, 0.0, 0.0, True)
        return found
