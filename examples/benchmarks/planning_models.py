"""Seeded planning models: unit commitment, a knapsack, and an inventory with an affine policy."""

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

PROBABILITY = 0.95


class Commitment:
    """Committed units must cover the load's forecast error in all hours together."""

    def __init__(self, units: int = 12, hours: int = 24, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.most = np.sort(rng.uniform(50, 400, units))[::-1].round()
        self.price = np.sort(rng.uniform(15, 60, units))
        self.idle_cost = self.most * rng.uniform(2, 6, units)
        self.start_cost = self.most * rng.uniform(5, 15, units)
        self.shortest_run = np.linspace(5, 1, units).round().astype(int)
        self.load = self.most.sum() * (0.55 - 0.2 * np.cos(np.arange(hours) * 2 * np.pi / hours))
        self.deviation = 0.05 * self.load
        lags = np.abs(np.subtract.outer(range(hours), range(hours)))
        self.factor = np.linalg.cholesky(0.8**lags).T * self.deviation

    def errors(self, rows: int, seed: int = 1) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal((rows, len(self.load))) @ self.factor

    def exact_level(self) -> float:
        """The reserve, in standard deviations, that covers all hours with the probability."""
        worst = (self.errors(400_000, seed=2) / self.deviation).max(axis=1)
        return float(np.quantile(worst, PROBABILITY))

    def _schedule(self) -> pyo.ConcreteModel:
        m, most = pyo.ConcreteModel(), self.most.tolist()
        m.units, m.hours = pyo.RangeSet(0, len(most) - 1), pyo.RangeSet(0, len(self.load) - 1)
        m.on = pyo.Var(m.units, m.hours, within=pyo.Binary)
        m.start = pyo.Var(m.units, m.hours, bounds=(0, 1))
        m.output = pyo.Var(m.units, m.hours, bounds=(0, None))
        m.rules = pyo.ConstraintList()
        for g, t in m.on:
            m.rules.add(m.output[g, t] <= most[g] * m.on[g, t])
            m.rules.add(m.output[g, t] >= 0.35 * most[g] * m.on[g, t])
            recent = range(max(t - self.shortest_run[g] + 1, 0), t + 1)
            m.rules.add(sum(m.start[g, k] for k in recent) <= m.on[g, t])
            if t:
                m.rules.add(m.start[g, t] >= m.on[g, t] - m.on[g, t - 1])
                m.rules.add((-most[g] / 2, m.output[g, t] - m.output[g, t - 1], most[g] / 2))
        m.balance = pyo.Constraint(m.hours, rule=lambda m, t: sum(m.output[:, t]) == self.load[t])
        m.reserve = pyo.Expression(
            m.hours, rule=lambda m, t: sum(most[g] * m.on[g, t] - m.output[g, t] for g in m.units)
        )
        prices = {"output": self.price, "on": self.idle_cost, "start": self.start_cost}
        m.goal = pyo.Objective(
            expr=sum(p[g] * m.component(name)[g, t] for name, p in prices.items() for g, t in m.on)
        )
        return m

    def with_reserve(self, level: float) -> pyo.ConcreteModel:
        m = self._schedule()
        m.covers = pyo.Constraint(
            m.hours, rule=lambda m, t: level * self.deviation[t] <= m.reserve[t]
        )
        return m

    def with_data(self, errors: np.ndarray) -> pyo.ConcreteModel:
        m = self._schedule()
        m.error = solpath.UncertainParam(m.hours, data=errors)
        m.covers = solpath.JointChanceConstraint(
            m.hours, rule=lambda m, t: m.error[t] <= m.reserve[t], probability=PROBABILITY
        )
        return m


class Knapsack:
    """Projects whose costs share three factors, under one budget."""

    def __init__(self, items: int = 40, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.mean = rng.uniform(10, 50, items)
        self.value = self.mean * rng.uniform(0.8, 1.3, items)
        loadings = rng.normal(0.3, 0.5, (items, 3))
        shape = loadings @ loadings.T + np.eye(items)
        scale = self.mean * rng.uniform(0.1, 0.4, items) / np.sqrt(np.diag(shape))
        self.factor = np.linalg.cholesky(shape).T * scale
        self.budget = 0.5 * self.mean.sum()

    def costs(self, rows: int, seed: int = 1) -> np.ndarray:
        normal = np.random.default_rng(seed).standard_normal((rows, len(self.mean)))
        return self.mean + normal @ self.factor

    def _choice(self) -> tuple[pyo.ConcreteModel, np.ndarray]:
        m = pyo.ConcreteModel()
        m.take = pyo.Var(range(len(self.mean)), within=pyo.Binary)
        x = np.array(list(m.take.values()), dtype=object)
        m.goal = pyo.Objective(expr=self.value @ x, sense=pyo.maximize)
        return m, x

    def with_radius(self, radius: float) -> pyo.ConcreteModel:
        m, x = self._choice()
        m.part, m.spread = pyo.Var(range(len(x))), pyo.Var(bounds=(0, None))
        m.parts = pyo.Constraint(range(len(x)), rule=lambda m, i: m.part[i] == self.factor[i] @ x)
        m.cone = pyo.Constraint(expr=sum(v**2 for v in m.part.values()) <= m.spread**2)
        m.fits = pyo.Constraint(expr=self.mean @ x + radius * m.spread <= self.budget)
        return m

    def with_data(self, costs: np.ndarray) -> pyo.ConcreteModel:
        m, x = self._choice()
        m.cost = solpath.UncertainParam(range(len(x)), data=costs)
        spent = sum(m.cost[i] * x[i] for i in range(len(x)))
        m.fits = solpath.ChanceConstraint(expr=spent <= self.budget, probability=PROBABILITY)
        return m


def _season(periods: int) -> np.ndarray:
    return 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)


def inventory_demand(rows: int, periods: int = 24, seed: int = 0) -> np.ndarray:
    return 1000 * _season(periods) * np.random.default_rng(seed).uniform(0.8, 1.2, (rows, periods))


def inventory(demand: np.ndarray) -> pyo.ConcreteModel:
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski's three factories, jointly at 0.9."""
    m, season = pyo.ConcreteModel(), _season(demand.shape[1])
    m.factories, m.periods = pyo.RangeSet(0, 2), pyo.RangeSet(0, len(season) - 1)
    m.demand = solpath.UncertainParam(m.periods, data=demand)
    m.base, m.bound = pyo.Var(m.factories, m.periods), pyo.Var()
    m.slope = pyo.Var([(i, t, r) for i, t in m.base for r in range(t)])

    @m.Expression(m.factories, m.periods)
    def made(m, i, t):
        return m.base[i, t] + sum(m.slope[i, t, r] * m.demand[r] for r in range(t))

    limits = [limit for made in m.made.values() for limit in (made >= 0, made <= 567)]
    limits += [sum(m.made[i, :]) <= 13_600 for i in m.factories]
    for t in m.periods:
        stock = 500 + sum(sum(m.made[:, r]) - m.demand[r] for r in range(t + 1))
        limits += [stock >= 500, stock <= 2000]
    limits.append(sum((1 + i / 2) * season[t] * m.made[i, t] for i, t in m.made) <= m.bound)
    m.works = solpath.JointChanceConstraint(
        range(len(limits)), rule=lambda m, k: limits[k], probability=0.9
    )
    m.goal = pyo.Objective(expr=m.bound)
    return m
