"""The suite that every family passes."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import CASES
from models import MEAN, active_objective, objectives, point, printed, transformed
from scipy.stats import norm

import pyomo_solpath as solpath
from pyomo_solpath.reformulations.framework import deterministic
from pyomo_solpath.reformulations.framework.family import FAMILIES

every_family = pytest.mark.parametrize("case", CASES, ids=str)


def test_the_suite_covers_every_built_in_family():
    built_in = {name for name, kind in FAMILIES.items() if "pyomo_solpath" in kind.__module__}
    # The cases' model turns its exposure, so order statistics are tested with many constraints.
    assert {case.method for case in CASES} == built_in - {"order_statistics"}


@every_family
@pytest.mark.long
def test_an_ordinary_solver_gives_the_same_solution(case):
    m = transformed(case.model(), case.method, **case.options)
    path = solpath.trace(m, case.mesh)
    solver = pyo.SolverFactory("highs" if path.solver == "highspy" else "pounce")
    for candidate in path:
        m.solpath.s.set_value(candidate.s)
        pyo.assert_optimal_termination(solver.solve(m))
        assert candidate.objective == pytest.approx(active_objective(m), abs=2e-5)
        assert point(candidate, m.x) == pytest.approx(point(m.x), abs=2e-3)


@every_family
@pytest.mark.long
def test_the_general_route_gives_the_same_path(case):
    m = transformed(case.model(), case.method, **case.options)
    path = solpath.trace(m, case.mesh)
    other = solpath.trace(m, case.mesh, "highs" if path.solver == "highspy" else "pounce")
    assert objectives(other) == pytest.approx(objectives(path), abs=2e-5)


@every_family
def test_the_objective_worsens_as_s_gets_safer(case):
    path = solpath.trace(transformed(case.model(), case.method, **case.options), case.mesh)
    assert path.mesh == case.mesh
    assert (np.diff(objectives(path)) <= 1e-7).all()
    assert path[0].objective > path[-1].objective + 1e-3


@every_family
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_transformed_model_can_be_copied(case, copy):
    m = transformed(case.model(), case.method, rows=range(30), **case.options)
    twin = copy(m)
    expected = objectives(solpath.trace(m, case.mesh))
    m.limit.set_value(5)
    assert objectives(solpath.trace(twin, case.mesh)) == pytest.approx(expected, abs=1e-7)


@every_family
@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
def test_a_failed_transformation_leaves_the_model_as_it_was(case, fault, monkeypatch):
    def fail(*_):
        raise fault

    m = case.model()
    before = printed(m)
    for owner, late_step in ((FAMILIES[case.method], "complete_model"), (deterministic, "write")):
        monkeypatch.setattr(owner, late_step, fail)
        with pytest.raises(fault):
            transformed(m, case.method, **case.options)
        assert printed(m) == before


@every_family
def test_solve_certifies_a_truly_feasible_solution(case):
    m = case.model(n=3000, seed=1)
    rows = 30 if case.is_integer else 150
    # At this confidence a wrong certificate in any case would be a one-in-thirty event.
    result = solpath.solve(
        m,
        case.method,
        method_options=_without_support(case),
        holdout=range(rows, 3000),
        confidence=0.999,
    )
    x = point(m.x)
    slack, spread = 1 - MEAN * x.sum(), np.linalg.norm(x)
    if case.kind == "chance":
        assert norm.sf(slack / spread) <= 0.1
    else:
        assert spread * norm.pdf(slack / spread) - slack * norm.sf(slack / spread) <= 0.2
    assert result.certified and result.objective > 0.5


def _without_support(case):
    return {**case.options, "support": (-6, 6)} if case.options.get("support") else case.options


@pytest.mark.parametrize("method", sorted({case.method for case in CASES}))
def test_each_transformation_documents_its_formula(method):
    assert "::" in pyo.TransformationFactory(f"solpath.{method}").__doc__


@pytest.mark.parametrize("case", [c for c in CASES if c.method not in ("fast", "discard")], ids=str)
def test_the_users_params_stay_live_after_the_transformation(case):
    m, fresh = transformed(case.model(), case.method, **case.options), case.model()
    for model in (m, fresh):
        model.limit.set_value(1.25)
    expected = solpath.trace(transformed(fresh, case.method, **case.options), case.mesh[1:2])
    assert objectives(solpath.trace(m, case.mesh[1:2])) == pytest.approx(objectives(expected), 1e-6)
