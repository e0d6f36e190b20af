"""Picks the back end for a model, or checks the one that the user named."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Block, SolverChoice
from pyomo_solpath.errors import OptionError, SolverError
from pyomo_solpath.modeling.components.rows import Shape
from pyomo_solpath.modeling.expressions.walk import variables_in
from pyomo_solpath.modeling.model import single_objective
from pyomo_solpath.solvers.checking.checked import Checked
from pyomo_solpath.solvers.compiled.compiler import compile_task
from pyomo_solpath.solvers.compiled.conic import Clarabel
from pyomo_solpath.solvers.compiled.cuts import Cuts, branches_on_norms, can_cut
from pyomo_solpath.solvers.compiled.highs import Highs
from pyomo_solpath.solvers.compiled.norms import RankOneClarabel, has_many_rank_one
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.quadratic import Nonlinear
from pyomo_solpath.solvers.external import discovery
from pyomo_solpath.solvers.external.backend import PyomoBackend
from pyomo_solpath.solvers.external.discovery import INSTALL_NLP, INSTALL_SCIP, NamedSolver
from pyomo_solpath.solvers.external.rescaled import Rescaled, is_badly_scaled
from pyomo_solpath.solvers.external.vendors import name_of, vendor_of
from pyomo_solpath.solvers.options import Options, Search
from pyomo_solpath.solvers.outcome import ProblemClass, Task

COMPILED = {Highs.name: Highs, Clarabel.name: Clarabel}
_CURVED_GAP = 10
"""With cones, the last digit of the gap takes most of the time."""


def open_backend(
    task: Task,
    solver: SolverChoice = None,
    solver_options: Any = None,
    search: Search | None = None,
) -> Checked:
    stated = checks.options(solver_options, "solver_options")
    if not checks.is_number(stated.get("time_limit", 0)):
        raise OptionError(f"Option 'time_limit' cannot be {stated['time_limit']!r}. Give seconds.")
    try:
        program = compile_task(task)
        kind = program.problem_class
    except Nonlinear:
        program, kind = None, ProblemClass(_has_integers(task.model), "nonlinear")
    solver = _default(kind, program) if solver is None else resolve(solver)
    name = name_of(solver)
    if not _can_solve(name, kind, program):
        raise SolverError(
            f"Solver '{name}' cannot solve this {kind} problem. Leave solver=None to have one "
            "chosen, or pick a method that keeps the model linear, such as 'cvar' or 'scenario'."
        )
    vendor = vendor_of(name)
    options = Options(stated if isinstance(solver, str) else vendor.stated(solver, stated))
    if search is not None and kind.integer:
        gap = search.gap and search.gap * (_CURVED_GAP if kind.curved else 1)
        limits = {vendor.gap: gap, vendor.stalled_nodes: search.stalled_nodes}
        options = options.preferring({name: n for name, n in limits.items() if name and n})
    if isinstance(solver, str):
        assert program is not None
        backend = COMPILED[solver]
        if program.cones and (solver == Highs.name or has_many_rank_one(program)):
            backend = Cuts if solver == Highs.name else RankOneClarabel
        return Checked(backend(program, options), task)
    if program is not None and is_badly_scaled(program):
        return Checked(Rescaled(program, options, solver), task)
    return Checked(PyomoBackend(task, solver, options, kind), task)


def resolve(solver: SolverChoice) -> Any:
    """The name of a compiled back end, a NamedSolver that is available, or the user's object."""
    if not isinstance(solver, str):
        if not isinstance(solver, NamedSolver) and not hasattr(solver, "solve"):
            raise OptionError(f"solver must be None, a name or a Pyomo solver, not {solver!r}.")
        return solver
    if solver in COMPILED:
        return solver
    if solver == "solpath":
        raise OptionError("solver names the solver for each s, so it cannot be 'solpath'.")
    named = {"ipopt": discovery.find_ipopt, "scip": discovery.find_scip}.get(solver, lambda: None)()
    if named is not None:
        return named
    if NamedSolver(solver).is_available():
        return NamedSolver(solver)
    known = sorted({*COMPILED, "pounce", *(name for name in pyo.SolverFactory if name[0] != "_")})
    if solver not in known:
        raise checks.unknown("solver", solver, known)
    remedy = INSTALL_SCIP if "scip" in solver else "Install it, or leave solver=None."
    raise SolverError(
        f"Solver '{solver}' is not installed or does not start. "
        + (INSTALL_NLP if vendor_of(solver).is_interior_point else remedy)
    )


def _default(kind: ProblemClass, program: Program | None) -> Any:
    if not kind.curved:
        return Highs.name
    if program is not None and can_cut(program):
        return (branches_on_norms(program) and discovery.find_scip()) or Highs.name
    if kind.is_convex:
        return Clarabel.name
    found = discovery.find_scip() if kind.integer else discovery.find_nlp_solver()
    if found is None:
        raise SolverError(
            f"This is a {kind} problem, and no solver for that class is installed. "
            + (INSTALL_SCIP if kind.integer else INSTALL_NLP)
        )
    return found


def _can_solve(name: str, kind: ProblemClass, program: Program | None) -> bool:
    vendor = vendor_of(name)
    if name == Clarabel.name:
        return kind.is_convex
    if name == Highs.name and program is not None and can_cut(program):
        return True
    if name in (Highs.name, "appsi_highs") or vendor.is_linear:
        return not kind.curved
    if name == "highs":
        return not kind.curved or kind == ProblemClass(False, "quadratic")
    if vendor.squares_cones and not vendor.takes_any_cone and program is not None:
        return all(shape is Shape.SECOND_ORDER for shape, _, _ in program.cones)
    return not (kind.integer and vendor.is_interior_point)


def _has_integers(model: Block) -> bool:
    if any(True for _ in model.component_data_objects(pyo.SOSConstraint, active=True)):
        return True
    relations = [entry.expr for entry in model.component_data_objects(pyo.Constraint, active=True)]
    used = variables_in([*relations, single_objective(model).expr])
    return any(not variable.fixed and not variable.is_continuous() for variable in used)
