"""What the families estimate from the training rows."""

import numpy as np
import pytest
from models import knapsack, samples, transformed

import pyomo_solpath as solpath
from pyomo_solpath.reformulations.terms import estimators


@pytest.mark.parametrize("n, d", [(30, 20), (15, 40)])
def test_shrinkage_is_closer_to_the_truth_where_rows_are_few(n, d):
    rng = np.random.default_rng(0)
    scale = np.geomspace(1e-3, 1e3, d)
    truth = 0.5 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    data = rng.multivariate_normal(np.zeros(d), truth, n) * scale
    shrunk, sample = (f(data) / scale for f in (estimators.shrunk_factor, estimators.sample_factor))
    assert sample.T @ sample == pytest.approx(np.cov((data / scale).T))
    errors = [np.linalg.norm(f.T @ f - truth) for f in (shrunk, sample)]
    assert errors[0] < 0.9 * errors[1] and np.linalg.matrix_rank(shrunk) == d


def test_shrinkage_leaves_what_the_data_is_sure_of():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, 4)) @ rng.normal(size=(4, 4)) + 1
    factor = estimators.shrunk_factor(data)
    assert factor.T @ factor == pytest.approx(np.cov(data.T), abs=0.01)
    assert estimators.shrunk_mean(data) == pytest.approx(data.mean(axis=0), rel=1e-3)
    noise = rng.normal(size=(50, 20))
    assert np.linalg.norm(estimators.shrunk_mean(noise)) < np.linalg.norm(noise.mean(axis=0)) / 2


def test_stretching_multiplies_the_deviations_from_the_mean():
    data = samples(40)
    stretched = knapsack(data.mean(axis=0) + 1.6 * (data - data.mean(axis=0)), "shortfall")
    (expected,) = solpath.trace(transformed(stretched, "saa"), [0])
    (found,) = solpath.trace(
        transformed(knapsack(data, "shortfall"), "saa", margin="stretch"), [0.3]
    )
    assert found.objective == pytest.approx(expected.objective)


def test_shrinkage_keeps_an_identity_that_every_row_meets():
    shares = np.random.default_rng(0).dirichlet([2, 3, 4, 9], 60)
    factor = estimators.shrunk_factor(shares)
    assert np.abs(factor.sum(axis=1)).max() < 1e-9
    assert np.diag(factor.T @ factor) == pytest.approx(shares.var(axis=0), rel=0.4)
