"""The whole method in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_solpath import _checks, _executors
from pyomo_solpath._hearing import Hearing
from pyomo_solpath._plan import AUTO, Plan
from pyomo_solpath._progress import Progress
from pyomo_solpath._result import Result
from pyomo_solpath._split import split_rows
from pyomo_solpath._validate import IF_UNCERTIFIED, conclude, make_standard
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import (
    SIZE_LIMIT,
    read_untransformed,
)


def solve(
    model: Any,
    method: str | Sequence[str] = AUTO,
    *,
    method_options: Mapping[str, Any] | None = None,
    validator: Any = "auto",
    confidence: float = 0.95,
    holdout: Any = None,
    seed: int | None = 0,
    mesh: Any = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    if_uncertified: str = "raise",
    progress: bool | None = None,
    size_limit: float = SIZE_LIMIT,
    executor: Any = None,
) -> Result:
    """Find the best solution that is feasible with the stated confidence, and load it.

    Nothing in the model changes but the values of its variables, and those only when a solution
    is loaded. The same inputs and seed give the same answer.

    Args:
        model: A concrete Pyomo model with at least one declared constraint.
        method: A family's name, ``"auto"``, or a list of names to take the best of.
        method_options: The family's options. For a list, a dict from each name to its options.
        validator: A name or a Validator.
        confidence: The probability that the answer is not a wrongly certified one.
        holdout: None to choose the split, a fraction of the rows, or the held-out positions.
        seed: For the split, and for the validators that simulate.
        mesh: None to choose it from the training rows, or the values of s (tuples where s has
            several parts). For a list of methods, a dict from each name to its mesh.
        solver: As for ``trace``.
        solver_options: As for ``trace``.
        if_uncertified: ``"raise"`` a NotCertifiedError that carries ``.result``; ``"return"``
            the result and load nothing; or load the ``"most_conservative"`` candidate, with
            ``certified`` False.
        progress: As for ``trace``.
        size_limit: The most coefficients that a reformulation may hold.
        executor: As for ``trace``. With one, every candidate is solved.
    """
    _checks.one_of(if_uncertified, IF_UNCERTIFIED, "if_uncertified")
    if executor is not None:
        _executors.worker_count(executor)
    plan = Plan.read(method, method_options, mesh, solver, solver_options, size_limit)
    problem = read_untransformed(model)
    standard = make_standard(problem.events, validator, confidence, seed, len(plan.entries))
    rows, held_out = split_rows(problem, holdout, standard, plan.fits_tail(problem))
    training = Training(problem, rows)
    results = []
    for entry in plan.entries:
        with (
            Progress(progress, "solpath", "point") as bar,
            plan.driver(entry, training, bar) as run,
        ):
            driver, choice = run
            lazy = standard.validator.sequential and executor is None
            if not lazy:
                driver.solve_all(executor)
            hearing = Hearing(driver.path, standard, held_out, float(confidence))
            results.append(hearing.decide(if_uncertified, driver.as_wanted() if lazy else None))
            results[-1].choice = choice.reason
    snapshot = Snapshot(training)
    for each in results:
        each.path._context.live = snapshot
    result = best_of(results)
    conclude(result, if_uncertified)
    return result


def best_of(results: list[Result]) -> Result:
    """The best that passed; failing that, the first that has any solution."""
    sign = -1 if results[0].path._context.maximises else 1

    def rank(result: Result) -> tuple[bool, bool, float]:
        failed = result._error is not None
        return failed, not result.constraints, 0.0 if failed else sign * (result.objective or 0.0)

    best = min(results, key=rank)
    if len(results) > 1:
        best.alternatives = [result for result in results if result is not best]
        summary = ", ".join(
            f"{r.method} {'none' if r._error else format(r.objective, '.6g')}" for r in results
        )
        best.choice = f"it is the best of those that passed, with the error rate shared: {summary}"
    return best
