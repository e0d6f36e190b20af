"""One call for Pyomo's three generations of solver interface."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException

from pyomo_solpath._util import stopping
from pyomo_solpath._util.types import Block, SolverChoice
from pyomo_solpath.modeling.model import imported_names
from pyomo_solpath.modeling.pyomo_bases import cplex_status
from pyomo_solpath.solvers.outcome import Status

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "globallyOptimal": Status.OPTIMAL,
    "convergenceCriteriaSatisfied": Status.OPTIMAL,
    "locallyOptimal": Status.LOCALLY_OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "provenInfeasible": Status.INFEASIBLE,
    "locallyInfeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "maxTimeLimit": Status.TIME_LIMIT,
}
_INTERRUPTED = re.compile("interrupt|terminated by the user|abort_user|MIP_abort", re.IGNORECASE)
"""How solvers that catch Ctrl-C themselves say so."""


def call(solver: SolverChoice, model: Block, options: dict[str, Any]) -> tuple[str, Status, bool]:
    """Solve, and load what was found. Returns the solver's word, our Status and whether it loaded.

    The status is FAILED for 'infeasibleOrUnbounded', which the caller has to settle. Whatever
    else stopped the solver, a point that it offers is loaded, as FEASIBLE for the caller to check.
    """
    ancestry = {kind.__name__ for kind in type(solver).__mro__}
    try:
        if ancestry & {"LegacySolverWrapper", "LegacySolverInterface"}:
            with _restored(solver.options):
                return _legacy(solver, model, options)
        if "SolverBase" in ancestry:
            results = solver.solve(
                model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                solver_options=options,
            )
            return _load(results, model, results.solution_status.name in ("optimal", "feasible"))
        if type(solver).__module__.startswith("pyomo.contrib.appsi"):
            return _appsi(solver, model, options)
        if "load_solutions" not in getattr(solver, "CONFIG", {"load_solutions"}):
            return _meta(solver, model, options)
        if "PersistentSolver" in ancestry:
            solver.set_instance(model)
        return _legacy(solver, model, options)
    except InfeasibleConstraintException:
        return "infeasible", Status.INFEASIBLE, False


@contextlib.contextmanager
def _restored(options: Any) -> Iterator[None]:
    """These interfaces keep the options of one call for the next, in the user's own object."""
    before = dict(options.items())
    try:
        yield
    finally:
        for name in set(options) - set(before):
            del options[name]
        for name, setting in before.items():
            options[name] = setting


def _legacy(
    solver: SolverChoice, model: Block, options: dict[str, Any]
) -> tuple[str, Status, bool]:
    results = solver.solve(model, load_solutions=False, **({"options": options} if options else {}))
    word = str(results.solver.termination_condition)
    status = _STATUSES.get(word, Status.FAILED)
    details = getattr(results.solver, "termination_message", "")
    _heed_interrupt(f"{word} {details} {cplex_status(solver)}")
    message = str(results.solver.message).lower().replace("_", "").replace(" ", "")
    # AMPL solvers report every limit as an iteration limit.
    if word == "maxIterations" and "timeexceeded" in message:
        status = Status.TIME_LIMIT
    optimal = status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL)
    offered = len(results.solution) and (optimal or len(results.solution(0).variable))
    if offered and not _rules_out_a_point(word):
        # Pyomo refuses to load from, or warns about, a solve that stopped early.
        results.solver.status = "ok"
        model.solutions.load_from(results)
        return word, Status.FEASIBLE if status is Status.FAILED else status, True
    return word, status, optimal


def _meta(solver: SolverChoice, model: Block, options: dict[str, Any]) -> tuple[str, Status, bool]:
    """MindtPy, GDPopt and the like take their options as keywords, and load what they find."""
    untimed = {name: setting for name, setting in options.items() if name != "time_limit"}
    results = solver.solve(model, **(options if "time_limit" in solver.CONFIG else untimed))
    word = str(results.solver.termination_condition)
    status = _STATUSES.get(word, Status.FEASIBLE if word == "feasible" else Status.FAILED)
    return word, status, status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL, Status.FEASIBLE)


def _heed_interrupt(report: str) -> None:
    if _INTERRUPTED.search(report):
        stopping.clock().interrupt()


def _rules_out_a_point(word: str) -> bool:
    return "infeasible" in word.lower() or word == "unbounded"


def _appsi(solver: SolverChoice, model: Block, options: dict[str, Any]) -> tuple[str, Status, bool]:
    own = getattr(solver, f"{type(solver).__name__.lower()}_options", {})
    loads = solver.config.load_solution
    try:
        with _restored(own):
            own.update(options)
            solver.config.load_solution = False
            results = solver.solve(model)
    finally:
        solver.config.load_solution = loads
    return _load(results, model, results.best_feasible_objective is not None)


def _load(results: Any, model: Block, found: bool) -> tuple[str, Status, bool]:
    word, loader = results.termination_condition.name, results.solution_loader
    status = _STATUSES.get(word, Status.FAILED)
    _heed_interrupt(word)
    if not found or _rules_out_a_point(word):
        return word, status, False
    loader.load_vars()
    for name, read in (("dual", loader.get_duals), ("rc", loader.get_reduced_costs)):
        if name in imported_names(model):
            model.component(name).update(read())
    return word, Status.FEASIBLE if status is Status.FAILED else status, True
