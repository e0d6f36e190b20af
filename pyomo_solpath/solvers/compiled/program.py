"""A model in matrix form, with the few numbers that depend on s kept apart."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse
from pyomo_solpath.modeling.components.rows import Shape
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.solvers.outcome import Outcome, ProblemClass, Status

_ROW_TOLERANCE = 1e-7
"""The solvers' usual one, for choosing what to do next. The final check has its own."""
_DUST = 1e-13
"""In scaled units, what the simplex method's round-off leaves of a zero."""


@dataclass(eq=False)
class Program:
    """Minimise ½x'Px + c'x + c₀, where r = Ax + b is ≤ 0 or = 0 on the first ``n_linear`` rows,
    and -r lies in ``cones`` on the rest.

    ``data`` holds the entries of A by row, then b, c and c₀. It is the only state that ``move_to``
    changes. Rows, columns and objective are scaled; ``outcome`` undoes that.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    is_equality: np.ndarray
    cones: list[tuple[Shape, int, int]]
    """The shape, width and number of each run of cones."""
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    hessian: Sparse
    functions: Tape
    """The functions of s that the data and the gates use."""
    changing: np.ndarray
    """The positions in ``data`` that depend on s."""
    changing_base: np.ndarray
    changing_terms: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Triplets of a position in ``changing``, a function and its weight."""
    gates: list[tuple[slice, int, np.ndarray]]
    """Rows, the function that is their gate's level, and their thresholds."""
    column_scale: np.ndarray
    objective_scale: float
    """Negative when the model maximises."""
    reported: tuple[np.ndarray, np.ndarray]
    """Positions among the task's variables, and the columns that hold them."""
    fixed_values: np.ndarray
    origin: np.ndarray
    """A variable's value is its origin plus its column times ``column_scale``."""
    row_scale: np.ndarray
    dual_weights: Sparse = None
    """The slope of each row's b in each constraint's limit, if a Suffix asks for duals."""
    suffixes: tuple[str, ...] = ()
    widest_big_m: float = 0.0
    """As the model states it: the largest ratio of an integer's entry to its row's others."""

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def n_linear(self) -> int:
        return len(self.is_equality)

    @property
    def n_columns(self) -> int:
        return len(self.lower)

    @property
    def entries(self) -> np.ndarray:
        return self.data[: len(self.indices)]

    @property
    def offsets(self) -> np.ndarray:
        return self.data[len(self.indices) : len(self.indices) + self.n_rows]

    @property
    def cost(self) -> np.ndarray:
        return self.data[len(self.indices) + self.n_rows : -1]

    @property
    def problem_class(self) -> ProblemClass:
        curved = "conic" if self.cones else "quadratic" if self.hessian is not None else ""
        return ProblemClass(bool(self.integer.any()), curved)

    def matrix(self) -> Any:
        """A, as a view that follows ``move_to``."""
        matrix = sparse.csr_array(
            (self.entries, self.indices, self.indptr), shape=(self.n_rows, self.n_columns)
        )
        matrix.data = self.entries
        return matrix

    def row_of_entries(self) -> np.ndarray:
        return np.repeat(np.arange(self.n_rows), np.diff(self.indptr))

    def cone_runs(self) -> Iterator[tuple[Shape, slice, int]]:
        """The shape, rows and width of each run of cones."""
        start = self.n_linear
        for shape, width, count in self.cones:
            yield shape, slice(start, start + width * count), width
            start += width * count

    def changing_mask(self) -> np.ndarray:
        mask = np.zeros(len(self.data), dtype=bool)
        mask[self.changing] = True
        return mask

    def gated_mask(self) -> np.ndarray:
        mask = np.zeros(self.n_rows, dtype=bool)
        for rows, _, _ in self.gates:
            mask[rows] = True
        return mask

    def variant(
        self,
        columns: np.ndarray,
        matrix: Sparse,
        offsets: np.ndarray,
        cost: np.ndarray,
        linear_rows: np.ndarray,
        cones: list[tuple[Shape, int, int]],
    ) -> Program:
        """A Program on some of the columns, with other rows, that does not depend on s."""
        none = np.empty(0, dtype=np.intp)
        return replace(
            self,
            indptr=matrix.indptr.astype(np.int32),
            indices=matrix.indices.astype(np.int32),
            data=np.concatenate([matrix.data, offsets, cost, [0.0]]),
            is_equality=self.is_equality[linear_rows],
            cones=cones,
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer=self.integer[columns],
            hessian=None if self.hessian is None else self.hessian[columns][:, columns],
            changing=none,
            changing_base=np.empty(0),
            changing_terms=(none, none, np.empty(0)),
            gates=[],
            column_scale=self.column_scale[columns],
            origin=self.origin[columns],
            row_scale=np.ones(len(offsets)),
            reported=(none, none),
            suffixes=(),
        )

    def copy(self) -> Program:
        changed = ("data", "lower", "upper", "changing_base")
        return replace(self, **{name: getattr(self, name).copy() for name in changed})

    def on_variables(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """From a value for each column to one for each of the task's variables."""
        positions, columns = self.reported
        result = others.copy()
        result[positions] = values[columns]
        return result

    @property
    def units(self) -> np.ndarray:
        return self.on_variables(self.column_scale, np.ones(len(self.fixed_values)))

    def move_to(self, s: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Set the data for s. Returns the positions that changed, and which rows are imposed."""
        levels = np.array(self.functions(s), dtype=float)
        changed, (slots, functions, weights) = self.changing, self.changing_terms
        if len(changed):
            values = self.changing_base + np.bincount(
                slots, weights * levels[functions], len(changed)
            )
            changed = changed[values != self.data[changed]]
            self.data[self.changing] = values
        imposed = np.ones(self.n_rows, dtype=bool)
        for rows, level, thresholds in self.gates:
            imposed[rows] = levels[level] >= thresholds
        return changed, imposed

    def violated_rows(self, x: np.ndarray, tolerance: float = _ROW_TOLERANCE) -> np.ndarray:
        """Which linear rows fail at x, by more than the tolerance times the size of their terms."""
        matrix = self.matrix()
        # Integers are exact, so a big-M that cancels against its constant widens nothing.
        continuous = np.where(self.integer, 0.0, x)
        constants = matrix @ (x - continuous) + self.offsets
        residuals = (matrix @ continuous + constants)[: self.n_linear]
        sizes = (abs(matrix) @ np.abs(continuous) + np.abs(constants))[: self.n_linear]
        residuals = np.where(self.is_equality, np.abs(residuals), residuals)
        return ~(residuals <= tolerance * (1 + sizes))

    def objective(self, x: np.ndarray) -> float:
        curvature = 0.0 if self.hessian is None else 0.5 * x @ (self.hessian @ x)
        return float(curvature + self.cost @ x + self.data[-1])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.on_variables(x * self.column_scale + self.origin, self.fixed_values)

    def outcome(self, status: Status, x: np.ndarray, duals: np.ndarray | None = None) -> Outcome:
        """``duals`` is the slope of the objective in each row's b."""
        x = np.minimum(np.maximum(np.where(np.abs(x) < _DUST, 0.0, x), self.lower), self.upper)
        objective = self.objective(x) * self.objective_scale + 0.0
        suffixes = {} if duals is None or not self.suffixes else self._suffixes(x, duals)
        return Outcome(status, objective, self.values(x), suffixes=suffixes)

    def _suffixes(self, x: np.ndarray, duals: np.ndarray) -> dict[str, np.ndarray]:
        gradient = self.cost + duals @ self.matrix()
        gradient += 0.0 if self.hessian is None else self.hessian @ x
        on_variables = np.full(len(self.fixed_values), np.nan)
        on_constraints = np.full(self.dual_weights.shape[0], np.nan)
        found = {
            "dual": (self.dual_weights @ (duals * self.row_scale), on_variables),
            "rc": (on_constraints, self.on_variables(gradient / self.column_scale, on_variables)),
        }
        return {
            name: np.append(*found[name]) * self.objective_scale + 0.0 for name in self.suffixes
        }
