"""A certificate can be kept, sent and loaded into a rebuilt model."""

import json
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import sampled_with_margin
from matplotlib import pyplot
from models import ROOT, knapsack, point, printed, samples, stock, transformed

import pyomo_solpath as solpath


def rich(data=None):
    m = knapsack(samples(300) if data is None else data)
    m.names = pyo.Set(initialize=[("Zürich", 1), ("a, 'b'", 2)])
    m.y, m.unused = pyo.Var(m.names, bounds=(0, 1)), pyo.Var(initialize=7)
    m.price = pyo.Var(initialize=2)
    m.price.fix()
    m.budget = pyo.Constraint(expr=m.price * sum(m.y.values()) <= 3)
    m.short = solpath.ExpectationConstraint(expr=solpath.maximum(0, m.weight - 1) <= 0.5)
    m.sure = solpath.ChanceConstraint(expr=m.x[0] <= 1.5, probability=0.9)
    m.gain.expr += sum(m.y.values()) + 0.1 * m.weight
    return m


def stored_pickle(name):
    return pickle.loads(
        (ROOT / "tests" / "stored" / "0.1.0" / f"result_{name}.pickle").read_bytes()
    )


RESULTS = {
    "auto": lambda: solpath.solve(rich()),
    "grid": lambda: solpath.solve(knapsack(), "budget", mesh=[(1, 1), (3, 2), (3, 5)]),
    "count": lambda: solpath.solve(knapsack(samples(200, 8)), "scenario", holdout=range(40, 200)),
    "list": lambda: solpath.solve(knapsack(), ["ellipsoid", "cvar"]),
    "custom": lambda: solpath.solve(
        knapsack(), "custom", method_options={"build": sampled_with_margin}
    ),
    "average": lambda: solpath.solve(knapsack(), validator="average"),
    "uncertified": lambda: solpath.solve(knapsack(), "box", mesh=[0], if_uncertified="return"),
    "some rows": lambda: solpath.validate(
        solpath.trace(transformed(knapsack(), "box", rows=range(50, 90)), [3]), rows=range(40)
    ),
    "released pickle": lambda: stored_pickle("mixed"),
}


@pytest.fixture
def file(tmp_path):
    solpath.solve(rich(), mesh=[3, 2, 1]).save(tmp_path / "plan.json")
    return tmp_path / "plan.json"


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_as_it_was(kind, tmp_path):
    result, first, second = RESULTS[kind](), tmp_path / "first.json", tmp_path / "second.json"
    result.save(first)
    loaded = solpath.load(str(first))
    for old, new in zip(
        (result, *result.alternatives), (loaded, *loaded.alternatives), strict=True
    ):
        assert str(new) == str(old) and new.options == old.options
        assert list(map(repr, new.constraints.values())) == list(
            map(repr, old.constraints.values())
        )
        pd.testing.assert_frame_equal(new.to_frame(), old.to_frame(), check_exact=True)
        assert list(map(type, new.path.mesh)) == list(map(type, old.path.mesh))
        assert list(new.holdout_rows) == list(old.holdout_rows)
        assert list(new.path.training_rows) == list(old.path.training_rows)
        assert new.value("x[0]") == old.value("x[0]")
    pyplot.close(loaded.plot())
    pickle.loads(pickle.dumps(loaded)).save(second)
    assert second.read_bytes() == first.read_bytes()
    json.loads(first.read_text(encoding="ascii"), parse_constant=pytest.fail)


@pytest.mark.long
def test_a_certificate_of_many_rows_is_small_and_loads_in_a_new_process(tmp_path):
    m = rich(samples(20_000))
    solpath.solve(m).save(tmp_path / "plan.json")
    text = (tmp_path / "plan.json").read_text(encoding="ascii")
    assert len(text) < 200_000 and not any(
        repr(x)[:12] in text for x in m.xi.data[:200, 0].tolist()
    )
    code = (
        "import pyomo_solpath as solpath, test_certificate as t, warnings\n"
        "m, result = t.rich(t.samples(20_000)), solpath.load('plan.json')\n"
        "warnings.simplefilter('error', solpath.SolpathWarning)\n"
        "result.load(m); print([v.value for v in m.component_data_objects(t.pyo.Var)])"
    )
    folders = os.pathsep.join([os.path.dirname(__file__), str(ROOT / "tests")])
    environment = {**os.environ, "PYTHONPATH": folders, "PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert json.loads(output) == [v.value for v in m.component_data_objects(pyo.Var)]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_certificate_opens_and_still_fits_its_model(version):
    result, m = solpath.load(ROOT / "tests" / "stored" / f"certificate_{version}.json"), rich()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.load(m)
    assert result.certified and m.x[0].value == result.value("x[0]")


@pytest.mark.parametrize(
    "change, what",
    [
        (lambda m: m.xi.set_data(m.xi.data[:, ::-1]), "data"),
        (lambda m: m.xi.set_data(m.xi.data[1:]), "data"),
        (lambda m: m.limit.set_value(1.00001), "model"),
        (lambda m: m.price.fix(3), "model"),
        (lambda m: m.x[1].setub(1), "model"),
        (lambda m: setattr(m.x[1], "domain", pyo.Integers), "model"),
        (lambda m: m.budget.deactivate(), "model"),
        (lambda m: m.budget.set_value(m.price * sum(m.y.values()) == 3), "model"),
        (lambda m: setattr(m.fits, "probability", 0.95), "model"),
        (lambda m: m.short.set_value(solpath.maximum(0, m.weight - 0.9) <= 0.5), "model"),
        (lambda m: m.sure.set_value(m.x[0] <= 1), "model"),
        (lambda m: m.gain.set_sense(pyo.minimize), "model"),
        (lambda m: m.gain.set_value(m.gain.expr + m.xi[0] * m.x[1]), "model"),
        (lambda m: m.add_component("few", pyo.SOSConstraint(var=m.x, sos=1)), "model"),
        (lambda m: [part.deactivate() for part in (m.fits, m.short, m.sure)], "model"),
    ],
)
def test_a_model_that_differs_is_loaded_with_a_warning(file, change, what):
    m = rich()
    change(m)
    with pytest.warns(solpath.SolpathWarning, match=f"fingerprint differs: (the )?{what}"):
        solpath.load(file).load(m)
    assert m.x[0].value is not None and m.unused.value == 7


def test_the_same_model_in_another_form_is_no_difference(file):
    reordered = rich()
    reordered.fits.set_value(
        reordered.limit >= sum(reordered.xi[j] * reordered.x[j] for j in (2, 0, 1))
    )
    reordered.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    reordered.dual[reordered.budget] = 5.0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for m in (reordered, transformed(rich(), "cvar")):
            solpath.load(file).load(m)
    assert not reordered.dual


def test_the_fingerprint_is_of_the_model_as_it_was_solved(tmp_path):
    m = rich()
    result = solpath.solve(m, mesh=[2])
    m.limit.set_value(0.5)
    m.xi.set_data(samples(300, seed=1))
    result.save(tmp_path / "plan.json")
    for kept in (result, solpath.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(result))):
        with pytest.warns(solpath.SolpathWarning, match="the model has changed and the data"):
            kept.load(m)


def test_a_model_that_lacks_a_variable_is_refused_and_stays_as_it_was(file):
    m = knapsack(samples(300))
    before = printed(m)
    with pytest.raises(solpath.ModelError, match=r"lacks 3 of the solution's variables"):
        solpath.load(file).load(m)
    assert printed(m) == before


def test_a_solution_that_is_not_certified_warns_or_is_refused(tmp_path):
    m = stock(samples()[:, 0])
    for fallback in ("most_conservative", "return"):
        solpath.solve(m, "box", mesh=[0], if_uncertified=fallback).save(tmp_path / fallback)
    with pytest.warns(solpath.SolpathWarning, match="not certified"):
        solpath.load(tmp_path / "most_conservative").load(m)
    with pytest.raises(solpath.SolpathError, match="no solution to load"):
        solpath.load(tmp_path / "return").load(m)


def test_what_a_file_does_not_hold_is_refused(file):
    result = solpath.load(file)
    other = next(c for c in result.path if c is not result.candidate and c.objective is not None)
    with pytest.raises(solpath.SolpathError, match="chosen s only"):
        other.value("x[0]")
    with pytest.raises(solpath.OptionError, match="holds no samples"):
        solpath.validate(result.path)
    assert np.isfinite(point(result.candidate, rich().x)).all()


@pytest.mark.parametrize(
    "saved_again",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: json.dumps(
            json.loads(text), indent=4, sort_keys=True, ensure_ascii=False
        ).encode(),
        lambda text: text.replace(".0,", ",").encode(),
    ],
)
def test_a_file_opens_after_an_editor_has_saved_it(file, saved_again):
    expected = solpath.load(file)
    file.write_bytes(saved_again(file.read_text(encoding="ascii")))
    assert str(solpath.load(file)) == str(expected)
    assert solpath.load(file).candidate.value("x[2]") == expected.value("x[2]")


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[: len(text) // 2], "damaged, or is not JSON"),
        (lambda text: "", "damaged, or is not JSON"),
        (lambda text: "[1, 2]", "result.save wrote"),
        (lambda text: text.replace('"confidence": 0.95', '"confidence": 0.99'), "checksum"),
        (lambda text: text.replace('"solution"', '"other"'), "checksum"),
        (lambda text: text.replace('certificate": 3', 'certificate": 4'), "version 4.*Upgrade"),
    ],
)
def test_a_damaged_or_later_file_is_refused(file, damage, message):
    file.write_text(damage(file.read_text(encoding="ascii")), encoding="ascii")
    with pytest.raises(solpath.CertificateError, match=f"plan.json.*{message}"):
        solpath.load(file)


def test_a_pickle_or_a_missing_file_is_refused(file):
    file.write_bytes(pickle.dumps(solpath.load(file)))
    for path, message in ((file, "not JSON"), (file.with_name("none"), "cannot be opened")):
        with pytest.raises(solpath.CertificateError, match=message):
            solpath.load(path)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_whole(file, step, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    before, result = file.read_bytes(), solpath.solve(knapsack(), mesh=[3])
    monkeypatch.setattr(os, step, disk_full)
    with pytest.raises(solpath.CertificateError, match="No space left"):
        result.save(file)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]
