from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    OptionError,
    ParameterRange,
    Radii,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    add_to,
    by_label,
    deviations,
    entry_array,
    nonnegative,
    register_family,
)


@register_family
class Polyhedron(ScaledFamily):
    """Robust over a polyhedron whose faces move out with s.

    Takes chance constraints that are affine in ξ. Each inequality a'ξ + b ≤ 0 holds on
    {ξ : Wξ ≤ z + s·e}. By LP duality::

        (z + s·e)'y + b ≤ 0,   W'y = a,   y ≥ 0

    s is the offset; larger is safer. The result is linear. (Lam and Qian, section 5.)

    Args:
        W: One column for each uncertain entry, in order of declaration. Default: [I; -I].
        z: One number for each face. Default: Wμ.
        e: One non-negative number for each face. Default: the standard deviation of Wξ.
    """

    name = "polyhedron"
    takes = ("chance",)
    needs_affine = True
    leans_on_tail = False

    def __init__(self, W: Any = None, z: Any = None, e: Any = None) -> None:
        self.W, self.z, self.e = W, z, e

    def prepare_for(self, training: Training) -> None:
        self.radii = Radii(training)
        self.W = by_label(self.W, "W", training.problem.params)
        self.faces = None
        knots = self.radii.knots()
        if any(option is not None for option in (self.W, self.z, self.e)):
            data = training.data(np.arange(training.n_columns))
            self.faces = W, z, e = self._faces(data)
            if e.min() < 0 or not e.any():
                raise OptionError("Option 'e' must be non-negative and not all zero.")
            moving = e > 0
            centre = np.median((W @ data.mean(axis=0) - z)[moving] / e[moving])
            knots = centre + knots * (np.median(deviations(data @ W.T)[moving] / e[moving]) or 1.0)
        self.s_range = ParameterRange(knots, lower=0.0 if self.z is None else -math.inf)

    def _faces(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width = data.shape[1]
        if self.W is None:
            W = np.vstack([np.eye(width), -np.eye(width)])
        else:
            W = entry_array(self.W, "W", (*np.shape(self.W)[:1], width))
            W = np.atleast_2d(W)
        z = W @ data.mean(axis=0) if self.z is None else entry_array(self.z, "z", (len(W),))
        e = deviations(data @ W.T) if self.e is None else entry_array(self.e, "e", (len(W),))
        return W, z, e

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        offset = s * self.radii.factor(event.source)
        for g in event.affine():
            event.claim(2 * len(g.a) ** 2 if self.faces is None else self.faces[0].size)
            W, z, e = self.faces or self._faces(g.data)
            a = g.a if self.faces is None else np.eye(W.shape[1])[:, g.columns] @ g.a
            y = nonnegative(block, "y", len(W))
            add_to(block, "dual", Rows((W.T @ y).equals(a)))
            add_to(block, "safe", Rows(z @ y + offset * (e @ y) + g.b <= 0))
