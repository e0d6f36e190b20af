"""Shows a path's candidates the held-out rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pyomo_solpath._explain import explain_failure
from pyomo_solpath._result import ConstraintResult, Readings, Result
from pyomo_solpath.errors import (
    DataError,
)
from pyomo_solpath.modeling.evaluation import Evaluator
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.validators.base import NONE
from pyomo_solpath.validators.bootstrap import FEW_ROWS, rows_above_least
from pyomo_solpath.validators.evidence import Evidence
from pyomo_solpath.validators.selection import Standard, Trial

_CACHED_CELLS = 25_000_000


class Hearing:
    """The one place where held-out rows meet candidates."""

    def __init__(self, path: Path, standard: Standard, rows: np.ndarray, confidence: float) -> None:
        self.path, self.standard, self.rows, self.confidence = path, standard, rows, confidence
        self.context = path._context
        self.trial = Trial(standard, self._witness, len(path), max(len(rows), 1))
        self._samples: dict[bytes, np.ndarray] = {}
        self._cache_room = 0
        self._first_with: dict[int, int] = {}

    def _held_out(self, columns: np.ndarray, part: slice) -> np.ndarray:
        """Gathered block by block, unless candidates come singly and would each gather again."""
        key, table = columns.tobytes(), self.context.table
        cells = len(self.rows) * len(columns)
        if key not in self._samples and 0 < cells <= self._cache_room:
            self._samples[key] = table.take(self.rows, columns)
            self._cache_room -= cells
        if key in self._samples:
            return self._samples[key][part]
        return table.take(self.rows[part], columns)

    def _solutions(self, evaluator: Evaluator, candidates: Sequence[int]) -> np.ndarray:
        return np.array([self.path[j]._values[evaluator.positions] for j in candidates]).T

    def _witness(self, k: int, candidates: list[int]) -> Evidence:
        evaluator, claim = self.context.evaluators[k], self.standard.claims[k]
        solutions = self._solutions(evaluator, candidates)
        measure = (evaluator.violated if claim.is_chance else evaluator.excess)(solutions)
        ends = evaluator.loss_range(solutions) if evaluator.bounds else ()

        def losses(part: slice) -> np.ndarray:
            return measure(self._held_out(evaluator.columns, part))

        return Evidence(claim, losses, len(self.rows), len(candidates), *ends)

    def _examine(self, candidates: Iterable[int]) -> None:
        """Many values of s can share one solution, which is then evaluated once."""
        first = {j: self._first_with.setdefault(id(self.path[j]._values), j) for j in candidates}
        self.trial.examine(list(dict.fromkeys(first.values())))
        for j, source in first.items():
            if j != source:
                self.trial.copy(source, j)

    def _with_solution(self, positions: Iterable[int]) -> Iterator[int]:
        return (j for j in positions if self.path[j]._values is not None)

    def _one_by_one(self, order: Iterable[int]) -> Iterator[int]:
        for j in self._with_solution(order):
            self._examine([j])
            yield j

    def decide(self, if_uncertified: str, as_wanted: Iterable[int] | None = None) -> Result:
        """``as_wanted`` yields the testing order while it solves the candidates."""
        everything = range(len(self.path))
        if as_wanted is not None:
            self._cache_room = _CACHED_CELLS
            self.trial.run(self._one_by_one(as_wanted))
        self._examine(self._with_solution(everything))
        order = list(self._with_solution(self.context.order))
        if as_wanted is None:
            others = sorted(set(self._with_solution(everything)) - set(order))
            self.trial.run(order if self.standard.validator.sequential else order + others)
        self._check_bounds()
        sign = -1 if self.context.maximises else 1
        best = self.trial.best(lambda j: sign * self.path[j].objective)
        shown = best if best is not None or not order else order[0]
        chosen = shown if best is not None or if_uncertified == "most_conservative" else None
        certified = best is not None and self.standard.guarantee != NONE
        result = Result(
            certified=certified,
            guarantee=self.standard.guarantee if certified else NONE,
            confidence=self.confidence,
            validator=self.standard.name,
            path=self.path,
            candidate=None if chosen is None else self.path[chosen],
            constraints={} if shown is None else self._constraints(shown),
            holdout_rows=self.rows,
            _readings=self._readings(),
        )
        if best is None:
            result._error, result.reason = explain_failure(result)
        elif certified:
            result.notes.extend(self._thin_tails(best))
        return result

    def _thin_tails(self, j: int) -> Iterator[str]:
        for k, claim in enumerate(self.standard.claims):
            if (
                not claim.is_bounded
                and (count := rows_above_least(self._witness(k, [j]))[0]) < FEW_ROWS
            ):
                yield (
                    f"Only {count} held-out rows add to the mean in '{claim.name}', which is thin "
                    "support for an asymptotic guarantee. Collect more rows, or state its bounds."
                )
                return

    def _check_bounds(self) -> None:
        for evaluator in self.context.evaluators:
            if evaluator.bounds is None:
                continue
            training = self.context.table.take(self.path.training_rows, evaluator.columns)
            groups = (
                (self.rows, self._held_out(evaluator.columns, slice(None))),
                (self.path.training_rows, training),
            )
            for j in {id(self.path[j]._values): j for j in self.trial.tested}.values():
                for rows, samples in groups:
                    found = evaluator.outside_bounds(self._solutions(evaluator, [j]), samples)
                    if found is not None:
                        raise DataError(
                            f"'{evaluator.name}' takes the value {found[1]:.6g} on row "
                            f"{rows[found[0]]} at s = {self.path[j].s}, outside its stated bounds "
                            f"{evaluator.bounds}. Widen the bounds, or drop them for an "
                            "asymptotic guarantee."
                        )

    def _natural(self, k: int, candidates: Sequence[int], losses: np.ndarray) -> np.ndarray:
        """From losses to the user's terms: a risk, or the mean of the uncertain side."""
        evaluator = self.context.evaluators[k]
        if evaluator.is_chance or not len(candidates):
            return losses
        return evaluator.limits(self._solutions(evaluator, candidates)) + evaluator.sign * losses

    def _readings(self) -> Readings:
        trial, seen = self.trial, np.flatnonzero(self.trial.examined).tolist()
        table = np.full((len(self.standard.claims), 3, len(self.path)), np.nan)
        for k, claim in enumerate(self.standard.claims):
            rows = [
                trial.estimates[k, seen],
                trial.bounds[k, seen],
                np.full(len(seen), claim.limit),
            ]
            table[k][:, seen] = self._natural(k, seen, np.array(rows))
        names = [claim.name for claim in self.standard.claims]
        return Readings(dict(zip(names, table)), trial.tested, trial.passed)

    def _constraints(self, j: int) -> dict[str, ConstraintResult]:
        found = {}
        for k, (claim, holds) in enumerate(zip(self.standard.claims, self.trial.holds(j))):
            test_bound = self.trial.bounds[k, j]
            # Choosing the boldest passing candidate biases its own bound, but not the limit.
            valid = (
                test_bound if self.standard.validator.simultaneous else max(test_bound, claim.limit)
            )
            if self.standard.guarantee == NONE:
                valid = np.nan
            losses = np.array([[self.trial.estimates[k, j]], [valid], [test_bound], [claim.limit]])
            estimate, bound, tested, limit = self._natural(k, [j], losses)[:, 0].tolist()
            kind = "chance" if claim.is_chance else "expectation"
            sense = "<=" if self.context.evaluators[k].sign > 0 else ">="
            found[claim.name] = ConstraintResult(
                claim.name, kind, sense, estimate, bound, tested, limit, bool(holds)
            )
        for name in self.context.certain:
            if name not in found and name.partition("[")[0] not in found:
                found[name] = ConstraintResult(name, "certain", "<=", 0.0, 0.0, 0.0, 0.0, True)
        return found
