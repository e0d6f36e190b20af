from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    Gate,
    OptionError,
    ParameterRange,
    Rows,
    ScaledFamily,
    Training,
    TrainingEvent,
    UnsupportedError,
    add_to,
    fixed_directions,
    is_number,
    quantile_rows,
    register_family,
)

_LEVELS = tuple(np.arange(-3, 7.01, 0.25).tolist())


@register_family
class OrderStatistics(ScaledFamily):
    """Bounds each constraint's own quantile by one of the rows.

    Takes chance constraints of one inequality t(x)·a₀'ξ + b(x) ≤ 0, in which the variables scale
    the exposure but cannot turn it. Every uncertain right-hand side is one. It writes::

        t(x)·q + b(x) ≤ 0

    where q is the least a₀'ξᵢ that bounds the quantile of a₀'ξ from above with confidence Φ(s).
    Unless the variables' bounds give t a sign, it also writes that for -a₀. s is in standard
    errors; larger is safer. The problem class is that of g. ``solve`` needs no held-out rows for
    it, unless you give ``levels``, a ``holdout``, a ``mesh``, other methods or another validator.

    Args:
        levels: The values of s at which q moves. Default: from -3 to 7, in steps of 0.25.
    """

    name = "order_statistics"
    takes = ("chance",)
    needs_affine = True
    needs_one_direction = True
    reads_weights = True

    def __init__(self, levels: Any = _LEVELS) -> None:
        listed = list(levels) if isinstance(levels, list | tuple | np.ndarray) else []
        if not listed or not all(is_number(s) and abs(s) < 30 for s in listed):
            raise OptionError(f"Option 'levels' must list values of s, not {levels!r}.")
        self.levels = np.unique(np.array(listed, dtype=float))

    def prepare_for(self, training: Training) -> None:
        lowest, highest = self.levels[[0, -1]].tolist()
        knots = np.linspace(lowest, highest, 6)
        self.s_range = ParameterRange(knots, lowest, highest, distinct=self.levels, extends="safer")

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        directions = fixed_directions(event.source)
        if directions is None:
            raise UnsupportedError(
                f"Method '{self.name}' cannot take '{event.name}': it is not one inequality whose "
                "exposure to the data keeps its direction. Use 'calibrated', or 'allocation' for a "
                "joint constraint."
            )
        (g,) = event.affine()
        for direction in directions:
            values = event.training.data(event.source.columns) @ direction
            picked = quantile_rows(event, values, self.levels)
            is_new = np.append(True, picked[1:] != picked[:-1])
            event.claim(is_new.sum() * (len(g.a) + 1))
            gate = Gate(s, self.levels[is_new] - 1e-9)
            add_to(block, "safe", Rows(g.data[picked[is_new]] @ g.a + g.b <= 0, gate))
