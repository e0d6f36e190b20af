"""``check``: the verdict on the values that a model's variables have now."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.certify.holdout import HoldoutValidation
from pyomo_solpath.certify.pipeline import add_notes, make_criterion
from pyomo_solpath.certify.splitting import for_given_rows
from pyomo_solpath.errors import DataError, ModelError, NotCertifiedError
from pyomo_solpath.modeling.problem import (
    Problem,
    read_model,
    require_concrete,
    rows_to_draw,
    samples_of,
)
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import PRESENT_VALUES, Candidate, Context, Path, VariableIndex
from pyomo_solpath.path.fingerprint import fingerprint
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import find_block
from pyomo_solpath.results.result import Result, describe
from pyomo_solpath.sampling.design import WEIGHTS, Design
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.solvers.outcome import Outcome, Status
from pyomo_solpath.validators.base import NONE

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
    x = _present_values(whole)

    certain = list(dict.fromkeys(name for name, _ in problem.certain))
    context = Context(certain, problem.sign < 0, bool(problem.objective_entries), order=[0])
    context.evaluators, context.table, context.stack = whole.evaluators, table, whole.stack
    context.stored_fingerprint = fingerprint(whole, table)
    with np.errstate(all="ignore"):
        outcome = Outcome(Status.FEASIBLE, whole.objective_at(x), x)
        fault = whole.checks.requirements.fault_beyond_noise(x)
    candidate = Candidate(0.0, outcome, VariableIndex((), [v.name for v in whole.variables]))
    path = Path([candidate], PRESENT_VALUES, "no solver", "unsolved", rows[:0], context)
    result = HoldoutValidation(path, criterion, rows, float(confidence), design).decide(
        "most_conservative"
    )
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
    params = {param.name: param for param in problem.params}
    if not isinstance(data, Mapping):
        raise DataError(
            f"data must be a dict from the name of each UncertainParam to its samples, such as "
            f"{{{next(iter(params), 'demand')!r}: samples}}, not a {type(data).__name__}."
        )
    for name in data:
        if name not in params:
            raise DataError(str(checks.unknown("UncertainParam in data:", name, params)))
    for name, param in params.items():
        if name not in data and param.sampler is None:
            raise DataError(
                f"data has no samples for UncertainParam '{name}'. A row is one joint observation, "
                "so give new samples for all of them."
            )
    return {name: params[name].read(samples) for name, samples in data.items()}


def _present_values(training: Training) -> np.ndarray:
    for variable in training.required:
        if variable.value is None:
            raise ModelError(
                f"Var '{variable.name}' has no value, so there is nothing to check. Solve the "
                "model, load a result or set the value."
            )
    return np.array([variable.value for variable in training.variables], dtype=float)
