"""The benchmark's problem: maximise c'x over 0 <= x <= 1, with ξ'x <= limit uncertain."""

from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

RISK = 0.1


@dataclass
class Case:
    method: str
    d: int
    n: int
    mesh: np.ndarray
    options: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.d)
        mixing = rng.standard_normal((self.d, self.d)) / np.sqrt(self.d) + 0.5 * np.eye(self.d)
        self.data = rng.uniform(0.2, 0.8, self.d) + rng.standard_normal((self.n, self.d)) @ mixing
        self.gain = rng.uniform(0.5, 1.5, self.d)
        self.limit = 0.2 * self.d


def dot(weights: np.ndarray, x: pyo.Var) -> object:
    return pyo.quicksum(w * x[j] for j, w in enumerate(weights.tolist()) if w)


def decisions(case: Case) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(case.d), bounds=(0, 1))
    m.goal = pyo.Objective(expr=dot(case.gain, m.x), sense=pyo.maximize)
    return m


def declared(case: Case) -> pyo.ConcreteModel:
    m = decisions(case)
    m.xi = solpath.UncertainParam(range(case.d), data=case.data)
    fits = sum(m.xi[j] * m.x[j] for j in range(case.d)) <= case.limit
    if case.method == "divergence":
        m.fits = solpath.ExpectationConstraint(expr=fits)
    else:
        m.fits = solpath.ChanceConstraint(expr=fits, probability=1 - RISK)
    return m


def ours(case: Case) -> list[float]:
    m = declared(case)
    pyo.TransformationFactory(f"solpath.{case.method}").apply_to(m, **case.options)
    return [candidate.objective for candidate in solpath.trace(m, case.mesh, progress=False)]
