"""How often a certificate is false on histories as they come, with p = 0.95 and 95% confidence."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from dependence import autoregression
from numpy.random import Generator
from scipy.stats import norm

import pyomo_solpath as solpath

Case = tuple[object, Callable[[float], float]]
"""The data, and the true risk of covering it by x."""


def series(rng: Generator, n: int, phi: float) -> np.ndarray:
    return autoregression(phi, rng, (n, 1))[:, 0]


def days(n: int) -> pd.DatetimeIndex:
    return pd.date_range("2010-01-01", periods=n)


def spread(rng: Generator) -> Case:
    market = 10 * rng.normal(size=4000)
    return np.c_[market + series(rng, 4000, 0.9), market], norm.sf


def cancelling(rng: Generator) -> Case:
    expected = 10 * np.sin(np.arange(730) * 2 * np.pi / 365)
    return np.c_[expected + rng.normal(size=730), expected], norm.sf


def shuffled(rng: Generator) -> Case:
    return pd.Series(series(rng, 4000, 0.9), days(4000)).iloc[rng.permutation(4000)], norm.sf


def sites(rng: Generator) -> Case:
    return pd.Series(autoregression(0.95, rng, (40, 100)).ravel(), days(40).repeat(100)), norm.sf


def spells(rng: Generator) -> Case:
    is_storm, share = np.convolve(rng.random(3004) < 0.012, np.ones(5), "valid") > 0, 1 - 0.988**5
    data = rng.normal(size=3000) + 6 * is_storm
    return data, lambda x: share * norm.sf(x - 6) + (1 - share) * norm.sf(x)


def seasons(rng: Generator) -> Case:
    cycle = 2 * np.sin(np.arange(1460) * 2 * np.pi / 365 + rng.uniform(0, 7))
    return cycle + series(rng, 1460, 0.6), lambda x: norm.sf(x - cycle).mean()


def long_memory(rng: Generator) -> Case:
    """Fractional Gaussian noise with a Hurst exponent of 0.9, by circulant embedding."""
    covariance = np.diff(np.abs(np.arange(-1, 4002)) ** 1.8, 2) / 2
    spectrum = np.fft.rfft(np.r_[covariance, covariance[-2:0:-1]]).real
    return np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(rng.normal(size=8000)))[:4000], norm.sf


def forecast(heat: float) -> Callable[[Generator], Case]:
    def case(rng: Generator) -> Case:
        past = rng.uniform(10, 30, 1000)
        rows = solpath.Forecast(5 * past * rng.normal(1, 0.1, 1000), features=past).given(heat)
        return rows, norm(5 * heat, heat / 2).sf

    return case


CASES = {
    "1,000 independent rows": lambda rng: (rng.normal(size=1000), norm.sf),
    "a spread of AR(0.9) between two noisy prices, 4,000 rows": spread,
    "a seasonal load less its forecast, 730 rows": cancelling,
    "4,000 dated rows of AR(0.9), shuffled": shuffled,
    "spells of five storms, 3,000 rows": spells,
    "four years of a season and AR(0.6)": seasons,
    "100 sites of AR(0.95) by 40 dates": sites,
    "5,000 rows resampled from 200": lambda rng: (rng.choice(rng.normal(size=200), 5000), norm.sf),
    "4,000 rows with long memory": long_memory,
    "a forecast from 1,000 rows, on a usual day": forecast(20),
    "the same, at the top of the feature's range": forecast(30),
    "the same, at the bottom": forecast(10),
}


def outcome(data: object, risk: Callable[[float], float]) -> tuple[float, bool]:
    """The true risk, or NaN for a refusal; and whether there was a warning."""
    m, is_pair = pyo.ConcreteModel(), np.ndim(data) == 2
    m.d, m.x = solpath.UncertainParam(*[range(2)] * is_pair, data=data), pyo.Var()
    need = m.d[0] - m.d[1] if is_pair else m.d
    m.met = solpath.ChanceConstraint(expr=need <= m.x, probability=0.95)
    m.cost = pyo.Objective(expr=m.x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return risk(solpath.solve(m).objective), bool(caught)
        except (solpath.TooFewSamplesError, solpath.NotCertifiedError):
            return np.nan, False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    count = parser.parse_args().replications
    print("| Rows | Wrongly certified | The same, without a warning | Warnings | Uncertified |")
    print("|---|--:|--:|--:|--:|")
    for label, case in CASES.items():
        risks, warned = np.array([outcome(*case(np.random.default_rng(k))) for k in range(count)]).T
        shares = risks > 0.05, (risks > 0.05) & (warned == 0), warned, np.isnan(risks)
        print(f"| {label} |", *(f"{np.mean(share):.1%} |" for share in shares), flush=True)


if __name__ == "__main__":
    main()
