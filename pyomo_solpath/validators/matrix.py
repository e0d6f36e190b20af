"""Validation of candidates from any other tool."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.errors import DataError, OptionError
from pyomo_solpath.validators.base import NONE, make_validator
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.selection import CandidateTests, Criterion


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of ``validate_matrix``.

    Attributes:
        index: The column of the best candidate that passed, or None.
        certified: Whether there is one, from a validator with a guarantee.
        guarantee: ``"finite-sample"``, ``"asymptotic"`` or ``"none"``.
        passed: For each candidate, whether it passed.
        estimates: Each candidate's share of violations, or its mean of g.
        test_bounds: The upper bounds on these that were compared with the limit.
    """

    index: int | None
    certified: bool
    guarantee: str
    passed: np.ndarray
    estimates: np.ndarray
    test_bounds: np.ndarray


def validate_matrix(
    values: Any,
    objectives: Any = None,
    *,
    probability: float | None = None,
    bounds: tuple[float, float] | None = None,
    validator: Any = "auto",
    confidence: float = 0.95,
    maximize: bool = False,
    seed: int = 0,
) -> Selection:
    """Pick the best candidate that is feasible with the stated confidence.

    Args:
        values: g for each held-out row (axis 0) and candidate (axis 1), where g ≤ 0 holds, with
            no tolerance. For a chance constraint, booleans with True for "holds" will do. The
            candidates run from safest to boldest, in an order fixed without these rows.
        objectives: One for each candidate; NaN for one without a solution. Default: bolder is
            better.
        probability: For a chance constraint. None means that g ≤ 0 on average.
        bounds: The range of g, for a finite-sample guarantee on an average.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        maximize: Whether a larger objective is better.
        seed: For the validators that simulate.
    """
    g = np.asarray(values)
    if g.ndim != 2 or not g.size or g.dtype.kind not in ("fiub" if probability else "fiu"):
        raise DataError(
            f"values must be a numeric matrix of rows × candidates, not {g.dtype} of shape "
            f"{g.shape}. Booleans need a probability."
        )
    n_rows, n_candidates = g.shape
    costs = -np.arange(n_candidates, dtype=float)
    if objectives is not None:
        costs = np.asarray(objectives, dtype=float) * (-1 if maximize else 1)
    if costs.shape != (n_candidates,):
        raise OptionError(f"objectives must hold one number for each of {n_candidates} columns.")
    order = np.flatnonzero(np.isfinite(costs)).tolist()
    low, high = (0.0, 1.0) if bounds is None else checks.number_pair(bounds, "bounds")
    if probability is not None:
        risk = checks.complement(checks.probability(probability, "probability"))
        claim = Claim("values", risk, True, True, risk)
    else:
        claim = Claim("values", 0.0, False, bounds is not None, -low / (high - low))
        if bounds is not None and ((g[:, order] < low) | (g[:, order] > high)).any():
            raise DataError(f"values has an entry outside bounds={bounds}. Widen the bounds.")

    def evidence_of(_: int, columns: list[int]) -> Evidence:
        def losses(rows: slice) -> np.ndarray:
            block = g[rows][:, columns]
            if not claim.is_chance:
                return block.astype(float)
            return ~block if block.dtype == bool else ~(block <= 0)

        return Evidence(claim, losses, n_rows, len(columns), low, high)

    beta = checks.complement(checks.probability(confidence, "confidence"))
    criterion = Criterion(make_validator(validator), [claim], beta, checks.seed(seed))
    criterion.require_rows(n_rows, f"the matrix has {n_rows}")
    tests = CandidateTests(criterion, evidence_of, n_candidates, n_rows)
    tests.examine(order)
    tests.run(order)
    index = tests.best(costs.__getitem__)
    certified = index is not None and criterion.guarantee != NONE
    passed = np.isin(np.arange(n_candidates), tests.passed)
    guarantee = criterion.guarantee if certified else NONE
    return Selection(index, certified, guarantee, passed, tests.estimates[0], tests.bounds[0])
