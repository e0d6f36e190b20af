"""``validate``: the verdict on a path that is already solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.certify.holdout import HoldoutValidation
from pyomo_solpath.certify.pipeline import IF_UNCERTIFIED, conclude, make_criterion
from pyomo_solpath.errors import OptionError, TooFewSamplesError
from pyomo_solpath.path.candidates import Path
from pyomo_solpath.results.result import Result, describe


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
    context = path.context
    checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    criterion = make_criterion(context.evaluators, validator, confidence, seed)
    if context.table is None:
        raise OptionError(
            "This path comes from a certificate file, which holds no samples. Solve it again."
        )
    held_out = _held_out_rows(path, context.table.n_rows, rows)
    if context.live is not None:
        context.live.require_unchanged()
    result = HoldoutValidation(path, criterion, held_out, float(confidence)).decide(if_uncertified)
    result.options = describe(
        validator=validator, confidence=confidence, rows=rows, seed=criterion.seed
    )
    conclude(result, if_uncertified)
    return result


def _held_out_rows(path: Path, n: int, rows: Any) -> np.ndarray:
    if rows is None:
        if len(path.training_rows) == n and path.context.evaluators:
            raise TooFewSamplesError(
                f"All {n} rows were used for training, so there is nothing to validate on. Pass "
                "rows= to the transformation, to keep some held out."
            )
        return checks.other_rows(path.training_rows, n)
    chosen = checks.positions(rows, n, "rows")
    overlap = chosen[np.isin(chosen, path.training_rows)]
    if overlap.size:
        raise OptionError(
            f"Row {overlap[0]} was trained on, and validating on it would void the guarantee. "
            "Leave rows=None to use exactly the held-out rows."
        )
    return chosen
