"""``load``: from a certificate file back to a Result."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np

from pyomo_solpath import errors
from pyomo_solpath._util.checks import other_rows
from pyomo_solpath.errors import CertificateError
from pyomo_solpath.modeling.account import Account
from pyomo_solpath.path.candidates import Candidate, VariableIndex
from pyomo_solpath.path.fingerprint import Fingerprint
from pyomo_solpath.path.path import Facts, Path
from pyomo_solpath.reformulations.framework.parameter import Extension
from pyomo_solpath.results.files import FORMAT, FORMAT_KEY, SERIES, as_path, checksum
from pyomo_solpath.results.result import CandidateStatistics, ConstraintResult, Result
from pyomo_solpath.solvers.outcome import Outcome, Status

_NUMBERS = ("estimate", "bound", "test_bound", "limit")


def load(file: str | os.PathLike[str]) -> Result:
    """Read a certificate that ``Result.save`` wrote. Nothing in the file is run.

    The Result prints, plots and tabulates as before, and ``result.load(model)`` sets a model's
    variables. Of the candidates, only the chosen one has its values.
    """

    def refusal(
        cause: str, remedy: str = "Restore it from a copy, or solve and save again."
    ) -> CertificateError:
        return CertificateError(f"The certificate '{file}' {cause}. {remedy}")

    try:
        # From bytes, json finds the encoding and skips a byte-order mark by itself.
        content = json.loads(as_path(file).read_bytes())
    except OSError as error:
        raise refusal(f"cannot be opened ({error.strerror})", "Check the file's name.") from error
    except (ValueError, RecursionError) as error:
        raise refusal(f"is damaged, or is not JSON ({error})") from None
    version = content.get(FORMAT_KEY) if isinstance(content, dict) else None
    if not isinstance(version, int | float):
        raise refusal(f"has no number '{FORMAT_KEY}'", "Give a file that result.save wrote.")
    if version > FORMAT:
        raise refusal(
            f"has format version {version}, and this release reads up to {FORMAT}",
            "Upgrade pyomo-solpath to a later version.",
        )
    if content.pop("checksum", None) != checksum(content):
        raise refusal("is damaged or was edited: its checksum does not match its content")
    try:
        return _result(content, content)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise refusal(f"is damaged ({type(error).__name__}: {error})") from None


def _number(stored: Any) -> float:
    return np.nan if stored is None else float(stored)


def _optional(stored: Any) -> float | None:
    return None if stored is None else float(stored)


def _result(stored: dict[str, Any], whole: dict[str, Any]) -> Result:
    path, held_out = _path(stored, whole["fingerprint"]), stored["holdout_rows"]
    if not isinstance(held_out, list):
        held_out = other_rows(path.training_rows, len(path.training_rows) + held_out)
    lines = (line | {key: _number(line[key]) for key in _NUMBERS} for line in stored["constraints"])
    return Result(
        **{key: stored[key] for key in ("certified", "guarantee", "confidence", "validator")},
        **{key: stored[key] for key in ("reason", "choice", "notes")},
        **{
            key: stored[key] for key in ("dependence", "effective_rows", "finding") if key in stored
        },
        objective_interval=tuple(stored.get("objective_interval") or ()) or None,
        path=path,
        candidate=None if stored["chosen"] is None else path[stored["chosen"]],
        constraints={line["name"]: ConstraintResult(**line) for line in lines},
        holdout_rows=np.array(held_out, dtype=np.intp),
        statistics=_statistics(stored["statistics"], len(path)),
        alternatives=[_result(other, whole) for other in stored["alternatives"]],
        error_type=stored["error"] and getattr(errors, stored["error"]),
        options=whole["options"],
        versions=whole["versions"],
    )


def _path(stored: dict[str, Any], fingerprint: dict[str, str] | None) -> Path:
    saved, index = stored["path"], VariableIndex((), list(stored["solution"]))
    solution = np.array([_number(x) for x in stored["solution"].values()])
    candidates = []
    for j, own in enumerate(saved["candidates"]):
        s = tuple(own["s"]) if isinstance(own["s"], list) else own["s"]
        values = solution if j == stored["chosen"] else None
        outcome = Outcome(
            Status(own["status"]), _optional(own["objective"]), values, own.get("message", "")
        )
        candidates.append(
            Candidate(Extension(own["s"]) if own.get("extended") else s, outcome, index)
        )
    at_mean = saved["at_mean"]
    facts = Facts(
        maximises=saved["maximises"],
        objective_is_estimated=saved["objective_is_estimated"],
        certain=[line["name"] for line in stored["constraints"] if line["kind"] == "certain"],
        account=Account(saved.get("uncertain", "")),
        order=saved["order"],
        stopped=saved.get("stopped", ""),
        at_mean=at_mean and (Status(at_mean["status"]), _optional(at_mean["objective"])),
    )
    return Path(
        candidates,
        saved["method"],
        saved["solver"],
        saved["problem_class"],
        np.array(stored["training_rows"], dtype=np.intp),
        facts,
        known_fingerprint=None if fingerprint is None else Fingerprint(**fingerprint),
    )


def _statistics(stored: dict[str, Any], n_candidates: int) -> CandidateStatistics:
    tables = {}
    for name, series in stored["constraints"].items():
        table = tables[name] = np.full((len(SERIES), n_candidates), np.nan)
        for row, numbers in zip(table, map(series.__getitem__, SERIES)):
            row[stored["examined"]] = list(
                map(_number, numbers if isinstance(numbers, list) else [numbers])
            )
    return CandidateStatistics(tables, stored["tested"], stored["passed"])
