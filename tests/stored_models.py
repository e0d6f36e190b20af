"""The models behind ``stored/0.1.0.post1``. Their certificates fit them only as they are here."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

ROWS = 240
WEIGHTS = np.arange(1, 13) / 78


def demand(rows=ROWS, seed=0):
    # Whole numbers from a stream that NumPy keeps the same in every version.
    return 30.0 + np.random.RandomState(seed).randint(0, 4000, (rows, 2)) / 100


def shipping(policy, rows=ROWS, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.need = pyo.Param([0, 1], initialize=50, mutable=True)
    m.size = pyo.Var(bounds=(0, 500))
    m.ship = pyo.Var([0, 1], bounds=(0, 90), within=within)
    m.met = pyo.Constraint([0, 1], rule=lambda m, j: m.ship[j] >= m.need[j])
    m.fits = pyo.Constraint(expr=m.ship[0] + m.ship[1] <= m.size)
    m.cost = pyo.Objective(expr=3 * m.size + m.ship[0] + solpath.maximum(m.ship[1], 45))
    m.demand = solpath.UncertainParam(replaces=m.need, data=demand(rows))
    m.later = solpath.Recourse(m.ship, policy=policy, probability=0.8)
    return m


def stocks(kind, data=None, **terms):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam([0, 1], data=demand() if data is None else data)
    m.size = pyo.Var(bounds=(0, 500))
    m.met = pyo.Constraint([0, 1], rule=lambda m, j: m.demand[j] <= m.size + 5 * j)
    m.safe = kind(of=m.met, **terms)
    m.cost = pyo.Objective(expr=m.size)
    return m


def counted():
    m = stocks(solpath.ChanceConstraint, probability=0.5)
    short = pyo.Expr_if(m.demand[0] > m.size, 1, 0)
    m.seldom = solpath.ExpectationConstraint(expr=short <= 0.3)
    return m


def series():
    values = demand(1203)
    return stocks(
        solpath.JointChanceConstraint,
        (values[:-3] + values[1:-2] + values[2:-1] + values[3:]) / 4,
        probability=0.8,
    )


SOLVED = {
    "affine": (lambda: shipping("affine"), {}),
    "optimal": (lambda: shipping("optimal"), {}),
    "integer": (lambda: shipping("optimal", 12, pyo.Integers), {"weights": WEIGHTS}),
    "cvar": (lambda: stocks(solpath.CVaRConstraint, level=0.7), {}),
    "bounded_cvar": (lambda: stocks(solpath.CVaRConstraint, level=0.5, bounds=(30, 70)), {}),
    "count": (counted, {}),
    "series": (series, {"dependence": "serial"}),
    "groups": (
        lambda: stocks(solpath.JointChanceConstraint, probability=0.7),
        {"groups": np.arange(ROWS) // 2},
    ),
    "weights": (
        lambda: stocks(solpath.JointChanceConstraint, demand(12), probability=0.8),
        {"weights": WEIGHTS},
    ),
    "order_statistics": (lambda: stocks(solpath.ChanceConstraint, probability=0.8), {}),
}
"""By name: a function that builds the model, and the arguments that it was solved with."""
