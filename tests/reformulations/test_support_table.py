"""Runs every cell of the table of problem classes in the manual."""

import pyomo.environ as pyo
import pytest
from cases import CASES, sampled_with_margin
from models import ROOT, knapsack, objectives, samples, transformed

import pyomo_solpath as solpath

SOLVERS = {name: [name] for name in ("highspy", "clarabel", "scip_direct")} | {
    "NLP": ["ipopt", "pounce"]
}


def cells():
    text = (ROOT / "docs" / "families.md").read_text(encoding="utf-8")
    lines = [
        line for line in text.partition("## Problem classes")[2].splitlines() if line[:1] == "|"
    ]
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    for family, options, kinds, *solvers in rows:
        for kind in kinds.split(", "):
            for problem_class, solver in zip(header[3:], solvers, strict=True):
                yield family, options, kind, problem_class, solver


def model(kind, problem_class):
    within = pyo.Integers if problem_class == "Integer" else pyo.Reals
    m = knapsack(
        samples(12, 2), "shortfall" if kind == "expectation" else "chance", 0.75, 3.0, within=within
    )
    if problem_class == "Quadratic":
        m.gain.expr -= 0.1 * m.x[0] ** 2
    if problem_class == "Nonlinear":
        m.gain.expr -= 0.05 * pyo.exp(m.x[0])
        m.weight.expr = m.xi[0] * m.x[0] + m.xi[1] * (m.x[1] + 0.02 * m.x[1] ** 3)
    if problem_class == "Not affine":
        m.weight.expr += 0.3 * m.xi[0] ** 2 * m.x[0]
    if kind == "joint":
        m.del_component(m.fits)
        rows = {0: m.weight <= m.limit, 1: m.xi[1] * m.x[0] <= m.limit}
        m.fits = solpath.JointChanceConstraint([0, 1], rule=rows, probability=0.75)
    return m


@pytest.mark.parametrize("family, options, kind, problem_class, solver", list(cells()))
def test_cell(family, options, kind, problem_class, solver):
    options = {"build": sampled_with_margin} if family == "custom" else eval(f"dict({options})")
    m = model(kind, problem_class)
    if solver == "no":
        with pytest.raises(solpath.UnsupportedError, match="These can"):
            transformed(m, family, **options)
        return
    mesh = next(
        case.mesh[1:]
        for case in CASES
        if case.method == family
        and (case.options.get("region") == "product") == (options.get("region") == "product")
    )
    mesh = {"scenario": [4, 12], "custom": [0, 0.3]}.get(family, mesh)
    path = solpath.trace(transformed(m, family, **options), mesh, solver_options={"time_limit": 20})
    assert path.solver in SOLVERS[solver]
    assert {c.status for c in path} <= {"optimal", "locally_optimal"}
    bold, safe = objectives(path)
    assert bold >= safe - 1e-5 and -0.06 < safe < 4.4 + 1e-5
