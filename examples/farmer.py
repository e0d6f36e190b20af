"""Birge and Louveaux's farmer: a deterministic model, and two lines that give it two stages.

The land is sown before the harvest is known. What to buy and to sell is decided after.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_solpath as solpath

CROPS = pd.DataFrame(
    {
        "harvest": [2.5, 3, 20],
        "planting": [150, 230, 260],
        "feed": [200, 240, 0],
        "buying": [238, 210, 1000],
        "selling": [170, 150, 36],
    },
    index=["wheat", "corn", "beets"],
)


def deterministic() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.crops = pyo.Set(initialize=list(CROPS.index))
    m.harvest = pyo.Param(m.crops, initialize=CROPS.harvest.to_dict(), mutable=True)
    m.acres, m.bought, m.sold, m.dumped = (pyo.Var(m.crops, bounds=(0, None)) for _ in range(4))
    m.sold["beets"].setub(6000)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)

    @m.Constraint(m.crops)
    def balance(m, c):
        return m.harvest[c] * m.acres[c] + m.bought[c] == CROPS.feed[c] + m.sold[c] + m.dumped[c]

    trade = sum(CROPS.selling[c] * m.sold[c] - CROPS.buying[c] * m.bought[c] for c in m.crops)
    planting = sum(CROPS.planting[c] * m.acres[c] for c in m.crops)
    m.profit = pyo.Objective(expr=trade + 10 * m.dumped["beets"] - planting, sense=pyo.maximize)
    return m


def with_data(history: np.ndarray) -> pyo.ConcreteModel:
    m = deterministic()
    m.yields = solpath.UncertainParam(replaces=m.harvest, data=history)
    m.later = solpath.Recourse(m.bought, m.sold, m.dumped, policy="optimal", probability=0.95)
    return m


def harvests(rows: int, seed: int = 0) -> np.ndarray:
    return CROPS.harvest.to_numpy() * np.random.default_rng(seed).uniform(0.8, 1.2, (rows, 3))


if __name__ == "__main__":
    m = with_data(np.outer([0.8, 1, 1.2], CROPS.harvest))
    result = solpath.solve(m, weights=[1 / 3] * 3)
    acres = ", ".join(f"{m.acres[c].value:.0f} of {c}" for c in m.crops)
    print(f"Three equally likely harvests: a profit of {result.objective:,.0f} on acres {acres}.\n")

    m = with_data(harvests(2000))
    result = solpath.solve(m)
    print(result)
    sales = result.recourse({"yields": harvests(3, seed=1)})[m.sold["wheat"]]
    print("\nTons of wheat to sell after three new harvests:", sales.round())
