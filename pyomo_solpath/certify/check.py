"""``check``: the verdict on the values that a model's variables have now."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_solpath._util import executors
from pyomo_solpath._util.lazy import optimize
from pyomo_solpath.certify.holdout import HoldoutValidation
from pyomo_solpath.certify.pipeline import add_notes, make_criterion
from pyomo_solpath.certify.splitting import for_given_rows
from pyomo_solpath.errors import ModelError, NotCertifiedError
from pyomo_solpath.modeling.all_rows import rows_to_draw, samples_of
from pyomo_solpath.modeling.model import require_concrete
from pyomo_solpath.modeling.problem import Problem, read_model
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import PRESENT_VALUES, Candidate, Context, Path, VariableIndex
from pyomo_solpath.path.fingerprint import fingerprint
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import find_block
from pyomo_solpath.results.result import Result, describe
from pyomo_solpath.sampling.design import GROUPS, WEIGHTS, Design
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import read_new_rows
from pyomo_solpath.solvers.outcome import Outcome, Status
from pyomo_solpath.validators.base import NONE

_SHARE_FOR_THRESHOLD = 0.2
_OWN_STREAM = 1
"""Keeps the draws apart from those on which ``solve`` fitted a solution with the same seed."""


def check(
    model: Any,
    data: Mapping[str, Any] | None = None,
    *,
    confidence: float = 0.95,
    validator: Any = "auto",
    dependence: str = "auto",
    groups: Any = None,
    weights: Any = None,
    samples: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    executor: Any = None,
) -> Result:
    """Test the variables' present values, from wherever they came. Nothing changes.

    All rows are tested, so the verdict is void if the values were fitted on any of them. It warns
    of that where it can tell. The values must also meet the ordinary constraints, within a
    solver's usual tolerance of 10⁻⁶. A failed test gives a Result that is not ``certified``.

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
    block = find_block(model)
    problem = read_model(model) if block is None else block.record.problem(model, block)
    criterion = make_criterion(problem.events, validator, confidence, seed)
    wanted, stream = rows_to_draw(problem, criterion.beta)[0], (criterion.seed, _OWN_STREAM)
    table = samples_of(problem, samples, stream, wanted, _read(data, problem))
    design = Design.stated(dependence, groups, weights, table)
    rows = design.possible_rows(table.n_rows)
    design, rows = for_given_rows(design, table, rows, rows[:0], problem.columns, criterion)
    whole = Training(problem, table, rows, block, design, only_checks=True)
    x, rows = _present_values(whole, rows)

    certain = list(dict.fromkeys(name for name, _ in problem.certain))
    context = Context(certain, problem.sign < 0, problem.objective_is_estimated, order=[0])
    context.evaluators, context.table, context.stack = whole.evaluators, table, whole.stack
    context.stored_fingerprint = fingerprint(whole, table)
    with np.errstate(all="ignore"), executors.asked(executor, progress):
        outcome = Outcome(Status.FEASIBLE, whole.objective_at(x), x)
        fault = whole.checks.requirements.fault_beyond_noise(x)
    candidate = Candidate(0.0, outcome, VariableIndex((), [v.name for v in whole.variables]))
    context.keep_policies(problem, candidate.position)
    path = Path([candidate], PRESENT_VALUES, "no solver", "unsolved", rows[:0], context)
    with executors.asked(executor, progress):
        validation = HoldoutValidation(path, criterion, rows, float(confidence), design)
        result = validation.decide("most_conservative")
    if fault:
        result.certified, result.guarantee, result.error_type = False, NONE, NotCertifiedError
        result.reason = f"Whatever the data, this solution {fault}. {result.reason}".rstrip()
    trained = [] if block is None else [block.record.table_of(problem).only(block.record.rows)]
    if design.kind != WEIGHTS and provenance.was_fitted_on(model, table, trained):
        result.doubts.append(
            "This verdict is void: the solution was fitted or chosen on these rows, or on some of "
            "them. Pass new rows as data."
        )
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


def _read(data: Any, problem: Problem) -> dict[str, Samples]:
    if data is None:
        return {}
    needed = [param.name for param in problem.params if param.sampler is None]
    return read_new_rows(data, {param.name: param.layout() for param in problem.params}, needed)


def _present_values(training: Training, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the rows to test. The first are spent on any CVaR threshold that has no value."""
    x = np.array([variable.value for variable in training.variables], dtype=float)
    thresholds = {
        training.inputs[id(event.sources[0].parent_component().threshold_of(event.sources[0]))]: k
        for k, event in enumerate(training.events)
        if event.is_cvar
    }
    for variable in training.required:
        if variable.value is None and training.inputs[id(variable)] not in thresholds:
            is_slope = variable.parent_component().local_name.endswith("_policy")
            raise ModelError(
                f"Var '{variable.name}' has no value, so there is nothing to check. Solve the "
                "model, load a result or set the value."
                + " With policy='optimal', a Recourse needs only the first stage."
                * is_slope
            )
    unset = {j: k for j, k in thresholds.items() if np.isnan(x[j])}
    spent = np.ones(len(rows), dtype=bool)
    if unset and training.weights is None:
        units = training.design.per_row if training.design.kind == GROUPS else np.arange(len(rows))
        spent = units <= _SHARE_FOR_THRESHOLD * units.max()
        rows = rows[~spent]
    for j, k in unset.items():
        x[j] = _best_threshold(training, k, x, j, spent)
    return x, rows


def _best_threshold(training: Training, k: int, x: np.ndarray, j: int, rows: np.ndarray) -> float:
    evaluator, x = training.evaluators[k], x.copy()
    samples = training.data(evaluator.columns)[rows]
    weights = None if training.weights is None else training.weights[rows]

    def bound(threshold: float) -> float:
        x[j] = threshold
        return float(
            np.average(
                evaluator.excess(x[evaluator.positions, None])(samples)[:, 0], weights=weights
            )
        )

    best = optimize.minimize_scalar(bound, (0.0, evaluator.size), method="golden", tol=1e-12).x
    requirements = training.checks.requirements
    return float(np.clip(best, requirements.lower[j], requirements.upper[j]))
