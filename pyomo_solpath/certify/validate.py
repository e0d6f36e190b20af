"""``validate``: the verdict on a path that is already solved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, executors
from pyomo_solpath._util.types import Executor, PerRow
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.certify.pipeline import IF_UNCERTIFIED, conclude, make_criterion
from pyomo_solpath.certify.splitting import require_whole_groups
from pyomo_solpath.certify.verdict import verdict
from pyomo_solpath.errors import OptionError, TooFewSamplesError
from pyomo_solpath.path.path import Path
from pyomo_solpath.results.result import Result, describe
from pyomo_solpath.sampling.design import AUTO, GROUPS, Design
from pyomo_solpath.validators.proofs import OrderStatistics, Proof
from pyomo_solpath.validators.selection import Criterion


def validate(
    path: Path,
    validator: Any = "auto",
    confidence: float = 0.95,
    *,
    rows: Any = None,
    if_uncertified: str = "raise",
    seed: int | None = 0,
    dependence: str = "auto",
    groups: PerRow = None,
    weights: PerRow = None,
    progress: bool | None = None,
    executor: Executor = None,
) -> Result:
    """Pick the best candidate that is feasible with the stated confidence, and load it.

    Args:
        path: From ``trace``. For candidates from another tool, see ``validate_matrix``.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        rows: The positions of the rows to validate on. Default: all that were not trained on.
        if_uncertified: As for ``solve``.
        seed: For the validators that simulate.
        dependence: As for ``solve``, like ``groups`` and ``weights``, which cover all rows. Without
            any of the three, the rows are taken as ``solve`` or the transformation took them.
        progress: Whether to show a progress bar for an optimal Recourse, as for ``trace``.
        executor: Over which to spread the rows of an optimal Recourse, as for ``trace``.
    """
    if not isinstance(path, Path):
        raise OptionError(
            f"validate takes the Path that trace returns, not a {type(path).__name__}. For a "
            "matrix of constraint values, call solpath.validate_matrix."
        )
    checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    criterion = make_criterion(path.evaluators, validator, confidence, seed)
    if path.proof is None:
        raise OptionError(
            "This path comes from a certificate file, which holds no samples. Solve it again."
        )
    design = Design.stated(dependence, groups, weights, path.proof.table)
    proof = _proof(
        path, path.proof, rows, path.proof.design if design.kind == AUTO else design, criterion
    )
    if path.live is not None:
        path.live.require_unchanged()
    with executors.asked(executor, progress):
        test = HoldoutTest(path, path.stack, proof, criterion).run(path.facts.order)
        result = verdict(test, path, float(confidence), if_uncertified)
    if path.live is None and result.certified:
        result.notes.append("This path has no model, so no row was replayed through it.")
    result.options = describe(
        validator=validator,
        confidence=confidence,
        rows=rows,
        seed=criterion.seed,
        dependence=dependence,
        groups=groups,
        weights=weights,
    )
    conclude(result, if_uncertified)
    return result


def _proof(path: Path, solved: Proof, rows: Any, design: Design, criterion: Criterion) -> Proof:
    """As the path was ``solved``, but for what the arguments change."""
    table, trained = solved.table, path.training_rows
    if not design.is_sampled and rows is not None:
        raise OptionError("With weights, every row is checked. Drop rows.")
    proof = replace(solved, design=design)
    if rows is not None or not proof.holds_for_any_solution(criterion):
        proof = Proof(
            table,
            design,
            solved.tested,
            further=solved.further if rows is None else None,
            is_ours=solved.is_ours and rows is None,
        )
    if proof.holds_for_any_solution(criterion):
        tested, trained = design.possible_rows(table.n_rows), trained[:0]
    else:
        tested = _held_out_rows(path, proof, rows)
    if not design.is_sampled and design is not solved.design and path.facts.objective_is_estimated:
        doubt = "The objective was averaged without these weights. Give them to the transformation."
        design = replace(design, doubt=doubt)
    if proof.is_ours and design is solved.design:
        return proof
    require_whole_groups(design, tested, trained)
    return replace(proof, design=design, tested=design.as_tested(table, tested), is_ours=False)


def _held_out_rows(path: Path, proof: Proof, rows: Any) -> np.ndarray:
    table, design, n = proof.table, proof.design, proof.table.n_rows
    if rows is None:
        if path.evaluators and (
            len(path.training_rows) == n or isinstance(path.proof, OrderStatistics)
        ):
            raise TooFewSamplesError(
                f"All {n} rows were used for training, so there is nothing to validate on. Pass "
                "rows= to the transformation, to keep some held out."
            )
        if design.kind == GROUPS:
            return np.flatnonzero(~np.isin(design.per_row, design.per_row[path.training_rows]))
        return checks.other_rows(path.training_rows, n) if proof.tested is None else proof.tested
    chosen = table.positions(rows, "rows")
    overlap = chosen[np.isin(chosen, path.training_rows)]
    if overlap.size:
        raise OptionError(
            f"Row {overlap[0]} was trained on, and validating on it would void the guarantee. "
            "Leave rows=None to use exactly the held-out rows."
        )
    return chosen
