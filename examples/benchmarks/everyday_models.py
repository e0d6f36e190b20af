"""Eleven small models of the kinds that people write. Each takes a generator, and is minimised."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_solpath as solpath

Generator, Model = np.random.Generator, pyo.ConcreteModel


def weighted(weights: object, m: Model) -> object:
    return sum(weights[j] * m.x[j] for j in m.x)


def with_variables(count: int, **keywords: object) -> Model:
    m = Model()
    m.J = pyo.RangeSet(0, count - 1)
    m.x = pyo.Var(m.J, **keywords)
    return m


def design(rng: Generator, probability: float = 0.99) -> Model:
    """Ten free variables under a load that a sampler gives."""
    m = with_variables(10)
    m.stress = solpath.UncertainParam(m.J, sampler=stats.norm(rng.normal(0, 0.1, 10)))
    m.bears = solpath.ChanceConstraint(expr=weighted(m.stress, m) <= 1, probability=probability)
    m.cost = pyo.Objective(expr=-pyo.quicksum(m.x.values()))
    return m


def portfolio(rng: Generator, rows: int = 50_000) -> Model:
    """Twenty assets with fat tails, and a long history."""
    m, yields = with_variables(20, bounds=(0, 1)), np.linspace(0.02, 0.12, 20)
    history = yields + np.linspace(0.5, 2.5, 20) * rng.standard_t(5, (rows, 20))
    m.returns = solpath.UncertainParam(m.J, data=history)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) <= 1)
    m.limit = solpath.ChanceConstraint(expr=-weighted(m.returns, m) <= 0.8, probability=0.95)
    m.cost = pyo.Objective(expr=-weighted(yields, m))
    return m


def diet(rng: Generator, kind: type = solpath.ChanceConstraint) -> Model:
    """Whole portions of nine foods, whose seven nutrients vary by a twentieth."""
    m = with_variables(9, within=pyo.Integers, bounds=(0, 40))
    m.nutrients = pyo.RangeSet(0, 6)
    labels = np.where(rng.random((7, 9)) < 0.15, 0, rng.uniform(0, 40, (7, 9)))
    assays = labels * np.exp(rng.normal(0, 0.05, (1000, 7, 9)))
    m.amount = solpath.UncertainParam(m.nutrients, m.J, data=assays)

    def is_enough(m: Model, k: int) -> object:
        return sum(m.amount[k, j] * m.x[j] for j in m.J) >= 350

    m.nourishes = kind(m.nutrients, rule=is_enough, probability=0.9)
    m.cost = pyo.Objective(expr=weighted(rng.uniform(0.6, 2.3, 9), m))
    return m


def joint_diet(rng: Generator) -> Model:
    return diet(rng, solpath.JointChanceConstraint)


def projects(rng: Generator) -> Model:
    """Five of sixteen, for the least budget that suffices three times in four."""
    m = with_variables(16, within=pyo.Binary)
    outlays = rng.uniform(10, 20, 16) + rng.uniform(1, 8, 16) * rng.normal(size=(1000, 16))
    m.outlay, m.budget = solpath.UncertainParam(m.J, data=outlays), pyo.Var()
    m.five = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 5)
    m.suffices = solpath.ChanceConstraint(expr=weighted(m.outlay, m) <= m.budget, probability=0.75)
    m.cost = pyo.Objective(expr=m.budget)
    return m


def reserve(rng: Generator) -> Model:
    """One variable, against a Pareto loss."""
    m = with_variables(1)
    m.loss = solpath.UncertainParam(data=rng.pareto(2.5, 1500))
    m.solvent = solpath.ChanceConstraint(expr=m.x[0] >= m.loss, probability=0.99)
    m.cost = pyo.Objective(expr=m.x[0])
    return m


def underwriting(rng: Generator) -> Model:
    """Four lines of business with Pareto losses."""
    m = with_variables(4, within=pyo.NonNegativeReals)
    m.loss = solpath.UncertainParam(m.J, data=rng.pareto(2.5, (1500, 4)))
    m.solvent = solpath.ChanceConstraint(expr=weighted(m.loss, m) <= 100, probability=0.99)
    m.cost = pyo.Objective(expr=-weighted([1.0, 1.1, 1.2, 1.3], m))
    return m


def production(rng: Generator) -> Model:
    """An affine policy over eight periods, which sees the demand so far."""
    m = with_variables(8, bounds=(0, 300))
    history = rng.multivariate_normal(
        np.full(8, 100), 110 * (1 + np.eye(8)), 800, method="cholesky"
    )
    m.sales = solpath.UncertainParam(m.J, data=history)
    m.stock = pyo.Expression(m.J, rule=lambda m, t: sum(m.x[u] - m.sales[u] for u in range(t + 1)))
    m.in_stock = pyo.Constraint(m.J, rule=lambda m, t: m.stock[t] >= 0)
    m.policy = solpath.Recourse(
        m.x, probability=0.9, depends_on=lambda x: [m.sales[t] for t in range(x.index())]
    )
    m.cost = pyo.Objective(expr=pyo.quicksum(m.stock.values()))
    return m


def newsvendor(rng: Generator, rows: int = 2000) -> Model:
    """The order with the least CVaR of the loss."""
    m = with_variables(1, bounds=(0, 200))
    m.demand, m.worst = solpath.UncertainParam(data=rng.gamma(25, 2, rows)), pyo.Var()
    loss = 3.3 * m.x[0] - 7.7 * solpath.minimum(m.x[0], m.demand)
    m.tail = solpath.CVaRConstraint(expr=loss <= m.worst, level=0.9)
    m.cost = pyo.Objective(expr=m.worst)
    return m


def shelves(rng: Generator, rows: int = 3000) -> Model:
    """Thirty products, each short by at most one unit on average."""
    m = with_variables(30, within=pyo.NonNegativeReals)
    history = 10 * rng.standard_gamma(rng.uniform(2, 9, 30), (rows, 30))
    m.demand = solpath.UncertainParam(m.J, data=history)
    m.filled = solpath.ExpectationConstraint(
        m.J, rule=lambda m, j: solpath.maximum(m.demand[j] - m.x[j], 0) <= 1
    )
    m.cost = pyo.Objective(expr=pyo.quicksum(m.x.values()))
    return m


def job_shop(rng: Generator) -> Model:
    """Twenty-five jobs with lognormal times, and six machines that must all finish their shift."""
    m = with_variables(25, bounds=(0, 10))
    m.machines = pyo.RangeSet(0, 5)
    history = rng.lognormal(np.log(rng.uniform(2, 12, (6, 25))), 0.5, (5000, 6, 25))
    m.time = solpath.UncertainParam(m.machines, m.J, data=history)

    def finishes(m: Model, k: int) -> object:
        return sum(m.time[k, j] * m.x[j] for j in m.J) <= 480

    m.shift = solpath.JointChanceConstraint(m.machines, rule=finishes, probability=0.9)
    m.cost = pyo.Objective(expr=-weighted(rng.uniform(5, 20, 25), m))
    return m


MODELS = {
    build.__name__: build
    for build in (
        *(design, portfolio, diet, joint_diet, projects, reserve),
        *(underwriting, production, newsvendor, shelves, job_shop),
    )
}
