"""Finds the events whose exposure to the data has one direction, whatever the decision.

Such an event is t(x)·a₀'ξ + b(x) ≤ 0. It depends on the data through one number only, so one
quantile of that number settles it for every x.
"""

from __future__ import annotations

import numpy as np

from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.tape import bounds_of

_PARALLEL = 1e-13
"""The distance from a line, as a share of an entry, that round-off explains."""


def fixed_directions(event: Event) -> list[np.ndarray] | None:
    """Over the event's columns: a₀ if t ≥ 0 within the variables' bounds, and else a₀ and -a₀.

    None unless the event is one chance inequality of that form.
    """
    if len(event.frozen) != 1 or not event.risk or not event.is_affine:
        return None
    (inequality,) = event.frozen
    functions, direction = inequality.formula, np.zeros(len(event.columns))
    width = len(functions) - 1
    if (functions.curved < width).any():
        direction[inequality.columns] = 1.0
        return [direction, -direction] if width == 1 else None
    own = functions.owners < width
    variables, places = np.unique(functions.first[own], return_inverse=True)
    slopes = np.zeros((width, len(variables)))
    np.add.at(slopes, (functions.owners[own], places), functions.weights[own])
    if not slopes.any():
        return [direction]
    row, column = np.unravel_index(np.abs(slopes).argmax(), slopes.shape)
    a0, t = slopes[:, column], slopes[row] / slopes[row, column]
    if (np.abs(slopes - np.outer(a0, t)) > _PARALLEL * np.abs(slopes)).any():
        return None
    ends = np.array([_range_of(event, j) for j in variables[t != 0]]) * t[t != 0, None]
    direction[inequality.columns] = a0 / np.abs(a0).max()
    takes_sign = {1: ends.max(axis=1).sum() > 0, -1: ends.min(axis=1).sum() < 0}
    return [sign * direction for sign, can in takes_sign.items() if can] or [direction]


def _range_of(event: Event, position: int) -> tuple[float, float]:
    if position < 0:
        return 1.0, 1.0
    variable = event.variables[position]
    return (
        (variable.value,) * 2
        if variable.fixed and variable.value is not None
        else bounds_of(variable)
    )


def count_quantiles(events: list[Event]) -> int:
    """How many distinct quantiles settle all of these events; zero if no number of them does."""
    found = set()
    for event in events:
        if (directions := fixed_directions(event)) is None:
            return 0
        found |= {(event.risk, event.columns.tobytes(), (d + 0.0).tobytes()) for d in directions}
    return len(found)
