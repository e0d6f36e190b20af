"""Transform, solve with a solver of one's own, trace the path, and validate it."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

m = pyo.ConcreteModel()
m.crops = pyo.Set(initialize=["wheat", "barley", "oats"])
harvests = np.random.default_rng(0).normal([3.0, 2.6, 2.2], [0.9, 0.5, 0.2], (500, 3))
m.tonnes_per_hectare = solpath.UncertainParam(m.crops, data=harvests)
m.hectares = pyo.Var(m.crops, within=pyo.NonNegativeReals)
harvest = sum(m.tonnes_per_hectare[c] * m.hectares[c] for c in m.crops)
m.contract = solpath.ChanceConstraint(expr=harvest >= 100, probability=0.9)
m.land = pyo.Objective(expr=sum(m.hectares.values()))

pyo.TransformationFactory("solpath.cvar").apply_to(m, rows=range(200))
solver = pyo.SolverFactory("highs")
m.solpath.s.set_value(0.9)
solver.solve(m)
print(f"At s = 0.9 an ordinary solve uses {pyo.value(m.land):.2f} hectares, with no guarantee.\n")

path = solpath.trace(m, mesh=[0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0], solver=solver)
for candidate in path:
    print(f"s = {candidate.s:<5} {candidate.status}, {candidate.objective:.2f} hectares")
print()
print(solpath.validate(path, confidence=0.95))
