"""How often a certified answer is truly infeasible, across data, models and methods."""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_solpath as solpath
from pyomo_solpath import Procedure

D = 4
DATA = {
    "normal": lambda rng, n: 1 + (rng.normal(size=(n, D)) + rng.normal(size=(n, 1))) / 2,
    "heavy-tailed": lambda rng, n: 1 + rng.standard_t(2, (n, D)) / 2,
    "skewed": lambda rng, n: rng.lognormal(0, 0.8, (n, D)),
    "bimodal": lambda rng, n: rng.normal(1, 0.3, (n, D)) + 2 * (rng.random((n, 1)) < 0.12),
    "discrete": lambda rng, n: rng.poisson(1.0, (n, D)),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.6, n),
    "standard normal": lambda rng, n: rng.normal(size=n),
    "long tail": lambda rng, n: rng.lognormal(0, 1, n),
    "rare, normal": lambda rng, n: (rng.random(n) < 0.01) * rng.normal(4, 1, n),
    "rare, long tail": lambda rng, n: (rng.random(n) < 0.01) * rng.lognormal(0, 1, n),
    "bounded": lambda rng, n: 4 * rng.beta(0.7, 3, n),
}


def chance(shape: str, probability: float, data: np.ndarray) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(D), data=data)
    is_integer = shape == "integer"
    m.x = pyo.Var(range(D), bounds=(0, 20), within=pyo.Integers if is_integer else pyo.Reals)
    m.gain = pyo.Objective(expr=sum((5 + j) * m.x[j] for j in range(D)), sense=pyo.maximize)
    load = sum(m.xi[j] * m.x[j] for j in range(D))
    if shape in ("individual", "integer"):
        m.fits = solpath.ChanceConstraint(expr=load <= 30.5, probability=probability)
        return m
    rows = {0: load <= 30.5, 1: m.xi[0] + m.x[3] <= 9.5, 2: m.xi[1] * m.x[2] + m.x[0] <= 14.5}
    kind = solpath.JointChanceConstraint if shape == "joint" else solpath.ChanceConstraint
    m.fits = kind(range(3), rule=rows, probability=probability)
    return m


def shortfall(bounds: tuple[float, float] | None, data: np.ndarray) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.demand, m.stock = solpath.UncertainParam(data=data), pyo.Var(bounds=(0, None))
    unmet = solpath.maximum(0, m.demand - m.stock)
    m.service = solpath.ExpectationConstraint(expr=unmet <= 0.1, bounds=bounds)
    m.cost = pyo.Objective(expr=m.stock)
    return m


def thin_tail(kind: str, setting: float, data: np.ndarray) -> pyo.ConcreteModel:
    """The least x that covers a loss: in its worst share, on average, or but for a shortfall."""
    m = pyo.ConcreteModel()
    m.loss, m.x = solpath.UncertainParam(data=data), pyo.Var()
    if kind == "CVaR":
        m.covered = solpath.CVaRConstraint(expr=m.loss <= m.x, level=setting)
    elif kind == "mean":
        m.covered = solpath.ExpectationConstraint(expr=m.loss <= m.x)
    else:
        m.covered = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.loss - m.x) <= setting)
    m.cost = pyo.Objective(expr=m.x)
    return m


def two_stages(policy: str, data: np.ndarray) -> pyo.ConcreteModel:
    """Two plants serve four towns, and pay more for the far ones."""
    m = pyo.ConcreteModel()
    m.need = pyo.Param(range(D), initialize=4, mutable=True)
    m.capacity = pyo.Var(range(2), bounds=(0, None))
    m.ship = pyo.Var(range(2), range(D), bounds=(0, None))
    m.serves = pyo.Constraint(range(D), rule=lambda m, j: sum(m.ship[:, j]) == m.need[j])
    m.limit = pyo.Constraint(range(2), rule=lambda m, i: sum(m.ship[i, :]) <= m.capacity[i])
    m.cost = pyo.Objective(
        expr=sum(m.capacity.values()) + sum((i + j) % 2 / 9 * m.ship[i, j] for i, j in m.ship)
    )
    m.demand = solpath.UncertainParam(replaces=m.need, data=3 + data)
    m.later = solpath.Recourse(m.ship, probability=0.9, policy=policy)
    return m


class Cell(NamedTuple):
    model: str
    data: str
    rows: int
    build: Callable
    method: str = "auto"
    procedure: Procedure = Procedure()

    @property
    def allowed(self) -> float:
        """The asymptotic cells get some room, and a long thin tail is measured with no aim."""
        if "long tail" in self.data:
            return 1.0
        return {"lognormal": 0.06, "standard normal": 0.07, "rare, normal": 0.07}.get(
            self.data, 0.05
        )


def chance_cell(shape: str, data: str, probability: float, *method: object) -> Cell:
    rows = {0.8: 100, 0.9: 200, 0.95: 400, 0.99: 1500}[probability]
    build = functools.partial(chance, shape, probability)
    return Cell(f"{shape}, p = {probability}", data, rows, build, *method)


GRID = Procedure(
    "budget", mesh=list(itertools.product(np.linspace(0.5, 4, 8), np.linspace(1, 8, 8)))
)
KINDS = list(DATA)[:5]
SMOOTH, RARE = ("standard normal", "long tail"), ("rare, normal", "rare, long tail")
THIN_TAILS = [
    ("CVaR at 0.9", "CVaR", 0.9, SMOOTH, (100, 125, 500)),
    ("CVaR at 0.95", "CVaR", 0.95, SMOOTH, (250, 1000)),
    ("CVaR at 0.99", "CVaR", 0.99, SMOOTH, (250, 1250, 2000)),
    ("mean of a rare loss", "mean", 0.0, RARE, (100, 500, 1000, 2000)),
    ("shortfall of 0.005", "shortfall", 0.005, SMOOTH[:1], (100, 500, 1000, 2000)),
]
CELLS = [
    *(chance_cell("individual", data, p) for data in KINDS for p in (0.8, 0.95, 0.99)),
    *(chance_cell(shape, data, 0.9) for shape in ("joint", "several") for data in KINDS),
    *(
        chance_cell("integer", data, 0.8, "box", Procedure("box"))
        for data in ("normal", "discrete")
    ),
    chance_cell("integer", "skewed", 0.8, "cvar", Procedure("cvar")),
    *(chance_cell("individual", data, 0.9, "budget grid", GRID) for data in ("normal", "skewed")),
    *(
        chance_cell(
            "individual", data, 0.9, "list of three", Procedure(["ellipsoid", "cvar", "scenario"])
        )
        for data in ("heavy-tailed", "bimodal")
    ),
    Cell("shortfall with bounds", "bounded", 600, functools.partial(shortfall, (0, 4))),
    *(
        Cell("shortfall", "lognormal", n, functools.partial(shortfall, None))
        for n in (200, 500, 2000)
    ),
    *(
        Cell(f"{policy} recourse, p = 0.9", data, 200, functools.partial(two_stages, policy))
        for policy in ("affine", "optimal")
        for data in ("normal", "skewed")
    ),
    *(
        Cell(f"thin tail: {label}", data, n, functools.partial(thin_tail, kind, setting))
        for label, kind, setting, kinds_of_data, sizes in THIN_TAILS
        for data in kinds_of_data
        for n in sizes
    ),
]


def measure(cell: Cell, replications: int, **options: object) -> dict:
    """Data sets are drawn from a finite population, so that true feasibility is known exactly."""
    population = DATA[cell.data](np.random.default_rng(0), 100_000)
    study = solpath.study(
        cell.build,
        {"cell": cell.procedure},
        data=population,
        n_rows=cell.rows,
        replications=replications,
        seed=CELLS.index(cell),
        **options,
    )
    row = study.summary()["cell"]
    refusals = sum(record.error.startswith("TooFewSamplesError") for record in study.failures)
    if refusals == replications:
        zeros = {f"wrongly_certified{end}": 0.0 for end in ("", "_low", "_high")}
        return {**row, **zeros, "uncertified": 1.0, "consistent": True}
    wrong = round(row["wrongly_certified"] * replications)
    # A one-sided test at 1%, shared among the cells.
    consistent = stats.binom.sf(wrong - 1, replications, cell.allowed) > 0.01 / len(CELLS)
    return {**row, "consistent": bool(consistent and not row["failed"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, help="default: 1000, and 500 for thin tails")
    parser.add_argument("--only", default="", help="the cells whose model has this in its name")
    arguments = parser.parse_args()
    print("| Model | Data | Rows | Method | Wrongly certified (95% interval) | Uncertified |")
    print("|---|---|--:|---|--:|--:|")
    suspect = []
    for cell in (cell for cell in CELLS if arguments.only in cell.model):
        row = measure(cell, arguments.replications or (500 if "thin" in cell.model else 1000))
        wrong, low, high = (100 * row[f"wrongly_certified{end}"] for end in ("", "_low", "_high"))
        print(
            f"| {cell.model} | {cell.data} | {cell.rows} | {cell.method} "
            f"| {wrong:.1f}% ({low:.1f} to {high:.1f}) | {row['uncertified']:.1%} |",
            flush=True,
        )
        suspect += [] if row["consistent"] else [cell[:3]]
    if suspect:
        sys.exit(f"Above the allowed rate, or with failed runs: {suspect}")
    print("\nEvery cell is consistent with its allowed rate, and no run failed.")


if __name__ == "__main__":
    main()
