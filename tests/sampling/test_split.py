"""The split is as good as random."""

import numpy as np
import pytest
from models import knapsack, samples, stock
from scipy import stats

import pyomo_solpath as solpath


@pytest.mark.parametrize("order", ["ascending", pytest.param("outside in", marks=pytest.mark.long)])
@pytest.mark.long
def test_the_split_is_random_whatever_the_order_of_the_rows(order):
    """One fixed permutation would hold out the same ranks in every data set."""
    wrong, counts = 0, np.zeros(340)
    for seed in range(200):
        demand = np.sort(np.random.default_rng(seed).normal(100, 10, 340))
        demand = demand if order == "ascending" else demand[np.argsort(-abs(demand - 100))]
        m = stock(demand, probability=0.8)
        result = solpath.solve(m, "box", mesh=np.linspace(0, 2.5, 40), if_uncertified="return")
        wrong += result.certified and m.x.value < stats.norm.ppf(0.8, 100, 10)
        counts[result.holdout_rows] += 1
    assert stats.binom.sf(wrong - 1, 200, 0.05) > 0.001
    assert counts.std() < 1.2 * np.sqrt(counts.mean() * (1 - counts.mean() / 200))


def test_the_split_ignores_units_signs_and_the_order_of_the_columns():
    def held(data):
        return list(solpath.solve(knapsack(data), mesh=[9], if_uncertified="return").holdout_rows)

    data = np.column_stack([samples(150, 2), np.random.default_rng(0).poisson(3, 150)])
    assert held(data) == held(data[:, ::-1] * [0.1, -1e7, 3e-9]) == held(data + 1e6)
    assert held(data) != held(samples(150, seed=1))
