"""The cheapest stirred tank that converts 90% of its feed in 90% of batches.

The feed rate and the activation energy vary, and the conversion is nonlinear in both. Needs IPOPT
or POUNCE.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

rng = np.random.default_rng(0)

m = pyo.ConcreteModel()
m.feed = solpath.UncertainParam(data=rng.lognormal(0, 0.15, 400), doc="m3/h")
m.activation = solpath.UncertainParam(data=rng.normal(6000, 400, 400), doc="E/R in K")
m.volume = pyo.Var(bounds=(0.5, 30), initialize=5, doc="m3")
m.temperature = pyo.Var(bounds=(320, 400), initialize=350, doc="K")
m.rate = pyo.Expression(expr=0.5 * pyo.exp(m.activation * (1 / 330 - 1 / m.temperature)))
m.conversion = pyo.Expression(expr=m.rate * m.volume / (m.feed + m.rate * m.volume))
m.purity = solpath.ChanceConstraint(expr=m.conversion >= 0.9, probability=0.9)
m.cost = pyo.Objective(expr=10 * m.volume**0.6 + 0.01 * (m.temperature - 320) ** 2)

print(solpath.solve(m))
print(f"\nBuild {m.volume.value:.2f} m3 and run it at {m.temperature.value:.1f} K.")
