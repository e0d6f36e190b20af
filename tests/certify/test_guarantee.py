"""A small seeded part of the coverage benchmark."""

import sys

import numpy as np
import pytest
from models import ROOT
from scipy import stats

import pyomo_solpath as solpath

sys.path[:0] = [str(ROOT / "examples" / folder) for folder in ("benchmarks", "paper")]
guarantee, instance = __import__("guarantee"), __import__("instance")

CHOSEN = {
    ("individual, p = 0.8", "heavy-tailed", 100),
    ("individual, p = 0.8", "discrete", 100),
    ("joint, p = 0.9", "skewed", 200),
    ("several, p = 0.9", "bimodal", 200),
    ("shortfall", "lognormal", 200),
}


@pytest.mark.parametrize(
    "cell", [c for c in guarantee.CELLS if c[:3] in CHOSEN], ids=lambda c: str(c[:3])
)
def test_few_certified_answers_are_infeasible(cell):
    row = guarantee.measure(cell, 100, executor="serial", progress=False)
    assert row["consistent"] and row["uncertified"] < 0.1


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
    cell = next(c for c in guarantee.CELLS if c[:2] == ("affine recourse, p = 0.9", "skewed"))
    row = guarantee.measure(cell, 10, executor="serial", progress=False)
    assert row["consistent"] and row["uncertified"] <= 0.2
