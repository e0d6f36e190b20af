"""``check``: the verdict on the values that a model's variables have now."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_solpath._util import executors
from pyomo_solpath._util.types import Block, Data, Executor, PerRow
from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.certify.pipeline import add_notes, make_criterion
from pyomo_solpath.certify.replay.model import Counted, disagreement
from pyomo_solpath.certify.splitting import are_counted
from pyomo_solpath.certify.verdict import verdict
from pyomo_solpath.errors import ModelError, NotCertifiedError
from pyomo_solpath.modeling.all_rows import drawn_rows
from pyomo_solpath.modeling.components.own_variables import own_variables_restored_on_error
from pyomo_solpath.modeling.model import require_concrete
from pyomo_solpath.modeling.problem import Problem, read_model
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import Candidate, VariableIndex
from pyomo_solpath.path.fingerprint import fingerprint
from pyomo_solpath.path.path import PRESENT_VALUES, Facts, Path
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import find_block
from pyomo_solpath.results.result import Result, describe
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.further import FurtherRows
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable, read_new_rows
from pyomo_solpath.solvers.outcome import Outcome, Status
from pyomo_solpath.validators.proofs import Proof
from pyomo_solpath.validators.selection import Criterion

_SHARE_FOR_THRESHOLD = 0.2
_OWN_STREAM = 1
"""Keeps the draws apart from those on which ``solve`` fitted a solution with the same seed."""
_VOID = (
    "This verdict is void: the solution was fitted or chosen on these rows, or on some of them. "
    "Pass new rows as data."
)


def check(
    model: Block,
    data: Mapping[str, Any] | None = None,
    *,
    confidence: float = 0.95,
    validator: Any = "auto",
    dependence: str = "auto",
    groups: PerRow = None,
    weights: PerRow = None,
    samples: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    executor: Executor = None,
) -> Result:
    """Test the variables' present values, from wherever they came. Nothing changes.

    All rows are tested, except that a CVaR spends a fifth of them on its threshold. So the verdict
    is void if the values were fitted on any of them, and where it can tell, it warns and does not
    certify. The values must also meet the ordinary constraints, within a solver's usual tolerance
    of 10⁻⁶. A failed test gives a Result that is not ``certified``.

    Args:
        model: A concrete Pyomo model with at least one declared constraint.
        data: New samples for each UncertainParam that has data, by its name. Default: its own.
        confidence: The probability that the values are not wrongly certified.
        validator: A name or a Validator.
        dependence: As for ``solve``, like the next three.
        groups: One label for each row that is tested.
        weights: One probability for each.
        samples: How many rows to draw from samplers. They differ from those of ``solve``.
        seed: For those draws, and for the validators that simulate.
        progress: Whether to show a progress bar for an optimal Recourse, as for ``trace``.
        executor: Over which to spread the rows of an optimal Recourse, as for ``trace``.
    """
    require_concrete(model)
    with own_variables_restored_on_error(model), executors.asked(executor, progress):
        block = find_block(model)
        problem = read_model(model) if block is None else block.record.problem(model, block)
        criterion = make_criterion(problem.events, validator, confidence, seed)
        table, further, _ = drawn_rows(
            problem,
            samples,
            (criterion.seed, _OWN_STREAM),
            criterion.beta,
            in_parts=are_counted(criterion, dependence, groups),
            trains=False,
            given=_read(data, problem),
        )
        design = Design.stated(dependence, groups, weights, table)
        result = _result(problem, block, table, further, design, criterion, float(confidence))
    result.options = describe(
        validator=validator,
        confidence=confidence,
        dependence=dependence,
        groups=groups,
        weights=weights,
        samples=samples,
        seed=criterion.seed,
    )
    add_notes(result)
    return result


def _result(
    problem: Problem,
    block: Block,
    table: SampleTable,
    further: FurtherRows | None,
    design: Design,
    criterion: Criterion,
    confidence: float,
) -> Result:
    rows = design.possible_rows(table.n_rows)
    whole = Training(problem, table, rows, block, design, only_checks=True)
    requirements = whole.checks.requirements
    with np.errstate(all="ignore"):
        x, noise = requirements.denoised(_present_values(whole))
        tested = design.as_tested(table, rows[_fit_thresholds(whole, table, x, criterion)])
        proof = Proof(table, design, tested, further=further)
        outcome = Outcome(Status.FEASIBLE, whole.objective_at(x), x)
        fault, cancelling = requirements.fault(x, noise), whole.checks.cancellation.fault(x)

    path = Path(
        [Candidate(0.0, outcome, VariableIndex((), [v.name for v in whole.variables]))],
        PRESENT_VALUES,
        "no solver",
        "unsolved",
        rows[:0],
        Facts.of(problem, order=[0]),
        evaluators=whole.evaluators,
        proof=proof,
        policies=whole.policies(),
        goal=whole.goal if problem.objective_is_estimated else None,
        known_fingerprint=fingerprint(Snapshot(whole, None, block), table),
    )
    objections = [f"Whatever the data, this solution {fault}."] if fault else []
    objections += [f"This solution {cancelling}."] if cancelling else []
    trained = [] if block is None else [block.record.table_of(problem).only(block.record.rows)]
    is_void = design.is_sampled and provenance.was_fitted_on(problem.model, table, trained)
    objections += [_VOID] if is_void else []

    def replay(counted: Counted) -> str:
        return " ".join(objections) or disagreement(whole, replace(counted, noise=noise), block)

    test = HoldoutTest(path, whole.stack, proof, criterion).run([0])
    result = verdict(test, path, confidence, "most_conservative", replay)
    if objections and result.reason != " ".join(objections):
        result.error_type = NotCertifiedError
        result.reason = " ".join([*objections, result.reason]).rstrip()
    result.doubts += [_VOID] if is_void else []
    return result


def _read(data: Data, problem: Problem) -> dict[str, Samples]:
    if data is None:
        return {}
    needed = [param.name for param in problem.params if param.sampler is None]
    return read_new_rows(data, {param.name: param.layout() for param in problem.params}, needed)


def _present_values(training: Training) -> np.ndarray:
    thresholds = {id(event.tail.threshold) for event in training.events if event.tail is not None}
    for variable in training.required:
        if variable.value is None and id(variable) not in thresholds:
            is_slope = variable.parent_component().local_name.endswith("_policy")
            hint = " With policy='optimal', a Recourse needs only the first stage."
            raise ModelError(
                f"Var '{variable.name}' has no value, so there is nothing to check. Solve the "
                "model, load a result or set the value." + (hint if is_slope else "")
            )
    return np.array([variable.value for variable in training.variables], dtype=float)


def _fit_thresholds(
    training: Training, table: SampleTable, x: np.ndarray, criterion: Criterion
) -> np.ndarray:
    """Puts the threshold of each CVaR into x, and tells which rows are left for the test.

    A threshold that the model holds may be that of another plan, or of other data.
    """
    if not training.has_thresholds:
        return np.arange(training.n)
    design = training.design
    count, needed = design.units(training.n), criterion.on(design).neediest[0]
    n_tested = min(max(int((1 - _SHARE_FOR_THRESHOLD) * count), needed), count - 1)
    fitted, tested = design.split(table, training.stack.columns, criterion.seed, n_tested)
    x[:] = training.with_best_thresholds(x, fitted)
    return tested
