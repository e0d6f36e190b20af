"""Draws rows from a SciPy distribution or a function, in place of data."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.samples import Samples, read_samples


def is_distribution(sampler: Any) -> bool:
    return hasattr(sampler, "rvs") or (hasattr(sampler, "sample") and hasattr(sampler, "icdf"))


@dataclass(frozen=True, eq=False)
class Sampler:
    source: Any

    def __deepcopy__(self, memo: dict[int, Any]) -> Sampler:
        return self

    def draw(self, n: int, seed: tuple[int, ...], owner: str, layout: Layout) -> Samples:
        """Each UncertainParam has a stream of its own, so two with one sampler are independent."""
        rng = np.random.default_rng([*seed, zlib.crc32(owner.encode())])
        try:
            drawn = self._call(
                rng, n, () if layout.keys == [None] else layout.shape or (len(layout.keys),)
            )
        except Exception as error:
            raise DataError(
                f"UncertainParam '{owner}': its sampler failed ({type(error).__name__}: {error}). "
                f"It must give {n} rows, each with {len(layout.keys)} values."
            ) from error
        try:
            samples = read_samples(drawn, owner, layout)
        except DataError as error:
            raise DataError(f"{error} This is what its sampler gave for {n} rows.") from None
        if len(samples.values) != n:
            raise DataError(
                f"UncertainParam '{owner}': its sampler gave {len(samples.values)} rows where {n} "
                "were asked for. A function f(rng, n) must return n rows, on axis 0."
            )
        return Samples(samples.values)

    def _call(self, rng: np.random.Generator, n: int, shape: tuple[int, ...]) -> Any:
        """A distribution of one number is drawn anew for each entry."""
        source = self.source
        if not is_distribution(source):
            return source(rng, n)
        if not hasattr(source, "rvs"):
            return source.sample((n,) if np.shape(source.median()) else (n, *shape), rng=rng)
        return source.rvs(size=(n, *shape) if hasattr(source, "ppf") else n, random_state=rng)
