"""Bad input gets an error that names the place and the remedy, and changes nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
from models import knapsack, printed, samples, stock, transformed
from pyomo import kernel

import pyomo_solpath as solpath
from pyomo_solpath import DataError, ModelError, OptionError, UnsupportedError

FRAME = pd.DataFrame(samples(6), columns=list("abc"))


def with_cell(value, dtype=object):
    frame = FRAME.astype(dtype)
    frame.loc[4, "b"] = value
    return frame


@pytest.mark.parametrize(
    "data, message",
    [
        (with_cell(np.nan, float), r"row 4, column 'b' is missing.*Drop"),
        (with_cell(pd.NA, "Float64"), r"row 4, column 'b' is missing"),
        (with_cell(None), r"row 4, column 'b' is missing"),
        (with_cell(np.inf, float).to_numpy(), r"row 4, column 'b' is infinite"),
        (np.ma.masked_greater(FRAME.to_numpy(), 1.5), r"row \d, column '\w' is missing"),
        (pl.DataFrame({"a": [1, 2], "b": [1, None], "c": [1, 2]}), r"row 1, column 'b' is missing"),
        (with_cell("1,5"), r"row 4, column 'b' holds the text '1,5'.*Convert"),
        (with_cell("12%").astype({"b": str}), r"row 4, column 'b' holds the text '12%'"),
        (with_cell("12%").to_numpy().tolist(), r"row 4, column 'b' holds the text '12%'"),
        (FRAME.assign(b=pd.Timestamp(0)), r"row 0, column 'b' holds"),
        (FRAME * 1j, r"holds the complex"),
        (FRAME[["a", "c"]], r"missing the labels \['b'\].*Rename"),
        (FRAME[list("abcb")], r"duplicate columns labelled 'b'"),
        (pd.DataFrame({"a;b;c": ["1;2;3"]}), r"single column 'a;b;c'.*sep=';'"),
        (FRAME.T, r"transposed"),
        (FRAME.to_numpy().T, r"transposed"),
        (FRAME.to_numpy()[:, :2], r"shape \(6, 2\).*\(samples, 3\)"),
        (FRAME.iloc[:0], r"empty"),
        ([], r"empty"),
        ([[1, 2, 3], [1, 2]], r"differ in length"),
        ({"a": [1, 2], "b": [1], "c": [1, 2]}, r"column 'b' has 1 rows"),
        ({"a": FRAME.a, "b": FRAME.b[::-1], "c": FRAME.c}, r"row indices .* disagree"),
        (3.0, r"must be an array"),
        (None, r"no samples"),
    ],
)
def test_bad_data(data, message):
    m = pyo.ConcreteModel()
    with pytest.raises(DataError, match=f"'price'.*{message}"):
        m.price = solpath.UncertainParam(list("abc"), data=data)
    assert m.component("price") is None


def refused(m, error, message, *method, **arguments):
    for x in m.x.values():
        x.set_value(0.5, skip_validation=True)
    before = printed(m)
    with pytest.raises(error, match=message) as caught:
        solpath.solve(m, *method, **arguments)
    assert printed(m) == before
    return caught.value


def test_uncertain_params_must_describe_the_same_rows():
    m = stock(pd.Series(samples()[:, 0]))
    m.other = solpath.UncertainParam(data=np.ones(119))
    refused(m, DataError, "'other' has 119 rows but 'demand' has 120")
    m.other.set_data(pd.Series(np.ones(120), index=range(1, 121)))
    refused(m, DataError, "'demand' and 'other' disagree: row 0")
    m.del_component(m.other)
    m.del_component(m.demand)
    with pytest.raises(ModelError, match=r"not part of this model.*set_data"):
        solpath.solve(m)


@pytest.mark.parametrize("probability", [95, 0, 1, -0.1, np.nan, "0.9", None, True])
def test_a_probability_outside_the_unit_interval(probability):
    with pytest.raises(OptionError, match=r"ChanceConstraint 'met'.*such as 0\.95"):
        stock([1, 2], probability)
    refused(knapsack(), OptionError, r"confidence.*such as 0\.95", confidence=probability)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"method": "elipsoid"}, "Did you mean 'ellipsoid'"),
        ({"method": ["cvar", "scenaro"]}, "Did you mean 'scenario'"),
        ({"method": []}, "empty list"),
        ({"validator": "exakt"}, "Did you mean 'exact'"),
        ({"solver": "hihgs"}, "Did you mean 'highs'"),
        ({"solver": 3}, "solver must be"),
        ({"if_uncertified": "rase"}, "Did you mean 'raise'"),
        ({"method": "ellipsoid", "method_options": {"covarience": 1}}, "Did you mean 'covariance'"),
        ({"method": "ellipsoid", "method_options": {"covariance": "shrink"}}, "'shrinkage'"),
        ({"method": "ellipsoid", "method_options": {"covariance": -np.eye(3)}}, "semidefinite"),
        ({"method": "divergence", "method_options": {"phi": "KL"}}, "Did you mean 'kl'"),
        ({"method": "wasserstein", "method_options": {"norm": 3}}, "Unknown norm 3"),
        ({"method": "polyhedron", "method_options": {"W": np.eye(2)}}, r"'W'.*\(2, 3\)"),
        (
            {"method": "fast", "method_options": {"safe_point": {"x[0]": 0}}},
            r"no value for Var 'x\[1\]'",
        ),
        ({"method": "custom"}, "missing a required argument: 'build'"),
        ({"method_options": {"phi": "kl"}}, "Name the method"),
        ({"method": "cvar", "solver_options": {"time_limt": 1}}, "Did you mean 'time_limit'"),
        ({"method": "ellipsoid", "solver_options": {"max_iters": 1}}, "Did you mean 'max_iter'"),
        ({"method": "cvar", "solver_options": {"time_limit": "soon"}}, "cannot be 'soon'"),
        ({"method": "ellipsoid", "mesh": [1, -1]}, "-1, which is outside the range"),
        ({"method": "ellipsoid", "mesh": [np.nan]}, "outside the range"),
        ({"method": "cvar", "mesh": [1.5]}, "from 0 to 1"),
        ({"method": "scenario", "mesh": [2.5]}, "whole numbers"),
        ({"method": "scenario", "mesh": [61], "holdout": 0.5}, "from 0 to 60"),
        ({"method": "budget", "mesh": [1.0]}, "a tuple of 2 numbers"),
        ({"mesh": []}, "one or more values"),
        ({"holdout": [*range(40), 7]}, "repeats position 7"),
        ({"holdout": range(80, 121)}, "position 120, which is out of range"),
        ({"holdout": [-1, *range(40)]}, "position -1"),
        ({"holdout": 50}, "fraction strictly between 0 and 1"),
        ({"holdout": [0.5, 0.2]}, "as integers"),
        ({"seed": -1}, "seed must be"),
        ({"executor": "threads"}, "Unknown executor"),
    ],
)
def test_bad_arguments(arguments, message):
    refused(knapsack(), OptionError, message, **arguments)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.weight <= 1)),
            r"'c' uses .*'xi\[0\]'.*Declare",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.x[0] <= m.xi[1])),
            r"'c' uses .*'xi\[1\]'",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.x[0] == m.xi[1])),
            r"'c' uses .*equality",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=pyo.inequality(m.x[0], m.x[1], 5))),
            "'c' is a range with a variable",
        ),
        (lambda m: m.fits.deactivate(), "no declared constraint"),
        (lambda m: m.gain.deactivate(), "no active Objective"),
        (
            lambda m: m.add_component("second", pyo.Objective(expr=m.x[0])),
            r"'gain', 'second'.*Deactivate",
        ),
        (lambda m: transformed(m, "box"), "already transformed.*twice"),
        (lambda m: m.add_component("logic", pyo.LogicalConstraint(expr=True)), "'logic' is active"),
    ],
)
def test_bad_models(spoil, message):
    m = knapsack()
    spoil(m)
    refused(m, ModelError, message)
    with pytest.raises(ModelError, match=message):
        transformed(m, "cvar")


def test_uncertainty_in_a_bound_or_an_equality():
    m = knapsack()
    m.x[2].setub(2 * m.xi[0])
    with pytest.raises(ModelError, match=r"bound of Var 'x\[2\]' uses .*'xi\[0\]'"):
        solpath.solve(m)
    for equality in (m.weight == 1, (1, m.weight, 1), (m.weight, 1)):
        with pytest.raises(ModelError, match="'fits' is an equality"):
            m.fits.set_value(equality)


def test_a_param_without_a_value_is_named():
    m = knapsack()
    m.unset = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=m.unset * m.x[0] <= 1)
    with pytest.raises(ModelError, match="'unset' has no value"):
        solpath.solve(m)


def test_a_family_names_the_term_that_it_cannot_take_and_the_families_that_can():
    m = knapsack()
    m.fits.set_value(m.weight + m.xi[0] * m.xi[1] <= 1)
    refused(
        m, UnsupportedError, r"'fits'.*xi\[0\]\*xi\[1\].*These can: .*cvar.*scenario", "ellipsoid"
    )
    m.fits.set_value(solpath.maximum(m.weight, m.x[0]) >= 1)
    for method in ("auto", "scenario", "wasserstein"):
        refused(m, UnsupportedError, r"max\(.*wrong side.*'custom'", method)
    refused(knapsack(kind="mean"), UnsupportedError, "expectation.*These can: .*saa", "scenario")
    refused(knapsack(within=pyo.Integers), UnsupportedError, r"integer Var 'x\[0\]'", "fast")
    m = knapsack()
    m.gain.expr += solpath.maximum(m.x[0], m.xi[0])
    refused(m, UnsupportedError, "'gain'.*wrong side")
    refused(
        knapsack(),
        DataError,
        r"'xi'.*row \d+.*support",
        "wasserstein",
        method_options={"support": (0, None)},
    )


def test_a_custom_family_cannot_leave_a_constraint_out():
    options = {"build": lambda block, event, s: event.sampled()}
    refused(
        knapsack(kind="shortfall"),
        ModelError,
        "no constraint for 'fits'",
        "custom",
        method_options=options,
    )


@pytest.mark.parametrize("method", ["auto", "scenario", "fast"])
def test_the_four_ways_to_have_no_answer_are_told_apart(method):
    demand = samples()[:, 0] + 5
    broken, tight, open_ended = stock(demand), stock(demand, bounds=(0, 1)), stock(demand)
    broken.impossible = pyo.Constraint(expr=broken.x <= 1)
    broken.x.setlb(2)
    open_ended.cost.sense = pyo.maximize
    errors = [
        refused(broken, solpath.InfeasibleModelError, "even without its declared", method),
        refused(tight, solpath.InfeasiblePathError, "infeasible at every s.*'met'", method),
        refused(open_ended, solpath.UnboundedError, "unbounded.*Bound the variables", method),
        refused(stock(demand), solpath.NotCertifiedError, "fails 'met'", "box", mesh=[0.5]),
    ]
    assert len(set(map(type, errors))) == 4


def test_a_reformulation_past_the_size_limit_is_refused_before_it_is_built():
    refused(knapsack(), solpath.SizeLimitError, "'fits'.*raise size_limit", "cvar", size_limit=100)
    wide = knapsack(samples(800, 300))
    with pytest.raises(solpath.SizeLimitError, match=r"size_limit=5e\+07"):
        transformed(wide, "moment")
    assert solpath.solve(knapsack(), "cvar", size_limit=1000).certified


def test_terms_that_have_no_usable_value():
    m = knapsack()
    m.p, m.unset, m.zero = (
        pyo.Var(initialize=0.9),
        pyo.Param(mutable=True),
        pyo.Param(initialize=0, mutable=True),
    )
    for probability, message in (
        (m.p, "'c' has the variable 'p'"),
        (m.unset, "'unset' has no value"),
    ):
        with pytest.raises(ModelError, match=message):
            m.c = solpath.ChanceConstraint(expr=m.weight <= 1, probability=probability)
    m.c = pyo.Constraint(expr=m.x[0] / m.zero <= 1)
    with pytest.raises(ModelError, match="zero"):
        solpath.solve(m)
    m.x[1].setub(m.unset)
    with pytest.raises(ModelError, match=r"bound of Var 'x\[1\]'"):
        solpath.solve(m)


def test_new_data_for_an_index_set_that_has_grown():
    m = pyo.ConcreteModel()
    m.i = pyo.Set(initialize=[1])
    m.xi = solpath.UncertainParam(m.i, data={1: [1, 2]})
    m.i.add(2)
    with pytest.raises(DataError, match="index set of UncertainParam 'xi' has changed"):
        m.xi.set_data({1: [1, 2], 2: [3, 4]})


@pytest.mark.parametrize("is_chance", [False, True])
def test_a_step_that_cannot_be_followed_is_refused_and_not_called_infeasible(is_chance):
    m = knapsack()
    if is_chance:
        count = sum(pyo.Expr_if(m.xi[j] > m.x[j], 1, 0) for j in m.x)
        m.rare = solpath.ChanceConstraint(expr=count <= 1, probability=0.9)
    else:
        m.rare = solpath.ExpectationConstraint(expr=pyo.ceil((m.xi[0] - m.x[0]) / 9) <= 1)
    refused(m, UnsupportedError, "'rare' holds the term .* ExpectationConstraint takes counts")


def test_kernel_models_are_refused():
    m = kernel.block()
    m.x = kernel.variable()
    m.cost = kernel.objective(m.x)
    for step in (
        lambda: setattr(m, "demand", solpath.UncertainParam(data=[1, 2])),
        lambda: setattr(m, "met", solpath.ChanceConstraint(expr=m.x >= 1, probability=0.9)),
        lambda: solpath.solve(m),
        lambda: solpath.trace(m),
    ):
        with pytest.raises(ModelError, match=r"pyomo\.kernel.*ConcreteModel"):
            step()


def test_a_function_with_the_wrong_arguments():
    m = pyo.ConcreteModel()
    m.plain = solpath.UncertainParam(data=lambda: [1, 2])
    assert list(m.plain.data) == [1, 2]
    for keywords in ({"data": lambda m, i: [1, 2]}, {"rule": lambda m: [1, 2]}):
        with pytest.raises(DataError, match=r"'xi' cannot call .* takes the parent block"):
            m.xi = solpath.UncertainParam([1], **keywords)


def test_headings_from_a_file_are_not_mistaken_for_the_row_numbers_that_a_filter_leaves():
    m, sheet = pyo.ConcreteModel(), FRAME.set_axis(["1", "2", "3"], axis=1).iloc[[0, 1, 2, 3, 5]]
    m.xi = solpath.UncertainParam([3, 2, 1], data=sheet)
    assert np.array_equal(m.xi.data, sheet.to_numpy()[:, ::-1])


def test_a_relation_of_vectors_in_a_constraint_points_to_rows():
    def build(block, event, s):
        block.safe = pyo.Constraint(expr=event.sampled()[0] + s <= 0)

    with pytest.raises(ValueError, match=r"goes into solpath\.Rows"):
        solpath.solve(knapsack(samples(200)), "custom", method_options={"build": build})
