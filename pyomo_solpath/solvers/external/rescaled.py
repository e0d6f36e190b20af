"""A Pyomo solver on the rescaled Program, for a model whose own numbers would mislead it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.types import SolverChoice
from pyomo_solpath.modeling.components.rows import Rows, add_cones
from pyomo_solpath.modeling.expressions.vector import Relation, Vector
from pyomo_solpath.solvers.compiled.backend import CompiledBackend, Solved
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.scaling import FATAL_BIG_M, big_ms
from pyomo_solpath.solvers.external.backend import PyomoBackend
from pyomo_solpath.solvers.external.vendors import name_of, vendor_of
from pyomo_solpath.solvers.options import Options
from pyomo_solpath.solvers.outcome import Outcome, Status, Task

_MILD = 2.0**10
"""Within this factor, a tolerance of 1e-6 still leaves three digits."""


def is_badly_scaled(program: Program) -> bool:
    factors = np.concatenate([program.row_scale, [1 / abs(program.objective_scale)]])
    columns = np.concatenate([program.column_scale, 1 / program.column_scale])
    offsets = np.abs(program.origin) / program.column_scale
    # Large coefficients do less harm than small ones, which tolerances swallow.
    sizes = np.concatenate([factors, factors**-0.5, columns, offsets / _MILD])
    return bool(sizes.max() > _MILD or program.widest_big_m > _MILD**4)


class Rescaled(CompiledBackend):
    def __init__(self, program: Program, options: Options, solver: SolverChoice) -> None:
        super().__init__(program, options)
        self.name, self.is_quick, self._solver = name_of(solver), False, solver
        self.careful_options = vendor_of(solver).careful

    def __reduce__(self) -> tuple[Any, ...]:
        return Rescaled, (self.program, self.options, self._solver)

    def on(self, program: Program, options: Options) -> CompiledBackend:
        return Rescaled(program, options, self._solver)

    def shortcut(self, imposed: np.ndarray, previous: np.ndarray, guess: np.ndarray) -> None:
        return None

    def run(self, imposed: np.ndarray) -> Solved:
        program = self.program
        if "highs" in self.name and big_ms(program).max(initial=0.0) >= FATAL_BIG_M:
            return Solved(
                Outcome(Status.FAILED, message=f"{self.name} cannot take so large a big-M.")
            )
        task, rows = self._as_task(imposed)
        options = self.options.rescaled(program.objective_scale)
        backend = PyomoBackend(task, self._solver, options, self.problem_class)
        found = backend.solve(())
        if found.values is None:
            rejected = None if found.rejected is None else program.values(found.rejected)
            return Solved(Outcome(found.status, message=found.message, rejected=rejected))
        duals = None
        if "dual" in found.suffixes and not np.isnan(found.suffixes["dual"][: len(rows)]).any():
            duals = np.zeros(program.n_rows)
            # A cone's entries are written as -r.
            duals[rows] = (
                np.where(rows < program.n_linear, -1, 1) * found.suffixes["dual"][: len(rows)]
            )
        return Solved(program.outcome(found.status, found.values, duals))

    def _as_task(self, imposed: np.ndarray) -> tuple[Task, np.ndarray]:
        """The Program as a Pyomo model, and the row behind each of the task's constraints."""
        program, model = self.program, pyo.ConcreteModel()
        model.x = pyo.Var(range(program.n_columns))
        variables = list(model.x.values())
        for j, variable in enumerate(variables):
            variable.domain = pyo.Integers if program.integer[j] else pyo.Reals
            variable.bounds = float(program.lower[j]), float(program.upper[j])
        triplets = program.row_of_entries(), program.indices, program.entries
        residuals = Vector(program.n_rows, *triplets, variables) + program.offsets
        linear = np.flatnonzero(imposed[: program.n_linear])
        groups = [linear[program.is_equality[linear] == equal] for equal in (True, False)]
        model.equal = Rows(Relation(residuals[groups[0]], is_equality=True))
        model.below = Rows(residuals[groups[1]] <= 0)
        constraints = [*model.equal.values(), *model.below.values()]
        for shape, span, width in program.cone_runs():
            groups.append(np.arange(span.start, span.stop)[imposed[span]])
            if len(groups[-1]):
                cones = add_cones(model, shape, -residuals[groups[-1]], width)
                constraints += list(cones.values())[: len(groups[-1])]
        cost = (program.cost @ Vector.of(variables)).expression()
        if program.hessian is not None:
            curvature = program.hessian.tocoo()
            products = zip(curvature.data.tolist(), curvature.row, curvature.col)
            cost += pyo.quicksum(h / 2 * variables[i] * variables[j] for h, i, j in products)
        constant = float(program.data[-1]) if self.options.counts_constant else 0.0
        model.cost = pyo.Objective(expr=cost + constant)
        rows = np.concatenate(groups)
        if program.suffixes:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return Task(model, [], variables, variables, constraints if program.suffixes else []), rows
