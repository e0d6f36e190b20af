"""Time a whole certified solve of real models, in solves by someone who knows the distribution."""

import argparse
import multiprocessing
import pathlib
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import cvxpy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse, stats

import pyomo_solpath as solpath

sys.path.insert(0, str(pathlib.Path(__file__).parent.parent))
from planning_models import Commitment, Knapsack, inventory, inventory_demand
from power_flow import FARMS, PROBABILITY, Grid

QUANTILE, ROWS = stats.norm.ppf(PROBABILITY), 4000


def median_time(run: Callable, runs: int) -> tuple[float, object]:
    """And the last answer. A run of over ten seconds is the only one."""
    times = []
    while len(times) < runs and sum(times[:1]) < 10:
        start, answer = time.perf_counter(), run()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def certified(model: pyo.ConcreteModel, runs: int) -> tuple[float, float]:
    seconds, result = median_time(lambda: solpath.solve(model, progress=False), runs)
    return seconds, result.objective


def show(label: str, ours: float, peer: str, theirs: float, quality: str) -> None:
    print(
        f"| {label} | {ours:.2f} s | {peer} | {theirs:.3f} s | {ours / theirs:.1f}× | {quality} |",
        flush=True,
    )


def grid_in_cvxpy(grid: Grid, quantile: float) -> float:
    """One cone serves both sides of a line, and a generator needs none."""
    units, factor = len(grid.most), np.linalg.cholesky(grid.covariance)
    output, share = cvxpy.Variable(units), cvxpy.Variable(units, nonneg=True)
    angle, response = cvxpy.Variable(grid.n), cvxpy.Variable(grid.n)
    at_bus = sparse.csr_array((np.ones(units), (grid.unit_bus, range(units))), (grid.n, units))
    lines, total = np.flatnonzero(grid.rating > 0), factor.sum(axis=0)
    flows, moves = grid.to_flows[lines] @ angle, grid.to_flows[lines] @ response
    spread = cvxpy.norm(grid.wind_flows[lines] @ factor - cvxpy.outer(moves, total), axis=1)
    reserve = quantile * np.linalg.norm(total) * share
    constraints = [
        angle[0] == 0,
        response[0] == 0,
        grid.laplacian @ angle == at_bus @ output - grid.net_load,
        grid.laplacian @ response == at_bus @ share - np.eye(1, grid.n)[0],
        cvxpy.abs(flows) + quantile * spread <= grid.rating[lines],
        output + reserve <= grid.most,
        output - reserve >= grid.least,
    ]
    cost = grid.linear @ output
    if grid.quadratic.any():
        cost += grid.quadratic @ cvxpy.square(output)
    return cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(solver="CLARABEL")


def race_on_grid(name: str, runs: int) -> None:
    grid = Grid(name)
    theirs, best = median_time(lambda: grid_in_cvxpy(grid, QUANTILE), runs)
    ours, objective = certified(grid.build(grid.errors(ROWS)), runs)
    bare = grid_in_cvxpy(grid, 0.0)
    quality = f"cost of safety {(objective - bare) / (best - bare) - 1:+.0%}"
    show(f"power flow, {grid.n:,} buses", ours, "CVXPY, Clarabel", theirs, quality)


def grids(runs: int) -> None:
    for name in ("case118_ieee", "case300_ieee", "case1354_pegase"):
        race_on_grid(name, runs)


def solved_by(solver: str, model: pyo.ConcreteModel) -> float:
    pyo.SolverFactory(solver).solve(model)
    return pyo.value(model.goal)


def commitment(runs: int) -> None:
    case = Commitment()
    level = case.exact_level()
    plain = [case.with_reserve(level * factor) for factor in (0.8, 0.9, 1, 1.1, 1.2)]
    times, costs = zip(*(median_time(lambda m=m: solved_by("highs", m), runs) for m in plain))
    ours, objective = certified(case.with_data(case.errors(ROWS)), runs)
    quality = f"cost {objective / costs[2] - 1:+.2%}"
    show("unit commitment", ours, "Pyomo, HiGHS", statistics.mean(times), quality)


def knapsack(runs: int) -> None:
    case = Knapsack()
    plain = case.with_radius(QUANTILE)
    theirs, best = median_time(lambda: solved_by("scip_direct", plain), runs)
    ours, objective = certified(case.with_data(case.costs(ROWS)), runs)
    show("knapsack", ours, "Pyomo, SCIP", theirs, f"value {objective / best - 1:+.2%}")


def deterministic_grid(grid: Grid) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.wind = pyo.Param(range(FARMS), initialize=0, mutable=True)
    m.output = pyo.Var(range(len(grid.most)), bounds=lambda m, g: (grid.least[g], grid.most[g]))
    m.angle = pyo.Var(range(grid.n))
    m.angle[0].fix(0)
    flows = [
        float(b) * (m.angle[i] - m.angle[j])
        for b, i, j in zip(grid.susceptance, grid.start.tolist(), grid.end.tolist())
    ]

    @m.Constraint(range(grid.n))
    def balance(m, bus):
        at_bus = (
            np.flatnonzero(own == bus).tolist()
            for own in (grid.unit_bus, grid.farm_bus, grid.end, grid.start)
        )
        sources = (m.output, m.wind, flows, flows)
        made, wind, arriving, leaving = (sum(s[k] for k in own) for s, own in zip(sources, at_bus))
        return made + wind + arriving - leaving == float(grid.net_load[bus])

    rated = np.flatnonzero(grid.rating > 0).tolist()
    m.limit = pyo.Constraint(rated, rule=lambda m, k: (-grid.rating[k], flows[k], grid.rating[k]))
    m.cost = pyo.Objective(expr=sum(float(c) * p for c, p in zip(grid.linear, m.output.values())))
    return m


def grid_with_added_lines(grid: Grid) -> pyo.ConcreteModel:
    m = deterministic_grid(grid)
    m.error = solpath.UncertainParam(replaces=m.wind, data=grid.errors(ROWS))
    m.later = solpath.Recourse(m.output, m.angle, probability=PROBABILITY)
    return m


def joint_grid(grid: Grid) -> pyo.ConcreteModel:
    m = grid.build(grid.errors(ROWS))
    limits = [*m.line_limit.values(), *m.unit_limit.values()]
    m.joint = solpath.JointChanceConstraint(
        range(len(limits)), rule=lambda m, k: limits[k].relation, probability=PROBABILITY
    )
    m.line_limit.deactivate()
    m.unit_limit.deactivate()
    return m


def added_lines(runs: int) -> None:
    for grid in (Grid("case118_ieee"), Grid("case300_ieee")):
        for label, build in (("by hand", joint_grid), ("by two lines", grid_with_added_lines)):
            seconds, cost = certified(build(grid), runs)
            print(f"- {grid.n} buses jointly, {label}: {seconds:.1f} s, at a cost of {cost:,.1f}.")


def affine_policy(runs: int) -> None:
    seconds, cost = certified(inventory(inventory_demand(2000)), runs)
    print(f"- The inventory's affine policy: {seconds:.1f} s, for a cost bound of {cost:,.0f}.")


def tried(grid: Grid) -> None:
    try:
        grid_in_cvxpy(grid, QUANTILE)
    except cvxpy.SolverError:
        print(f"- The yardstick fails on {grid.n:,} buses.")


def _added_peak(name: str, rows: int) -> tuple[float, float]:
    """Seconds, and megabytes above those of the built model. No rows stands for the yardstick."""
    warnings.simplefilter("ignore")
    grid, small = Grid(name), Grid("case14_ieee")
    grid_in_cvxpy(small, QUANTILE)
    solpath.solve(small.build(small.errors(500)), progress=False)
    model = grid.build(grid.errors(rows)) if rows else None
    pathlib.Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far.
    before = peak_megabytes()
    seconds, _ = certified(model, 1) if rows else median_time(lambda: tried(grid), 1)
    return seconds, peak_megabytes() - before


def peak_megabytes() -> float:
    return (
        int(pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    )


def growth(runs: int) -> None:
    """Each in a process of its own, since a process keeps the memory that it has freed."""
    cases = [("case118_ieee", rows) for rows in (0, ROWS, 10 * ROWS)]
    cases += [(name, rows) for name in ("case1354_pegase", "case9241_pegase") for rows in (0, ROWS)]
    for name, rows in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, megabytes = pool.apply(_added_peak, (name, rows))
        work = f"{rows:,} rows" if rows else "the yardstick"
        print(f"- {name}, {work}: {seconds:.2f} s, and {megabytes:.0f} MB more.", flush=True)


PARTS = {p.__name__: p for p in (grids, commitment, knapsack, affine_policy, added_lines, growth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Certified in | Yardstick | Its time | Ratio | Against the yardstick |")
    print("|---|--:|---|--:|--:|---|")
    for name in arguments.only:
        PARTS[name](arguments.runs)


if __name__ == "__main__":
    main()
