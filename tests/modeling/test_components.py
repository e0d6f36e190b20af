import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import knapsack, objectives, point, printed, samples, stock, transformed
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_solpath as solpath

KINDS = [
    (solpath.ChanceConstraint, {"probability": 0.9}),
    (solpath.JointChanceConstraint, {"probability": 0.9}),
    (solpath.ExpectationConstraint, {}),
]
every_kind = pytest.mark.parametrize("kind, terms", KINDS)
DATA = samples(200)


def covering():
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(0, 2)
    m.x = pyo.Var(m.i, bounds=(-9, 9))
    m.xi = solpath.UncertainParam(m.i, data=DATA)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


HANDOVERS = {
    "highs": lambda m, _: pyo.SolverFactory("highs").solve(m),
    "appsi_highs": lambda m, _: pyo.SolverFactory("appsi_highs").solve(m),
    "new-style highs": lambda m, _: SolverFactory("highs").solve(m),
    "scip_direct": lambda m, _: pyo.SolverFactory("scip_direct").solve(m),
    **{f: lambda m, folder, f=f: m.write(str(folder / f"model.{f}")) for f in ("lp", "nl", "mps")},
}


@pytest.mark.parametrize("handover", HANDOVERS)
@pytest.mark.parametrize("place", [*KINDS, "scalar", "objective", "coefficient", "side", "bound"])
def test_no_solver_or_writer_takes_an_untransformed_model(handover, place, tmp_path):
    m = covering()
    if place == "scalar":
        m.c = solpath.ChanceConstraint(expr=m.x[0] >= 1, probability=0.9)
    elif place == "objective":
        m.cost.expr += m.xi[0] * m.x[0]
    elif place == "bound":
        m.x[0].setlb(m.xi[0])
    elif isinstance(place, str):
        m.c = pyo.Constraint(expr=m.x[0] >= m.xi[0] if place == "side" else m.xi[0] * m.x[0] <= 1)
    else:
        m.c = place[0](m.i, rule=lambda m, i: m.xi[i] <= m.x[i], **place[1])
    # The SCIP interface refuses a leaf of an unknown class before it asks for a value.
    errors = (solpath.ModelError, *[NotImplementedError] * (handover == "scip_direct"))
    with pytest.raises(errors, match=r"solpath\.solve|UncertainParam"):
        HANDOVERS[handover](m, tmp_path)
    assert all(x.value is None for x in m.x.values())


@pytest.mark.parametrize("handover", HANDOVERS)
def test_every_solver_and_writer_takes_a_transformed_model(handover, tmp_path):
    m = transformed(stock(np.arange(9.0)), "scenario")
    m.solpath.s.set_value(4)
    HANDOVERS[handover](m, tmp_path)
    assert any(tmp_path.iterdir()) or m.x.value == pytest.approx(3)


@every_kind
def test_every_form_of_declaration_means_the_same(kind, terms):
    by_rule, decorated, by_hand, nested = covering(), covering(), covering(), covering()

    def rule(m, i):
        return pyo.Constraint.Skip if i == 1 else m.xi[i] <= m.x[i]

    by_rule.c = kind(by_rule.i, rule=rule, **terms)
    getattr(decorated, kind.__name__)(decorated.i, **terms)(rule)
    by_hand.c = kind(by_hand.i, **terms)
    by_hand.c[0] = (None, by_hand.xi[0] - by_hand.x[0], 0)
    by_hand.c.add(2, by_hand.x[2] >= by_hand.xi[2])
    nested.outer = pyo.Block([1])
    nested.outer[1].inner = pyo.Block()
    nested.outer[1].inner.c = kind(nested.i, rule=lambda b, i: nested.xi[i] <= nested.x[i], **terms)
    nested.outer[1].inner.c[1].deactivate()
    nested.off = pyo.Block()
    nested.off.c = kind(expr=nested.xi[1] <= nested.x[1], **terms)
    nested.off.deactivate()
    results = [solpath.solve(m).objective for m in (by_rule, decorated, by_hand, nested)]
    assert results == pytest.approx([results[0]] * 4)
    assert nested.x[1].value == -9 and not nested.outer[1].inner.c[1].active


@every_kind
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_print_and_solve_alike(kind, terms, copy, capsys):
    m = covering()
    m.one = kind(expr=m.xi[0] <= m.x[0], **terms)
    m.many = kind([1, 2], rule={i: m.xi[i] <= m.x[i] for i in (1, 2)}, **terms)
    twin = copy(m)
    assert printed(twin) == printed(m) and "xi[2]  <=  x[2]" in printed(m)
    assert isinstance(twin.one, kind) and isinstance(twin.many, kind)
    assert solpath.solve(twin).objective == solpath.solve(m).objective
    m.cost.expr += m.xi[0]
    m.display()
    assert "xi[0]  <=  x[0]" in capsys.readouterr().out


def test_samples_are_copied_once_and_shared_by_clones():
    data = DATA.copy()
    m = knapsack(data)
    data[:] = 0
    assert (m.xi.data == DATA).all() and not m.xi.data.flags.writeable
    assert m.clone().xi.data is m.xi.data


def test_an_abstract_model_takes_its_samples_at_instantiation():
    abstract = pyo.AbstractModel()
    abstract.i = pyo.Set()
    abstract.level = pyo.Param(mutable=True)
    abstract.x = pyo.Var(abstract.i)
    abstract.xi = solpath.UncertainParam(abstract.i)
    abstract.noise = solpath.UncertainParam(data=lambda m: np.zeros(200))
    abstract.c = solpath.ChanceConstraint(
        rule=lambda m: m.xi["a"] + m.noise <= m.x["a"], probability=abstract.level
    )
    abstract.cost = pyo.Objective(rule=lambda m: m.x["a"])
    with pytest.raises(solpath.ModelError, match="create_instance"):
        solpath.solve(abstract)
    given = {"i": {None: ["a"]}, "level": {None: 0.9}, "xi": {"a": DATA[:, 0]}}
    result = solpath.solve(abstract.create_instance({None: given}), holdout=0.5)
    assert result.objective == pytest.approx(
        solpath.solve(stock(DATA[:, 0]), holdout=0.5).objective
    )


def test_numpy_products_work():
    m, plain = knapsack(), knapsack()
    m.fits.set_value(np.array(m.xi) @ np.eye(3) @ m.x <= 1)
    assert solpath.solve(m).objective == pytest.approx(solpath.solve(plain).objective)
    m.fits.set_value(pyo.sum_product(m.xi, m.x) <= 1)
    assert solpath.solve(m).objective == pytest.approx(solpath.solve(plain).objective)


def test_individual_joint_and_ranged_events_are_counted_as_declared():
    m = covering()
    m.each = solpath.ChanceConstraint(
        m.i, rule=lambda m, i: m.xi[i] <= m.x[i], probability={0: 0.7, 1: 0.8, 2: 0.6}
    )
    m.all = solpath.JointChanceConstraint(m.i, rule=lambda m, i: m.xi[i] <= m.x[i], probability=0.5)
    m.band = solpath.ChanceConstraint(
        expr=pyo.inequality(-m.x[0], m.xi[1], m.x[2]), probability=0.6
    )
    m.mean = solpath.ExpectationConstraint(expr=(-5, m.x[0] - m.xi[0], 5))
    result = solpath.solve(m, holdout=range(100, 200))
    x, rows = point(m.x), DATA[100:]
    expected = {f"each[{i}]": np.mean(rows[:, i] > x[i]) for i in range(3)}
    expected["all"] = np.mean((rows > x).any(axis=1))
    expected["band"] = np.mean((rows[:, 1] < -x[0]) | (rows[:, 1] > x[2]))
    expected["mean (lower)"] = expected["mean (upper)"] = x[0] - rows[:, 0].mean()
    found = {name: line.estimate for name, line in result.constraints.items()}
    assert found == pytest.approx(expected, abs=1e-5)
    assert result.constraints["each[1]"].limit == 0.2 and result.guarantee == "asymptotic"


def test_constraints_with_different_probabilities_tighten_in_step():
    m = covering()
    m.xi.set_data(np.random.default_rng(0).normal(size=(20_000, 3)) * [1, 0.01, 2])
    m.c = solpath.ChanceConstraint(
        m.i, rule=lambda m, i: m.xi[i] <= m.x[i], probability={0: 0.8, 1: 0.9, 2: 0.99}
    )
    for method in ("ellipsoid", "cvar"):
        result = solpath.solve(m, method, holdout=0.8)
        assert all(line.estimate > 0.55 * line.limit for line in result.constraints.values())


def test_expectations_in_different_units_tighten_in_step():
    m = covering()
    m.xi.set_data(DATA * [1, 1e-3, 3])
    m.c = solpath.ExpectationConstraint(m.i, rule=lambda m, i: m.xi[i] <= m.x[i])
    (candidate,) = solpath.trace(transformed(m, "saa"), [0.5])
    assert point(candidate, m.x) == pytest.approx(m.xi.data.mean(0) + 0.5 * m.xi.data.std(0))


def test_create_using_leaves_the_original_alone():
    m = knapsack()
    before = printed(m)
    copy = pyo.TransformationFactory("solpath.ellipsoid").create_using(m, rows=range(60))
    assert printed(m) == before and copy.solpath.s.mutable
    assert objectives(solpath.trace(copy, [1.0]))[0] > 0


@pytest.mark.parametrize("kind", ["CONSTRAINTS", "OBJECTIVES"])
def test_templated_components_are_solved(kind, monkeypatch):
    monkeypatch.setattr(f"pyomo.core.base.{kind.lower()[:-1]}.TEMPLATIZE_{kind}", True)
    m = covering()
    m.del_component(m.cost)
    m.cost = pyo.Objective(rule=lambda m: sum(m.x[i] for i in m.i))
    m.floor = pyo.Constraint(m.i, rule=lambda m, i: m.x[i] >= 5)
    m.met = solpath.ChanceConstraint(m.i, rule=lambda m, i: m.xi[i] <= m.x[i], probability=0.9)
    m.one = solpath.ChanceConstraint(rule=lambda m: m.xi[0] <= m.x[1], probability=0.9)
    assert solpath.solve(m).objective == pytest.approx(15)


def test_a_reference_to_a_declared_constraint_prints_but_is_not_solved(capsys):
    m = stock(DATA[:, 0])
    m.alias = pyo.Reference(m.met)
    m.alias.pprint()
    assert "demand  <=  x" in capsys.readouterr().out
    m.display()
    for read in (lambda: pyo.value(m.met.body), lambda: m.met.upper.is_constant(), m.met.has_ub):
        with pytest.raises(solpath.ModelError, match="cannot be read as an ordinary"):
            read()
