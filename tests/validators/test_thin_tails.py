"""A mean is not certified on a tail that the rows hardly show."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_solpath as solpath


def least(declare, **source):
    m = pyo.ConcreteModel()
    m.loss, m.x = solpath.UncertainParam(**source), pyo.Var()
    m.safe = declare(m)
    m.cost = pyo.Objective(expr=m.x)
    return m


def cvar(level, bounds=None, **source):
    return least(
        lambda m: solpath.CVaRConstraint(expr=m.loss <= m.x, level=level, bounds=bounds), **source
    )


def mean(relation, data):
    return least(lambda m: solpath.ExpectationConstraint(expr=relation(m)), data=data)


def normal(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def rare(n, count):
    return np.random.default_rng(0).permutation(
        np.where(np.arange(n) < count, 1 + normal(n) / 9, 0)
    )


@pytest.mark.parametrize("validator", ["auto", "gaussian"])
def test_a_cvar_needs_ten_held_out_rows_in_its_tail(validator):
    with pytest.raises(solpath.TooFewSamplesError, match=r"at least 1000 held-out rows.*bounds"):
        solpath.solve(cvar(0.99, data=normal(250)), validator=validator)
    assert len(solpath.solve(cvar(0.9, data=normal(125)), validator=validator).holdout_rows) >= 100


def test_a_cvar_on_groups_needs_ten_groups_in_its_tail():
    with pytest.raises(solpath.TooFewSamplesError, match="at least 100 held-out groups"):
        solpath.solve(cvar(0.9, data=normal(500)), groups=np.arange(500) // 10)


def test_a_sampler_draws_enough_for_the_level_of_a_cvar():
    m = cvar(0.999, sampler=stats.norm())
    m.x.value = 4.5
    result = solpath.check(m)
    assert result.certified and len(result.holdout_rows) >= 20_000


@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize(
    "build",
    [
        lambda data: mean(lambda m: m.loss <= m.x, data),
        lambda data: mean(lambda m: -3 * m.loss + 7 >= 7 - m.x, data),
        lambda data: mean(lambda m: solpath.maximum(0, m.loss - m.x) <= 0.001, data),
        lambda data: cvar(0.8, data=data),
    ],
)
def test_a_loss_that_is_nearly_always_zero_is_refused(build, count):
    m = build(rare(200, count))
    with pytest.raises(solpath.TooFewSamplesError, match=r"at least about \d+ held-out") as found:
        solpath.solve(m)
    assert isinstance(found.value, solpath.NotCertifiedError) and m.x.value is None
    assert not solpath.solve(m, if_uncertified="return").certified


def test_the_rows_that_a_refusal_asks_for_would_do():
    def build(n):
        return mean(lambda m: solpath.maximum(0, m.loss - m.x) <= 0.002, normal(n))

    with pytest.raises(solpath.TooFewSamplesError) as found:
        solpath.solve(build(200))
    needed = int(re.search(r"about (\d+)", str(found.value))[1])
    assert 500 < needed < 3000 and solpath.solve(build(2 * needed), holdout=0.8).certified


def test_a_shortfall_that_is_far_from_binding_is_certified():
    m = mean(lambda m: solpath.maximum(0, m.loss - m.x) <= 0.002, normal(200))
    m.x.setlb(20)
    assert solpath.solve(m).objective == 20


def test_a_plan_that_picks_the_column_without_a_loss_so_far_is_refused():
    data = np.column_stack([rare(300, 40), np.zeros(300)])
    m = pyo.ConcreteModel()
    m.default, m.lent = solpath.UncertainParam([0, 1], data=data), pyo.Var([0, 1])
    m.safe = solpath.ExpectationConstraint(expr=sum(m.default[i] * m.lent[i] for i in (0, 1)) <= 1)
    m.gain = pyo.Objective(expr=sum(m.lent.values()), sense=pyo.maximize)
    m.lent.set_values({0: 0, 1: 100})
    assert "Only 0 of the 300" in solpath.check(m).reason
    m.lent[1].value = 0
    assert solpath.check(m).certified


def test_a_matrix_of_rare_losses_is_refused():
    with pytest.raises(solpath.TooFewSamplesError, match="Only 2 of the 200"):
        solpath.validate_matrix(rare(200, 2)[:, None] - [0.5, 0.2, 0.1])
    shortfalls = np.maximum(normal(200)[:, None] - [3, 2, 1], 0) - 0.05
    assert solpath.validate_matrix(shortfalls).index == 1


def test_a_count_gets_the_exact_test():
    def build(n):
        return mean(lambda m: 2 * pyo.Expr_if(m.loss > m.x, 1, 0) + 1 <= 1.04, normal(n))

    with pytest.raises(solpath.TooFewSamplesError, match="needs at least 165 held-out rows"):
        solpath.solve(build(100))
    m = build(2000)
    assert solpath.solve(m).guarantee == "finite-sample" and 0.005 < stats.norm.sf(m.x.value) < 0.02


@pytest.mark.parametrize("stray", [150, -20])
def test_the_rows_of_a_cvar_must_lie_within_its_bounds(stray):
    data = np.random.default_rng(0).uniform(0, 100, 600)
    data[17] = stray
    with pytest.raises(solpath.DataError, match=f"the value {stray} on row 17"):
        solpath.solve(cvar(0.9, (0, 100), data=data))


def test_a_bounded_cvar_is_tested_within_the_range_that_its_threshold_leaves():
    law = stats.beta(5, 5, scale=100)
    true = law.expect(lb=law.ppf(0.95)) / 0.05
    result = solpath.solve(cvar(0.95, (0, 100), data=law.rvs(1000, random_state=0)))
    assert result.guarantee == "finite-sample" and true < result.objective < 92


def test_check_fits_a_threshold_on_random_rows():
    rng = np.random.default_rng(0)
    losses = rng.uniform(0, 100, 5000) * (rng.random(5000) < 0.015)  # Its CVaR is 7.5.
    m = cvar(0.9, (0, 100), data=np.sort(losses)[::-1])
    m.x.value = 3.0
    assert not solpath.check(m).certified


def test_check_does_not_judge_a_new_plan_by_an_old_threshold():
    m = cvar(0.9, data=50 + 10 * normal(400))
    solpath.solve(m)
    m.x.value = 2.2
    result = solpath.check(m, {"loss": normal(3000, seed=1)})
    assert result.certified and result.constraints["safe"].estimate == pytest.approx(1.75, abs=0.1)


def test_a_finite_sample_validator_without_an_order_shares_beta_among_the_candidates():
    class Binomial(solpath.Validator):
        def upper_bounds(self, evidence, beta, seed):
            return stats.beta.ppf(1 - beta, evidence.totals + 1, evidence.n_rows - evidence.totals)

        def guarantee(self, claim):
            return "finite-sample"

    rng = np.random.default_rng(0)
    wrong = sum(
        solpath.validate_matrix(
            rng.random((300, 20)) > 0.101, probability=0.9, validator=Binomial()
        ).certified
        for _ in range(200)
    )
    assert wrong <= 16
    m = least(
        lambda m: solpath.ChanceConstraint(expr=m.loss <= m.x, probability=0.9), data=normal(400)
    )
    result = solpath.solve(m, "box", mesh=[3, 2.5, 2, 1], validator=Binomial(), holdout=0.5)
    line = result.constraints["safe"]
    violations = round(200 * line.estimate)
    assert line.test_bound == pytest.approx(
        stats.beta.ppf(1 - 0.05 / 4, violations + 1, 200 - violations)
    )
