"""The best long-only portfolio of 20 stocks whose daily loss stays within 1.5% on 95% of days.

Calm and wild days come in runs, so the returns are taken as a series.
"""

import sys

import pandas as pd
import pyomo.environ as pyo
from skfolio.datasets import load_sp500_dataset

import pyomo_solpath as solpath


def daily_returns() -> pd.DataFrame:
    """In percent, from the prices that ship with skfolio."""
    return 100 * load_sp500_dataset().pct_change().dropna()


def build(returns: pd.DataFrame) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=list(returns.columns))
    m.x = pyo.Var(m.assets, within=pyo.NonNegativeReals)
    m.r = solpath.UncertainParam(m.assets, data=returns)
    gain = sum(m.r[a] * m.x[a] for a in m.assets)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    m.risk = solpath.ChanceConstraint(expr=gain >= -1.5, probability=0.95)
    m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    m = build(daily_returns())
    result = solpath.solve(m, "ellipsoid", confidence=0.95, dependence="serial")
    print(result, "\n\nWeights")
    weights = {asset: x.value for asset, x in m.x.items()}
    weights["cash"] = 1 - sum(weights.values())
    for asset in sorted(weights, key=weights.get, reverse=True):
        if weights[asset] >= 0.0005:
            print(f"  {asset:<5} {weights[asset]:6.1%}")
    for picture in sys.argv[1:]:
        result.plot().savefig(picture, dpi=110)
