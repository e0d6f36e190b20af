"""What users stored must keep opening. Never regenerate these files: add new ones."""

import pickle

from models import ROOT

import pyomo_solpath as solpath


def test_a_stored_result_opens_whole():
    result = pickle.loads((ROOT / "tests" / "stored" / "result.pickle").read_bytes())
    assert (result.certified, result.method, result.path.mesh) == (True, "ellipsoid", [0.5, 3, 4])
    assert result.value("x") == result.objective and "Certified" in str(result)
    assert len(result.to_frame()) == 3 and len(result.plot().axes) == 3
    assert solpath.validate(result.path).s == result.s
