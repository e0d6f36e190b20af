"""Shows a path's candidates the held-out rows, and acts on the verdict."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_solpath import _checks
from pyomo_solpath._explain import explain_failure, notes_on
from pyomo_solpath._result import ConstraintResult, Result
from pyomo_solpath.errors import (
    DataError,
    InfeasibleModelError,
    OptionError,
    TooFewSamplesError,
    UnboundedError,
    warn,
)
from pyomo_solpath.modeling.evaluation import Evaluator
from pyomo_solpath.modeling.problem import Event
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.validators.base import NONE, make_validator
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.selection import Standard, Trial

IF_UNCERTIFIED = ("raise", "return", "most_conservative")
_CACHED_CELLS = 25_000_000


def validate(
    path: Path,
    validator: Any = "auto",
    confidence: float = 0.95,
    *,
    rows: Any = None,
    if_uncertified: str = "raise",
    seed: int | None = 0,
) -> Result:
    """Pick the best candidate that is feasible with the stated confidence, and load it.

    Args:
        path: From ``trace``. For candidates from another tool, see ``validate_matrix``.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        rows: The positions of the rows to validate on. Default: all that were not trained on.
        if_uncertified: As for ``solve``.
        seed: For the validators that simulate.
    """
    if not isinstance(path, Path):
        raise OptionError(
            f"validate takes the Path that trace returns, not a {type(path).__name__}. For a "
            "matrix of constraint values, call solpath.validate_matrix."
        )
    context = path._context
    _checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    standard = make_standard(context.evaluators, validator, confidence, seed)
    held_out = _held_out_rows(path, rows)
    standard.require_rows(len(held_out), f"there are {len(held_out)}")
    if context.live is not None:
        context.live.require_unchanged()
    result = Hearing(path, standard, held_out, confidence).decide(if_uncertified)
    conclude(result, if_uncertified, load=context.live is not None)
    if result.candidate is not None and context.live is not None:
        context.live.set_s(result.s)
    return result


def _held_out_rows(path: Path, rows: Any) -> np.ndarray:
    n = path._context.table.n_rows
    if rows is None:
        if len(path.training_rows) == n and path._context.evaluators:
            raise TooFewSamplesError(
                f"All {n} rows were used for training, so there is nothing to validate on. Pass "
                "rows= to the transformation, to keep some held out."
            )
        return _checks.other_rows(path.training_rows, n)
    chosen = _checks.positions(rows, n, "rows")
    overlap = chosen[np.isin(chosen, path.training_rows)]
    if overlap.size:
        raise OptionError(
            f"Row {overlap[0]} was trained on, and validating on it would void the guarantee. "
            "Leave rows=None to use exactly the held-out rows."
        )
    return chosen


def make_standard(
    events: Sequence[Event | Evaluator], validator: Any, confidence: Any, seed: Any, shares: int = 1
) -> Standard:
    """``shares`` divides β, for the best of several paths."""
    claims = [
        Claim(e.name, e.risk, e.is_chance, e.is_chance or e.bounds is not None, e.room)
        for e in events
    ]
    beta = _checks.complement(_checks.probability(confidence, "confidence")) / shares
    return Standard(make_validator(validator), claims, beta, _checks.seed(seed))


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
        return result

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

    def _readings(self) -> dict[str, Any]:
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
        return {"table": dict(zip(names, table)), "tested": trial.tested, "passed": trial.passed}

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


def conclude(result: Result, if_uncertified: str, load: bool = True) -> None:
    """Warn, raise or load, as the verdict and ``if_uncertified`` ask."""
    for note, is_warning in notes_on(result):
        result.notes.append(note)
        if is_warning:
            warn(note)
    if result._error is not None:
        faulty_model = result._error in (InfeasibleModelError, UnboundedError)
        nothing_to_load = if_uncertified == "most_conservative" and result.candidate is None
        if if_uncertified == "raise" or faulty_model or nothing_to_load:
            error = result._error(f"Nothing is certified. {result.reason}")
            error.result = result
            raise error
        loaded = (
            "the most conservative candidate is loaded" if result.candidate else "none is loaded"
        )
        warn(f"No solution is certified, and {loaded}. {result.reason}")
    if result.candidate is not None and load:
        result.candidate.load()
