"""Families written outside the package, with public names only."""

import ast
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import MEAN, ROOT, knapsack, objectives, point, samples, stock, transformed
from scipy.stats import norm

import pyomo_solpath as solpath


@solpath.register_family
class Inflated(solpath.Family):
    """Every training row holds, after stretching the rows s times as far from their mean."""

    name = "inflated"
    takes = ("chance",)

    def __init__(self, every=1):
        self.every = every

    def write(self, block, event, s):
        block.safe = pyo.ConstraintList()
        for row in event.affine():
            mean = row.data.mean(axis=0)
            for sample in row.data[:: self.every]:
                terms = ((mu + s * (xi - mu)) * a for mu, xi, a in zip(mean, sample, row.a))
                block.safe.add(sum(terms) + row.b.expression() <= 0)


def risk(m):
    x = point(m.x)
    return norm.sf((1 - MEAN * x.sum()) / np.linalg.norm(x))


def test_an_outside_family_works_with_solve_and_as_a_transformation():
    m = knapsack(samples(1000))
    result = solpath.solve(m, "inflated", method_options={"every": 4}, confidence=0.99)
    assert result.certified and result.method == "inflated" and 0.05 < risk(m) < 0.1
    path = solpath.trace(transformed(stock([1.0, 2.0, 6.0]), "inflated"), [0, 2])
    assert objectives(path) == pytest.approx([3, 9])


def test_built_in_names_cannot_be_taken_over():
    with pytest.raises(solpath.OptionError, match="built in"):
        solpath.register_family(type("Mine", (Inflated,), {"name": "cvar"}))


def test_custom_sees_the_training_rows_only_and_may_put_s_in_a_bound():
    m = stock(np.arange(100.0))

    def build(block, event, s):
        seen = event.samples_of(m.demand)
        assert list(seen) == list(range(40))
        block.level = pyo.Var(bounds=(seen.max() * s, None))
        block.safe = pyo.Constraint(expr=m.x >= block.level)

    options = {"build": build}
    result = solpath.solve(
        m, "custom", method_options=options, holdout=range(40, 100), mesh=[1, 3, 4]
    )
    assert result.objective == pytest.approx(117)


@pytest.mark.parametrize("validator", ["exact", "supremum", "normalized_supremum", "gaussian"])
@pytest.mark.parametrize("method", ["custom", "budget", "moment"])
def test_grids_work_with_every_validator(method, validator):
    def build(block, event, s):
        (g,) = event.sampled()
        block.safe = solpath.Rows(s[0] * g + (1 - s[0]) * g.mean() + s[1] / 4 <= 0)

    options = {
        "custom": {"build": build, "s_range": solpath.ParameterRange(rays=((1, 1),))},
        "moment": {"region": "product"},
    }.get(method)
    m, grid = (
        knapsack(samples(2000)),
        list(itertools.product([0.1, 0.5, 1.0, 2.0], [0.2, 0.4, 1, 3])),
    )
    result = solpath.solve(
        m, method, method_options=options, mesh=grid, validator=validator, confidence=0.99
    )
    assert result.path.mesh == grid and result.s in grid and 0.01 < risk(m) < 0.1


@pytest.mark.parametrize(
    "file", sorted((ROOT / "pyomo_solpath/reformulations").glob("[a-z]*.py")), ids=lambda f: f.stem
)
def test_a_built_in_family_imports_public_names_only(file):
    tree = ast.parse(file.read_text(encoding="utf-8"))
    plain = [a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names]
    ours = [n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom) and "solpath" in n.module]
    assert not any("solpath" in name for name in plain)
    assert {node.module for node in ours} == {solpath.terms.__name__}
    assert {name.name for node in ours for name in node.names} <= set(solpath.terms.__all__)


def test_a_family_with_a_cone_and_both_hooks():
    terms, seen = solpath.terms, {}

    @solpath.register_family
    class Ball(terms.ScaledFamily):
        name, takes = "ball", ("chance",)

        def prepare_for(self, training):
            seen["rows"] = training.table.n_rows, training.n_held_out
            self.s_range = solpath.ParameterRange(terms.Radii(training).knots())

        def write(self, block, event, s):
            (g,) = event.affine()
            spread = terms.norm(block, terms.sample_factor(g.data) @ g.a)
            block.safe = solpath.Rows(g.data.mean(axis=0) @ g.a + g.b + s * spread <= 0)

        def complete_model(self, written):
            seen["objective"] = written.open_backend([written.block.s]).solve((3.0,)).objective

    found, expected = (
        solpath.solve(knapsack(), name, mesh=[3], holdout=range(50))
        for name in ("ball", "ellipsoid")
    )
    assert found.objective == pytest.approx(expected.objective) == seen["objective"]
    assert seen["rows"] == (70, 50)


def test_a_transformed_constraint_leads_to_the_declared_one_and_back():
    m = knapsack()
    m.each = solpath.ChanceConstraint(
        [0, 1], rule=lambda m, j: m.xi[j] <= 4 + m.x[j], probability=0.9
    )
    m.all = solpath.JointChanceConstraint(
        [0, 1], rule=lambda m, j: m.xi[j] <= 5 - m.x[j], probability=0.9
    )
    m.sure = solpath.ChanceConstraint(expr=m.x[0] <= 1, probability=0.9)
    m.plain = pyo.Constraint(expr=m.x[1] <= 1)
    transformation = pyo.TransformationFactory("solpath.ellipsoid")
    m = transformation.create_using(m)
    written = []
    for declared in (m.fits, m.each[0], m.each[1], m.all, m.sure):
        own = transformation.get_transformed_constraints(declared)
        assert own and all(transformation.get_src_constraint(c) is declared for c in own)
        written += own
    assert set(map(id, written)) == set(map(id, m.solpath.component_data_objects(pyo.Constraint)))
    assert len(transformation.get_transformed_constraints(m.each)) == 2
    for method in (transformation.get_transformed_constraints, transformation.get_src_constraint):
        with pytest.raises(solpath.ModelError, match="'plain'"):
            method(m.plain)
