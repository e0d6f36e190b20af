"""``validate``, and what follows from a verdict."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_solpath import _checks
from pyomo_solpath._explain import notes_on
from pyomo_solpath._hearing import Hearing
from pyomo_solpath._result import Result
from pyomo_solpath.errors import (
    InfeasibleModelError,
    OptionError,
    TooFewSamplesError,
    UnboundedError,
    warn,
)
from pyomo_solpath.modeling.evaluation import Evaluator
from pyomo_solpath.modeling.problem import Event
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.validators.base import make_validator
from pyomo_solpath.validators.evidence import Claim
from pyomo_solpath.validators.selection import Standard

IF_UNCERTIFIED = ("raise", "return", "most_conservative")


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
