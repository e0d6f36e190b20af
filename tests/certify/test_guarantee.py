"""A small seeded part of the coverage benchmark."""

import sys

import numpy as np
import pytest
from models import ROOT
from scipy import stats

import pyomo_solpath as solpath

sys.path[:0] = [str(ROOT / "examples" / folder) for folder in ("benchmarks", "paper")]
guarantee, instance = __import__("guarantee"), __import__("instance")

CELLS = {cell[:3]: cell for cell in guarantee.CELLS if cell.method == "auto"}


@pytest.mark.parametrize(
    "key",
    [
        ("individual, p = 0.8", "heavy-tailed", 100),
        pytest.param(("joint, p = 0.9", "skewed", 200), marks=pytest.mark.long),
        pytest.param(("individual, p = 0.8", "discrete", 100), marks=pytest.mark.long),
        pytest.param(("several, p = 0.9", "bimodal", 200), marks=pytest.mark.long),
        pytest.param(("shortfall", "lognormal", 200), marks=pytest.mark.long),
    ],
    ids=str,
)
def test_few_certified_answers_are_infeasible(key):
    row = guarantee.measure(CELLS[key], 100, executor="serial", progress=False)
    assert row["consistent"] and row["uncertified"] < 0.1


@pytest.mark.long
def test_the_default_beats_the_paper_and_the_same_experiment_exposes_the_plain_average():
    problem = instance.Instance.correlated(10)
    summary = solpath.study(
        problem.build,
        ["auto", solpath.Procedure(validator="average")],
        sampler=problem.sample,
        truth=problem.is_feasible,
        n_rows=200,
        replications=100,
        executor="serial",
        progress=False,
    ).summary()
    assert summary["auto"]["objective"] < -4.45 and summary["auto"]["uncertified"] == 0
    assert (
        summary["auto"]["wrongly_certified_low"]
        <= 0.05
        < 0.3
        < 1 - summary["auto/average"]["feasible"]
    )


def test_fixed_sequence_testing_holds_where_picking_the_best_passing_candidate_does_not():
    """Fifty independent candidates that are all just infeasible: the worst case for selection."""
    rng, wrong = np.random.default_rng(0), {"exact": 0, "gaussian": 0}
    for _ in range(1500):
        holds = rng.random((129, 50)) > 0.1001
        for name in wrong:
            wrong[name] += solpath.validate_matrix(holds, probability=0.9, validator=name).certified
    assert stats.binom.sf(wrong["exact"] - 1, 1500, 0.05) > 0.01 and wrong["gaussian"] > 1000


def test_a_policy_fitted_to_few_skewed_rows_is_not_taken_for_safe():
    """Shipments that are exactly zero are tight on every row, which says nothing of the risk."""
    cell = CELLS["affine recourse, p = 0.9", "skewed", 200]
    row = guarantee.measure(cell, 10, executor="serial", progress=False)
    assert row["consistent"] and row["uncertified"] <= 0.2
