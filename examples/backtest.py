"""Fit the demo's portfolio on the past, and count the days of the next year that lose too much."""

import warnings

import pandas as pd
from portfolio import build, daily_returns

import pyomo_solpath as solpath

FIRST_YEAR, LOSS_LIMIT, ALLOWED = 1994, 1.5, 0.05


def share_of_bad_days(returns: pd.DataFrame, year: int, dependence: str) -> float:
    """NaN where nothing is certified."""
    m = build(returns[returns.index.year < year])
    try:
        solpath.solve(m, "ellipsoid", dependence=dependence)
    except (solpath.NotCertifiedError, solpath.TooFewSamplesError):
        return float("nan")
    gains = returns[returns.index.year == year] @ [x.value for x in m.x.values()]
    return float((gains < -LOSS_LIMIT).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", solpath.SolpathWarning)
    returns = daily_returns()
    years = range(FIRST_YEAR, returns.index.year.max() + 1)
    print("| Rows taken as | Years certified | Years over 5% | Worst year | All days |")
    print("|---|--:|--:|--:|--:|")
    for dependence in ("independent", "serial"):
        shares = pd.Series({y: share_of_bad_days(returns, y, dependence) for y in years}).dropna()
        print(
            f"| {dependence} | {len(shares)} of {len(years)} | {(shares > ALLOWED).sum()} "
            f"| {shares.max():.1%} ({shares.idxmax()}) | {shares.mean():.1%} |"
        )
