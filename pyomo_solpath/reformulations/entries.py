"""Options that give one number for each uncertain entry."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath.errors import OptionError


def entry_array(given: Any, option: str, shape: tuple[int, ...], finite: bool = True) -> np.ndarray:
    """``given`` as floats of this shape. One number stands for a whole vector."""
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.size == 1 and (len(shape) == 1 or np.prod(shape) == 1):
        array = np.full(shape, array.item())
    if array.shape != shape or np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise OptionError(
            f"Option '{option}' must hold {'finite ' * finite}numbers in the shape {shape}, but "
            f"has the shape {np.shape(array)}{' with NaN or text' * bool(np.isnan(array).any())}. "
            "Uncertain entries count in the order in which they were declared."
        )
    return array
