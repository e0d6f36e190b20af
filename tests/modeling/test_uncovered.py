"""The errors that help with the second line. The lines that they show are run."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_solpath as solpath

ROWS = np.random.default_rng(0).normal(50, 5, 2000)


def model():
    m = pyo.ConcreteModel()
    m.need, m.x = pyo.Param(initialize=50, mutable=True), pyo.Var(range(5), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.demand = solpath.UncertainParam(replaces=m.need, data=ROWS)
    m.first = solpath.ChanceConstraint(expr=m.x[0] >= m.need, probability=0.9)
    return m


def refusal(m):
    with pytest.raises(solpath.ModelError) as caught:
        solpath.solve(m)
    return str(caught.value)


def run(m, message, *starts):
    lines = [line.strip() for line in message.splitlines() if line.strip().startswith(starts)]
    exec("\n".join(lines), {"m": m, "solpath": solpath})


def test_all_inequalities_are_listed_and_the_line_covers_them():
    m = model()
    m.site = pyo.Block([(1, "a"), (2, "b")])
    for (i, _), block in m.site.items():
        block.met = pyo.Constraint(expr=m.x[i] >= m.need)
    m.mixed = pyo.Constraint(["a", "b"])
    m.mixed["a"], m.mixed["b"] = m.x[3] >= m.demand, m.x[4] == 1
    message = refusal(m)
    assert "site[:].met: 2 inequalities" in message and "mixed: 1 inequality" in message
    run(m, message, "m.safe")
    assert solpath.solve(m).certified and len(m.safe) == 3
    assert 0.025 < stats.norm.sf(m.x[3].value, 50, 5) < 0.05


def test_the_lines_for_a_bound_and_for_an_equality():
    m = model()
    m.x[1].setlb(m.need)
    m.balance = pyo.Constraint(expr=(y := m.x[2]) == m.need)
    message = refusal(m)
    assert "balance: 1 equality" in message and "solpath.Recourse(m.x, " in message
    run(m, message, "bounded", "m.lower_bounds", "for variable")
    m.later = solpath.Recourse(y, probability=0.9)
    assert solpath.solve(m).certified and 0.025 < stats.norm.sf(m.x[1].value, 50, 5) < 0.05


def test_only_a_variable_that_is_fixed_at_its_other_end_is_free_of_an_uncertain_bound():
    m = model()
    m.x[1].setub(m.need)
    m.x[1].fix(45)
    assert "bound of Var 'x[1]'" in refusal(m)
    m.x[1].fix(0)
    assert solpath.solve(m).certified


def test_what_cannot_be_replaced_points_to_from_builder():
    m = model()
    m.frozen, m.idle = pyo.Param([1], [1], initialize=3), pyo.Param(initialize=1, mutable=True)
    for frozen in (m.frozen, m.frozen[1, 1], m.frozen[:, 1]):
        with pytest.raises(solpath.ModelError, match=r"mutable=True.*from_builder"):
            m.more = solpath.UncertainParam(replaces=frozen, data=ROWS)
    m.more = solpath.UncertainParam(replaces=m.idle, data=ROWS)
    assert "from_builder" in refusal(m)
