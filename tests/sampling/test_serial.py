import numpy as np
import pytest
from models import ar

from pyomo_solpath.sampling import serial

INDEPENDENT = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "counts": lambda rng, shape: rng.poisson(1.0, shape) * 1.0,
    "rare": lambda rng, shape: (rng.random(shape) < 0.03) * rng.lognormal(size=shape),
    "alike": lambda rng, shape: rng.lognormal(size=(shape[0], 1)) + 0.1 * rng.normal(size=shape),
}


@pytest.mark.parametrize("shape", [(40, 1), (150, 3), (600, 1), (1200, 5)])
@pytest.mark.parametrize("kind", INDEPENDENT)
def test_false_alarms_stay_within_their_rate(kind, shape):
    rng = np.random.default_rng(0)
    alarms = sum(
        len(serial.dependent_columns(INDEPENDENT[kind](rng, shape), 0.05)) > 0 for _ in range(400)
    )
    assert alarms <= 28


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
        assert serial.dependent_columns(data, 1e-3)[0] == 7


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_the_variance_ratio_is_that_of_an_autoregression(phi):
    ratios = serial.variance_ratio(ar(np.random.default_rng(0), 5000, phi, 400))
    assert ratios.mean() == pytest.approx((1 + phi) / (1 - phi), rel=0.08)
