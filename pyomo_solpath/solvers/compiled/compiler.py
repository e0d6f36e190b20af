"""Reads every active constraint of a Pyomo model into a Program."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Entry, Variable
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.rows import (
    ArrayConstraint,
    Cones,
    Gate,
    Rows,
    Shape,
    interleave,
)
from pyomo_solpath.modeling.expressions.tape import (
    ROUND_OFF,
    Tape,
    bounds_of,
    value_of,
    without_idle_variables,
)
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.expressions.walk import Expr, is_plain
from pyomo_solpath.modeling.model import imported_names, sign_of, single_objective
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.solvers.checking.requirements import origins, whole_bounds
from pyomo_solpath.solvers.compiled import quadratic
from pyomo_solpath.solvers.compiled.expressions import CONSTANT, Quadratic, Terms
from pyomo_solpath.solvers.compiled.program import Program
from pyomo_solpath.solvers.compiled.quadratic import Nonlinear
from pyomo_solpath.solvers.compiled.scaling import big_ms, rescale
from pyomo_solpath.solvers.outcome import Task

T = TypeVar("T")


def compile_task(task: Task) -> Program:
    """Raises Nonlinear unless the model is linear, convex quadratic or conic, integers aside."""
    if any(True for _ in task.model.component_data_objects(pyo.SOSConstraint, active=True)):
        raise Nonlinear
    if "compiler" not in task.shared:
        start = _Compiler(task)
        for entry in task.constraints:
            start.add_constraint(entry)
        task.shared["compiler"] = start
    compiler, done = task.shared["compiler"].continued(task), set(map(id, task.constraints))
    for component in task.model.component_objects(pyo.Constraint, active=True):
        if isinstance(component, ArrayConstraint) and component.is_intact():
            compiler.add_arrays(component)
            continue
        for entry in component.values():
            if id(entry) not in done and entry.active:
                compiler.add_constraint(entry)
    program = compiler.finish()
    program.move_to(tuple(parameter.value for parameter in task.parameters))
    if program.integer.any():
        program.widest_big_m = float(big_ms(program).max(initial=0.0))
    rescale(program)
    return program


@dataclass
class _Section:
    """Rows as weighted sums of numbered terms."""

    size: int = 0
    arrays: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    singles: list[tuple[int, int, float]] = field(default_factory=list)
    gates: list[tuple[int, int, Gate]] = field(default_factory=list)
    limits: list[tuple[int, int, float]] = field(default_factory=list)
    """A constraint's number, a row, and the slope of that row's b in the constraint's limit."""

    def add(self, vector: Vector, terms: Terms, gate: Gate | None, sign: float = 1.0) -> None:
        numbers = np.array([terms.index(term) for term in vector.terms], dtype=np.intp)
        rows = vector.rows + self.size
        self.arrays.append((rows, numbers[vector.columns], sign * vector.weights))
        if gate is not None:
            self.gates.append((self.size, self.size + len(vector), gate))
        self.size += len(vector)

    def triplets(self, first_row: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        rows, terms, weights = np.array(self.singles, dtype=float).reshape(-1, 3).T
        parts = [*self.arrays, (rows.astype(np.intp), terms.astype(np.intp), weights)]
        return [(rows + first_row, terms, weights) for rows, terms, weights in parts]


def _copied(item: T) -> T:
    """With its own lists and dicts, whose entries are shared."""
    other = copy.copy(item)
    vars(other).update({k: v.copy() for k, v in vars(item).items() if isinstance(v, list | dict)})
    return other


class _Compiler:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.terms = Terms(task.parameters)
        self.one = self.terms.index(1.0)
        self.linear, self.conic = _Section(), _Section()
        self.is_equality: list[bool] = []
        self.cones: list[tuple[Shape, int, int]] = []
        self.suffixes = tuple(name for name in imported_names(task.model) if name in ("dual", "rc"))
        wanted = enumerate(task.constraints if self.suffixes else ())
        self._numbers = {id(entry): number for number, entry in wanted}
        self._number: int | None = None

    def continued(self, task: Task) -> _Compiler:
        """A copy that goes on from what has been read so far, none of which depends on s."""
        other = _copied(self)
        other.task, other.linear, other.conic = task, _copied(self.linear), _copied(self.conic)
        other.terms = _copied(self.terms)
        other.terms.inputs = Terms(task.parameters).inputs
        return other

    def add_arrays(self, component: ArrayConstraint) -> None:
        vector, gate = component.vector, component.gate
        if isinstance(component, Cones):
            self._add_cones(component.shape, vector, component.width, gate)
            return
        assert isinstance(component, Rows)
        try:
            self.linear.add(vector, self.terms, gate)
            self.is_equality.extend([component.is_equality] * len(vector))
        except Quadratic:
            for i, body in enumerate(vector):
                own = gate and Gate(gate.level, component.thresholds()[i : i + 1])
                self._add_row(body, 1.0, 0, component.is_equality, own)

    def add_constraint(self, entry: Entry) -> None:
        lower, body, upper = entry.to_bounded_expression()
        if body is None:
            return
        self._number = self._numbers.get(id(entry))
        for sign, bound in ((1.0, upper),) if entry.equality else ((-1.0, lower), (1.0, upper)):
            if bound is not None:
                self._add_row(body, sign, bound, entry.equality)
        self._number = None

    def _add_row(
        self, body: Expr, sign: float, bound: Expr, is_equality: bool, gate: Gate | None = None
    ) -> None:
        """sign·(body - bound) ≤ 0, or = 0."""
        varies = self.terms.varies(bound)
        if not varies:
            bound = bound if is_plain(bound) else value_of(bound)
            if sign * bound == math.inf and not is_equality:
                return
        try:
            term = self.terms.index(body)
        except Quadratic as found:
            if is_equality:
                raise
            self._add_quadratic(found.repn, sign, bound, gate)
            return
        row = self.linear.size
        offset, size = (self.terms.index(bound), 1.0) if varies else (self.one, bound)
        self.linear.singles += [(row, term, sign), (row, offset, -sign * size)]
        if gate is not None:
            self.linear.gates.append((row, row + 1, gate))
        if self._number is not None:
            self.linear.limits.append((self._number, row, -sign))
        self.linear.size += 1
        self.is_equality.append(is_equality)

    def _add_quadratic(self, repn: Any, sign: float, bound: Expr, gate: Gate | None) -> None:
        pairs, weights = self.terms.quadratic_part(repn)
        variables = list({id(v): v for pair in pairs for v in pair}.values())
        local = {id(variable): j for j, variable in enumerate(variables)}
        indices = np.array([[local[id(v)] for v in pair] for pair in pairs])
        matrix = quadratic.symmetric_matrix(indices, sign * weights, len(variables))
        constant = repn.constant - bound
        products = [c * v for c, v in zip(repn.linear_coefs, repn.linear_vars)]
        linear = sign * Vector.of([constant, *products]).sum()
        k = math.sqrt(abs(value_of(constant))) or 1.0
        entries, row = quadratic.cone_entries(matrix, variables, linear, k), self.conic.size
        if self._number is not None:
            self.conic.limits += [(self._number, row, -sign / k), (self._number, row + 1, sign / k)]
        self._add_cones(Shape.SECOND_ORDER, entries, len(entries), gate)

    def _add_cones(self, shape: Shape, entries: Vector, width: int, gate: Gate | None) -> None:
        if shape is Shape.ROTATED:
            u, v, w = entries[::3], entries[1::3], entries[2::3]
            shape, entries = Shape.SECOND_ORDER, interleave(u + v, 2 * w, u - v)
        self.conic.add(entries, self.terms, gate, sign=-1.0)
        self.cones.append((shape, width, len(entries) // width))

    def _read_objective(self) -> tuple[float, int, Any]:
        objective = single_objective(self.task.model)
        sign = float(sign_of(objective))
        try:
            return sign, self.terms.index(objective.expr), None
        except Quadratic as found:
            pairs, weights = self.terms.quadratic_part(found.repn)
            columns = np.array([[self.terms.column(v) for v in pair] for pair in pairs])
            return sign, self.terms.linear_part(found.repn), (columns, 2 * sign * weights)

    def _read_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        bounds, integer = [], []
        for variable in self.terms.variables:
            lower, upper = bounds_of(variable)
            if self._bounds_vary(variable):
                for sign, bound in ((-1.0, variable.lower), (1.0, variable.upper)):
                    if bound is not None:
                        self._add_row(variable, sign, bound, False)
                lower, upper = -np.inf, np.inf
            bounds.append((lower, upper))
            integer.append(not variable.is_continuous())
        # Neither solver takes a model without columns.
        is_integer = np.array(integer or [False])
        lowers, uppers = np.array(bounds or [(0, 0)], dtype=float).T
        lowers, uppers = whole_bounds(lowers, uppers, is_integer)
        return lowers, uppers, is_integer

    def _bounds_vary(self, variable: Variable) -> bool:
        return any(map(self.terms.varies, stated_bounds(variable)))

    def finish(self) -> Program:
        sign, objective_term, curvature = self._read_objective()
        for variable in self.task.required:
            if not variable.fixed:
                self.terms.column(variable)
        lower, upper, integer = self._read_bounds()
        n_rows, n_columns = self.linear.size + self.conic.size, len(lower)
        hessian, origin = None, origins(lower, upper)
        if curvature is not None:
            origin[curvature[0].ravel()] = 0.0
            hessian = quadratic.symmetric_matrix(curvature[0], curvature[1], n_columns)
            quadratic.require_convex(hessian)
        gates = [
            (slice(first + start, first + stop), self.terms.function(gate.level), gate.thresholds)
            for first, section in ((0, self.linear), (self.linear.size, self.conic))
            for start, stop, gate in section.gates
        ]
        objective_row = (np.array([n_rows]), np.array([objective_term]), np.array([sign]))
        triplets = [*self.linear.triplets(0), *self.conic.triplets(self.linear.size), objective_row]
        columns = np.array([self.terms.column_of.get(id(v), -1) for v in self.task.variables], int)
        return Program(
            **_assemble(triplets, self.terms, n_rows, origin),
            is_equality=np.array(self.is_equality, dtype=bool),
            cones=self.cones,
            lower=lower - origin,
            upper=upper - origin,
            integer=integer,
            hessian=hessian,
            functions=Tape(
                list(map(without_idle_variables, self.terms.functions)), self.terms.inputs
            ),
            gates=gates,
            column_scale=np.ones(n_columns),
            objective_scale=sign,
            reported=(np.flatnonzero(columns >= 0), columns[columns >= 0]),
            fixed_values=self.task.fixed_values(),
            origin=origin,
            row_scale=np.ones(n_rows),
            dual_weights=self._dual_weights(n_rows) if self.suffixes else None,
            suffixes=self.suffixes,
        )

    def _dual_weights(self, n_rows: int) -> Any:
        later = [(k, row + self.linear.size, slope) for k, row, slope in self.conic.limits]
        numbers, rows, slopes = np.array([*self.linear.limits, *later]).reshape(-1, 3).T
        places = numbers.astype(int), rows.astype(int)
        return sparse.csr_array((slopes, places), shape=(len(self._numbers), n_rows))


def _assemble(triplets: list, terms: Terms, n_rows: int, origin: np.ndarray) -> dict[str, Any]:
    """Multiply rows × terms by terms × (column, function), and lay the result out as data."""
    rows, numbers, weights = (np.concatenate(part) for part in zip(*triplets))
    pieces = np.array(terms.pieces, dtype=float).reshape(-1, 4)
    shifts = np.append(origin, 0.0)[pieces[:, 1].astype(np.intp)]
    moved = pieces[shifts != 0]
    moved[:, 1], moved[:, 3] = CONSTANT, moved[:, 3] * shifts[shifts != 0]
    term, column, function, weight = np.vstack([pieces, moved]).T
    n_functions, n_columns = len(terms.functions), len(origin)
    column[column == CONSTANT] = n_columns
    keys, pair = np.unique((column * n_functions + function).astype(np.int64), return_inverse=True)
    left = sparse.csr_array((weights, (rows, numbers)), shape=(n_rows + 1, len(terms)))
    right = sparse.csr_array((weight, (term.astype(np.intp), pair)), shape=(len(terms), len(keys)))
    product = left @ right
    product.sort_indices()
    if not np.isfinite(product.data).all():
        raise ModelError(
            "The model has a coefficient or right-hand side that is NaN or infinite. Check its "
            "Params and fixed variables."
        )
    rows = np.repeat(np.arange(n_rows + 1), np.diff(product.indptr))
    if len(moved):
        # What round-off leaves of a constant that cancels would pass for a tiny limit.
        each = np.abs(weight), (term.astype(np.intp), pair)
        sizes = abs(left) @ sparse.csr_array(each, shape=right.shape)
        product.data[np.abs(product.data) <= ROUND_OFF * np.ravel(sizes[rows, product.indices])] = (
            0.0
        )
    columns, functions = (part[product.indices] for part in np.divmod(keys, n_functions))

    in_matrix = (rows < n_rows) & (columns < n_columns)
    starts_entry = in_matrix.copy()
    starts_entry[1:] &= (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    n_entries = int(starts_entry.sum())
    elsewhere = n_entries + np.where(rows < n_rows, rows, n_rows + columns)
    positions = np.where(in_matrix, np.cumsum(starts_entry) - 1, elsewhere)
    varies = functions > 0
    data = np.zeros(n_entries + n_rows + n_columns + 1)
    data[positions[~varies]] = product.data[~varies]
    changing, slots = np.unique(positions[varies], return_inverse=True)
    counts = np.bincount(rows[starts_entry], minlength=n_rows)
    return {
        "indptr": np.append(0, np.cumsum(counts)).astype(np.int32),
        "indices": columns[starts_entry].astype(np.int32),
        "data": data,
        "changing": changing,
        "changing_base": data[changing],
        "changing_terms": (slots, functions[varies], product.data[varies]),
    }
