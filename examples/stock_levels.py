"""The cheapest stock of three products whose total shortfall averages at most 2 units a day."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

rng = np.random.default_rng(0)
busy_day = rng.lognormal(0, 0.25, 1000)
TYPICAL = {"bread": 80, "milk": 50, "fish": 12}
HOLDING_COST = {"bread": 0.4, "milk": 0.3, "fish": 2.5}
sales = {item: rng.poisson(level * busy_day) for item, level in TYPICAL.items()}

m = pyo.ConcreteModel()
m.products = pyo.Set(initialize=list(TYPICAL))
m.demand = solpath.UncertainParam(m.products, data=sales)
m.stock = pyo.Var(m.products, within=pyo.NonNegativeReals)
shortfall = sum(solpath.maximum(0, m.demand[p] - m.stock[p]) for p in m.products)
m.service = solpath.ExpectationConstraint(expr=shortfall <= 2)
m.cost = pyo.Objective(expr=sum(HOLDING_COST[p] * m.stock[p] for p in m.products))

print(solpath.solve(m), "\n")
for product in m.products:
    print(f"{product:<6} stock {m.stock[product].value:6.1f}, demand {sales[product].mean():5.1f}")
