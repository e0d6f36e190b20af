"""Whole batches of four products, so that each of two machines finishes in time in 90% of weeks."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

PROFIT = {"chairs": 30, "desks": 68, "shelves": 41, "tables": 52}
CAPACITY = {"saw": 160, "lathe": 120}
USUAL_HOURS = np.array([[2.0, 5.0, 3.5, 3.0], [2.0, 3.0, 1.0, 4.0]])
hours = USUAL_HOURS * np.random.default_rng(0).lognormal(0, 0.2, (600, 2, 4))

m = pyo.ConcreteModel()
m.machines = pyo.Set(initialize=list(CAPACITY))
m.products = pyo.Set(initialize=list(PROFIT))
m.hours = solpath.UncertainParam(m.machines, m.products, data=hours)
m.batches = pyo.Var(m.products, within=pyo.NonNegativeIntegers, bounds=(0, 20))
m.profit = pyo.Objective(expr=sum(PROFIT[p] * m.batches[p] for p in m.products), sense=pyo.maximize)


@m.ChanceConstraint(m.machines, probability=0.9)
def on_time(m, machine):
    return sum(m.hours[machine, p] * m.batches[p] for p in m.products) <= CAPACITY[machine]


print(solpath.solve(m, "cvar"), "\n")
for product in m.products:
    print(f"{product:<8} {m.batches[product].value:3.0f} batches")
