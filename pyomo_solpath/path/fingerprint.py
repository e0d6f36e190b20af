"""Short digests that tell whether a rebuilt model, and its data, are the ones that were solved.

They go by names and values, so the order of declaration and the way of writing do not matter.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath.modeling.second_stage import SecondStage
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling.evaluation import Inequality
from pyomo_solpath.sampling.table import SampleTable

_DIGITS = 12
"""Fewer than a float has, so that another order of addition is no difference."""


class Fingerprint(NamedTuple):
    model: str
    data: str


def fingerprint(training: Training, samples: SampleTable) -> Fingerprint:
    """From the frozen parts of ``training``, so later changes to the model do not enter."""
    params = training.problem.params
    entries = [e.name for p in params for e in sorted(p.values(), key=lambda e: e.position)]
    # Draws vary with the seed, so a sampler counts as a column without rows.
    parts = zip(samples.names, samples.samples)
    columns = (
        c for name, own in parts for c in own.values[: 0 if name in samples.drawn else None].T
    )
    digests = (hashlib.sha256((c + 0.0).astype("<f8").tobytes()).hexdigest() for c in columns)
    with np.errstate(all="ignore"):
        model = _digest(_statements(training, _numbers_for(entries)))
    return Fingerprint(model, _digest(zip(entries, digests)))


def _numbers_for(names: Iterable[str]) -> np.ndarray:
    """An arbitrary number near 1 for each name."""
    return np.array([0.5 + zlib.crc32(name.encode()) / 2**32 for name in names])


def _statements(training: Training, sample: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each function is known by its values at zero and at one arbitrary point."""
    required, _, objective = training.checks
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
    for event in training.evaluators:
        row = sample[None, event.columns]
        each = [
            values
            for g in event.inequalities
            for values in _values(g, points[event.positions], row)
        ]
        yield event.name, _text([event.risk, *(event.bounds or ())]), sorted(map(_text, each))
    yield objective.sign, _text([objective.on_sample(point, sample) for point in points.T])


def _values(g: Inequality, points: np.ndarray, row: np.ndarray) -> list[Any]:
    if isinstance(g.formula, SecondStage):
        return [np.broadcast_to(part, 2) for part in g.formula.tape(points, row[0])] + [
            g.formula.is_integer
        ]
    return [g.at(points).values(row)[0]]


def _text(numbers: Iterable[Any]) -> str:
    return " ".join(f"{number + 0.0:.{_DIGITS}g}" for number in numbers)


def _digest(statements: Iterable[tuple[Any, ...]]) -> str:
    return hashlib.sha256("\n".join(sorted(map(repr, statements))).encode()).hexdigest()[:32]
