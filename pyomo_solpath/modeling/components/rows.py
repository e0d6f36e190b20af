"""Pyomo constraints written from Vectors: plain rows and cones.

Any solver reads them as ordinary constraints. The compiled back ends read their arrays.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import EqualityExpression, InequalityExpression
from pyomo.core.expr.numvalue import as_numeric

from pyomo_solpath._util.types import Block, Component
from pyomo_solpath.modeling.expressions.piecewise import step
from pyomo_solpath.modeling.expressions.vector import Relation, Vector
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.pyomo_bases import LazyConstraint

SMOOTHING = 1e-7
"""Rounds the tip of a cone for solvers that need derivatives there. Clarabel gets the true cone."""


@dataclass(eq=False)
class Gate:
    """Imposes row i only while ``level``, an expression of s, is at least ``thresholds[i]``."""

    level: Expr
    thresholds: np.ndarray


def add_to(block: Block, name: str, component: Component) -> Any:
    """Add a component under ``name``, numbered if that name is taken."""
    if hasattr(block, name):
        name = unique_component_name(block, f"{name}_{len(block.component_map())}")
    block.add_component(name, component)
    return component


def new_variables(block: Block, name: str, size: int, **keywords: Any) -> Vector:
    """Add an indexed Var to the block, and return it as a Vector. Keywords go to Var."""
    return Vector.of(add_to(block, name, pyo.Var(range(size), **keywords)).values())


class ArrayConstraint(LazyConstraint):
    def __init__(self, size: int, body: Vector, gate: Gate | None) -> None:
        super().__init__(size)
        self.vector, self.gate = body, gate

    def thresholds(self) -> np.ndarray:
        """The gate's threshold for each entry."""
        assert self.gate is not None
        return np.broadcast_to(self.gate.thresholds, len(self))

    def _imposed(self, index: int) -> Expr:
        """1 while the entry is imposed, else 0."""
        return 1 if self.gate is None else step(self.gate.level, float(self.thresholds()[index]))

    def _at_most_zero(self, index: int, body: Expr) -> Expr:
        # An interior-point solver needs a dropped row to hold strictly.
        imposed = self._imposed(index)
        return InequalityExpression((as_numeric(imposed * body), 1 - imposed), False)


class Rows(ArrayConstraint):
    """One constraint for each entry of a Relation, such as ``Rows(g <= 0)``."""

    def __init__(self, relation: Relation, gate: Gate | None = None) -> None:
        super().__init__(len(relation.body), relation.body, gate)
        self.is_equality = relation.is_equality

    def relation_at(self, index: int) -> Expr:
        body = self.vector.expression(index)
        if self.is_equality:
            return EqualityExpression((as_numeric(self._imposed(index) * body), 0))
        return self._at_most_zero(index, body)


class Shape(enum.Enum):
    """The kinds of cone."""

    SECOND_ORDER = "second-order"
    """(t, v): ‖v‖₂ ≤ t."""
    ROTATED = "rotated"
    """(u, v, w): w² ≤ u·v with u, v ≥ 0. The compiler turns it into a second-order cone."""
    EXPONENTIAL = "exponential"
    """(u, v, w): v·exp(u/v) ≤ w."""
    SEMIDEFINITE = "semidefinite"
    """A positive semidefinite matrix, as its upper triangle column by column."""


class Cones(ArrayConstraint):
    """Each run of ``width`` entries of a Vector lies in a cone.

    As Pyomo constraints, the entries equal helper variables on which the cone is written:
    SCIP recognises that form, and it has derivatives wherever the helpers' bounds hold.
    """

    _is_squared = False

    def __init__(self, shape: Shape, body: Vector, width: int, helpers: list, gate: Gate | None):
        semidefinite = shape is Shape.SEMIDEFINITE
        super().__init__(len(body) + (0 if semidefinite else len(body) // width), body, gate)
        self.shape, self.width, self.helpers = shape, width, helpers

    def write_as_squares(self) -> None:
        """Write ‖v‖ ≤ t as Σv² ≤ t² with t ≥ 0, for the solvers that reject a square root."""
        if self.shape is Shape.SECOND_ORDER and self.is_intact():
            self._is_squared = True
            for head in self.helpers[:: self.width]:
                head.setlb(0)
            self.forget_expressions()

    def relation_at(self, index: int) -> Expr:
        if index < len(self.vector):
            # The helpers of a dropped cone rest at 1, since IPOPT counts 0 = 0 as an equation.
            imposed = self._imposed(index)
            entry = imposed * self.vector.expression(index) + (1 - imposed)
            return entry - self._image(index) == 0
        start = (index - len(self.vector)) * self.width
        first, *rest = self.helpers[start : start + self.width]
        if self.shape is Shape.EXPONENTIAL:
            body = first - rest[0] * (pyo.log(rest[1]) - pyo.log(rest[0]))
        elif self.shape is Shape.ROTATED:
            body = rest[1] ** 2 - first * rest[0]
        elif self._is_squared:
            body = sum(helper**2 for helper in rest) - first**2
        else:
            body = pyo.sqrt(sum(helper**2 for helper in rest) + SMOOTHING**2) - first - SMOOTHING
        return self._at_most_zero(index, body)

    def _image(self, index: int) -> Expr:
        if self.shape is not Shape.SEMIDEFINITE:
            return self.helpers[index]
        # The matrix is U'U, and the helpers are the triangle of U.
        rows, columns = triangle(self.width)
        i, j = int(rows[index]), int(columns[index])
        first, second = i * (i + 1) // 2, j * (j + 1) // 2
        return sum(self.helpers[first + k] * self.helpers[second + k] for k in range(i + 1))


def triangle(n_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each entry of an upper triangle that is listed column by column."""
    columns, rows = np.tril_indices(int(np.sqrt(2 * n_entries)))
    return rows, columns


def add_cones(
    block: Block, shape: Shape, entries: Vector, width: int, gate: Gate | None = None
) -> Cones:
    """Require each run of ``width`` entries to lie in a cone of this Shape."""
    helpers = new_variables(block, "cone_entry", len(entries), initialize=1.0).terms
    if shape is Shape.EXPONENTIAL:
        for helper in helpers[1::3] + helpers[2::3]:
            helper.setlb(SMOOTHING)
    elif shape is Shape.ROTATED:
        for helper in helpers[::3] + helpers[1::3]:
            helper.setlb(0)
    elif shape is Shape.SEMIDEFINITE:
        for helper, i, j in zip(helpers, *triangle(width)):
            helper.set_value(float(i == j))
    return add_to(block, "cone", Cones(shape, entries, width, helpers, gate))


def square_cones(block: Block) -> None:
    for component in block.component_objects(pyo.Constraint, active=True):
        if isinstance(component, Cones):
            component.write_as_squares()


def interleave(*parts: Any) -> Vector:
    """(a₀, b₀, a₁, b₁, ...) from vectors a, b, ..., as ``add_cones`` takes them."""
    vectors = [Vector.of(part) for part in parts]
    size = max(map(len, vectors))
    stacked = Vector.stack(vector.broadcast(size) for vector in vectors)
    part, entry = np.divmod(stacked.rows, size)
    rows = entry * len(vectors) + part
    return Vector(len(stacked), rows, stacked.columns, stacked.weights, stacked.terms)
