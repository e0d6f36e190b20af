"""Validation of candidates from any other tool."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import PerRow
from pyomo_solpath.errors import DataError, OptionError, ThinTail, warn
from pyomo_solpath.sampling.containers import row_labels_of
from pyomo_solpath.sampling.dates import dates_in
from pyomo_solpath.sampling.dependence import Views, judged
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.labels import matching_order
from pyomo_solpath.sampling.patterns import TAIL
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators import thin_tails
from pyomo_solpath.validators.base import NONE, make_validator
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.selection import CandidateTests, Criterion

_COLUMNS_READ = 12


@dataclass(frozen=True, eq=False)
class Selection(Stored):
    """The outcome of ``validate_matrix``.

    Attributes:
        index: The column of the best candidate that passed, or None.
        certified: Whether there is one, from a validator with a guarantee.
        guarantee: ``"finite-sample"``, ``"asymptotic"``, ``"exact"`` or ``"none"``.
        passed: For each candidate, whether it passed.
        estimates: Each candidate's share of violations, or its mean of g.
        test_bounds: The upper bounds on these that were compared with the limit.
        dependence: How the rows were taken, as on a Result.
    """

    index: int | None
    certified: bool
    guarantee: str
    passed: np.ndarray
    estimates: np.ndarray
    test_bounds: np.ndarray
    dependence: str = "independent"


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
    dependence: str = "auto",
    groups: PerRow = None,
    weights: PerRow = None,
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
        dependence: As for ``solve``, like ``groups`` and ``weights``, for the rows of ``values``.
    """
    g = np.asarray(values)
    objectives = _by_column(objectives, values)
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

    beta = checks.complement(checks.probability(confidence, "confidence"))
    criterion = Criterion(make_validator(validator), [claim], beta, checks.seed(seed))
    labels = row_labels_of(values)
    table = SampleTable(["values"], [Samples(g, labels, dates=dates_in(labels))])
    # Some of the candidates show how the rows depend on each other.
    some = np.array([order[k] for k in evenly_spread(len(order), _COLUMNS_READ)] or [0])

    def see(rows: np.ndarray) -> Views:
        own, sources = g[np.ix_(rows, some)], [("", some[:1])] * len(some)
        risks = np.full(len(some), claim.limit or TAIL)
        return Views(_as_losses(own), risks, sources)

    design = Design.stated(dependence, groups, weights, table)
    design = judged(design, table, design.possible_rows(n_rows), see, beta)
    rows = design.as_tested(table, design.possible_rows(n_rows))
    design, criterion = design.of_rows(rows), criterion.on(design.of_rows(rows))
    criterion.require_rows(design.units(len(rows)), "the matrix has {}")
    criterion.require_length(design, len(rows), n_rows)
    if design.doubt:
        warn(design.doubt)
    g, n_rows = g if np.array_equal(rows, np.arange(n_rows)) else g[rows], len(rows)

    def evidence_of(_: int, columns: list[int]) -> Evidence:
        def losses(rows: slice) -> np.ndarray:
            block = g[rows][:, columns]
            if not claim.is_chance:
                return block.astype(float)
            return ~block if block.dtype == bool else ~(block <= 0)

        def nearness() -> tuple[np.ndarray, np.ndarray]:
            return _as_losses(g[:, columns]), np.full(len(columns), claim.limit)

        return Evidence(claim, losses, n_rows, len(columns), low, high, nearness)

    tests = CandidateTests(criterion.among(len(order)), evidence_of, n_candidates, n_rows)
    tests.examine(order)
    tests.run(order)
    index = tests.best(costs.__getitem__)
    if index is not None and criterion.estimates_margin(claim):
        onwards = g[:, order[order.index(index) :]]
        _require_support(onwards, design.unit_of_each(n_rows), high if claim.is_bounded else None)
    certified = index is not None and criterion.guarantee != NONE
    passed = np.isin(np.arange(n_candidates), tests.passed)
    guarantee = criterion.guarantee if certified else NONE
    return Selection(
        index, certified, guarantee, passed, tests.estimates[0], tests.bounds[0], design.kind
    )


def _as_losses(g: np.ndarray) -> np.ndarray:
    """Larger is worse, whereas True stands for "holds"."""
    return (~g if g.dtype == bool else g).astype(float)


def _by_column(objectives: Any, values: Any) -> Any:
    """In the order of the candidates, where both they and the objectives have labels."""
    own, columns = row_labels_of(objectives), getattr(values, "columns", None)
    if own is None or columns is None or len(own) != len(columns):
        return objectives
    return np.asarray(objectives)[matching_order(own, columns, "objectives", "columns of values")]


def _require_support(
    from_the_chosen_on: np.ndarray, units: np.ndarray, greatest: float | None
) -> None:
    """The bolder candidates show how large the tail is, or else the ``greatest`` loss does."""
    chosen, *bolder = (g for g in from_the_chosen_on.T.astype(float) if np.isfinite(g).all())
    count, n_rows = thin_tails.support(chosen, units), len(chosen)
    if count >= thin_tails.TAIL_ROWS:
        return
    needed = thin_tails.rows_for_limit(chosen, ((g, 1.0) for g in bolder), units)
    if needed is None and greatest is not None:
        needed = thin_tails.rows_for_range(chosen, greatest)
    if needed is None:
        needed = thin_tails.rows_for_support(count, n_rows)
    if needed > n_rows:
        raise ThinTail(thin_tails.refusal("values", count, n_rows, needed))
