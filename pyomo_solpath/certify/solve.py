"""The whole method in one call."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_solpath._util import checks, executors, stopping
from pyomo_solpath._util.types import Block, Executor, Holdout, Mesh, PerRow, SolverChoice
from pyomo_solpath.certify.pipeline import (
    IF_UNCERTIFIED,
    Assessment,
    certified,
    conclude,
    make_criterion,
    nothing_solved,
)
from pyomo_solpath.certify.plan import AUTO, Plan
from pyomo_solpath.certify.splitting import RowOptions, split_rows
from pyomo_solpath.errors import OptionError
from pyomo_solpath.modeling.components.own_variables import own_variables_restored_on_error
from pyomo_solpath.modeling.model import require_concrete
from pyomo_solpath.reformulations.framework.transformation import read_untransformed
from pyomo_solpath.reformulations.framework.writer import SIZE_LIMIT
from pyomo_solpath.results.result import Result, describe


def solve(
    model: Block,
    method: str | Sequence[str] = AUTO,
    *,
    method_options: Mapping[str, Any] | None = None,
    validator: Any = "auto",
    confidence: float = 0.95,
    holdout: Holdout = None,
    seed: int | None = 0,
    mesh: Mesh = None,
    solver: SolverChoice = None,
    solver_options: Mapping[str, Any] | None = None,
    if_uncertified: str = "raise",
    progress: bool | None = None,
    size_limit: float = SIZE_LIMIT,
    executor: Executor = None,
    time_limit: float | None = None,
    dependence: str = "auto",
    groups: PerRow = None,
    weights: PerRow = None,
    samples: int | None = None,
) -> Result:
    """Solve a path, and load the best candidate that is feasible with the stated confidence.

    Loading a solution sets the variables, and refills the Suffixes that solvers fill, such as
    ``dual``. An affine Recourse gains the Var ``<name>_policy``, and a CVaRConstraint the Var
    ``<name>_threshold``. Nothing else in the model changes. The same inputs and seed give the same
    answer.

    Args:
        model: A concrete Pyomo model with at least one declared constraint.
        method: A family's name, ``"auto"``, or a list of names to take the best of.
        method_options: The family's options. For a list, a dict from each name to its options.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        holdout: None to choose the split, a fraction of the rows, or the held-out positions.
        seed: For the split, for samplers, and for the validators that simulate.
        mesh: None to choose it from the training rows, or the values of s (tuples where s has
            several parts). For a list of methods, a dict from each name to its mesh.
        solver: As for ``trace``.
        solver_options: As for ``trace``.
        if_uncertified: ``"raise"`` a NotCertifiedError that carries ``.result``; ``"return"``
            the result and load nothing; or load the ``"most_conservative"`` candidate, with
            ``certified`` False.
        progress: As for ``trace``.
        size_limit: The most coefficients that a reformulation may hold.
        executor: As for ``trace``. With one, every candidate is solved. It also spreads the
            rows of an optimal Recourse.
        time_limit: Seconds for the whole call. At the limit, or on Ctrl-C, solving stops, and the
            answer is the best of the candidates so far that passes; see ``stopped_early``.
        dependence: ``"independent"``; ``"serial"`` for a stationary series in the order of time; or
            ``"auto"``, which is ``"serial"`` where the rows show dependence.
        groups: One label for each row. Rows that share one may depend on each other in any way.
        weights: One probability for each row, where the rows are the whole distribution. Risks
            are then computed, and the guarantee is ``"exact"``.
        samples: How many rows to draw from samplers. Default: enough to come within a tenth of
            each allowed risk.
    """
    checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    plan = Plan.read(
        method, method_options, mesh, solver, solver_options, size_limit, executor is None
    )
    if time_limit is not None and not (checks.is_number(time_limit) and time_limit > 0):
        raise OptionError(f"time_limit must be a positive number of seconds, not {time_limit!r}.")
    seed, rows = checks.seed(seed), RowOptions(holdout, dependence, groups, weights, samples)
    options = describe(
        method=method,
        method_options=method_options,
        validator=validator,
        confidence=confidence,
        holdout=holdout,
        seed=seed,
        mesh=mesh,
        solver=solver,
        solver_options=solver_options,
        time_limit=time_limit,
        dependence=dependence,
        groups=groups,
        weights=weights,
        samples=samples,
    )
    require_concrete(model)
    with (
        own_variables_restored_on_error(model),
        stopping.within(time_limit or math.inf, takes_interrupts=True) as clock,
        executors.asked(executor, progress),
    ):
        try:
            # The collector would walk the user's whole model again and again, and free nothing.
            with PauseGC():
                problem = read_untransformed(model)
                criterion = make_criterion(
                    problem.events, validator, confidence, seed, len(plan.entries)
                )
                split = split_rows(
                    problem, rows, criterion, plan.fits_tail(problem), plan.is_automatic
                )
            assessment = Assessment(criterion, float(confidence), if_uncertified)
            result = certified(plan, split, assessment, progress, executor)
        except stopping.Stopped:
            result = nothing_solved(plan, make_criterion([], validator, confidence, seed))
        if clock.is_interrupted and result.error_type is not None:
            raise KeyboardInterrupt
        for each in (result, *result.alternatives):
            each.options = options
        result.path.note(stopped=clock.reason)
        conclude(result, if_uncertified)
    return result
