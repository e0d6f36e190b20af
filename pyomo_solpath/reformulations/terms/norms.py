"""Upper bounds on norms, in the simplest problem class that can state them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.types import Block, Entry
from pyomo_solpath.modeling.components.rows import (
    Gate,
    Rows,
    Shape,
    add_cones,
    add_to,
    interleave,
    new_variables,
)
from pyomo_solpath.modeling.expressions.piecewise import absolute, largest
from pyomo_solpath.modeling.expressions.vector import Vector


def nonnegative(block: Block, name: str, size: int = 1) -> Vector:
    """New non-negative variables on the block, as a Vector."""
    return new_variables(block, name, size, within=pyo.NonNegativeReals)


def norm(block: Block, vector: Vector, order: float = 2, gate: Gate | None = None) -> Vector:
    """Something at least ‖vector‖, which a solver can push down to it."""
    if not len(vector):
        return Vector.of(0.0)
    if vector.is_fixed():
        return Vector.of([_fixed_norm(list(vector), order)])
    return norms(block, vector, 1, order, gate)


def norms(
    block: Block, vectors: Vector, count: int, order: float, gate: Gate | None = None
) -> Vector:
    """Bounds on the norms of ``count`` equal runs of consecutive entries."""
    width = len(vectors) // count
    if order == 2 and width > 1:
        bounds = nonnegative(block, "norm", count)
        runs = count + np.arange(len(vectors)).reshape(count, width)
        layout = np.column_stack([np.arange(count), runs]).ravel()
        entries = Vector.stack([bounds, vectors])[layout]
        add_cones(block, Shape.SECOND_ORDER, entries, width + 1, gate)
        return bounds
    if order == math.inf:
        bounds = nonnegative(block, "norm", count)
        add_cover(block, vectors, bounds[np.repeat(np.arange(count), width)])
        return bounds
    sizes = nonnegative(block, "size", len(vectors))
    add_cover(block, vectors, sizes)
    return sizes.sum(count)


def add_cover(block: Block, vector: Vector, bound: Vector) -> None:
    """|vector| ≤ bound, entry by entry."""
    add_to(block, "cover", Rows(Vector.stack([vector - bound, -vector - bound]) <= 0))


def add_squares(block: Block, root: Any, left: Any, right: Any, gate: Gate | None = None) -> None:
    """root² ≤ left·right with both factors non-negative, entry by entry."""
    add_cones(block, Shape.ROTATED, interleave(left, right, root), 3, gate)


def _fixed_norm(entries: list[Entry], order: float) -> Any:
    if order == 2:
        return pyo.quicksum(entry**2 for entry in entries) ** 0.5
    sizes = [absolute(entry) for entry in entries]
    return pyo.quicksum(sizes) if order == 1 else largest(sizes)
