"""What ``solpath.solve(m)`` achieves with no options, on the paper's problem and real returns."""

import argparse
import pathlib
import sys

import numpy as np

import pyomo_solpath as solpath

sys.path[:0] = [str(pathlib.Path(__file__).parent.parent / folder) for folder in ("", "paper")]
import portfolio
from instance import Instance

LIMITS = {(10, 200): -5.05, (10, 500): -5.40, (50, 500): -25.24}


def paper_problem(replications: int) -> None:
    print("| d, n | Entries | Mean objective | Limit | Wrongly certified | Uncertified |")
    print("|---|---|--:|--:|--:|--:|")
    for (d, n), limit in LIMITS.items():
        for make in (Instance.independent, Instance.correlated):
            instance = make(d)
            study = solpath.study(
                instance.build,
                sampler=instance.sample,
                truth=instance.is_feasible,
                n_rows=n,
                replications=replications,
            )
            row = study.summary()["auto"]
            mean = np.mean(
                [record.objective if record.certified else 0 for record in study.records]
            )
            print(
                f"| {d}, {n} | {make.__name__} | {mean:.2f} | {limit:.2f} "
                f"| {row['wrongly_certified']:.1%} | {row['uncertified']:.1%} |",
                flush=True,
            )


def real_returns(replications: int) -> None:
    """The history is the population, and the objective is the population's mean return."""
    returns = portfolio.daily_returns()
    means = returns.mean().to_dict()

    def build(data):
        m = portfolio.build(data)
        m.goal.expr = sum(means[a] * m.x[a] for a in m.assets)
        return m

    methods = ["auto", "ellipsoid", "cvar"]
    print(solpath.study(build, methods, data=returns, n_rows=1000, replications=replications))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, help="default: 1000, and 200 on the returns")
    replications = parser.parse_args().replications
    paper_problem(replications or 1000)
    print()
    real_returns(replications or 200)
