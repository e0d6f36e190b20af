"""With a fault planted in any reader, the user's own model withholds the certificate."""

import dataclasses
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import random_features
from models import many_limits, printed, stock, transformed

import pyomo_solpath as solpath
from pyomo_solpath.modeling import freezing, ordinary, problem, stack, stages
from pyomo_solpath.modeling.components import declared
from pyomo_solpath.modeling.expressions import functions, tape
from pyomo_solpath.recourse import stages as solved_stages

ROWS = np.random.default_rng(0).gamma(25, 2, (300, 2))


def base():
    m = pyo.ConcreteModel()
    m.need = pyo.Param([0, 1], initialize=50, mutable=True)
    m.demand = solpath.UncertainParam(replaces=m.need, data=ROWS)
    m.x = pyo.Var([0, 1], bounds=(0, 300))
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


def joint():
    m = base()
    m.met = pyo.Constraint([0, 1], rule=lambda m, i: m.need[i] + m.need[1] / 4 <= m.x[i])
    m.safe = solpath.JointChanceConstraint(of=m.met, probability=0.9)
    return m


def with_root():
    m = base()
    m.safe = solpath.ChanceConstraint(
        expr=pyo.sqrt(m.need[0] * m.need[1]) + m.need[1] <= m.x[0], probability=0.9
    )
    return m


def with_maximum():
    m = base()
    m.safe = solpath.ChanceConstraint(
        expr=m.need[0] + m.need[1] + solpath.maximum(m.x[1], 3) <= m.x[0], probability=0.9
    )
    return m


def shortfall():
    m = base()
    m.safe = solpath.ExpectationConstraint(
        expr=solpath.maximum(0, m.need[0] + m.need[1] - m.x[0]) <= 2
    )
    return m


def cvar():
    m = base()
    m.safe = solpath.CVaRConstraint(expr=m.need[0] + m.need[1] <= m.x[0], level=0.8)
    return m


def two_stages(policy, within=pyo.Reals):
    m = base()
    m.bought = pyo.Var(bounds=(0, 20), within=within)
    m.met = pyo.Constraint(expr=m.x[0] + m.bought >= m.need[0] + m.need[1] / 4)
    m.backed = pyo.Constraint(expr=m.bought <= 2 * m.x[1] + 0.5)
    m.later = solpath.Recourse(m.bought, policy=policy, probability=0.9)
    return m


def wrapped(owner, name, change):
    """A fault that passes the reader's answer through ``change``."""

    def plant(monkeypatch):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: change(original(*a, **k)))

    return plant


def without_column(column):
    def change(parts):
        parts.coefficients.pop(column, None)
        return parts

    return change


def with_negative_slopes(parts):
    if "x[1]" in str(parts.constant):
        parts.coefficients = {j: -a for j, a in parts.coefficients.items()}
    return parts


def forget_a_covered_constraint(monkeypatch):
    read = ordinary.Ordinary._read  # noqa: SLF001
    monkeypatch.setattr(
        ordinary.Ordinary, "_read", lambda self, c: c.name == "backed" or read(self, c)
    )
    # Otherwise the solver would still see it, as an ordinary constraint.
    init = problem.Problem.__init__

    def taking_it_off(self, model, *rest):
        init(self, model, *rest)
        self.taken.append(model.backed)

    monkeypatch.setattr(problem.Problem, "__init__", taking_it_off)


def forget_an_entry(monkeypatch):
    sides = problem.Problem._uncertain_sides  # noqa: SLF001
    monkeypatch.setattr(
        problem.Problem, "_uncertain_sides", lambda self, e: [] if e.index() else sides(self, e)
    )


def forget_a_taken_constraint(monkeypatch):
    relation_of = declared.Declared.relation_of
    monkeypatch.setattr(
        declared.Declared,
        "relation_of",
        lambda self, entry, *rest: None if entry.index() else relation_of(self, entry, *rest),
    )


def forget_upper_bounds(monkeypatch):
    monkeypatch.setattr(stages, "stated_bounds", lambda variable: (variable.lb, None))


def forget_integers(monkeypatch):
    def relaxed(stage):
        return dataclasses.replace(stage, is_integer=np.zeros_like(stage.is_integer))

    wrapped(solved_stages, "_program", relaxed)(monkeypatch)


def forget_a_replacement(monkeypatch):
    init = problem.Substitution.__init__
    monkeypatch.setattr(
        problem.Substitution, "__init__", lambda self, r: init(self, dict(list(r.items())[:1]))
    )


def sum_without_last(monkeypatch):
    operation = tape._operation  # noqa: SLF001

    def planted(node):
        found = operation(node)
        if found is tape._sum and "demand[1]" in str(node):  # noqa: SLF001
            return lambda *terms: found(*terms) - 10
        return found

    monkeypatch.setattr(tape, "_operation", planted)


def halved(terms):
    return terms and [(w / 2 if column >= 0 else w, column, v) for w, column, v in terms]


def flipped(conditions):
    return [(name, -g if name == "met" else g, equal) for name, g, equal in conditions]


FAULTS = {
    "a bilinear term is halved": (joint, wrapped(freezing, "bilinear_terms", halved)),
    "an affine term is dropped": (with_maximum, wrapped(freezing, "split", without_column(1))),
    "a tape loses a term": (with_root, sum_without_last),
    "a tape loses a term of a shortfall": (shortfall, sum_without_last),
    "a tape loses a term of a CVaR": (cvar, sum_without_last),
    "an entry is dropped": (joint, forget_an_entry),
    "a taken constraint is dropped": (joint, forget_a_taken_constraint),
    "a replacement is dropped": (joint, forget_a_replacement),
    "a stage has a flipped sign": (
        lambda: two_stages("optimal"),
        wrapped(stages, "split_by", with_negative_slopes),
    ),
    "a stage loses its integers": (lambda: two_stages("optimal", pyo.Integers), forget_integers),
    **{
        f"{fault} under an {policy} policy": (lambda policy=policy: two_stages(policy), plant)
        for policy in ("affine", "optimal")
        for fault, plant in {
            "a constraint is dropped": forget_a_covered_constraint,
            "a bound is dropped": forget_upper_bounds,
            "a sign is flipped": wrapped(problem, "conditions_of", flipped),
        }.items()
    },
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_withholds_the_certificate(fault, monkeypatch):
    build, plant = FAULTS[fault]
    # An integer second stage takes a solve for each row and candidate.
    options = {"method": "scenario", "mesh": [60, 1]} if "integers" in fault else {}
    assert solpath.solve(build(), **options).certified
    plant(monkeypatch)
    m = build()
    before = printed(m)
    with pytest.raises(solpath.NotCertifiedError, match=r"by Pyomo.*'.+'.*solpath has misread"):
        solpath.solve(m, **options)
    assert printed(m) == before


def test_a_fault_in_the_pooled_test_withholds_the_certificate(monkeypatch):
    def all_clear(room):
        return np.full(len(room), np.inf)

    wrapped(stack.StackAt, "room", all_clear)(monkeypatch)
    with pytest.raises(solpath.NotCertifiedError, match=r"'limit\[\d+\]' is broken by .* on row"):
        solpath.solve(many_limits(0, count=30), "box", mesh=[3, 0.1])


def test_a_fault_in_the_final_check_withholds_the_certificate(monkeypatch):
    m = stock(ROWS[:, 0], initialize=90)
    m.cap = pyo.Constraint(expr=m.x <= 80)
    wrapped(functions.Functions, "with_round_off", lambda found: (found[0] - 20, found[1]))(
        monkeypatch
    )
    assert "'cap' is broken by 10" in solpath.check(m).reason


def by_check(m):
    m.x.set_values({0: 50, 1: 50})
    return solpath.check(m)


def by_validate(m):
    path = solpath.trace(transformed(m, "box", rows=range(100)), [3, 0, 1e-3])
    return solpath.validate(path, if_uncertified="return")


def by_a_list(m):
    result = solpath.solve(m, ["box", "cvar"], if_uncertified="most_conservative")
    assert not result.alternatives[0].certified
    return result


@pytest.mark.parametrize("route", [by_check, by_validate, by_a_list])
def test_every_entry_point_replays(route, monkeypatch):
    wrapped(freezing, "bilinear_terms", halved)(monkeypatch)
    result = route(joint())
    assert (result.certified, result.guarantee) == (False, "none") and "misread" in str(result)
    assert np.isnan(result.constraints["safe"].bound)


@pytest.mark.parametrize("name", ["scenario", "wait_and_judge", "sample_and_discard", "fast"])
def test_the_baselines_replay(name, monkeypatch):
    baseline = getattr(solpath.baselines, name)
    options = {"safe_point": {"x[0]": 300, "x[1]": 300}} if name == "fast" else {}
    forget_an_entry(monkeypatch)
    result = baseline(joint(), **options)
    assert not result.certified and "'safe[1]' is broken" in result.reason


def test_a_study_counts_a_withheld_certificate_as_none(monkeypatch):
    def build(rows):
        m = joint()
        m.demand.set_data(rows)
        return m

    forget_an_entry(monkeypatch)
    study = solpath.study(build, data=ROWS, n_rows=200, replications=2, executor="serial")
    assert [record.certified for record in study.records] == [False, False]


def test_a_path_without_its_model_says_that_nothing_was_replayed():
    path = pickle.loads(pickle.dumps(solpath.solve(joint(), "box").path))
    assert any("no row was replayed" in note for note in solpath.validate(path).notes)


def test_an_expression_that_shares_its_parts_is_walked_once():
    m = base()
    grown = m.need[0] * 1.0
    for _ in range(12):
        grown = pyo.sqrt(grown * grown)
    m.safe = solpath.ChanceConstraint(expr=grown <= m.x[0], probability=0.9)
    m.x.set_values({0: 80, 1: 0})
    assert solpath.check(m).certified


@pytest.mark.parametrize("seed", [*range(20), 2117])  # In the last, slopes drift to 1e17.
def test_a_random_mix_of_features_holds_in_the_users_own_model(seed):
    assert random_features.outcome(seed) == "confirmed"
