"""``SolverFactory("solpath")``."""

from __future__ import annotations

import ast
import contextlib
import importlib
import inspect
import time
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.opt import Solution, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from pyomo_solpath._util import checks
from pyomo_solpath.errors import InfeasiblePathError
from pyomo_solpath.modeling.model import require_concrete, single_objective, values_restored
from pyomo_solpath.modeling.pyomo_bases import key_by_name
from pyomo_solpath.solvers.outcome import Status

if TYPE_CHECKING:
    from pyomo_solpath.results.result import Result

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.optimal,
    Status.LOCALLY_OPTIMAL: TerminationCondition.locallyOptimal,
    Status.FEASIBLE: TerminationCondition.feasible,
    Status.INTERPOLATED: TerminationCondition.feasible,
    Status.TIME_LIMIT: TerminationCondition.feasible,
}
_ONLY_FOR_FILES = (
    "solver_io",
    "report_timing",
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
)
"""What the ``pyomo solve`` command passes to every solver."""


@SolverFactory.register("solpath", doc="Certify data-driven constraints on held-out samples.")
class SolpathSolver:
    """Takes the arguments of ``solpath.solve``: as keywords, or in ``options``.

    The Result is in ``results.solpath``. The termination condition is optimal only if certified.
    """

    name = "solpath"

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        # Pyomo hides errors from constructors, so solve checks these.
        self.options = {**(options or {}), **keywords}

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def config_block(self, init: bool = False) -> Any:
        """The options of the ``pyomo solve`` command."""
        return importlib.import_module("pyomo.scripting.solve_config").default_config_block(
            self, init
        )[0]

    def set_options(self, options: Any) -> None:
        """From a dict, or from text such as ``"method=cvar confidence=0.99"``."""
        pairs = (
            (part.partition("=")[::2] for part in options.split())
            if isinstance(options, str)
            else options.items()
        )
        for name, setting in pairs:
            with contextlib.suppress(ValueError, SyntaxError):
                setting = ast.literal_eval(setting)
            if name != "timelimit":  # The command passes that to solve as well.
                self.options[name] = setting

    def __enter__(self) -> SolpathSolver:
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        options: dict[str, Any] | None = None,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        **keywords: Any,
    ) -> SolverResults:
        from pyomo_solpath.certify.solve import solve  # not at import, which stays quick

        arguments = {**self.options, **checks.options(options, "options"), **keywords}
        is_command = "solver_io" in arguments and "report_timing" in arguments
        for name in _ONLY_FOR_FILES if is_command else ():
            arguments.pop(name, None)
        for name in arguments:
            checks.one_of(name, list(inspect.signature(solve).parameters)[1:], "option")
        if timelimit is not None:
            given = checks.options(arguments.get("solver_options"), "solver_options")
            arguments["solver_options"] = {"time_limit": timelimit, **given}
        start = time.perf_counter()
        require_concrete(model)
        with contextlib.nullcontext() if load_solutions else values_restored(model):
            result = solve(model, **arguments)
        if tee or is_command:
            print(result)
        results = _as_pyomo_results(result)
        if not load_solutions and result.candidate is not None:
            _attach_solution(results, model, result.candidate)
        elif is_command and result.candidate is not None:
            # The command writes out what the model has loaded, and evaluates its objective.
            _attach_solution(results, model, result.candidate)
            model.solutions.load_from(results)
            if result.path.context.objective_is_estimated:
                single_objective(model).expr = result.objective
        results.problem.name = model.name
        results.solver.wallclock_time = time.perf_counter() - start
        return results


def _as_pyomo_results(result: Result) -> SolverResults:
    results = SolverResults()
    results.solver.name = "solpath"
    results.solver.message = str(result).partition("\n\n")[0].replace("\n", " ")
    results.solver.status = SolverStatus.ok if result.certified else SolverStatus.warning
    if result.certified and result.candidate is not None:
        condition = _CONDITIONS[result.candidate.status]
        side = "lower_bound" if result.path.context.maximises else "upper_bound"
        setattr(results.problem, side, result.objective)
    elif result.error_type is InfeasiblePathError:
        condition = TerminationCondition.infeasible
    else:
        condition = TerminationCondition.other
    results.solver.termination_condition = condition
    # SolverResults takes any other attribute for a section of its own report.
    vars(results)["solpath"] = result
    return results


def _attach_solution(results: SolverResults, model: Any, candidate: Any) -> None:
    """By name, which is how ``model.solutions.load_from`` reads results without a symbol map."""
    solution = Solution()
    key_by_name(solution)
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed and (number := candidate.value(variable)) is not None:
            solution.variable[variable.name] = {"Value": number}
    for name, part, number in candidate.suffix_values():
        listing = solution.variable if part.ctype is pyo.Var else solution.constraint
        listing.setdefault(part.name, {})[name[0].upper() + name[1:]] = number
    results.solution.insert(solution)
