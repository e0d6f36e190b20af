"""Rows that samplers draw part by part for a test, and that are never held together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable

_OWN_STREAM = 3
"""Keeps the parts apart from the rows that ``check`` and studies draw."""


@dataclass(frozen=True, eq=False)
class FurtherRows:
    """``count`` rows after those of ``held``, in parts of the same size, each with its own seed."""

    held: SampleTable
    draws: Sequence[Callable[[int, tuple[int, ...]], Samples]]
    seed: tuple[int, ...]
    count: int

    def parts(self) -> Iterator[tuple[SampleTable, np.ndarray]]:
        """Each with the rows of it that count. At a time limit or on Ctrl-C there are fewer."""
        size, clock = self.held.n_rows, stopping.clock()
        for number, start in enumerate(range(0, self.count, size)):
            if clock.is_interrupted or not clock.allows_more():
                return
            seed = *self.seed, _OWN_STREAM, number
            part = SampleTable(self.held.names, [draw(size, seed) for draw in self.draws])
            self._require_new(part)
            yield part, np.arange(min(size, self.count - start))

    def _require_new(self, part: SampleTable) -> None:
        for name, old, new in zip(part.names, self.held.samples, part.samples):
            if np.array_equal(old.values, new.values) and (new.values != new.values[0]).any():
                raise DataError(
                    f"UncertainParam '{name}': its sampler gave the same rows twice, which would "
                    "count them twice. Draw from the generator that it is given, and set no seed."
                )
