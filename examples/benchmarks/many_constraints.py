"""What ``solpath.solve(m)`` pays for many constraints, against one who knows the distributions."""

import argparse
import functools
import pathlib
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyomo_solpath as solpath

sys.path.insert(0, str(pathlib.Path(__file__).parent.parent))

SHAPES = [stats.norm(), stats.lognorm(0.6), stats.uniform(), stats.gamma(2)]
PRICES = np.geomspace(1, 1000, 24)


def standard(shape: object, values: np.ndarray) -> np.ndarray:
    return (values - shape.mean()) / shape.std()


def mixed(count: int, rng: np.random.Generator, n: int) -> np.ndarray:
    shapes = (SHAPES[k % 4] for k in range(count))
    return np.column_stack([standard(s, s.rvs(n, random_state=rng)) for s in shapes])


def risks(levels: np.ndarray) -> np.ndarray:
    """That each standardised column exceeds its level."""
    shapes = (SHAPES[k % 4] for k in range(len(levels)))
    return np.array([s.sf(s.mean() + s.std() * level) for s, level in zip(shapes, levels)])


def quantiles(probabilities: np.ndarray) -> np.ndarray:
    return np.array(
        [standard(SHAPES[k % 4], SHAPES[k % 4].ppf(p)) for k, p in enumerate(probabilities)]
    )


def values(m: pyo.ConcreteModel) -> np.ndarray:
    return np.array([variable.value for variable in m.x.values()])


class Case(NamedTuple):
    """``ratio`` measures a solution against the best one."""

    rows: int
    build: Callable
    sampler: Callable
    is_feasible: Callable
    ratio: Callable


def products(count: int, rows: int, varied: bool = False, whole: bool = False) -> Case:
    """Demand has a mean of 100 and a deviation of 20. The measure is the safety stock."""
    probabilities = np.resize([0.8, 0.9, 0.95] if varied else 0.95, count)

    def build(data: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.demand = solpath.UncertainParam(range(count), data=100 + 20 * data)
        m.x = pyo.Var(range(count), within=pyo.NonNegativeIntegers if whole else pyo.Reals)
        m.met = solpath.ChanceConstraint(
            range(count),
            rule=lambda m, k: m.demand[k] <= m.x[k],
            probability=dict(enumerate(probabilities)),
        )
        m.room = pyo.Constraint(expr=sum(m.x.values()) <= 150 * count)
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        return m

    best = 20 * quantiles(probabilities)
    return Case(
        rows,
        build,
        functools.partial(mixed, count),
        lambda m: (risks((values(m) - 100) / 20) <= 1 - probabilities).all(),
        lambda m: (values(m) - 100).sum() / (np.ceil(best) if whole else best).sum(),
    )


def machines(count: int, rows: int, budget: float = np.inf) -> Case:
    """A unit of work takes a time of 1 + ξ/2. The measure is the worth of the output."""
    worth = np.linspace(2, 1, count) if budget < np.inf else np.ones(count)

    def build(data: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.time = solpath.UncertainParam(range(count), data=1 + data / 2)
        m.x = pyo.Var(range(count), bounds=(0, None))
        m.fits = solpath.ChanceConstraint(
            range(count), rule=lambda m, k: m.time[k] * m.x[k] <= 1, probability=0.95
        )
        m.shared = pyo.Constraint(expr=sum(m.x.values()) <= min(budget, count))
        m.output = pyo.Objective(
            expr=sum(w * x for w, x in zip(worth, m.x.values())), sense=pyo.maximize
        )
        return m

    most = 1 / (1 + quantiles(np.full(count, 0.95)) / 2)
    best = worth @ np.diff(np.minimum(np.cumsum(most), budget), prepend=0)
    sampler = functools.partial(mixed, count)
    return Case(
        rows,
        build,
        sampler,
        lambda m: (values(m) <= most).all(),
        lambda m: worth @ values(m) / best,
    )


def hours(rows: int, is_normal: bool = True) -> Case:
    """Independent errors, all covered together with probability 0.9. The measure is the cost."""
    shapes = [SHAPES[0 if is_normal else k % 4] for k in range(len(PRICES))]

    def build(data: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.error, m.x = solpath.UncertainParam(range(24), data=data), pyo.Var(range(24))
        m.covered = solpath.JointChanceConstraint(
            range(24), rule=lambda m, t: m.error[t] <= m.x[t], probability=0.9
        )
        m.cost = pyo.Objective(expr=sum(price * x for price, x in zip(PRICES, m.x.values())))
        return m

    grid = np.linspace(0.5, 15, 20_000)
    logs = np.array([s.logcdf(s.mean() + s.std() * grid) for s in shapes])

    def cheapest(multiplier: float) -> np.ndarray:
        return (PRICES[:, None] * grid - multiplier * logs).argmin(axis=1)

    multiplier = optimize.bisect(lambda y: logs[range(24), cheapest(y)].sum() - np.log(0.9), 1, 1e7)
    best = PRICES @ grid[cheapest(multiplier)]

    def is_feasible(m: pyo.ConcreteModel) -> bool:
        return np.prod([s.cdf(s.mean() + s.std() * x) for s, x in zip(shapes, values(m))]) >= 0.9

    sampler = (
        (lambda rng, n: rng.normal(size=(n, 24))) if is_normal else functools.partial(mixed, 24)
    )
    return Case(rows, build, sampler, is_feasible, lambda m: PRICES @ values(m) / best)


def counts(count: int, rows: int) -> Case:
    """Poisson demand with a mean of 3, which ties on most rows."""
    best = stats.poisson(3).ppf(0.9)

    def build(data: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.demand, m.x = solpath.UncertainParam(range(count), data=data), pyo.Var(range(count))
        m.met = solpath.ChanceConstraint(
            range(count), rule=lambda m, k: m.demand[k] <= m.x[k], probability=0.9
        )
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        return m

    def sampler(rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.poisson(3, (n, count))

    return Case(
        rows,
        build,
        sampler,
        lambda m: values(m).min() >= best,
        lambda m: (values(m).mean() - 3) / (best - 3),
    )


CASES = {
    "4 products": lambda: products(4, 500),
    "40 products": lambda: products(40, 1000),
    "200 products": lambda: products(200, 1000),
    "40 products at 0.8, 0.9 and 0.95": lambda: products(40, 1000, varied=True),
    "40 products in whole units": lambda: products(40, 1000, whole=True),
    "20 products with tied demands": lambda: counts(20, 300),
    "24 machines": lambda: machines(24, 3000),
    "24 machines that share a capacity": lambda: machines(24, 3000, budget=9),
    "24 hours jointly": lambda: hours(2000),
    "24 hours jointly, mixed shapes": lambda: hours(2000, is_normal=False),
}


def measure(case: Case, procedures: object, replications: int, **options: object) -> dict:
    judges = {"truth": case.is_feasible, "objective": case.ratio}
    return solpath.study(
        case.build,
        procedures,
        sampler=case.sampler,
        n_rows=case.rows,
        replications=replications,
        **judges,
        **options,
    ).summary()


def skewed_grid(replications: int) -> None:
    """Each farm's error is a mix of standardised gamma variables, with a long tail of lulls."""
    from power_flow import FARMS, Grid

    grid, prices = Grid("case118_ieee"), {"auto": [], "ellipsoid": []}
    for seed in range(replications):
        shocks = 1 - np.random.default_rng(seed).gamma(1, 1, (4000, FARMS + 1))
        errors = (0.4**0.5 * shocks[:, :1] + 0.6**0.5 * shocks[:, 1:]) * np.sqrt(
            np.diag(grid.covariance)
        )
        for sign in (1, -1):
            for method, found in prices.items():
                result = solpath.solve(grid.build(sign * errors), method, progress=False)
                found.append(result.objective - BARE_COST)
    for k, tail in enumerate(("lulls", "gusts")):
        ours, shared = (np.mean(found[k::2]) for found in prices.values())
        print(f"- 118 buses, long tail of {tail}: safety costs {ours:.1f}, against {shared:.1f}.")


BARE_COST = 82216.164
"""That of the grid without errors."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=[*CASES, "grid"], default=[*CASES, "grid"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Rows | Default | `ellipsoid` | Wrongly certified | Uncertified |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in (name for name in arguments.only if name in CASES):
        case, count = CASES[name](), arguments.replications
        row = measure(case, "auto", count, progress=False)["auto"]
        shared = measure(case, "ellipsoid", -(-count // 25), progress=False)["ellipsoid"]
        assert not row["failed"]
        wrong, low, high = (100 * row[f"wrongly_certified{end}"] for end in ("", "_low", "_high"))
        theirs = f"{shared['objective']:.2f}" if shared["uncertified"] < 0.5 else "uncertified"
        print(
            f"| {name} | {case.rows:,} | {row['objective']:.2f} | {theirs} "
            f"| {wrong:.1f}% ({low:.1f} to {high:.1f}) | {row['uncertified']:.1%} |",
            flush=True,
        )
    if "grid" in arguments.only:
        print()
        skewed_grid(-(-arguments.replications // 50))


if __name__ == "__main__":
    main()
