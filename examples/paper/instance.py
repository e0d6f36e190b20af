"""Minimise c'x subject to P(ξ'x <= 1) >= 0.9, with ξ = Lu and u standard normal.

The paper does not print its instance. This c reproduces its safe-approximation column.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

PROBABILITY = 0.9
SAFE_APPROXIMATION_GAIN = {10: 3.57, 50: 16.70}


@dataclass(frozen=True)
class Instance:
    mixing: np.ndarray
    """L. Whatever it is, the cost is Lc, so the optimum stays the same."""

    @staticmethod
    def independent(d: int) -> "Instance":
        return Instance(np.eye(d))

    @staticmethod
    def correlated(d: int) -> "Instance":
        """A random dense L with rows of unequal scale: no structure for shrinkage to exploit."""
        mixing = np.random.default_rng(d).standard_normal((d, d)) / np.sqrt(d)
        return Instance(np.geomspace(0.1, 10, d)[:, None] * mixing)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal((n, len(self.mixing))) @ self.mixing.T

    def build(self, data: np.ndarray) -> pyo.ConcreteModel:
        d = len(self.mixing)
        cost = self.mixing @ np.full(d, -SAFE_APPROXIMATION_GAIN[d] * np.sqrt(2 * np.log(10) / d))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(d))
        m.xi = solpath.UncertainParam(range(d), data=data)
        load = sum(m.xi[k] * m.x[k] for k in range(d))
        m.risk = solpath.ChanceConstraint(expr=load <= 1, probability=PROBABILITY)
        m.cost = pyo.Objective(expr=sum(cost[k] * m.x[k] for k in range(d)))
        return m

    def is_feasible(self, m: pyo.ConcreteModel) -> bool:
        spread = np.linalg.norm(self.mixing.T @ [x.value for x in m.x.values()])
        return bool(spread * NormalDist().inv_cdf(PROBABILITY) <= 1)
