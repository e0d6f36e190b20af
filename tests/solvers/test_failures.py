"""Solvers that fail, rows that are undefined, and Ctrl-C."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import Scripted, knapsack, objectives, printed, samples, stock, transformed
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverResults, TerminationCondition

import pyomo_solpath as solpath
from pyomo_solpath.solvers.compiled.conic import Clarabel

DEMAND = samples(300)[:, 0]


def stopped(condition):
    results = SolverResults()
    results.solver.termination_condition = condition
    return results


def throw(error):
    raise error


@pytest.mark.parametrize(
    "fault, status",
    [
        (lambda: throw(ValueError("restoration failed")), "failed"),
        (lambda: throw(ApplicationError("cannot start")), "failed"),
        (lambda: stopped(TerminationCondition.error), "failed"),
        (lambda: stopped(TerminationCondition.maxTimeLimit), "time_limit"),
        (lambda: stopped(TerminationCondition.infeasible), "infeasible"),
    ],
)
def test_a_fault_at_some_points_leaves_the_others_usable(fault, status):
    m, solver = stock(DEMAND), Scripted(lambda s: fault() if s in (4, 2.5) else None)
    result = solpath.solve(m, "ellipsoid", mesh=[1, 2, 2.5, 3, 4], holdout=0.5, solver=solver)
    assert [c.status for c in result.path] == ["optimal", "optimal", status, "optimal", status]
    assert result.s == 2 and result.path[2].objective is None and result.path[2].value(m.x) is None


def test_a_solver_that_never_works_is_reported_with_its_message():
    with pytest.raises(solpath.SolverError, match="no LAPACK"):
        solpath.solve(stock(DEMAND), solver=Scripted(lambda s: throw(OSError("no LAPACK"))))


def test_a_point_that_breaks_the_model_is_not_a_candidate():
    m = stock(DEMAND, initialize=50)
    m.capacity = pyo.Constraint(expr=m.x <= 9)
    liar = Scripted(lambda s: stopped(TerminationCondition.optimal))
    (candidate,) = solpath.trace(transformed(m, "ellipsoid"), [2], liar)
    assert candidate.status == "failed" and "breaks 'capacity'" in candidate.message


@pytest.mark.parametrize("solver", [None, "highs", "scip_direct"])
def test_statuses_along_a_path(solver):
    m = stock([1.0, -1.0, -2.0, 0.5], bounds=(1, None))
    m.met.set_value(m.demand * m.x >= -1.5)
    m.cost.sense = pyo.maximize
    path = solpath.trace(transformed(m, "scenario"), [1, 3, 2, 1, 4], solver)
    assert [c.status for c in path] == [
        "unbounded",
        "infeasible",
        "optimal",
        "unbounded",
        "infeasible",
    ]
    assert objectives(path) == pytest.approx([np.nan, np.nan, 1.5, np.nan, np.nan], nan_ok=True)


def test_conic_statuses_along_a_path():
    m = knapsack(bounds=(None, None))
    m.some = pyo.Constraint(expr=m.x[0] >= 0.2)
    path = solpath.trace(transformed(m, "ellipsoid"), [0, 2, 50, 2.5])
    assert [c.status for c in path] == ["unbounded", "optimal", "infeasible", "optimal"]


@pytest.mark.parametrize(
    "method, within",
    [
        ("cvar", pyo.Reals),
        ("cvar", pyo.Integers),
        ("ellipsoid", pyo.Reals),
        ("ellipsoid", pyo.Integers),
    ],
)
def test_time_limits(method, within):
    m = transformed(knapsack(samples(200, 8), within=within), method)
    path = solpath.trace(m, [0.5, 0.9], solver_options={"time_limit": 1e-9})
    assert [c.status for c in path] == ["time_limit"] * 2


def test_an_undefined_row_is_a_violation():
    def model(share):
        data = np.random.default_rng(0).uniform(1, 2, 400)
        data[: round(400 * share)] = -1
        m = stock(np.random.default_rng(1).permutation(data))
        m.met.set_value(pyo.log(m.demand) <= m.x)
        return m

    with pytest.warns(solpath.SolpathWarning, match="'met' is undefined"):
        result = solpath.solve(model(0.02))
    assert result.constraints["met"].estimate > 0.01
    with pytest.raises(solpath.NotCertifiedError):
        solpath.solve(model(0.2))


@pytest.mark.parametrize("through", ["named solver", "compiled solver", "validator"])
def test_ctrl_c_before_any_verdict_leaves_the_model_as_it_was(through, monkeypatch):
    class Interrupted(solpath.Validator):
        def upper_bounds(self, *_):
            raise KeyboardInterrupt

    m = knapsack()
    m.gain.expr += m.weight
    m.x[0].set_value(0.25)
    before = printed(m)
    if through == "compiled solver":
        monkeypatch.setattr(Clarabel, "run", lambda *_: throw(KeyboardInterrupt))
    solver = Scripted(lambda s: throw(KeyboardInterrupt))
    arguments = {
        "named solver": {"method": "cvar", "solver": solver},
        "validator": {"validator": Interrupted()},
    }
    with pytest.raises(KeyboardInterrupt):
        solpath.solve(m, **arguments.get(through, {}))
    assert printed(m) == before
