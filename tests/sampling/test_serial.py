import numpy as np
import pytest
from models import ar

from pyomo_solpath.sampling import patterns, serial

INDEPENDENT = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "counts": lambda rng, shape: rng.poisson(1.0, shape) * 1.0,
    "rare": lambda rng, shape: (rng.random(shape) < 0.03) * rng.lognormal(size=shape),
    "rounded": lambda rng, shape: rng.lognormal(2, 0.5, shape).round(2),
    "logs of counts": lambda rng, shape: np.log(rng.integers(1, 200, shape)),
}


def scores(data, risk=0.05):
    return patterns.scores(data, np.full(data.shape[1], risk))


@pytest.mark.parametrize("n", [40, 150, 1200])
@pytest.mark.parametrize("kind", INDEPENDENT)
def test_false_alarms_stay_within_their_rate(kind, n):
    data = INDEPENDENT[kind](np.random.default_rng(0), (n, 1000))
    z = scores(data, 0.01)
    assert (patterns.likeness(z) < 0.01).sum() <= 15
    assert (patterns.far_likeness(z[patterns.LEVEL])[1] < 0.01).sum() <= 15
    assert sum(patterns.resampled_from(column[:, None]) > 0 for column in data.T) <= 15


@pytest.mark.parametrize(
    "hidden",
    [
        lambda rng: ar(rng, 4000, 0.2),
        lambda rng: np.exp(0.35 * ar(rng, 4000, 0.98)) * rng.normal(size=4000),
        lambda rng: (ar(rng, 4000, 0.9) > 2) * 1.0,
    ],
    ids=["level", "size", "rare events"],
)
def test_one_dependent_column_among_ten_is_found(hidden):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(4000, 10))
        data[:, 7] = 1e6 + 1e-3 * hidden(rng)
        assert np.flatnonzero(patterns.likeness(scores(data)) < 1e-4).tolist() == [7]


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_the_variance_ratio_is_that_of_an_autoregression(phi):
    ratios = serial.variance_ratio(ar(np.random.default_rng(0), 5000, phi, 400))
    assert ratios.mean() == pytest.approx((1 + phi) / (1 - phi), rel=0.08)


@pytest.mark.parametrize("cycles", [2, 3, 6])
def test_a_fixed_season_adds_nothing_to_the_variance_of_whole_cycles(cycles):
    season = 2**0.5 * np.sin(np.arange(365 * cycles) * 2 * np.pi / 365)
    series = season[:, None] + ar(np.random.default_rng(0), len(season), 0.5, 400)
    # The noise has half of the variance, and three times that in the long run.
    assert 0.9 < serial.variance_ratio(series, period=365).mean() / (3 / 2) < 1.3


@pytest.mark.parametrize("cycles", [3.3, 4, 7])
def test_a_season_is_found_and_a_slow_swing_is_none(cycles):
    rng, n = np.random.default_rng(0), int(365 * cycles)
    seasonal = np.sin(np.arange(n) * 2 * np.pi / 365 + 1)[:, None] + 0.5 * ar(rng, n, 0.5, 20)
    periods = list(map(patterns.season, scores(seasonal)[patterns.LEVEL]))
    assert periods == pytest.approx([365] * 20, rel=0.03)
    swings = scores(ar(rng, n, 0.98, 200))[patterns.LEVEL]
    assert np.count_nonzero(list(map(patterns.season, swings))) <= 2
