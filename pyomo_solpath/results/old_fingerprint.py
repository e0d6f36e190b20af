"""A model's digest as certificates of formats 1 and 2 hold it, so that those still fit their model.

It knows each function by its values at two points. Nothing writes it any more, and what it gives
for a model must never change.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pyomo_solpath.modeling.events import Event
from pyomo_solpath.path.fingerprint import digest, entry_names
from pyomo_solpath.recourse.second_stage import SecondStage
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling.evaluation import Inequality


def digest_by_values(training: Training) -> str:
    with np.errstate(all="ignore"):
        return digest(_statements(training, _numbers_for(entry_names(training.problem.params))))


def _numbers_for(names: Iterable[str]) -> np.ndarray:
    """An arbitrary number near 1 for each name."""
    return np.array([0.5 + zlib.crc32(name.encode()) / 2**32 for name in names])


def _statements(training: Training, sample: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each function is known by its values at zero and at one arbitrary point."""
    required, objective = training.checks.requirements, training.checks.objective
    names = [variable.name for variable in training.variables]
    points = _numbers_for(names)[:, None] * [0, 1]
    points[required.is_fixed] = required.fixed_values[required.is_fixed, None]
    domains = required.lower, required.upper, required.is_integer, required.fixed_values
    for j in np.flatnonzero(required.is_used):
        yield names[j], _text([part[j] for part in domains])
    values = required.functions.with_round_off(points)[0]
    yield from zip(required.source_names, required.is_equality.tolist(), map(_text, values))
    for name, level, members in required.special_sets:
        yield name, level, [names[j] for j in members]
    for source, event in zip(training.events, training.evaluators):
        row = sample[None, event.columns]
        each = [
            values
            for g in event.inequalities
            for values in _values(g, points[event.positions], row)
        ]
        yield event.name, _text([event.risk, *_bounds(source)]), sorted(map(_text, each))
    yield objective.sign, _text([objective.on_sample(point, sample) for point in points.T])


def _bounds(event: Event) -> tuple[float, ...]:
    """Only stated ones, and for a CVaR those of its whole formula."""
    if event.is_chance:
        return ()
    bounds = event.sources[0].parent_component().bounds_of(event.sources[0])
    if bounds is None or event.tail is None:
        return bounds or ()
    near, far = bounds[:: event.sign]
    return (near, near + (far - near) / event.tail.share)[:: event.sign]


def _values(g: Inequality, points: np.ndarray, row: np.ndarray) -> list[Any]:
    if isinstance(g.formula, SecondStage):
        return [np.broadcast_to(part, 2) for part in g.formula.tape(points, row[0])] + [
            g.formula.is_integer
        ]
    return [g.at(points).values(row)[0]]


def _text(numbers: Iterable[Any]) -> str:
    return " ".join(f"{number + 0.0:.12g}" for number in numbers)
