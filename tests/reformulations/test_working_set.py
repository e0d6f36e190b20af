"""``solve`` writes only what can bind, and ``trace`` has all of it: both must agree."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import many_limits, objectives, printed, transformed

import pyomo_solpath as solpath
from pyomo_solpath.reformulations.framework.parameter import Extension
from pyomo_solpath.reformulations.framework.writer import Writer

MESHES = {
    "ellipsoid": [0, 0.7, 1.5, 3, 200],
    "box": [0, 0.7, 1.5, 3],
    "cvar": [0.2, 0.8, 1, Extension(1.5)],
    "scenario": [1, 7, 60, Extension(100)],
}
ARGUMENTS = {"holdout": range(60, 400), "validator": "average", "if_uncertified": "return"}


@pytest.fixture
def written(monkeypatch):
    counts, write = [], Writer.write_inequalities

    def counted(self, wanted):
        counts.append(len(wanted))
        write(self, wanted)

    monkeypatch.setattr(Writer, "write_inequalities", counted)
    return counts


def both_routes(build, method, mesh, **options):
    m = build()
    before = printed(m)
    lazy = solpath.solve(m, method, mesh=mesh, method_options=options, **ARGUMENTS).path
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(None)
    assert printed(m) == before
    plain = solpath.trace(transformed(build(), method, rows=range(60), **options), mesh)
    assert [c.status for c in lazy] == [c.status for c in plain]
    np.testing.assert_allclose(objectives(lazy), objectives(plain), rtol=2e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", MESHES)
@pytest.mark.long
def test_the_objectives_are_those_of_the_whole_model(method, seed):
    within = pyo.Integers if seed == 3 else pyo.Reals
    count = 70 if seed == 3 else 120
    both_routes(
        lambda: many_limits(seed, count, joint=seed == 1, within=within), method, MESHES[method]
    )


@pytest.mark.parametrize("joint", [False, True])
def test_few_inequalities_are_written(joint, written):
    options = {"covariance": "shrinkage", "mean": "shrinkage", "extend": True}
    both_routes(
        lambda: many_limits(5, 300, joint=joint), "ellipsoid", [Extension(-1), 1, 2], **options
    )
    assert 0 < sum(written) < 100


def test_an_expectation_beside_them_is_calibrated_as_in_the_whole_model(written):
    def build():
        m = many_limits(6)
        m.mean = solpath.ExpectationConstraint(expr=m.gain.expr * (1 + m.xi[0]) <= 8)
        return m

    both_routes(build, "ellipsoid", [0.5, 1.5, 2.5])
    assert 0 < sum(written) < 120


def test_a_model_that_only_its_margins_bound():
    def build():
        m = many_limits(7)
        for variable in m.x.values():
            variable.bounds = None, None
        m.free = pyo.Var()
        m.bounded = solpath.ChanceConstraint(expr=(m.xi[0] - 0.5) * m.free <= 1, probability=0.9)
        m.gain.expr += m.free
        return m

    both_routes(build, "ellipsoid", [0, 1.5, 2.5])
