"""A problem together with its training rows: all that a reformulation or a mesh may know."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_solpath.errors import DataError, warn
from pyomo_solpath.modeling.evaluation import Evaluator
from pyomo_solpath.modeling.maxima import is_maximum
from pyomo_solpath.modeling.problem import Event, Problem
from pyomo_solpath.modeling.requirements import Objective, Requirements
from pyomo_solpath.modeling.tape import Tape
from pyomo_solpath.modeling.ties import Ties
from pyomo_solpath.modeling.walk import Expr, nodes, uncertain_in, variables_in
from pyomo_solpath.solvers.outcome import Checks, Task

_BINDING = 1e-6
"""Solver noise on a row that binds, as a share of how far the rows typically are from binding."""
_TIE_ROWS, _TIE_CELLS = 5000, 4_000_000
"""Enough rows to meet a value that recurs once in a thousand, within a bounded memory."""


class Training:
    """``rows`` may never be validated on. ``usable`` are those on which every event is defined."""

    def __init__(self, problem: Problem, rows: np.ndarray, own_block: Any = None) -> None:
        self.problem, self.rows = problem, rows
        self.events = problem.events
        self.index_of = {id(event): k for k, event in enumerate(self.events)}
        ours = () if own_block is None else own_block.component_data_objects(pyo.Var)
        excluded = {id(variable) for variable in ours}
        declared = [v for event in self.events for v in event.variables]
        others = variables_in([problem.objective.expr, *(g for _, g in problem.certain)])
        used = {id(v): v for v in [*declared, *others, *problem.ordinary.variables]}
        self.required = [variable for key, variable in used.items() if key not in excluded]
        everything = [*problem.model.model().component_data_objects(pyo.Var), *self.required]
        self.variables = list({id(v): v for v in everything if id(v) not in excluded}.values())
        self.inputs = {id(variable): j for j, variable in enumerate(self.variables)}
        self.evaluators = [self.evaluator(event) for event in self.events]
        self.usable = self._defined_rows()
        self.signs: list[tuple[Expr, int]] = []
        """The signs on which a reformulation has relied."""
        self.cache: dict[Any, Any] = {}

    @property
    def n(self) -> int:
        return len(self.usable)

    def evaluator(self, event: Event) -> Evaluator:
        typical = self.problem.table.take(self.rows[: Evaluator.TYPICAL_ROWS], event.columns)
        return Evaluator(event, self.inputs, self.problem.column_of, typical)

    def data(self, columns: np.ndarray) -> np.ndarray:
        """The training rows of some columns of the sample table."""
        key = ("data", columns.tobytes())
        if key not in self.cache:
            self.cache[key] = self.problem.table.take(self.usable, columns)
            self.cache[key].flags.writeable = False
        return self.cache[key]

    def values_at(self, k: int, solution: np.ndarray, most_rows: int | None = None) -> np.ndarray:
        """Event k's largest g on the training rows, less a little, so that binding rows hold."""
        evaluator = self.evaluators[k]
        excess = evaluator.excess(solution[evaluator.positions, None])
        g = excess(self.data(evaluator.columns)[:most_rows])[:, 0]
        sizes = np.abs(g[np.isfinite(g)])
        quarter = len(sizes) // 4
        return g - _BINDING * np.partition(sizes, quarter)[quarter] if len(sizes) else g

    def on_rows(self, expr: Expr) -> np.ndarray:
        """An expression without free variables on each training row; once if it is certain."""
        column_of = self.problem.column_of
        columns = column_of.of(uncertain_in([expr]))
        tape = Tape([expr], {}, lambda entry: int(np.searchsorted(columns, column_of(entry))))
        return np.atleast_1d(tape(None, self.data(columns).T)[0])

    def has_sign(self, expr: Expr, sign: int) -> bool:
        """Whether sign·expr is known to be non-negative, within the bounds and on every row."""
        if all(variable.fixed for variable in variables_in([expr])):
            return bool((sign * self.on_rows(expr) >= 0).all())
        if expr.is_named_expression_type():
            return self.has_sign(expr.expr, sign)
        if is_maximum(expr):
            return sign > 0 and any(self.has_sign(arg, 1) for arg in expr.args)
        if uncertain_in([expr]) or any(map(is_maximum, nodes(expr))):
            return False
        least = compute_bounds_on_expr(sign * expr)[0]
        return least is not None and least >= 0

    def task(self, parameters: list[Any]) -> Task:
        model, constraints = self.problem.model, self.problem.ordinary.constraints
        return Task(model, parameters, self.variables, self.required, constraints, self._checks)

    @functools.cached_property
    def _checks(self) -> Checks:
        problem = self.problem
        columns = problem.column_of.of({id(e): e for v in self.events for e in v.entries}.values())
        count = min(_TIE_ROWS, _TIE_CELLS // max(len(columns), 1) + 2)
        entries = sorted(problem.objective_entries, key=problem.column_of)
        means = self.data(problem.column_of.of(entries)).mean(axis=0).tolist() if entries else []
        return Checks(
            Requirements(problem, self.variables, self.required),
            Ties(self.evaluators, columns, problem.table.take(self.usable[:count], columns)),
            Objective(problem, self.inputs, dict(zip(map(id, entries), means))),
        )

    def risks(self) -> list[float]:
        return [event.risk for event in self.events if event.is_chance]

    def _defined_rows(self) -> np.ndarray:
        keep = np.ones(len(self.rows), dtype=bool)
        for evaluator in self.evaluators:
            if evaluator.is_affine:
                continue
            samples = self.problem.table.take(self.rows, evaluator.columns)
            undefined = evaluator.undefined_rows(samples)
            if not undefined.any():
                continue
            keep &= ~undefined
            cause = (
                f"'{evaluator.name}' is undefined (NaN) on {undefined.sum()} training rows, such "
                f"as row {self.rows[undefined][0]}."
            )
            if not evaluator.is_chance or keep.sum() < 2:
                raise DataError(f"{cause} Correct those rows, or the expression.")
            warn(f"{cause} Training leaves them out; validation counts such rows as violations.")
        return self.rows[keep]
