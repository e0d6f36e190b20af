"""Models in two stages. Each is written once, for one day's data, as its author would."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from numpy.random import Generator

import pyomo_solpath as solpath


@dataclass
class TwoStages:
    """``first`` and ``second`` add each stage to a block, and give its cost."""

    first: Callable[[pyo.Block], object]
    second: Callable[[pyo.Block, pyo.Block, object], object]
    draw: Callable[[Generator, int], np.ndarray]

    def with_recourse(self, rows: np.ndarray, **keywords: object) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.seen, m.then = solpath.UncertainParam(range(rows.shape[1]), data=rows), pyo.Block()
        m.cost = pyo.Objective(expr=self.first(m) + self.second(m.then, m, m.seen))
        later = m.then.component_objects(pyo.Var)
        m.later = solpath.Recourse(*later, policy="optimal", **keywords)
        return m

    def extensive_form(self, rows: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.then, now = pyo.Block(range(len(rows))), self.first(m)
        costs = [self.second(m.then[k], m, row.tolist()) for k, row in enumerate(rows)]
        m.cost = pyo.Objective(expr=now + sum(costs) / len(rows))
        return m


def facilities(n_depots: int, n_towns: int) -> TwoStages:
    """Open and size depots now, and ship once the demand is known."""
    rng, depots, towns = np.random.default_rng(7), range(n_depots), range(n_towns)
    places = rng.random((n_depots + n_towns, 2)) @ [1, 1j]
    distance, usual = abs(places[:n_depots, None] - places[n_depots:]), rng.uniform(20, 80, n_towns)

    def first(m: pyo.Block) -> object:
        m.is_open, m.size = pyo.Var(depots, within=pyo.Binary), pyo.Var(depots, bounds=(0, None))
        largest = usual.sum() / 3
        m.needs_site = pyo.Constraint(depots, rule=lambda m, i: m.size[i] <= largest * m.is_open[i])
        return 300 * sum(m.is_open.values()) + 2 * sum(m.size.values())

    def second(b: pyo.Block, m: pyo.Block, demand: object) -> object:
        b.sent = pyo.Var(depots, towns, bounds=(0, None))
        b.fits = pyo.Constraint(depots, rule=lambda b, i: sum(b.sent[i, :]) <= m.size[i])
        b.arrives = pyo.Constraint(towns, rule=lambda b, j: sum(b.sent[:, j]) == demand[j])
        return sum(10 * distance[pair] * b.sent[pair] for pair in b.sent)

    def draw(rng: Generator, n: int) -> np.ndarray:
        return usual * np.exp(rng.normal(0, 0.3, (n, n_towns)) + rng.normal(0, 0.1, (n, 1)))

    return TwoStages(first, second, draw)


def chain(count: int) -> TwoStages:
    """Each plant can make its own product and the next, so every run of products is a cut."""
    plants = range(count)

    def first(m: pyo.Block) -> object:
        m.size = pyo.Var(plants, bounds=(0, None))
        return sum(m.size.values())

    def second(b: pyo.Block, m: pyo.Block, demand: object) -> object:
        b.own, b.next = pyo.Var(plants, bounds=(0, None)), pyo.Var(plants, bounds=(0, None))
        b.fits = pyo.Constraint(plants, rule=lambda b, i: b.own[i] + b.next[i] <= m.size[i])
        b.made = pyo.Constraint(
            plants, rule=lambda b, i: b.own[i] + b.next[(i - 1) % count] == demand[i]
        )
        return 0

    return TwoStages(first, second, lambda rng, n: rng.gamma(6, 100 / 6, (n, count)))


def servers(n_sites: int = 5, n_clients: int = 25) -> TwoStages:
    """After Ntaimo and Sen's server location: whole clients, each present on half of the days."""
    rng, sites, clients = np.random.default_rng(0), range(n_sites), range(n_clients)
    price, load = rng.integers(40, 81, n_sites), rng.integers(0, 26, (n_clients, n_sites))
    capacity = 1.5 * load.max(axis=1).sum() / n_sites

    def first(m: pyo.Block) -> object:
        m.is_open = pyo.Var(sites, within=pyo.Binary)
        return sum(price[j] * m.is_open[j] for j in sites)

    def second(b: pyo.Block, m: pyo.Block, is_present: object) -> object:
        b.takes, b.over = (
            pyo.Var(clients, sites, within=pyo.Binary),
            pyo.Var(sites, bounds=(0, None)),
        )
        used = [sum(load[i, j] * b.takes[i, j] for i in clients) for j in sites]
        b.fits = pyo.Constraint(
            sites, rule=lambda b, j: used[j] - b.over[j] <= capacity * m.is_open[j]
        )
        b.once = pyo.Constraint(clients, rule=lambda b, i: sum(b.takes[i, :]) == is_present[i])
        return 1000 * sum(b.over.values()) - sum(used)

    return TwoStages(first, second, lambda rng, n: 1.0 * (rng.random((n, n_clients)) < 0.5))
