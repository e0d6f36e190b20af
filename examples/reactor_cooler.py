"""Size a reactor and its cooler, so that operators can hold the conversion in 90% of conditions.

The problem is that of Halemane and Grossmann, "Optimal Process Design under Uncertainty". The
recycle and the cooling water are set once the conditions are known, and the temperatures follow.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

NOMINAL = {"feed": 45.36, "feed_temperature": 333, "water_temperature": 300, "rate": 12, "U": 1635}
SPREAD = [2.3, 3.3, 3, 0.6, 80]
CONCENTRATION, ACTIVATION, HEAT, SPECIFIC_HEAT, WATER_HEAT = 32.04, 555.6, 23260, 167.4, 4.184


def design() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.given = p = pyo.Param(list(NOMINAL), initialize=NOMINAL, mutable=True)
    m.volume, m.area = pyo.Var(bounds=(1, 30), initialize=6), pyo.Var(bounds=(1, 50), initialize=10)

    m.run = b = pyo.Block()
    b.conversion = pyo.Var(bounds=(0.9, 0.999), initialize=0.91)
    b.filled = pyo.Var(bounds=(0, None), initialize=5)
    b.hot, b.cooled = (pyo.Var(bounds=(311, 389), initialize=start) for start in (385, 340))
    b.water_out = pyo.Var(bounds=(301, 355), initialize=345)
    b.recycle, b.water = (pyo.Var(bounds=(0, None), initialize=start) for start in (70, 3000))

    rate = p["rate"] * pyo.exp(-ACTIVATION / b.hot) * CONCENTRATION * (1 - b.conversion)
    duty = p["feed"] * (HEAT * b.conversion - SPECIFIC_HEAT * (b.hot - p["feed_temperature"]))
    hot_end, cold_end = b.hot - b.water_out, b.cooled - p["water_temperature"]
    mean_difference = (hot_end + cold_end) / 2
    b.mass = pyo.Constraint(expr=p["feed"] * b.conversion == b.filled * rate)
    b.stream = pyo.Constraint(expr=duty == b.recycle * SPECIFIC_HEAT * (b.hot - b.cooled))
    warming = b.water_out - p["water_temperature"]
    b.coolant = pyo.Constraint(expr=duty == b.water * WATER_HEAT * warming)
    b.exchange = pyo.Constraint(expr=duty == m.area * p["U"] * mean_difference)
    b.fits = pyo.Constraint(expr=b.filled <= m.volume)
    b.approach = pyo.ConstraintList()
    for difference, least in (
        (hot_end, 11.1),
        (cold_end, 11.1),
        (b.hot - b.cooled, 0),
        (warming, 0),
    ):
        b.approach.add(difference >= least)

    capital = 691.2 * m.volume**0.7 + 873.6 * m.area**0.6
    m.cost = pyo.Objective(expr=capital + 1.76 * b.water + 7.056 * b.recycle)
    return m


def conditions(n: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(list(NOMINAL.values()), SPREAD, (n, len(NOMINAL)))


if __name__ == "__main__":
    m = design()
    m.conditions = solpath.UncertainParam(replaces=m.given, data=conditions(500))
    later = m.run.component_objects(pyo.Var)
    m.operation = solpath.Recourse(*later, policy="optimal", probability=0.9)
    print(solpath.solve(m), "\n")
    print(f"A reactor of {m.volume.value:.2f} m3, and a cooler of {m.area.value:.2f} m2.")
