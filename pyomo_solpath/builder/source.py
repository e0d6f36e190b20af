"""What a model and its results keep of the builder: enough to read new rows, and to replay."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import cloudpickle
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Block
from pyomo_solpath.builder import probes
from pyomo_solpath.builder.builds import Builder, Builds
from pyomo_solpath.builder.dependence import Dependence
from pyomo_solpath.builder.fitting import Line
from pyomo_solpath.builder.reading import Slot
from pyomo_solpath.errors import DataError, ModelError


def progress_bar() -> Progress:
    return Progress(None, "Building", "model")


class BuiltRows(Stored):
    """The ``RowSource`` of a built model. ``derived`` has a line for each derived entry."""

    def __init__(
        self, builder: Builder, origin: np.ndarray, dependence: Dependence, derived: Sequence[Line]
    ) -> None:
        self.keywords, self._origin = list(builder.forms), origin
        # As plain tuples, so that a pickle names no further class.
        self._lines: list[Any] = [
            (tuple(slot), tuple(line)) for slot, line in dependence.lines.items()
        ]
        self._measured: list[Any] = list(map(tuple, dependence.measured))
        self._derived: list[Any] = list(map(tuple, derived))
        self._pickled: bytes | None = None
        self._builder = builder

    def __deepcopy__(self, memo: dict[int, Any]) -> BuiltRows:
        return self

    def stored_attributes(self) -> dict[str, Any]:
        """The builder goes apart, so that the rest opens where that cannot be saved or found."""
        attributes = super().stored_attributes()
        if self._pickled is None:
            with contextlib.suppress(Exception):
                attributes["_pickled"] = cloudpickle.dumps(self._builder)
        return attributes

    @functools.cached_property
    def _builder(self) -> Builder | None:
        with contextlib.suppress(Exception):
            return pickle.loads(self._pickled or b"")
        return None

    def _required_builder(self) -> Builder:
        if self._builder is None:
            raise ModelError(
                "The model's builder could not be pickled, or cannot be imported here. Call "
                "from_builder again, and load the result into that model."
            )
        return self._builder

    @property
    def builds_every_row(self) -> bool:
        return bool(self._measured)

    def rebuilt(self, columns: Mapping[str, np.ndarray], where: str) -> Block:
        row = np.concatenate([columns[keyword] for keyword in self.keywords])
        return self._required_builder()(row, where)

    def derived(self, columns: Mapping[str, np.ndarray], is_tested: bool = True) -> np.ndarray:
        rows = np.hstack([columns[keyword] for keyword in self.keywords])
        is_unknown = np.isnan(rows)
        if self._measured and is_unknown.any():
            return np.full((len(rows), len(self._derived)), np.nan)
        if self._measured or is_tested or self._builder is not None:
            x = self._confirmed(np.where(is_unknown, self._origin, rows))
            rows = x if self._measured else rows
        return derived_values([Line(*line) for line in self._derived], rows)

    def _confirmed(self, rows: np.ndarray) -> np.ndarray:
        """What the lines are in. New rows may reach a kink that the history did not."""
        builder, distinct = self._required_builder(), probes.distinct(rows)
        lines = {Slot(*slot): Line(*line) for slot, line in self._lines}
        dependence = Dependence(lines, [Slot(*slot) for slot in self._measured])
        with progress_bar() as bar:
            first = builder(self._origin, "the row that it was built from")
            builds = Builds(builder, rows, self._origin, first, bar)
            if not dependence.measured:
                x = probes.telling(distinct, builder.widths)
                fits = len(x) < len(distinct) and dependence.holds_on(builds, x)
                if fits and dependence.is_confirmed(builds, distinct):
                    return rows
            builds.build(distinct)
        if miss := dependence.first_miss(builds, distinct):
            raise DataError(
                f"On {builds.where(miss[1])} of the new data, the {miss[0]} changes in a way that "
                "the history did not show, so the model cannot follow it. Call from_builder on a "
                "history with such rows in it."
            )
        return dependence.columns(builds, rows)


def derived_values(lines: Sequence[Line], x: np.ndarray) -> np.ndarray:
    values = np.column_stack([np.empty((len(x), 0)), *(line.at(x) for line in lines)])
    values.flags.writeable = False
    return values
