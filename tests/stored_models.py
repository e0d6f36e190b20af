"""The models behind ``stored/0.1.0.post1`` and later. Their certificates fit them only as here."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

ROWS = 240
WEIGHTS = np.arange(1, 13) / 78


def demand(rows=ROWS, seed=0):
    # Whole numbers from a stream that NumPy keeps the same in every version.
    return 30.0 + np.random.RandomState(seed).randint(0, 4000, (rows, 2)) / 100


def shipping(policy, rows=ROWS, within=pyo.Reals, probability=0.8):
    m = pyo.ConcreteModel()
    m.need = pyo.Param([0, 1], initialize=50, mutable=True)
    m.size = pyo.Var(bounds=(0, 500))
    m.ship = pyo.Var([0, 1], bounds=(0, 90), within=within)
    m.met = pyo.Constraint([0, 1], rule={j: m.ship[j] >= m.need[j] for j in (0, 1)})
    m.fits = pyo.Constraint(expr=m.ship[0] + m.ship[1] <= m.size)
    m.cost = pyo.Objective(expr=3 * m.size + m.ship[0] + solpath.maximum(m.ship[1], 45))
    m.demand = solpath.UncertainParam(replaces=m.need, data=demand(rows))
    m.later = solpath.Recourse(m.ship, policy=policy, probability=probability)
    return m


def stocks(kind, data=None, **terms):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam([0, 1], data=demand() if data is None else data)
    m.size = pyo.Var(bounds=(0, 500))
    m.met = pyo.Constraint([0, 1], rule={j: m.demand[j] <= m.size + 5 * j for j in (0, 1)})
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


def nonlinear():
    m = shipping("optimal")
    m.fits.set_value(m.ship[0] ** 2 + m.ship[1] ** 2 <= 100 * m.size)
    return m


def plant(need):
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0, 500))
    m.met = pyo.Constraint(expr=m.size >= need[0] + max(need[1], 45))
    m.cost = pyo.Objective(expr=m.size)
    return m


def built():
    m = solpath.from_builder(plant, need=demand())
    m.safe = solpath.ChanceConstraint(of=m.met, probability=0.8)
    return m


def forecast():
    heat = demand(seed=1)
    return solpath.Forecast(demand() + heat, features=heat)


def foreseen():
    return stocks(solpath.JointChanceConstraint, forecast().given([40, 60]), probability=0.8)


SOLVED_IN_0_2 = SOLVED | {
    "every_row": (lambda: shipping("optimal", probability=None), {}),
    "nonlinear": (nonlinear, {}),
    "built": (built, {}),
    "foreseen": (foreseen, {}),
}
