import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq

import pyomo_solpath as solpath

NAMES = ["supremum", "normalized_supremum", "gaussian", "average", "exact", "bootstrap", "auto"]


def values(seed, n=400, m=4):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, m)) - np.linspace(2.2, 1.2, m)


def supremum_quantile(covariance):
    normal = stats.multivariate_normal(cov=covariance, seed=0)
    return brentq(lambda q: normal.cdf(np.full(len(covariance), q)) - 0.95, 0, 9, xtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("probability", [0.9, None])
def test_the_papers_validators_match_a_direct_calculation(seed, probability):
    g = values(seed) + (0 if probability else 1.5)
    h, gamma = ((g <= 0) * 1.0, 0.9) if probability else (-g, 0.0)
    sigma, covariance = h.std(axis=0), np.cov(h.T, bias=True)
    margins = {
        "average": 0 * sigma,
        "gaussian": stats.norm.ppf(0.95) * sigma,
        "supremum": supremum_quantile(covariance) + 0 * sigma,
        "normalized_supremum": supremum_quantile(np.corrcoef(h.T)) * sigma,
    }
    costs = np.array([3.0, 1.0, 2.0, 0.0])
    for name, margin in margins.items():
        found = solpath.validate_matrix(g, costs, probability=probability, validator=name)
        assert (found.test_bounds - found.estimates) * 20 == pytest.approx(margin, rel=0.015)
        passed = h.mean(axis=0) >= gamma + margin / 20
        assert list(found.passed) == list(passed)
        assert found.index == np.where(passed, costs, np.inf).argmin()
        assert found.certified == (name != "average")


@given(st.integers(0, 10**6), st.integers(60, 600), st.sampled_from([0.8, 0.9, 0.95]))
def test_exact_stops_at_the_first_binomial_failure(seed, n, probability):
    g = values(seed, n, 12)
    passes = stats.binom.cdf((g > 0).sum(axis=0), n, 1 - probability) <= 0.05
    prefix = int(np.cumprod(passes).sum())
    found = solpath.validate_matrix(g, probability=probability)
    assert found.index == (prefix - 1 if prefix else None)
    assert found.passed.sum() == prefix and found.certified == bool(prefix)


def test_exact_returns_the_best_that_passed_and_skips_candidates_without_a_solution():
    holds = np.ones((100, 5), dtype=bool)
    holds[:50, [1, 3]] = False
    found = solpath.validate_matrix(holds, [7, None, 5, 9, 9], probability=0.9, maximize=True)
    assert (found.index, found.guarantee) == (0, "finite-sample")
    assert list(found.passed) == [True, False, True, False, False]


def test_the_average_passes_at_exactly_the_limit():
    holds = (np.arange(100) >= 10)[:, None]
    assert solpath.validate_matrix(holds, probability=0.9, validator="average").index == 0


@pytest.mark.parametrize("name", NAMES)
def test_duplicates_and_zero_variance_are_no_trouble(name):
    g = values(0)
    wide = np.column_stack([np.full(400, -1.0), g[:, [0, 0, 1, 1, 2, 3]], np.ones(400)])
    plain, found = (solpath.validate_matrix(v, probability=0.9, validator=name) for v in (g, wide))
    assert found.test_bounds[[1, 3, 5, 6]] == pytest.approx(plain.test_bounds, abs=1e-3)
    assert found.passed[0] and not found.passed[-1]
    constant = np.full((50, 2), [-0.1, 0.1])
    assert solpath.validate_matrix(constant, bounds=(-0.1, 0.2), validator=name).index == 0


@pytest.mark.parametrize("name", NAMES)
def test_nan_never_counts_as_satisfied(name):
    g = np.full((100, 2), -1.0)
    g[:30, 1] = np.nan
    assert solpath.validate_matrix(g, probability=0.9, validator=name).index == 0
    g[1:, 1] = -1
    assert solpath.validate_matrix(g, bounds=(-1, 1), validator=name).index == 0


@pytest.mark.parametrize("rate, n", [(0.5, 12), (0.1, 60), (0.02, 400)])
def test_the_betting_test_keeps_its_level_at_the_boundary(rate, n):
    losses = np.random.default_rng(0).random((n, 6000)) < rate + 1e-9
    found = solpath.validate_matrix(np.sort(losses, axis=0) - rate, bounds=(-rate, 1 - rate))
    assert stats.binom.sf((found.test_bounds <= 0).sum() - 1, 6000, 0.05) > 0.01


def test_the_betting_test_gains_from_a_low_variance():
    g = np.random.default_rng(0).uniform(-0.1, 0.0, (300, 1))
    hoeffding = g.mean() + np.sqrt(np.log(20) / 600)
    assert solpath.validate_matrix(g, bounds=(-0.5, 0.5)).test_bounds[0] < 0 < hoeffding
    with pytest.raises(solpath.DataError, match="outside bounds"):
        solpath.validate_matrix(g, bounds=(-0.05, 0.5))


@pytest.mark.parametrize("n", [200, 5000])
def test_the_bootstrap_allows_for_skew(n):
    g = np.random.default_rng(0).exponential(size=(n, 1500)) - 1
    found = solpath.validate_matrix(g)
    assert 0.03 < (found.test_bounds <= 0).mean() < 0.062
    assert solpath.validate_matrix(g[:, :1] - 9).guarantee == "asymptotic"


def test_required_samples():
    assert [solpath.required_samples(p) for p in (0.9, 0.95, 0.99)] == [29, 59, 299]
    assert solpath.required_samples(0.5, confidence=0.875) == 3
    for margin, power in ((0.03, 0.5), (0.01, 0.9), (0.1, 0.5)):
        n = np.arange(1, 9000)
        allowed = stats.binom.ppf(0.05, n, 0.1) - 1
        expected = n[stats.binom.cdf(allowed, n, 0.1 - margin) >= power][0]
        assert solpath.required_samples(0.9, margin=margin, power=power) == expected
    with pytest.raises(solpath.OptionError, match="margin"):
        solpath.required_samples(0.9, margin=0.2)


def test_a_users_validator_works_by_name_and_certifies_only_if_it_says_so():
    @solpath.register_validator
    class Hoeffding(solpath.Validator):
        name = "hoeffding"

        def upper_bounds(self, evidence, beta, seed):
            return evidence.mean + np.sqrt(-np.log(beta) / (2 * evidence.n_rows))

    class Claimed(Hoeffding):
        sequential = True

        def guarantee(self, claim):
            return "finite-sample"

    silent = solpath.validate_matrix(values(0), probability=0.9, validator="hoeffding")
    claimed = solpath.validate_matrix(values(0), probability=0.9, validator=Claimed())
    assert silent.index == claimed.index == 0
    assert claimed.certified and not silent.certified
