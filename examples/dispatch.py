"""Schedule generators and their reserves against wind forecast errors, with an affine policy.

Each generator makes up a fixed share of the total error. All stay within their reserves together
in 95% of hours.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

NET_DEMAND = 420
CAPACITY = {"coal": 300, "gas": 200, "hydro": 80}
ENERGY_PRICE = {"coal": 20, "gas": 35, "hydro": 5}
RESERVE_PRICE = {"coal": 12, "gas": 6, "hydro": 2}
rng = np.random.default_rng(0)
errors = 10 * rng.standard_t(5, (2000, 2)) + 8 * rng.normal(size=(2000, 1))

m = pyo.ConcreteModel()
m.units = pyo.Set(initialize=list(CAPACITY))
m.error = solpath.UncertainParam(["north", "south"], data=errors)
m.scheduled = pyo.Var(m.units, within=pyo.NonNegativeReals)
m.reserve = pyo.Var(m.units, bounds=(0, 25))
m.share = pyo.Var(m.units, within=pyo.NonNegativeReals)
m.response = pyo.Expression(m.units, rule=lambda m, u: -m.share[u] * sum(m.error.values()))

m.balance = pyo.Constraint(expr=sum(m.scheduled.values()) == NET_DEMAND)
m.covered = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.headroom = pyo.Constraint(m.units, rule=lambda m, u: m.scheduled[u] + m.reserve[u] <= CAPACITY[u])
m.footroom = pyo.Constraint(m.units, rule=lambda m, u: m.reserve[u] <= m.scheduled[u])


@m.JointChanceConstraint(m.units, probability=0.95)
def within_reserve(m, u):
    return pyo.inequality(-m.reserve[u], m.response[u], m.reserve[u])


energy = sum(ENERGY_PRICE[u] * (m.scheduled[u] + m.response[u]) for u in m.units)
m.cost = pyo.Objective(expr=energy + sum(RESERVE_PRICE[u] * m.reserve[u] for u in m.units))

print(solpath.solve(m), "\n")
for u in m.units:
    plan = m.scheduled[u].value, m.reserve[u].value, m.share[u].value
    print("{:<6} {:5.0f} MW ± {:4.1f} MW, taking {:4.0%} of the error".format(u, *plan))
