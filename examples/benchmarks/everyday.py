"""The time and the cost of ``solpath.solve(m)`` on small models, beside the named families."""

import argparse
import math
import multiprocessing
import resource
import time
import warnings

import numpy as np
from everyday_models import MODELS, design, newsvendor, portfolio, shelves
from scipy import stats

import pyomo_solpath as solpath

FAMILIES = ("ellipsoid", "cvar", "saa", "calibrated", "allocation")
MULTIPLES = {"reserve": 20, "underwriting": 20, "job_shop": 0.2}
"""Of the data sets: a heavy tail needs more, and the named families are slow on the job shop."""


def solved(model: object, method: str = "auto") -> tuple[float, float]:
    """Seconds, and the cost, which is NaN unless certified."""
    start = time.perf_counter()
    try:
        cost = solpath.solve(model, method, progress=False).objective
    except solpath.SolpathError:
        cost = np.nan
    return time.perf_counter() - start, cost


def on_data_sets(name: str, method: str, count: int) -> np.ndarray:
    return np.array(
        [solved(MODELS[name](np.random.default_rng(k)), method) for k in range(count)]
    ).T


def families_for(name: str) -> list[str]:
    """``saa`` would give a chance constraint a binary variable for each row."""
    is_mean = name in ("newsvendor", "shelves")
    return [family for family in FAMILIES if (family == "saa") == is_mean]


def compare(name: str, count: int) -> float:
    """Each family is compared on the data sets on which both it and the default certify."""
    solved(MODELS[name](np.random.default_rng(0)))
    count = math.ceil(count * MULTIPLES.get(name, 1))
    seconds, costs = on_data_sets(name, "auto", count)
    excess = {}
    for family in families_for(name):
        theirs = on_data_sets(name, family, count)[1]
        if (both := np.isfinite(costs + theirs)).any():
            excess[family] = (costs - theirs)[both].mean() / abs(theirs[both].mean())
    best = max(excess, key=excess.get)
    print(
        f"| {name} | {seconds.mean():.2f} s | {seconds.max():.2f} s | `{best}` "
        f"| {excess[best]:+.1%} | {np.isnan(costs).sum()} of {count} |",
        flush=True,
    )
    return seconds.mean()


def growth() -> None:
    for build, method in ((portfolio, "cvar"), (newsvendor, "auto"), (shelves, "auto")):
        few, many = (solved(build(np.random.default_rng(0), n), method)[0] for n in (10**4, 10**5))
        print(
            f"- {build.__name__}, `{method}`: {few:.1f} s on 10,000 rows, {many:.1f} s on 100,000."
        )


def tiny_risk() -> str:
    m = design(np.random.default_rng(0), probability=1 - 1e-5)
    start, result = time.perf_counter(), solpath.solve(m, progress=False)
    seconds, x = time.perf_counter() - start, np.array([v.value for v in m.x.values()])
    risk = stats.norm.sf((1 - np.random.default_rng(0).normal(0, 0.1, 10) @ x) / np.linalg.norm(x))
    return (
        f"- A risk of 1e-5: {len(result.holdout_rows):,} rows tested in {seconds:.0f} s and "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB, true risk {risk:.2g}."
    )


def main() -> None:
    parts = [*MODELS, "growth", "tiny_risk"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if "tiny_risk" in arguments.only:  # First, since a new process inherits the peak so far.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(tiny_risk), end="\n\n")
    print("| Model | Mean time | Longest | Best family | Cost against it | Uncertified |")
    print("|---|--:|--:|---|--:|--:|")
    total = sum(compare(name, arguments.data_sets) for name in MODELS if name in arguments.only)
    print(f"\nTogether they take {total:.1f} s.")
    if "growth" in arguments.only:
        growth()


if __name__ == "__main__":
    main()
