"""Draws rows from a SciPy distribution or a function, in place of data."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import Layout, cells_of
from pyomo_solpath.sampling.labels import by_index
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
        source = _matched(self.source, owner, layout)
        shape = () if layout.is_scalar else layout.shape or (len(layout.keys),)
        try:
            drawn = _drawn(source, rng, n, shape)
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


def _matched(source: Any, owner: str, layout: Layout) -> Any:
    """A distribution draws bare arrays, so its labelled parameters are put in order beforehand."""
    if not is_distribution(source):
        return source
    # SciPy's newer distributions have no public record of their arguments.
    keywords = getattr(source, "kwds", None) or vars(source).get("_original_parameters", {})
    arguments = getattr(source, "args", ())
    if all(cells_of(given) is None for given in (*arguments, *keywords.values())):
        return source
    if not hasattr(source, "dist") and "_dist" in vars(source):
        raise DataError(
            f"UncertainParam '{owner}': the labels in a transformed distribution cannot be matched "
            "to its index. Give it arrays, in the order of the index."
        )
    return getattr(source, "dist", type(source))(
        *(by_index(given, owner, layout) for given in arguments),
        **{name: by_index(given, owner, layout) for name, given in keywords.items()},
    )


def _drawn(source: Any, rng: np.random.Generator, n: int, shape: tuple[int, ...]) -> Any:
    """A distribution of one number is drawn anew for each entry."""
    if not is_distribution(source):
        return source(rng, n)
    if not hasattr(source, "rvs"):
        # It appends the shape of its parameters to the one that it is asked for.
        own = np.shape(source.median())
        return source.sample((n, *shape[: max(len(shape) - len(own), 0)]), rng=rng)
    return source.rvs(size=(n, *shape) if hasattr(source, "ppf") else n, random_state=rng)
