"""Time whole paths, from building the model to the last candidate, against hand-written loops."""

import argparse
import contextlib
import functools
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable

import cvxpy
import numpy as np
import peers
import pyomo.environ as pyo
import work
from pyomo.contrib.solver.solvers.highs import Highs
from work import Case

import pyomo_solpath as solpath


def timed(run: Callable) -> tuple[float, object]:
    start, answer = time.perf_counter(), run()
    return time.perf_counter() - start, answer


def median_time(run: Callable, runs: int) -> float:
    """After one run that warms the imports."""
    run()
    return statistics.median(timed(run)[0] for _ in range(runs))


def peak_megabytes(run: Callable) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def race(label: str, case: Case, rivals: dict[str, Callable], runs: int) -> None:
    """Against the fastest rival whose objectives are ours to 1e-6.

    One run picks the rival, and is its only one if it takes over 15 seconds.
    """
    objectives, trials = work.ours(case), []
    for name, rival in rivals.items():
        with contextlib.suppress(cvxpy.SolverError):
            seconds, theirs = timed(functools.partial(rival, case))
            gaps = np.abs(np.subtract(theirs, objectives)) / np.maximum(1, np.abs(objectives))
            trials.append((not gaps.max() <= 1e-6, seconds, name, gaps.max()))
    differs, seconds, name, gap = min(trials)
    if seconds < 15:
        seconds = statistics.median(timed(lambda: rivals[name](case))[0] for _ in range(runs))
    own = median_time(functools.partial(work.ours, case), runs)
    verdict = "DIFFERENT" if differs else "equal"
    print(
        f"| {label} | {1e3 * own:.0f} ms | {name} | {1e3 * seconds:.0f} ms | {seconds / own:.1f}× "
        f"| {verdict} ({gap:.0e}) |",
        flush=True,
    )


def ellipsoid_case(d: int) -> Case:
    return Case("ellipsoid", d, 1000, np.linspace(0.5, 4, 50))


def ellipsoids(runs: int) -> None:
    rival = {"CVXPY, Clarabel": functools.partial(peers.cvxpy_ellipsoid, solver="CLARABEL")}
    for d in (10, 50, 200):
        race(f"ellipsoid, d = {d}", ellipsoid_case(d), rival, runs)


def other_tools(runs: int) -> None:
    tools = {"RSOME, ECOS": peers.rsome_ellipsoid, "Pyomo, POUNCE": peers.pyomo_ellipsoid}
    for name, tool in tools.items():
        for d in (10, 50, 200):
            race(f"ellipsoid, d = {d}", ellipsoid_case(d), {name: tool}, runs)


def scenarios(runs: int) -> None:
    for d, n in ((10, 250), (50, 1000)):
        case = Case("scenario", d, n, np.arange(1, n + 1))
        rival = {"Pyomo, persistent HiGHS": peers.pyomo_scenario}
        race(f"scenario, d = {d}, n = {n}", case, rival, runs)


def sampled(runs: int) -> None:
    for method, options, mesh, is_lp in (
        ("cvar", {}, np.linspace(0.5, 0.99, 50), True),
        ("wasserstein", {"norm": 1}, np.linspace(0.002, 0.1, 50), True),
        ("wasserstein", {"norm": 2}, np.linspace(0.002, 0.1, 50), False),
        ("divergence", {"phi": "variation"}, np.linspace(0.01, 0.5, 50), True),
        ("divergence", {"phi": "chi2"}, np.linspace(0.01, 0.5, 50), False),
        ("divergence", {"phi": "kl"}, np.linspace(0.01, 0.5, 50), False),
    ):
        solvers = ("CLARABEL", "ECOS", "SCS", *(["HIGHS"] if is_lp else []))
        rivals = {f"CVXPY, {s}": functools.partial(peers.cvxpy_sampled, solver=s) for s in solvers}
        label = ", ".join([method, *(f"{key} = {value}" for key, value in options.items())])
        race(label, Case(method, 20, 1000, mesh, options), rivals, runs)


def validation(runs: int) -> None:
    case = Case("ellipsoid", 20, 1_001_000, np.linspace(1, 3, 100))
    m = work.declared(case)
    pyo.TransformationFactory("solpath.ellipsoid").apply_to(m, rows=range(1000))
    path = solpath.trace(m, case.mesh)
    x = np.array([list(candidate.value(m.x).values()) for candidate in path]).T
    own = median_time(lambda: solpath.validate(path), runs)
    bare = median_time(lambda: case.data[1000:] @ x <= case.limit, runs)
    memory = peak_megabytes(lambda: solpath.validate(path))
    print(
        f"- Validating 1,000,000 rows × 100 candidates: {own:.2f} s, {own / bare:.2f}× a bare "
        f"product and comparison, with a peak of {memory:.0f} MB."
    )


def large_model(size: int = 50_000) -> pyo.ConcreteModel:
    m = work.declared(Case("cvar", 10, 300, np.empty(0)))
    m.y = pyo.Var(range(size), bounds=(0, 1))
    m.chain = pyo.Constraint(range(size - 1), rule=lambda m, i: m.y[i] + 2 * m.y[i + 1] <= 2)
    m.link = pyo.Constraint(expr=m.y[0] + m.x[0] <= 1.5)
    m.goal.expr += pyo.quicksum(m.y.values())
    return m


def outside_solver(run: Callable) -> float:
    """Seconds, less those that HiGHS and Clarabel spend solving."""
    inside, began = 0.0, 0.0

    def watch(frame: object, event: str, function: object) -> None:
        nonlocal inside, began
        if event in ("c_call", "c_return") and function.__name__ in ("run", "solve"):
            inside += (event == "c_return") * (time.perf_counter() - began)
            began = time.perf_counter()

    # Profiling slows Python but not the solvers, so the total comes from a run without it.
    total = median_time(run, 1)
    sys.setprofile(watch)
    run()
    sys.setprofile(None)
    return total - inside


def overhead(runs: int) -> None:
    m = large_model()
    own = outside_solver(lambda: solpath.solve(m, "cvar", progress=False))
    m.fits.deactivate()
    handover = median_time(lambda: Highs().set_instance(m), runs)
    print(
        f"- 50,000 variables and constraints: {own:.2f} s outside the solver for a whole `solve`, "
        f"{own / handover:.2f}× one hand-over from Pyomo to HiGHS."
    )


def stock_model(items: int, rows: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    demand = np.random.default_rng(0).normal(10, 2, (rows, items))
    m.demand = solpath.UncertainParam(range(items), data=demand)
    m.stock = pyo.Var(range(items), bounds=(0, None))
    m.met = solpath.ChanceConstraint(
        range(items), rule=lambda m, i: m.demand[i] <= m.stock[i], probability=0.9
    )
    m.cost = pyo.Objective(expr=pyo.quicksum(m.stock.values()))
    return m


def growth(runs: int) -> None:
    for what, method, mesh, sizes in (
        ("rows", "cvar", np.linspace(0.7, 0.99, 10), [(3, 2000), (3, 20_000)]),
        ("constraints", "ellipsoid", np.linspace(2, 4, 10), [(100, 500), (1000, 500)]),
    ):
        solves = [
            lambda size=size, method=method, mesh=mesh: solpath.solve(
                stock_model(*size), method, mesh=mesh, holdout=0.5, progress=False
            )
            for size in sizes
        ]
        seconds = [statistics.median(outside_solver(run) for _ in range(3)) for run in solves]
        memory = [peak_megabytes(run) for run in solves]
        print(
            f"- Ten times the {what} (`{method}`): {seconds[1] / seconds[0]:.1f}× the time outside "
            f"the solver and {memory[1] / memory[0]:.1f}× the memory."
        )


def import_time(runs: int) -> None:
    code = (
        "import time, pyomo.environ; start = time.perf_counter(); import pyomo_solpath; "
        "print(time.perf_counter() - start)"
    )
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(runs)]
    print(f"- Importing adds {statistics.median(times):.2f} s to `pyomo.environ`.")


RACES = (ellipsoids, scenarios, sampled, other_tools)
PARTS = {part.__name__: part for part in (*RACES, validation, overhead, growth, import_time)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Work | Ours | Peer | Peer's time | Speed-up | Objectives |")
    print("|---|--:|---|--:|--:|---|")
    for name in arguments.only:
        if name == "validation":
            print()
        PARTS[name](arguments.runs)


if __name__ == "__main__":
    main()
