"""``SolverFactory("solpath")``."""

from __future__ import annotations

import ast
import contextlib
import inspect
import time
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.opt import (
    OptSolver,
    Solution,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Block
from pyomo_solpath.errors import InfeasiblePathError
from pyomo_solpath.modeling.model import require_concrete, single_objective, values_restored
from pyomo_solpath.modeling.pyomo_bases import key_by_name
from pyomo_solpath.solvers.outcome import Status

if TYPE_CHECKING:
    from pyomo_solpath.path.candidates import Candidate
    from pyomo_solpath.results.result import Result

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.optimal,
    Status.LOCALLY_OPTIMAL: TerminationCondition.locallyOptimal,
    Status.FEASIBLE: TerminationCondition.feasible,
    Status.INTERPOLATED: TerminationCondition.feasible,
    Status.TIME_LIMIT: TerminationCondition.feasible,
}
_WITHOUT_EFFECT = (
    "solver_io",
    "report_timing",
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "io_options",
    "warmstart",
)
"""Keywords that Pyomo's solvers take. This one writes no file, and makes its own starts."""


@SolverFactory.register("solpath", doc="Certify data-driven constraints on held-out samples.")
class SolpathSolver(OptSolver):
    """Its ``solve`` takes the arguments of ``solpath.solve``, as keywords or in ``options``.

    ``timelimit`` bounds the whole call, ``tee`` prints the report, and ``load_solutions=False``
    leaves the variables as they were. It returns Pyomo's results, with the Result in
    ``results.solpath``. The termination condition is optimal or feasible only if certified.
    """

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        # Pyomo hides errors from constructors, so solve checks these.
        super().__init__(type="solpath", options={**(options or {}), **keywords})

    def set_options(self, options: Any) -> None:
        """From a dict, or from text such as ``'method=cvar mesh="[3, 2]"'``."""
        if isinstance(options, str):
            super().set_options(options)
            return
        for name, setting in options.items():
            with contextlib.suppress(ValueError, SyntaxError):  # The command passes text.
                setting = ast.literal_eval(setting)
            self.options[name] = setting

    def solve(
        self,
        model: Block,
        *,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        **keywords: Any,
    ) -> SolverResults:
        from pyomo_solpath.certify.solve import solve  # not at import, which stays quick

        for_this_call = SolpathSolver(checks.options(options, "options"))
        for_this_call.set_options(options_string)
        arguments = {**self.options, **for_this_call.options, **keywords}
        is_command = "solver_io" in arguments and "report_timing" in arguments
        for name in _WITHOUT_EFFECT:
            arguments.pop(name, None)
        limits = timelimit, arguments.pop("timelimit", None), arguments.get("time_limit")
        arguments["time_limit"] = next((limit for limit in limits if limit), limits[-1])
        for name in arguments:
            checks.one_of(name, list(inspect.signature(solve).parameters)[1:], "option")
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
            if result.path.facts.objective_is_estimated:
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
        side = "lower_bound" if result.path.facts.maximises else "upper_bound"
        setattr(results.problem, side, result.objective)
    elif result.error_type is InfeasiblePathError:
        condition = TerminationCondition.infeasible
    else:
        condition = TerminationCondition.other
    results.solver.termination_condition = condition
    # SolverResults takes any other attribute for a section of its own report.
    vars(results)["solpath"] = result
    return results


def _attach_solution(results: SolverResults, model: Block, candidate: Candidate) -> None:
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
