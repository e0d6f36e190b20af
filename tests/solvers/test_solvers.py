"""Finding solvers, Pyomo's interfaces to them, and integer solutions."""

import itertools
import os
import pathlib
import shutil
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import CASES
from models import gains, knapsack, objectives, point, samples, stock, transformed
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_solpath as solpath
from pyomo_solpath.solvers.external import discovery

POUNCE = pyo.SolverFactory("pounce").executable()
on_posix = pytest.mark.skipif(os.name != "posix", reason="stands a shell script in for IPOPT")


def fake_ipopt(folder, body=f'exec "{POUNCE}" "$@"'):
    folder.mkdir(parents=True)
    (folder / "ipopt").write_text(f"#!/bin/sh\n{body}\n")
    (folder / "ipopt").chmod(0o755)
    return folder / "ipopt"


def nonlinear():
    m = stock(samples()[:, 0])
    m.cost.expr = pyo.exp(m.x)
    return m


@on_posix
def test_pyomos_ipopt_interface_is_used_when_ipopt_is_on_the_path(tmp_path, monkeypatch):
    log = tmp_path / "calls"
    fake_ipopt(tmp_path / "bin", f'echo "$@" >> "{log}"; exec "{POUNCE}" "$@"')
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    result = solpath.solve(nonlinear(), "ellipsoid", mesh=[2, 3])
    assert result.path.solver == "ipopt" and result.certified
    assert result.candidate.status == "locally_optimal"
    assert "still validly certified" in " ".join(str(result).split())
    cold, warm = (line for line in log.read_text().splitlines() if ".nl" in line)
    assert "mu_init" in warm and "mu_init" not in cold


@on_posix
def test_ipopt_is_found_in_the_folder_of_idaes_past_one_that_cannot_start(tmp_path):
    if not discovery.installed("idaes"):
        pytest.skip("needs idaes-pse")
    fake_ipopt(tmp_path / "broken", "exit 127")
    expected = fake_ipopt(tmp_path / "idaes" / "bin")
    code = "from pyomo_solpath.solvers.external.discovery import *\n"
    code += "print(find_nlp_solver().executable)"
    environment = {
        **os.environ,
        "PATH": str(tmp_path / "broken"),
        "IDAES_DATA": str(tmp_path / "idaes"),
    }
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert pathlib.Path(output.strip()) == expected
    code = "import idaes, pyomo_solpath.solvers.external.discovery as d\n"
    code += "assert d.idaes_folder() == idaes.bin_directory"
    del environment["IDAES_DATA"]
    subprocess.check_call([sys.executable, "-c", code], env={**environment, "HOME": str(tmp_path)})


def test_without_a_solver_the_error_names_the_class_and_the_install_command(monkeypatch):
    monkeypatch.setattr(discovery, "installed", lambda package: False)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(solpath.SolverError, match=r"(?s)nonlinear problem.*\[ipopt\].*\[nlp\]"):
        solpath.solve(nonlinear())
    m = knapsack(within=pyo.Integers)
    m.gain.expr -= m.x[0] ** 2
    with pytest.raises(solpath.SolverError, match=r"mixed-integer conic problem.*\[scip\]"):
        solpath.solve(m, "ellipsoid")


@pytest.mark.parametrize("case", [case for case in CASES if not case.is_integer], ids=str)
@pytest.mark.long
def test_the_real_ipopt_solves_each_continuous_family(case, tmp_path):
    casadi = pytest.importorskip("casadi")
    m = transformed(case.model(), case.method, **case.options)
    for candidate in solpath.trace(m, case.mesh):
        m.solpath.s.set_value(candidate.s)
        m.write(str(tmp_path / "model.nl"))
        nl = casadi.NlpBuilder()
        nl.import_nl(str(tmp_path / "model.nl"))
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        ipopt = casadi.nlpsol("ipopt", "ipopt", nl, quiet)
        answer = ipopt(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
        assert ipopt.stats()["success"]
        assert -float(answer["f"]) == pytest.approx(candidate.objective, abs=2e-5)


@pytest.mark.parametrize(
    "solver",
    [
        lambda: "appsi_highs",
        lambda: "scip_direct",
        lambda: "clarabel",
        lambda: pyo.SolverFactory("highs"),
        lambda: pyo.SolverFactory("appsi_highs"),
        lambda: pyo.SolverFactory("pounce"),
        lambda: SolverFactory("highs"),
        lambda: appsi.solvers.Highs(),
    ],
)
def test_every_kind_of_solver_argument(solver):
    m, mesh = transformed(knapsack(), "scenario"), [60, 3, 20]
    assert objectives(solpath.trace(m, mesh, solver())) == pytest.approx(
        objectives(solpath.trace(m, mesh)), 1e-5
    )


@pytest.mark.parametrize(
    "solver, within",
    [
        ("highs", pyo.Reals),
        (pyo.SolverFactory("appsi_highs"), pyo.Reals),
        ("pounce", pyo.Integers),
        ("clarabel", pyo.Integers),
    ],
)
def test_a_solver_is_never_allowed_to_relax_the_model(solver, within):
    with pytest.raises(solpath.SolverError):
        solpath.solve(knapsack(within=within), "ellipsoid", solver=solver, mesh=[2, 3, 4])


def test_sos_constraints_are_not_dropped():
    m = knapsack(bounds=(0, 2))
    m.one_of = pyo.SOSConstraint(var=m.x, sos=1)
    solpath.solve(m, "box", mesh=[3])
    assert np.count_nonzero(point(m.x) > 1e-7) == 1


@pytest.mark.parametrize("method, s", [("ellipsoid", 1.2), ("saa", -0.1), ("cvar", 0.8)])
def test_integer_optima_match_enumeration(method, s):
    data = samples(20)
    grid = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    y = np.sort(data @ grid.T, axis=0)
    load = {"ellipsoid": y.mean(0) + s * y.std(0, ddof=1), "saa": y[-5], "cvar": y[-4:].mean(0)}[
        method
    ]
    (candidate,) = solpath.trace(
        transformed(knapsack(data, limit=3, within=pyo.Integers), method), [s]
    )
    assert candidate.objective == pytest.approx((grid @ gains(3))[load <= 3].max())


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("big_m", [None, 1e5, 1e7, 1e9])
def test_no_row_holds_through_the_integrality_tolerance(big_m, solver):
    data = samples(30, 2)
    m = transformed(knapsack(data, bounds=(-20, 20)), "saa", big_m=big_m)
    path = solpath.trace(m, [0.1, 0.0, -0.1], solver)
    for candidate, allowed in zip(path, (0, 3, 6)):
        if candidate.objective is not None:
            assert (data @ point(candidate, m.x) > 1 + 1e-6).sum() <= allowed
    assert big_m in (1e7, 1e9) or {c.status for c in path} == {"optimal"}


def test_big_m_uses_implied_bounds_and_names_a_variable_that_has_none():
    m = knapsack(samples(20), bounds=(0, None))
    with pytest.raises(solpath.ModelError, match=r"Var 'x\[\d\]' has no upper bound.*big_m"):
        transformed(m, "saa")
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 2)
    given = solpath.trace(transformed(m.clone(), "saa", big_m=50), [0.0, -0.5])
    solpath.solve(m, "saa", mesh=[0.1], validator="gaussian", if_uncertified="return")
    assert all(x.ub is None for x in m.x.values())
    assert objectives(solpath.trace(transformed(m, "saa"), [0.0, -0.5])) == pytest.approx(
        objectives(given)
    )


def test_big_m_is_tight_for_an_uncertain_right_hand_side():
    m = transformed(stock(np.arange(20.0), bounds=(0, 1e6)), "saa")
    m.solpath.s.set_value(0)
    block = m.solpath.declared.event[0]
    m.x.set_value(16)
    for excused in block.excused.values():
        excused.set_value(1)
    # With at most three rows excused x is at least 16, where the excused rows just hold.
    assert [pyo.value(block.safe[i].body) for i in range(16, 20)] == pytest.approx([0] * 4)


def test_big_m_covers_a_maximum():
    m = stock(np.arange(10.0), probability=0.8, bounds=(0, 9))
    m.met.set_value(
        solpath.maximum(m.demand - m.x, 0) + solpath.maximum(m.demand - 2 * m.x, 0) <= 1
    )
    assert objectives(solpath.trace(transformed(m, "saa"), [0.2, 0, -0.6])) == pytest.approx(
        [8, 6, 0.5 / 1.5]
    )


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_options_do_not_stay_on_the_users_solver(name):
    solver = pyo.SolverFactory(name)
    solver.options["presolve"] = "off"
    solpath.trace(transformed(knapsack(), "cvar"), [1], solver, solver_options={"random_seed": 3})
    assert dict(solver.options.items()) == {"presolve": "off"}
