"""Where a study's samples come from, and how it knows what is true."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_solpath._util.types import Block, Data, PerRow, Variable
from pyomo_solpath.errors import DataError, OptionError
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import read_untransformed
from pyomo_solpath.sampling.containers import hides_its_rows, row_labels_of, take_rows
from pyomo_solpath.sampling.design import SERIAL, Design
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable

FRESH_ROWS = 200_000
"""Tells a risk of 5% to within a tenth of a point."""


class Grouped(NamedTuple):
    data: Data
    groups: np.ndarray


class Resampler:
    """Draws from an array, a frame or a dict of them: rows, whole groups, or a stretch of time."""

    def __init__(self, data: Data, dependence: str, groups: PerRow, build: Callable) -> None:
        self.data, self.is_series = data, dependence == SERIAL
        self.members: list[np.ndarray] = []
        sizes, row_labels = set(_sizes(data)), row_labels_of(data)
        if hides_its_rows(data):
            # A model matches the axes to its index sets, and the one left over holds the rows.
            params = read_untransformed(build(data)).params
            read = [param.samples for param in params if param.sampler is None]
            if read and _has_axis(data, len(read[0].values)):
                sizes, row_labels = {len(read[0].values)}, read[0].row_labels
        if len(sizes) != 1 or 0 in sizes:
            raise DataError(
                f"data must have the same, non-zero number of rows throughout, not {sorted(sizes)}."
            )
        self.size = sizes.pop()
        if groups is not None:
            table = SampleTable(["data"], [Samples(np.empty((self.size, 1)), row_labels)])
            labels = groups(data) if callable(groups) else groups
            numbers = Design.stated(dependence, labels, None, table).per_row
            self.members = np.split(
                np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1]
            )

    def __call__(self, rng: np.random.Generator, n_rows: int) -> Any:
        if self.members:
            count = max(round(n_rows * len(self.members) / self.size), 1)
            drawn = [self.members[k] for k in rng.integers(len(self.members), size=count)]
            groups = np.repeat(np.arange(count), list(map(len, drawn)))
            return Grouped(take_rows(self.data, np.concatenate(drawn), self.size), groups)
        if self.is_series:
            # Going round makes every row equally likely, so that the data is the exact truth.
            rows = (rng.integers(self.size) + np.arange(n_rows)) % self.size
        else:
            rows = rng.integers(self.size, size=n_rows)
        return take_rows(self.data, rows, self.size)


def _has_axis(data: Data, length: int) -> bool:
    """It has none if ``build`` drops rows, as a moving average does."""
    if isinstance(data, Mapping):
        return all(_has_axis(part, length) for part in data.values())
    return len(data) % length == 0 if np.ndim(data) == 1 else length in np.shape(data)


def _sizes(data: Data) -> list[int]:
    if isinstance(data, Mapping):
        return [size for part in data.values() for size in _sizes(part)]
    return [len(data)]


class Population:
    """Judges a model's present solution on a large sample, through the same builder."""

    def __init__(self, build: Callable[[Any], Any], data: Callable[[], Any]) -> None:
        self._build, self._data = build, data

    def __reduce__(self) -> tuple[Any, ...]:
        return Population, (self._build, self._data)

    @functools.cached_property
    def _everything(self) -> Training:
        problem = read_untransformed(self._build(self._data()))
        samples = samples_of(problem, seed=(0, 2), default=FRESH_ROWS)
        return Training(problem, samples, np.arange(samples.n_rows), only_checks=True)

    def _values(self, model: Block, event: Event) -> np.ndarray:
        """The event's g on every row, less its round-off."""
        training = self._everything
        evaluator = training.evaluators[training.index_of[id(event)]]
        samples = training.data(event.columns)
        x = _values_in(model, event.variables)[:, None]
        if evaluator.is_cvar:
            # The solution's own threshold would give only a bound on its CVaR.
            x[evaluator.threshold] = evaluator.best_threshold(x, samples)
        return evaluator.excess(x)(samples)[:, 0]

    def is_feasible(self, model: Block) -> bool:
        for event in self._everything.events:
            g = self._values(model, event)
            if not (np.mean(~(g <= 0)) <= event.risk if event.is_chance else g.mean() <= 0):
                return False
        return True

    def objective(self, model: Block) -> float | None:
        """The mean objective over the sample, if it is uncertain."""
        training = self._everything
        if not training.problem.objective_is_estimated:
            return None
        solution = np.full(len(training.variables), np.nan)
        solution[[training.inputs[id(v)] for v in training.required]] = _values_in(
            model, training.required
        )
        return training.objective_at(solution)


def _values_in(model: Block, variables: list[Variable]) -> np.ndarray:
    twins = [model.find_component(variable.name) for variable in variables]
    if any(twin is None for twin in twins):
        raise OptionError("build must make the same variables whatever data it is given.")
    return np.array([twin.value for twin in twins], dtype=float)
