"""Keeps the classes that released pickles name importable at their old places."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "pyomo_solpath."
_MOVED = {
    "_result": "results.result",
    "modeling.evaluation": "sampling.evaluation",
    "modeling.samples": "sampling.samples",
    "modeling.table": "sampling.table",
    "reformulations.parameter": "reformulations.framework.parameter",
    "reformulations.record": "reformulations.framework.record",
    "reformulations.event": "reformulations.framework.event",
    "reformulations.family": "reformulations.framework.family",
    "solvers.discovery": "solvers.external.discovery",
}
_RENAMED = {
    "Readings": "CandidateStatistics",
    "Record": "TransformationRecord",
    "_Row": "Inequality",
}


class _Finder:
    """Makes a stand-in for an old module when something first imports it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(_PACKAGE + _MOVED[module.__name__.removeprefix(_PACKAGE)])
        names = {name: item for name, item in vars(new).items() if not name.startswith("__")}
        names.update((old, names[name]) for old, name in _RENAMED.items() if name in names)
        vars(module).update(names)


def renamed(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    """The attributes of a pickled object, under today's names."""
    return {new_names.get(name, name): item for name, item in state.items()}


sys.meta_path.append(_Finder())
