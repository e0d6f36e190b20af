"""Heavy libraries, imported on first use so that importing this package stays quick."""

from __future__ import annotations

import importlib
from typing import Any

from pyomo_solpath.errors import SolpathError


class _LazyModule:
    def __init__(self, name: str, is_optional: bool = False) -> None:
        self._name = name
        self._is_optional = is_optional

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        try:
            module = importlib.import_module(self._name)
        except ImportError as error:
            if not self._is_optional:
                raise
            package = self._name.partition(".")[0]
            raise SolpathError(
                f"This needs {package}. Install it with: pip install {package}"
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
pandas = _LazyModule("pandas", is_optional=True)
pyplot = _LazyModule("matplotlib.pyplot", is_optional=True)
