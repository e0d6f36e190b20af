"""Heavy libraries, imported on first use so that importing this package stays quick."""

from __future__ import annotations

import importlib
from typing import Any

from pyomo_solpath.errors import SolpathError


class _LazyModule:
    def __init__(self, name: str, extra: str | None = None) -> None:
        self._name = name
        self._extra = extra

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        try:
            module = importlib.import_module(self._name)
        except ImportError as error:
            if self._extra is None:
                raise
            raise SolpathError(
                f"This needs {self._name.partition('.')[0]}. "
                f'Install it with: pip install "pyomo-solpath[{self._extra}]"'
            ) from error
        return getattr(module, attribute)


sparse = _LazyModule("scipy.sparse")
sparse_linalg = _LazyModule("scipy.sparse.linalg")
special = _LazyModule("scipy.special")
highspy = _LazyModule("highspy")
clarabel = _LazyModule("clarabel")
cloudpickle = _LazyModule("cloudpickle")
loky = _LazyModule("loky")
threadpoolctl = _LazyModule("threadpoolctl")
tqdm = _LazyModule("tqdm")
pandas = _LazyModule("pandas", extra="examples")
pyplot = _LazyModule("matplotlib.pyplot", extra="plot")
