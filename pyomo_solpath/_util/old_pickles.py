"""Keeps importable the old places of the classes that the first releases pickled by their place.

Results are now pickled without those (see ``stored.py``). Pyomo pickles a model's components by
their place all the same, so moving one of those needs a line here.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "pyomo_solpath."
_MOVED = {
    "_result": "results.result",
    "modeling.declared": "modeling.components.declared",
    "modeling.evaluation": "sampling.evaluation",
    "modeling.functions": "modeling.expressions.functions",
    "modeling.policies": "recourse.policies",
    "modeling.recourse": "modeling.components.recourse",
    "modeling.rows": "modeling.components.rows",
    "modeling.samples": "sampling.samples",
    "modeling.second_stage": "recourse.second_stage",
    "modeling.table": "sampling.table",
    "modeling.tape": "modeling.expressions.tape",
    "modeling.uncertain": "modeling.components.uncertain",
    "modeling.vector": "modeling.expressions.vector",
    "reformulations.event": "reformulations.framework.event",
    "reformulations.family": "reformulations.framework.family",
    "reformulations.parameter": "reformulations.framework.parameter",
    "reformulations.record": "reformulations.framework.record",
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


sys.meta_path.append(_Finder())
