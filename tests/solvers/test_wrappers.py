"""Each solver's options, clock, interrupts and threads, as its library treats them."""

import concurrent.futures as futures
import contextlib
import math
import multiprocessing
import os
import signal

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from models import stock
from scipy import sparse

import pyomo_solpath as solpath
from pyomo_solpath._util import stopping
from pyomo_solpath.solvers.external import interfaces
from pyomo_solpath.solvers.highs import HighsModel

DEMAND = np.random.default_rng(0).gamma(9, 5, 300)
SAFE = {"method": "box", "mesh": [2.5]}


def cargo(count=30, price=1.0, fee=0.0, within=pyo.Binary):
    """Values close to the weights, so that many loads are nearly the best."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(4)
    weights = rng.uniform(20, 70, count)
    m.take = pyo.Var(range(count), within=within, bounds=(0, 1))
    m.weight = solpath.UncertainParam(
        range(count), data=weights * rng.normal(1, 0.08, (150, count))
    )
    m.floats = solpath.ChanceConstraint(
        expr=sum(m.weight[j] * m.take[j] for j in m.take) <= 15 * count, probability=0.9
    )
    values = price * (weights + rng.uniform(0, 4, count))
    m.profit = pyo.Objective(
        expr=sum(values[j] * m.take[j] for j in m.take) - fee, sense=pyo.maximize
    )
    return m


@pytest.fixture
def sent(monkeypatch):
    """The options of each call of a Pyomo solver."""
    calls, call = [], interfaces.call
    monkeypatch.setattr(interfaces, "call", lambda *given: calls.append(given[2]) or call(*given))
    return calls


@pytest.mark.parametrize("solver", ["highspy", "highs"])
@pytest.mark.parametrize("price", [1e-6, 1e3, 1e7])
def test_gaps_are_those_of_the_users_objective(solver, price):
    best = solpath.solve(cargo(price=price), **SAFE).objective
    options = {"mip_abs_gap": price / 500, "mip_rel_gap": 0.0}
    near = solpath.solve(cargo(price=price), **SAFE, solver=solver, solver_options=options)
    assert near.objective >= best - price / 500
    m, options = cargo(price=price, fee=best - 10 * price), {"mip_rel_gap": 0.05}
    near = solpath.solve(m, **SAFE, solver=solver, solver_options=options)
    assert near.objective >= 10 * price / 1.05


def test_an_absolute_gap_on_a_rescaled_linear_program():
    best = solpath.solve(cargo(8, 1e8, within=pyo.Reals), **SAFE).objective
    m, options = cargo(8, 1e8, within=pyo.Reals), {"limits/absgap": 1e6}
    assert solpath.solve(m, **SAFE, solver="scip", solver_options=options).objective >= best - 1e6


def test_a_target_is_a_value_of_the_users_objective():
    best = solpath.solve(cargo(price=1e3), **SAFE).objective
    options = {"objective_target": 0.99 * best}
    assert solpath.solve(cargo(price=1e3), **SAFE, solver_options=options).objective >= 0.99 * best


@pytest.mark.parametrize(
    "name, option, setting, arguments",
    [
        ("highs", "time_limit", 7.0, {"mesh": [3], "time_limit": 900}),
        ("scip_direct", "limits/gap", 0.03, {}),
        ("pounce", "tol", 1e-7, {"mesh": [3]}),
    ],
)
def test_no_default_replaces_an_option_of_a_solver_object(name, option, setting, arguments, sent):
    solver = pyo.SolverFactory(name)
    solver.options[option] = setting
    m = cargo(8, within=pyo.Reals if name == "pounce" else pyo.Binary)
    solpath.solve(m, "box", solver=solver, **arguments)
    assert {options[option] for options in sent} == {setting} == {solver.options[option]}


def test_solver_options_outrank_those_of_the_object(sent):
    solver = pyo.SolverFactory("scip_direct")
    solver.options["limits/time"] = 5
    solpath.solve(stock(DEMAND), **SAFE, solver=solver, solver_options={"time_limit": 50})
    assert sent == [{"limits/time": 50}]


def test_an_infinite_limit_is_left_out(sent):
    solpath.solve(stock(DEMAND), **SAFE, solver="scip", solver_options={"time_limit": math.inf})
    assert sent == [{}]


@pytest.mark.parametrize("name", ["highspy", "highs", "appsi_highs"])
def test_every_solve_of_a_linear_program_has_its_whole_limit(name, monkeypatch):
    allowed, run = [], highspy.Highs.run

    def watched(highs):
        allowed.append(highs.getOptionValue("time_limit")[1] - highs.getRunTime())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    m = cargo(8, within=pyo.Reals)
    pyo.TransformationFactory("solpath.cvar").apply_to(m, rows=range(60))
    solver = name if name == "highspy" else pyo.SolverFactory(name)
    solpath.trace(m, [0.9, 0.7, 0.5], solver, solver_options={"time_limit": 9})
    assert len(allowed) >= 3 and min(allowed) == pytest.approx(9, abs=1e-6)


def test_a_start_for_the_cuts_is_a_whole_feasible_point(monkeypatch):
    """HiGHS would spend its time limit on completing a partial one."""
    sizes, start_from = [], HighsModel.start_from

    def watched(model, x):
        start_from(model, x)
        lp = model._highs.getLp()  # noqa: SLF001
        sizes.append(lp.num_col_ - len(x))
        a, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
        form = sparse.csc_array if a.format_ == highspy.MatrixFormat.kColwise else sparse.csr_array
        rows = form((a.value_, a.index_, a.start_), shape) @ x
        for values, low, high in (
            (rows, lp.row_lower_, lp.row_upper_),
            (x, lp.col_lower_, lp.col_upper_),
        ):
            assert values == pytest.approx(np.clip(values, low, high), abs=1e-6)

    monkeypatch.setattr(HighsModel, "start_from", watched)
    solpath.solve(cargo(12), "ellipsoid", mesh=[3, 2.9, 2.8], solver="highspy")
    assert set(sizes) == {0}


def test_the_repair_and_the_second_stage_have_a_limit_too(monkeypatch):
    limits, solve = [], HighsModel.solve
    monkeypatch.setattr(HighsModel, "solve", lambda h, left: limits.append(left) or solve(h, left))
    m = pyo.ConcreteModel()
    m.demand, m.capacity, m.made = solpath.UncertainParam(data=DEMAND), pyo.Var(), pyo.Var()
    m.meets = pyo.Constraint(expr=m.made >= m.demand)
    m.within = pyo.Constraint(expr=m.made <= m.capacity)
    m.later = solpath.Recourse(m.made, policy="optimal", probability=0.9)
    m.cost = pyo.Objective(expr=m.capacity)
    assert solpath.solve(m, time_limit=500).certified and 0 < max(limits) <= 500


def test_clarabel_takes_a_path_on_which_nothing_changes():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 9))
    m.budget = solpath.ChanceConstraint(expr=m.x[0] + m.x[1] <= 3, probability=0.9)
    m.distance = pyo.Objective(expr=(m.x[0] - 2) ** 2 + (m.x[1] - 4) ** 2)
    with pytest.raises(solpath.SolverError, match="MaxIterations"):
        solpath.solve(m, "ellipsoid", mesh=[3, 2, 1], solver_options={"max_iter": 0})


@pytest.mark.parametrize("options", [{"direct_solve_method": "guess"}, {"max_iter": "many"}])
def test_clarabel_names_the_option_that_it_refuses(options):
    with pytest.raises(solpath.OptionError, match=f"'{next(iter(options))}' cannot be"):
        solpath.solve(cargo(4, within=pyo.Reals), "ellipsoid", mesh=[2], solver_options=options)


def test_a_meta_solver_takes_its_options_as_keywords():
    options = {"solver": "highs", "iterations": 2, "suppress_unbounded_warning": True}
    result = solpath.solve(cargo(6), **SAFE, solver="multistart", solver_options=options)
    assert result.objective == pytest.approx(solpath.solve(cargo(6), **SAFE).objective)


def caught_by_the_interface(results):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def reported_as(**words):
    return lambda results: [setattr(results.solver, *pair) for pair in words.items()]


@pytest.mark.parametrize(
    "ctrl_c",
    [
        caught_by_the_interface,
        reported_as(termination_condition="resourceInterrupt"),
        reported_as(termination_message="Optimization was terminated by the user."),
    ],
)
def test_ctrl_c_that_a_solver_swallows_still_stops_the_path(ctrl_c):
    solver, calls = pyo.SolverFactory("highs"), []
    solve = solver.solve

    def interrupted(*arguments, **keywords):
        calls.append(solve(*arguments, **keywords))
        if len(calls) == 2:
            ctrl_c(calls[-1])
        return calls[-1]

    solver.solve = interrupted
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(solpath.SolpathWarning, match=stopping.INTERRUPT):
            result = solpath.solve(stock(DEMAND), "box", mesh=[5, 4, 3, 2.5], solver=solver)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.certified and result.s == 4 and len(calls) == 2


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads as Linux does")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_threads_of_highs_end_before_a_fork():
    options = {"threads": 3}
    alone = solpath.solve(cargo(), "box", mesh=[3, 2.5], solver_options=options)
    before = len(os.listdir("/proc/self/task"))
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
    assert len(os.listdir("/proc/self/task")) <= before - 2  # Or else the pool below would hang.
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        forked = solpath.solve(cargo(), "box", mesh=[3, 2.5], solver_options=options, executor=pool)
    assert forked.objective == pytest.approx(alone.objective)
