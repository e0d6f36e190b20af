from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Family,
    OptionError,
    ParameterRange,
    TrainingEvent,
    register_family,
)


@register_family
class Custom(Family):
    """The user's own safe constraints.

    Takes any declared constraint, and for each one calls::

        build(block, event, s)

    which adds ordinary Pyomo variables and constraints to ``block``, from the TrainingEvent
    ``event`` and the mutable Param ``s``. The meaning of s and the problem class are the user's.

    Args:
        build: That function.
        s_range: A ParameterRange. Default: one number from 0 up, where larger is safer.
    """

    name = "custom"

    def __init__(
        self,
        build: Callable[[Any, TrainingEvent, Any], None],
        s_range: ParameterRange | None = None,
    ) -> None:
        if not callable(build):
            raise OptionError(
                f"Option 'build' must be a function (block, event, s), not {build!r}."
            )
        if not isinstance(s_range, ParameterRange | None):
            raise OptionError(f"Option 's_range' must be a ParameterRange, not {s_range!r}.")
        self.build = build
        self.s_range = s_range or self.s_range

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        self.build(block, event, s)
