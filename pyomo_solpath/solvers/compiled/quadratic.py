"""Recognises convex quadratics, and writes a quadratic constraint as a cone."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Sparse, Variable
from pyomo_solpath.modeling.expressions.vector import Vector

_LARGEST_DENSE_BLOCK = 4000
"""A larger eigendecomposition takes longer than a nonlinear solver would."""


class Nonlinear(Exception):
    """The model is not one that the compiled back ends solve."""


def symmetric_matrix(pairs: np.ndarray, weights: np.ndarray, size: int) -> Any:
    """Q with x'Qx = Σ weight·x[i]·x[j] over the pairs (i, j)."""
    half = sparse.coo_array((weights / 2, (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    return sparse.csr_array(half + half.T)


def require_convex(matrix: Sparse) -> None:
    if np.any(2 * matrix.diagonal() < abs(matrix).sum(axis=1) * (1 - 1e-12)):
        _factors(matrix)


def cone_entries(matrix: Sparse, variables: list[Variable], linear: Vector, k: float) -> Vector:
    """x'Qx + linear ≤ 0 as ‖(k + linear/k, 2Fx)‖ ≤ k - linear/k, where Q = F'F and k > 0."""
    parts = [2 * f @ Vector.of([variables[j] for j in block]) for block, f in _factors(matrix)]
    return Vector.stack([k - linear / k, k + linear / k, *parts])


def _factors(matrix: Sparse) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each independent block of Q, its columns and a factor F of it."""
    graph = importlib.import_module("scipy.sparse.csgraph")
    _, labels = graph.connected_components(matrix, directed=False)
    order = np.argsort(labels, kind="stable")
    diagonal, factors = matrix.diagonal(), []
    for block in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(block) > _LARGEST_DENSE_BLOCK or diagonal[block].min() < 0:
            raise Nonlinear
        # A unit diagonal makes the test independent of the variables' units.
        scale = np.sqrt(diagonal[block])
        if len(block) == 1:
            factors.extend([(block, scale[None, :])] if scale[0] else [])
            continue
        if scale.min() == 0:
            raise Nonlinear
        values, vectors = np.linalg.eigh(matrix[block][:, block].toarray() / np.outer(scale, scale))
        if values[0] < -1e-10 * values[-1]:
            raise Nonlinear
        kept = values > 1e-14 * values[-1]
        factors.append((block, (vectors[:, kept] * np.sqrt(values[kept])).T * scale))
    return factors
