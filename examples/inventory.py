"""Production over 24 periods, each planned on the demand so far, within one bound on the cost.

The instance is from Ben-Tal, Goryashko, Guslitzer and Nemirovski, "Adjustable Robust Solutions of
Uncertain Linear Programs". The model is written for known demand, and two lines make it adaptive.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

SEASON = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)


def deterministic() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.factories, m.periods = pyo.RangeSet(0, 2), pyo.RangeSet(0, 23)
    m.demand = pyo.Param(m.periods, initialize=dict(enumerate(1000 * SEASON)), mutable=True)
    m.made = pyo.Var(m.factories, m.periods, bounds=(0, 567))
    m.stock, m.budget = pyo.Var(m.periods, bounds=(500, 2000)), pyo.Var()

    @m.Constraint(m.periods)
    def balance(m, t):
        before = m.stock[t - 1] if t else 500
        return m.stock[t] == before + sum(m.made[:, t]) - m.demand[t]

    m.capacity = pyo.Constraint(m.factories, rule=lambda m, i: sum(m.made[i, :]) <= 13_600)
    cost = sum((1 + i / 2) * SEASON[t] * m.made[i, t] for i, t in m.made)
    m.affordable = pyo.Constraint(expr=cost <= m.budget)
    m.goal = pyo.Objective(expr=m.budget)
    return m


def with_data(history: np.ndarray) -> pyo.ConcreteModel:
    m = deterministic()

    def known(variable: pyo.Var) -> list:
        """A period's stock is counted after its demand, and its production is set before."""
        is_stock = variable.parent_component() is m.stock
        return [
            m.demand[t] for t in range(variable.index() + 1 if is_stock else variable.index()[1])
        ]

    m.orders = solpath.UncertainParam(replaces=m.demand, data=history)
    m.later = solpath.Recourse(m.made, m.stock, probability=0.9, depends_on=known)
    return m


def demands(rows: int, seed: int = 0) -> np.ndarray:
    return 1000 * SEASON * np.random.default_rng(seed).uniform(0.8, 1.2, (rows, 24))


if __name__ == "__main__":
    m = with_data(demands(2000))
    print(solpath.solve(m))
    fresh = solpath.check(m, {"orders": demands(50_000, seed=1)}).constraints["later"]
    print(f"\nOn 50,000 fresh years, the plan fails in {fresh.estimate:.1%}.")
