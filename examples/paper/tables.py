"""Reproduce the nine tables of Lam and Qian, beside the published figures."""

import argparse
import functools
import sys
import time

import numpy as np
from instance import PROBABILITY, Instance
from published import COLUMNS, TABLES, Table
from scipy.stats import chi2

import pyomo_solpath as solpath
from pyomo_solpath import baselines

VALIDATORS = (*COLUMNS[1:], "exact")


def ellipsoid_mesh(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    distances = np.sum(centred * np.linalg.solve(np.cov(rows.T), centred.T).T, axis=1)
    quantile = np.quantile(distances, PROBABILITY, method="inverted_cdf")
    return np.sqrt((quantile + 20) * np.arange(1, 51) / 50)


def procedures(table: Table) -> dict:
    d, options = table.d, None
    holdout = range(table.training_rows, table.n)
    if table.method == "ellipsoid":
        mesh = ellipsoid_mesh
        baseline = functools.partial(baselines.safe_approximation, mean=0, covariance=np.eye(d))
    elif table.method == "moment":
        mesh = 1.5 * chi2.ppf(0.95, d * (d + 3) / 2) * np.arange(51) / 50
        baseline = baselines.moment_region
    elif table.method == "scenario":
        mesh = range(1, table.training_rows + 1)
        baseline = baselines.scenario
    else:
        mesh, options = np.linspace(0, 1, 11), {"safe_point": 0}
        baseline = functools.partial(baselines.fast, safe_point=0, holdout=holdout)
    shared = {"holdout": holdout, "mesh": mesh, "if_uncertified": "most_conservative"}
    columns = {v: solpath.Procedure(table.method, v, options, **shared) for v in VALIDATORS}
    return {"baseline": baseline, **columns}


def report(table: Table, study: solpath.StudyResult) -> list[str]:
    """Print the table in Markdown, and return the cells that are too far from the reference."""
    summary, misses = study.summary(), []
    reference = dict(zip(COLUMNS, table.check or table.paper))
    print(f"| | {' | '.join(summary)} |\n|---|{'--:|' * len(summary)}")

    def line(label: str, cells: list[str]) -> None:
        print(f"| {label} | {' | '.join(cells + [''] * (len(summary) - len(cells)))} |")

    for k, (key, label, scale, digits) in enumerate(
        [("objective", "objective", 1, 2), ("feasible", "feasible %", 100, 1)]
    ):
        line(label, [f"{scale * row[key]:.{digits}f}" for row in summary.values()])
        for source, figures in (("paper", table.paper), ("check", table.check)):
            if figures:
                line(f"*{source}*", [f"*{pair[k]:.{digits}f}*" for pair in figures])
    # A run in which nothing passes falls back on its most conservative candidate, uncertified.
    none_passed = [f"{100 * summary[v]['none_passed']:.1f}" for v in VALIDATORS]
    line("nothing passed %", ["", *none_passed])
    line("wrongly certified %", [f"{100 * r['wrongly_certified']:.1f}" for r in summary.values()])
    for name, (objective, percent) in reference.items():
        row, points = summary[name], 10 if name == "average" else 5
        close = abs(row["objective"] / objective - 1) <= 0.05
        if not close or abs(100 * row["feasible"] - percent) > points or row["failed"]:
            misses.append(f"{table.method}, d = {table.d}, n = {table.n}: {name}")
    return misses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--methods", nargs="+", choices=sorted({t.method for t in TABLES}))
    parser.add_argument("--workers", type=int, help="default: one for each core")
    arguments = parser.parse_args()
    misses = []
    for table in TABLES:
        if arguments.methods and table.method not in arguments.methods:
            continue
        start, instance = time.perf_counter(), Instance.independent(table.d)
        study = solpath.study(
            instance.build,
            procedures(table),
            sampler=instance.sample,
            truth=instance.is_feasible,
            n_rows=table.n,
            replications=arguments.replications,
            workers=arguments.workers,
        )
        print(f"### {table.method}, d = {table.d}, n = {table.n}\n")
        print(f"{table.training_rows} training rows; {time.perf_counter() - start:.0f} s.\n")
        misses += report(table, study)
        print(flush=True)
        if study.interrupted:
            sys.exit("Interrupted: the last table is incomplete.")
    print("Outside 5% in objective or 5 points in feasibility (10 for average):")
    print("\n".join(f"- {miss}" for miss in misses) or "none")


if __name__ == "__main__":
    main()
