"""A certificate on disk: its layout, its checksum, and writing it safely."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import json
import math
import os
import pathlib
import platform
import shutil
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_solpath._util.checks import other_rows
from pyomo_solpath.errors import CertificateError
from pyomo_solpath.reformulations.framework.parameter import Extension

if TYPE_CHECKING:
    from pyomo_solpath.path.path import Path
    from pyomo_solpath.results.result import Result

FORMAT_KEY, FORMAT = "solpath_certificate", 3
SERIES = ("estimates", "test_bounds", "limits")
_PACKAGES = ("pyomo-solpath", "pyomo", "numpy", "scipy", "highspy", "clarabel")


def write(file: Any, result: Result) -> None:
    content = {
        FORMAT_KEY: FORMAT,
        "versions": result.versions or _versions(),
        "options": result.options,
        "fingerprint": _fingerprint(result),
        **_verdict(result),
    }
    text = _laid_out({**content, "checksum": checksum(content)}) + "\n"
    given = as_path(file)
    target = pathlib.Path(os.path.realpath(given))
    draft = target.with_name(f".solpath-{uuid.uuid4().hex}.tmp")
    try:
        if os.path.exists(given) and not os.path.isfile(given):  # A pipe or a device must stay.
            pathlib.Path(given).write_text(text, encoding="ascii")
            return
        with draft.open("x", encoding="ascii", newline="\n") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise CertificateError(
            f"The certificate cannot be written to '{file}' ({error.strerror or error}). Any "
            "earlier file there is unchanged. Choose a file in a folder that you can write to."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def as_path(file: Any) -> pathlib.Path:
    if not isinstance(file, str | os.PathLike):
        raise CertificateError(f"A certificate needs a file name, not a {type(file).__name__}.")
    return pathlib.Path(file).expanduser()


def checksum(content: dict[str, Any]) -> str:
    """Of the values alone, so that an editor may change the layout or write 1.0 as 1."""
    values = json.loads(json.dumps(content), parse_int=float)
    text = json.dumps(values, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def _fingerprint(result: Result) -> dict[str, str] | None:
    fingerprint = result.path.fingerprint
    return None if fingerprint is None else fingerprint._asdict()


def _number(number: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if not isinstance(number, float):
        return number
    if math.isnan(number):
        return None
    return float(number) + 0.0 if math.isfinite(number) else str(float(number))


def _verdict(result: Result) -> dict[str, Any]:
    path, chosen = result.path, result.candidate
    values = {} if chosen is None else chosen.by_name()
    everything = len(path.training_rows) + len(result.holdout_rows)
    is_rest = path.training_rows.max(initial=-1) < everything and np.array_equal(
        result.holdout_rows, other_rows(path.training_rows, everything)
    )
    return {
        "certified": bool(result.certified),
        "guarantee": result.guarantee,
        "confidence": float(result.confidence),
        "validator": result.validator,
        "dependence": result.dependence,
        "effective_rows": result.effective_rows,
        "finding": result.finding,
        "objective_interval": result.objective_interval,
        "chosen": next((j for j, candidate in enumerate(path) if candidate is chosen), None),
        "reason": result.reason,
        "error": result.error_type and result.error_type.__name__,
        "choice": result.choice,
        "notes": result.notes,
        "solution": {name: _number(x) for name, x in values.items()},
        "constraints": [
            {key: _number(item) for key, item in vars(line).items() if item is not None}
            for line in result.constraints.values()
        ],
        "path": _path(path),
        "statistics": _statistics(result),
        "training_rows": path.training_rows.tolist(),
        "holdout_rows": len(result.holdout_rows) if is_rest else result.holdout_rows.tolist(),
        "alternatives": list(map(_verdict, result.alternatives)),
    }


def _path(path: Path) -> dict[str, Any]:
    facts, candidates = path.facts, []
    for candidate in path:
        extras = {"extended": isinstance(candidate.s, Extension), "message": candidate.message}
        own = {
            "s": candidate.s,
            "status": str(candidate.status),
            "objective": _number(candidate.objective),
        }
        candidates.append(own | {key: extra for key, extra in extras.items() if extra})
    at_mean = facts.at_mean
    return {
        "method": path.method,
        "solver": path.solver,
        "problem_class": path.problem_class,
        "maximises": bool(facts.maximises),
        "objective_is_estimated": facts.objective_is_estimated,
        "at_mean": at_mean and {"status": str(at_mean[0]), "objective": _number(at_mean[1])},
        "stopped": facts.stopped,
        "uncertain": facts.account.summary,
        "order": list(facts.order),
        "candidates": candidates,
    }


def _statistics(result: Result) -> dict[str, Any]:
    statistics = result.statistics
    examined = np.zeros(len(result.path), dtype=bool)
    for table in statistics.table.values():
        examined |= ~np.isnan(table).all(axis=0)

    def series(numbers: np.ndarray) -> Any:
        items = [_number(number) for number in numbers[examined].tolist()]
        return items[0] if len(set(items)) == 1 else items

    return {
        "examined": np.flatnonzero(examined).tolist(),
        "tested": statistics.tested,
        "passed": statistics.passed,
        "constraints": {
            name: dict(zip(SERIES, map(series, table))) for name, table in statistics.table.items()
        },
    }


def _laid_out(item: Any, indent: str = "", in_list: bool = False) -> str:
    """One line for each variable, constraint and candidate, so that two files diff well."""
    inner = indent + " "
    if isinstance(item, dict) and item and (not in_list or "path" in item):
        lines = (
            f"{inner}{json.dumps(key)}: {_laid_out(part, inner)}" for key, part in item.items()
        )
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(item, list) and item and isinstance(item[0], dict):
        lines = (inner + _laid_out(part, inner, in_list=True) for part in item)
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(
        item, allow_nan=False, separators=(",", ": ") if isinstance(item, list) else None
    )
