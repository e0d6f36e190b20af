"""What users stored must keep opening. Never regenerate these files: add new ones."""

import dataclasses
import inspect
import io
import json
import operator
import pickle
import shutil
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from models import ROOT, knapsack, objectives
from pyomo.version import version_info
from stored_models import SOLVED, SOLVED_IN_0_2, stocks

import pyomo_solpath as solpath
from pyomo_solpath.reformulations.framework.family import FAMILIES

RELEASE = ROOT / "tests" / "stored" / "0.1.0"
FACTS = json.loads((RELEASE / "expected.json").read_text(encoding="utf-8"))
POST1, V0_2 = RELEASE.with_name("0.1.0.post1"), RELEASE.with_name("0.2.0")
LATER_FACTS = {
    folder: json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    for folder in (POST1, V0_2)
}
INTERFACES = [
    json.loads((folder / "interface.json").read_text(encoding="utf-8"))
    for folder in (RELEASE, *LATER_FACTS)
]
needs_their_pyomo = pytest.mark.skipif(
    version_info < (6, 11), reason="Pyomo cannot open the pickles of a later Pyomo"
)


def test_a_stored_result_opens_whole():
    result = pickle.loads((ROOT / "tests" / "stored" / "result.pickle").read_bytes())
    assert (result.certified, result.method, result.path.mesh) == (True, "ellipsoid", [0.5, 3, 4])
    assert result.value("x") == result.objective and "Certified" in str(result)
    assert len(result.to_frame()) == 3 and len(result.plot().axes) == 3
    assert solpath.validate(result.path).s == result.s


def opened(name, release=RELEASE):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def assert_same_answer(result, facts):
    s = list(result.s) if isinstance(result.s, tuple) else result.s
    assert (result.certified, result.guarantee, s) == (
        facts["certified"],
        facts["guarantee"],
        facts["s"],
    )
    for found, expected in (
        (result.objective, facts["objective"]),
        (result.value("x[0]"), facts["x"]),
    ):
        assert found == (None if expected is None else pytest.approx(expected, rel=1e-5, abs=1e-6))
    estimates = {name: line.estimate for name, line in result.constraints.items()}
    assert estimates == pytest.approx(facts["estimates"], abs=1e-5)


@pytest.mark.parametrize("name", [name for name in FACTS if name.startswith(("result", "error"))])
def test_every_kind_of_result_opens_whole(name):
    stored, facts = opened(name), FACTS[name]
    result = stored.result if name == "error" else stored
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert_same_answer(copy, facts)
        for field in ("method", "validator", "reason", "choice", "notes"):
            assert getattr(copy, field) == facts[field]
        assert [candidate.status for candidate in copy.path] == facts["statuses"]
        assert [candidate.objective for candidate in copy.path] == facts["objectives"]
        assert [other.method for other in copy.alternatives] == facts["alternatives"]
        assert len(copy.holdout_rows) == facts["held_out"]
    assert str(result).startswith("Certified" if facts["certified"] else "NOT certified")
    assert result.to_frame().chosen.sum() == (facts["s"] is not None)
    pyplot.close(result.plot())
    confidence = 0.975 if facts["alternatives"] else 0.95
    again = solpath.validate(result.path, confidence=confidence, if_uncertified="return")
    assert again.certified == result.certified and (not again.certified or again.s == result.s)


def test_a_stored_path_can_be_validated():
    assert_same_answer(solpath.validate(opened("path")), FACTS["path"])


@needs_their_pyomo
def test_a_stored_model_can_be_solved():
    result = solpath.solve(opened("model"), "cvar", mesh=[0.3, 0.9, 1], holdout=range(40, 80))
    assert_same_answer(result, FACTS["model"])


@needs_their_pyomo
@pytest.mark.parametrize("name", [name for name in FACTS if name.startswith("transformed")])
def test_a_stored_transformed_model_can_be_traced(name):
    m = opened(name)
    path = solpath.trace(m, FACTS[name]["mesh"])
    assert_same_answer(solpath.validate(path, if_uncertified="most_conservative"), FACTS[name])
    m.xi.set_data(2 * m.xi.data)
    with pytest.raises(solpath.ModelError, match="'xi' has changed since the transformation"):
        solpath.trace(m, FACTS[name]["mesh"])


def test_stored_studies_open_and_resume(tmp_path):
    stored = opened("study")
    for name, figures in FACTS["study"].items():
        assert stored.summary()[name] == pytest.approx(figures, nan_ok=True)
    assert "3 replications" in str(stored) and len(stored.to_frame(records=True)) == 9
    columns = [opened("procedure"), solpath.Procedure("budget"), solpath.baselines.scenario]
    resumed = solpath.study(
        lambda data: knapsack(data, probability=0.8),
        dict(zip(stored.procedures, columns)),
        sampler=lambda rng, n: 0.3 + rng.normal(size=(n, 3)),
        n_rows=80,
        truth=2000,
        replications=4,
        executor="serial",
        checkpoint=shutil.copy(RELEASE / "study.jsonl", tmp_path),
    )
    assert resumed.records[:9] == stored.records and len(resumed.records) == 12


def test_stored_baselines_and_selections_open():
    baseline = opened("baseline")
    assert {name: getattr(baseline, name) for name in FACTS["baseline"]} == FACTS["baseline"]
    assert opened("selection").index == FACTS["selection"]["index"]


def of_release(folder, names):
    return [pytest.param(folder, name, id=f"{folder.name}-{name}") for name in names]


@pytest.mark.parametrize(
    "folder, name", of_release(POST1, SOLVED) + of_release(V0_2, SOLVED_IN_0_2)
)
def test_results_of_every_kind_of_model_and_rows_open_whole(folder, name, tmp_path):
    facts, stored = LATER_FACTS[folder][name], opened(f"result_{name}", folder)
    stored.save(tmp_path / "again.json")
    files = map(solpath.load, (folder / f"certificate_{name}.json", tmp_path / "again.json"))
    for result in (stored, pickle.loads(pickle.dumps(stored)), *files):
        for field in ("certified", "guarantee", "method", "validator", "dependence", "s", "notes"):
            assert getattr(result, field) == facts[field]
        assert {k: line.estimate for k, line in result.constraints.items()} == facts["estimates"]
        assert len(result.holdout_rows) == facts["held_out"] and str(result).startswith("Certified")
        m = SOLVED_IN_0_2[name][0]()
        with warnings.catch_warnings():
            # A forecast's rows, and so their digest, vary in the last digit with the BLAS.
            warnings.simplefilter("ignore" if name == "foreseen" else "error")
            result.load(m)
        assert m.size.value == facts["size"]
        if "ship" in facts:
            shipped = result.recourse({"demand": [[40, 41], [50, 35]]})["ship[0]"]
            assert shipped == pytest.approx(facts["ship"])
    assert solpath.validate(stored.path).s == facts["s"]


@pytest.mark.parametrize("folder", LATER_FACTS, ids=lambda folder: folder.name)
def test_a_stored_check_opens(folder):
    assert "Certified" in str(opened("checked", folder))


def stored_as(kind):
    return [
        case
        for folder in LATER_FACTS
        for case in of_release(
            folder, sorted(file.stem.partition("_")[2] for file in folder.glob(f"{kind}_*"))
        )
    ]


@needs_their_pyomo
@pytest.mark.parametrize("folder, name", stored_as("model"))
def test_stored_models_of_every_kind_can_be_solved(folder, name):
    result, facts = solpath.solve(opened(f"model_{name}", folder)), LATER_FACTS[folder][name]
    assert result.objective == pytest.approx(facts["objective"], rel=0.02)
    assert result.guarantee == facts["guarantee"]


@needs_their_pyomo
@pytest.mark.parametrize("folder, name", stored_as("transformed"))
def test_stored_transformed_models_with_recourse_can_be_traced(folder, name):
    path = solpath.trace(opened(f"transformed_{name}", folder), [0.5, 0.9])
    assert objectives(path) == pytest.approx(LATER_FACTS[folder][f"transformed_{name}"], rel=0.01)


def test_a_stored_forecast_makes_the_same_rows():
    rows = np.asarray(opened("forecast", V0_2).given([40, 60]))
    assert [*rows.mean(axis=0), *rows.std(axis=0)] == pytest.approx(LATER_FACTS[V0_2]["forecast"])


def test_a_study_stored_by_0_2_opens_and_resumes(tmp_path):
    stored = opened("study", V0_2)
    assert [record.objective for record in stored.records] == LATER_FACTS[V0_2]["study"]
    resumed = solpath.study(
        lambda data: stocks(solpath.JointChanceConstraint, data, probability=0.8),
        sampler=lambda rng, n: rng.normal(50, 5, (n, 2)),
        n_rows=80,
        truth=2000,
        replications=3,
        executor="serial",
        checkpoint=shutil.copy(V0_2 / "study.jsonl", tmp_path),
    )
    assert resumed.records[:2] == stored.records and len(resumed.records) == 3


def released(part):
    return [
        pytest.param(name, facts, id=f"{name}-{k}")
        for k, interface in enumerate(INTERFACES)
        for name, facts in interface[part].items()
    ]


def assert_still_takes(function, arguments):
    """Arguments may be added at the end, with a default."""
    now = inspect.signature(function).parameters
    for position, (name, kind, default) in enumerate(arguments):
        assert now[name].kind.name == kind
        assert kind == "KEYWORD_ONLY" or list(now).index(name) == position
        assert default is None or repr(now[name].default) == default
    added = set(now) - {name for name, _, _ in arguments}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


@pytest.mark.parametrize("name, arguments", released("names"))
def test_released_names_keep_their_arguments(name, arguments):
    found = operator.attrgetter(name)(solpath)
    assert name.partition(".")[0] in solpath.__all__
    if arguments is not None:
        assert_still_takes(found, arguments)


@pytest.mark.parametrize("name, options", released("families"))
def test_released_families_keep_their_options(name, options):
    assert pyo.TransformationFactory(f"solpath.{name}") is not None
    assert_still_takes(FAMILIES[name], options)


@pytest.mark.parametrize("name, fields", released("fields"))
def test_released_records_keep_their_fields(name, fields):
    now = [field.name for field in dataclasses.fields(operator.attrgetter(name)(solpath))]
    assert set(fields) <= set(now)


@pytest.mark.parametrize("kind", SOLVED_IN_0_2)
def test_a_new_pickle_does_not_say_where_a_class_lives(kind):
    modules = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(opened(f"result_{kind}", V0_2)))).load()
    ours = {module for module in modules if module.startswith("pyomo_solpath")}
    assert ours - {"pyomo_solpath.errors"} == {"pyomo_solpath._util.stored"}


@pytest.mark.parametrize("name", ["affine", "optimal", "count", "nonlinear", "built", "foreseen"])
def test_a_transformed_model_of_any_kind_can_be_pickled(name):
    m = SOLVED_IN_0_2[name][0]()
    pyo.TransformationFactory("solpath.cvar").apply_to(m, rows=range(10))
    first, second = (solpath.trace(own, [0.5]) for own in (m, pickle.loads(pickle.dumps(m))))
    assert objectives(second) == pytest.approx(objectives(first)) and first[0].objective
