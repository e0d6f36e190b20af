"""Untidy inputs that must give the answer of their clean form, or simply work."""

import decimal
import importlib
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
from cases import CASES
from models import ROOT, knapsack, objectives, point, printed, samples, stock, transformed
from pyomo.gdp import Disjunction

import pyomo_solpath as solpath
from pyomo_solpath.solvers.compiled import norms

COUNTS = np.random.default_rng(0).integers(0, 2, (150, 4))
LETTERS, PAIRS = list("abcd"), list(itertools.product([1, 2], "uv"))
FRAME = pd.DataFrame(COUNTS, columns=LETTERS)


def solved(sets, data):
    m = pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(*sets, data=data)
    m.x = pyo.Var(*sets, bounds=(0, 1))
    m.c = solpath.ChanceConstraint(expr=sum(m.xi[i] * m.x[i] for i in m.x) <= 1.5, probability=0.8)
    m.gain = pyo.Objective(expr=-sum((1 + k / 9) * x for k, x in enumerate(m.x.values())))
    solpath.solve(m)
    return list(point(m.x))


FORMS = {
    "shuffled and extra columns": (
        [LETTERS],
        FRAME[list("dbca")].assign(date=pd.Timestamp(0), note="x"),
    ),
    "dated rows": ([LETTERS], FRAME.set_axis(pd.date_range("2020", periods=150))),
    **{
        kind: ([LETTERS], FRAME.astype(kind))
        for kind in ("int8", "float32", "bool", "Int64", "Float64", "boolean", "object", "category")
    },
    "decimals": ([LETTERS], FRAME.map(decimal.Decimal)),
    "lists": ([LETTERS], COUNTS.tolist()),
    "column-major": ([LETTERS], np.asfortranarray(COUNTS)),
    "dict": ([LETTERS], {key: list(FRAME[key]) for key in "cdab"}),
    "dict of series": ([LETTERS], dict(FRAME.items())),
    "long series": ([LETTERS], FRAME.stack()),
    "polars": (
        [LETTERS],
        pl.DataFrame({key: FRAME[key].to_numpy() for key in "dcba"} | {"note": ["x"] * 150}),
    ),
    "numbers spelled as text": ([[1, 2, 3, 4]], pl.DataFrame(COUNTS, schema=list("1234"))),
    "tuple index": (
        [PAIRS],
        FRAME.set_axis(pd.MultiIndex.from_tuples(PAIRS), axis=1).iloc[:, ::-1],
    ),
    "two sets": ([[1, 2], ["u", "v"]], COUNTS.reshape(150, 2, 2)),
    "two ranges": ([range(2), range(2)], COUNTS.reshape(150, 2, 2)),
    "two sets, flat": ([[1, 2], ["u", "v"]], COUNTS),
    "two sets, by label": ([[1, 2], ["u", "v"]], dict(zip(PAIRS, COUNTS.T))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_data(form):
    assert solved(*FORMS[form]) == pytest.approx(solved([range(4)], COUNTS * 1.0), abs=1e-9)


def test_every_form_of_a_scalars_data():
    demand = samples()[:, 0]
    forms = [
        list(demand),
        demand[:, None],
        pd.Series(demand),
        pl.Series(demand),
        pd.DataFrame({"d": demand}),
    ]
    assert {solpath.solve(stock(form)).objective for form in forms} == {
        solpath.solve(stock(demand)).objective
    }


FOR_CHANCE = {case.method for case in CASES if case.kind == "chance" and not case.is_integer} - {
    "custom"
}
UNITS = [1e-6, 1e-3, 1e3, 1e6]
METHODS = [
    *((name, "chance", {}) for name in ("auto", *sorted(FOR_CHANCE))),
    *((name, "shortfall", {}) for name in ("auto", "saa", "divergence", "wasserstein")),
    ("saa", "chance", {"mesh": [0.1], "holdout": 0.8, "if_uncertified": "most_conservative"}),
    ("ellipsoid", "chance", {"solver": "pounce", "mesh": [2, 3]}),
    ("cvar", "chance", {"solver": "highs", "mesh": [0.9, 1]}),
]


@pytest.mark.parametrize("method, kind, arguments", METHODS)
@pytest.mark.parametrize(
    "scaled", ["coefficients", pytest.param("decisions", marks=pytest.mark.long)]
)
def test_units_do_not_change_the_answer(method, kind, arguments, scaled):
    def answer(unit):
        data, size = samples(200), unit if scaled == "decisions" else 1
        m = knapsack(data * unit / size, kind, limit=unit, bounds=(-2 * size, 2 * size))
        m.total = pyo.Constraint(expr=sum(m.x.values()) <= 0.2 * size)
        return solpath.solve(m, method, **arguments).objective / size

    assert list(map(answer, UNITS)) == pytest.approx([answer(1)] * 4, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "scenario", "cvar", "moment", "wasserstein"])
def test_units_of_a_right_hand_side(method):
    answers = [
        solpath.solve(stock(unit * (5 + samples()[:, 0])), method).objective / unit
        for unit in (1, *UNITS)
    ]
    assert answers == pytest.approx([answers[0]] * 5, rel=1e-5)


def test_a_model_that_was_copied_or_solved_before():
    m = knapsack()
    first = solpath.solve(m).objective
    solpath.solve(m, "scenario", seed=4)
    assert [
        solpath.solve(model).objective for model in (m, m.clone(), pickle.loads(pickle.dumps(m)))
    ] == [first] * 3


def test_a_rolling_horizon():
    m = knapsack()
    solpath.solve(m)
    fresh = knapsack(samples(200, seed=1), limit=2.0)
    m.xi.set_data(samples(200, seed=1))
    m.limit.set_value(2.0)
    for model in (m, fresh):
        model.x[1].fix(-0.25)
    assert solpath.solve(m).objective == solpath.solve(fresh).objective
    assert m.x[1].value == -0.25
    with pytest.raises(solpath.DataError):
        m.xi.set_data([[np.nan] * 3])
    assert len(m.xi.data) == 200


def test_components_that_are_already_named_s_or_solpath():
    m = knapsack()
    m.s, m.solpath = pyo.Var(initialize=3), pyo.Param(initialize=4)
    assert solpath.solve(m).objective == solpath.solve(knapsack()).objective
    path = solpath.trace(transformed(m, "ellipsoid", rows=range(50)), [3])
    assert solpath.validate(path).certified and (m.s.value, pyo.value(m.solpath)) == (3, 4)


@pytest.mark.parametrize("method", ["auto", "ellipsoid", "moment", "box", "cvar", "wasserstein"])
@pytest.mark.parametrize("flaw", ["constant", "duplicate", "all constant", "wide"])
def test_degenerate_columns(method, flaw):
    data = samples(200, 14 if flaw == "wide" else 4)
    if flaw != "wide":
        data[:, 3] = data[:, 0] if flaw == "duplicate" else 0.7
    if flaw == "all constant":
        data[:] = data[0]
    m = knapsack(data, bounds=(0, 2))
    result = solpath.solve(
        m, method, holdout=range(12 if flaw == "wide" else 80, 200), if_uncertified="return"
    )
    # A singular sample covariance may hide a direction of risk, and then nothing is certified.
    assert result.certified or (flaw == "wide" and method in ("ellipsoid", "moment"))
    assert not result.certified or np.mean(data @ point(m.x) > 1 + 1e-6) < 0.1


@pytest.mark.parametrize("method", ["auto", "scenario", "cvar", "box", "fast", "discard"])
def test_declared_constraints_without_variables_or_uncertainty(method):
    m = knapsack(samples(300))
    m.only_data = solpath.ChanceConstraint(expr=m.xi[0] <= 3, probability=0.9)
    m.only_variables = solpath.ChanceConstraint(expr=m.x[0] <= 0.1, probability=0.999)
    m.neither = solpath.ExpectationConstraint(expr=m.limit <= 2)
    result = solpath.solve(m, method)
    assert m.x[0].value <= 0.1 + 1e-9 and len(result.constraints) == 4
    assert result.constraints["only_variables"].kind == "certain" and "imposed" in str(result)
    for component, impossible in ((m.neither, m.limit <= 0), (m.only_data, m.xi[0] <= 0)):
        possible = component.relation
        component.set_value(impossible)
        with pytest.raises(solpath.SolpathError, match="infeasible"):
            solpath.solve(m, method)
        component.set_value(possible)


def test_a_model_with_no_uncertainty_at_all():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.c = solpath.ChanceConstraint(expr=m.x >= 2, probability=0.9)
    m.cost = pyo.Objective(expr=m.x)
    assert solpath.solve(m).certified and m.x.value == 2


@pytest.mark.parametrize("solver", [None, "highs", "pounce"])
def test_a_variable_that_appears_only_in_the_declared_constraint(solver):
    m = stock(samples()[:, 0], bounds=(0, None))
    m.y = pyo.Var(bounds=(0.25, 0.5))
    m.met.set_value(m.demand <= m.x + m.y)
    path = solpath.trace(transformed(m, "scenario"), [0, 120], solver)
    assert 0.25 <= path[0].value(m.y) <= 0.5 and path[1].value(m.y) == pytest.approx(0.5)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_a_gdp_model_after_its_own_transformation(reformulation):
    m = stock(samples()[:, 0], bounds=(0, 9))
    m.size = Disjunction(expr=[[m.x <= 1], [m.x >= 5]])
    with pytest.raises(solpath.ModelError, match=r"'size.*gdp\.bigm"):
        solpath.solve(m)
    pyo.TransformationFactory(reformulation).apply_to(m)
    assert solpath.solve(m).objective == pytest.approx(5)
    assert m.size.disjuncts[1].indicator_var.value is True


def test_an_affine_recourse_policy():
    m = stock(samples(400)[:, 0])
    m.response = pyo.Var(bounds=(0, 0.5))
    m.supply = pyo.Expression(expr=m.x + m.response * m.demand)
    m.met.set_value(m.demand <= m.supply)
    m.cost.expr = m.supply
    result = solpath.solve(m, confidence=0.999)
    assert m.response.value == pytest.approx(0.5) and 0.75 < m.x.value < 1.2 and result.certified


def test_a_fixed_solution_can_be_certified():
    m = stock(samples()[:, 0])
    m.x.fix(4)
    assert solpath.solve(m).objective == 4
    m.x.fix(1)
    with pytest.raises(solpath.NotCertifiedError):
        solpath.solve(m)


def test_deactivated_parts_and_edits_to_the_reformulation_are_honoured():
    m = stock(np.arange(10.0))
    m.off = pyo.Constraint(expr=m.x >= 99)
    m.off.deactivate()
    transformed(m, "scenario")
    m.solpath.declared.event[0].safe[9].deactivate()
    m.extra = pyo.Constraint(expr=m.x >= 6 - m.solpath.s)
    assert objectives(solpath.trace(m, [1, 10])) == pytest.approx([5, 8])


@pytest.mark.parametrize(
    "method, kind, s", [("ellipsoid", "chance", 1.5), ("divergence", "shortfall", 0.1)]
)
@pytest.mark.parametrize("huge", [1e9, 1e12, 1e20])
def test_huge_limits_that_stand_for_none(method, kind, s, huge):
    plain, padded = (
        knapsack(kind=kind, bounds=(None, None)),
        knapsack(kind=kind, bounds=(-huge, huge)),
    )
    padded.capacity = pyo.Constraint(expr=sum(padded.x.values()) <= huge)
    expected, found = (
        objectives(solpath.trace(transformed(m, method), [s])) for m in (plain, padded)
    )
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_far_limit_that_binds_is_kept():
    m = knapsack()
    m.far, m.farther = pyo.Var(bounds=(0, 1e7)), pyo.Var()
    m.capacity = pyo.Constraint(expr=m.farther <= m.far + 1)
    m.gain.expr += 1e-6 * m.farther
    (candidate,) = solpath.trace(transformed(m, "ellipsoid"), [1.5])
    assert candidate.value(m.farther) == pytest.approx(1e7 + 1, rel=1e-6)
    assert candidate.objective == pytest.approx(
        10 + objectives(solpath.trace(transformed(knapsack(), "ellipsoid"), [1.5]))[0]
    )


def test_references_and_infinite_limits():
    m = stock(samples()[:, 0])
    expected = solpath.solve(m, "box", holdout=0.5).objective
    m.site = pyo.Block([1, 2])
    for site in m.site.values():
        site.wind = solpath.UncertainParam(data=samples()[:, 1])
    m.winds, m.again = pyo.Reference(m.site[:].wind), pyo.Reference(m.met)
    m.off = pyo.Param(initialize=np.inf, mutable=True)
    m.calm = solpath.ChanceConstraint(
        [1, 2],
        rule=lambda m, k: m.winds[k] + m.x <= m.off,
        probability=pd.Series({1: 0.9, 2: 0.99}),
    )
    assert solpath.solve(m, "box", holdout=0.5).objective == expected
    m.del_component(m.again)
    assert "winds" in printed(m)


def test_noise_is_not_passed_from_one_idle_generator_to_the_next(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(norms, "_MANY", np.inf)
    grid = importlib.import_module("power_flow").Grid("case118_ieee")
    shocks = 1 - np.random.default_rng(0).gamma(1, 1, (4000, 11))
    errors = (0.4**0.5 * shocks[:, :1] + 0.6**0.5 * shocks[:, 1:]) * np.diag(grid.covariance) ** 0.5
    assert solpath.solve(grid.build(errors), "ellipsoid").s < 2.3


def test_idle_generators_do_not_stop_the_path_on_a_real_grid(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    grid = importlib.import_module("power_flow").Grid("case118_ieee")
    m = grid.build(grid.errors(4000))
    assert solpath.solve(m, "ellipsoid", mesh=[5, 4, 3, 2.5, 2]).s == 2
    assert np.count_nonzero(point(m.share) == 0) > 5
    assert point(m.output).sum() == pytest.approx(grid.net_load.sum(), rel=1e-10)
