"""A family of one's own: keep the mean of g at least s upper semi-deviations below zero."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath


@solpath.register_family
class SemiDeviation(solpath.Family):
    """mean g + s·mean max(0, g - mean g) <= 0 for each row: a linear measure of risk."""

    name = "semideviation"

    def write(self, block, event, s):
        block.rows = pyo.Block(range(len(rows := event.sampled())))
        for own, g in zip(block.rows.values(), rows):
            own.excess = pyo.Var(range(event.n), within=pyo.NonNegativeReals)
            excess = solpath.Vector.of(own.excess.values())
            own.above_mean = solpath.Rows(g - g.mean() <= excess)
            own.safe = solpath.Rows(g.mean() + s * excess.mean() <= 0)


m = pyo.ConcreteModel()
m.parcels = pyo.RangeSet(5)
m.weight = solpath.UncertainParam(m.parcels, data=np.random.default_rng(0).gamma(2, 1, (800, 5)))
m.x = pyo.Var(m.parcels, bounds=(0, 1))
load = sum(m.weight[j] * m.x[j] for j in m.parcels)
m.fits = solpath.ChanceConstraint(expr=load <= 8, probability=0.9)
m.worth = pyo.Objective(expr=sum((1 + j / 10) * m.x[j] for j in m.parcels), sense=pyo.maximize)

print(solpath.solve(m, "semideviation"))
