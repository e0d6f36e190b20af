"""Puts what has labels into the order of the rows, or of an UncertainParam's index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Param
from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import Labels, Layout, cells_of, row_labels_of
from pyomo_solpath.sampling.samples import read_samples


def matching_order(own: Any, wanted: Sequence[Any], what: str, partner: str) -> np.ndarray:
    """For each wanted label, its position in the pandas Index ``own``, which is as long."""
    positions = np.arange(len(own))
    if list(own) == list(wanted):
        return positions
    if own.is_unique:
        places = own.get_indexer(wanted)
        if np.array_equal(np.sort(places), positions):
            return np.asarray(places)
    if list(own) == positions.tolist():
        return positions  # A default index counts positions.
    raise DataError(
        f"The index of {what} does not match the {partner}. Align them, or pass an array to pair "
        "them by position."
    )


def mask_by_rows(given: Any, row_labels: Any, what: str) -> Any:
    """A labelled boolean mask in the order of the rows. Anything else stays as it is."""
    own = row_labels_of(given)
    if own is None or row_labels is None or len(own) != len(row_labels):
        return given
    mask = np.asarray(given)
    if mask.dtype != bool:
        return given
    return mask[matching_order(own, row_labels, what, "labels of the data's rows")]


def by_index(parameter: Param, owner: str, layout: Layout) -> Any:
    """A distribution's parameter in the shape of the index, if it has labels; else as it is."""
    cells = cells_of(parameter)
    if cells is None or layout.is_scalar:
        return parameter
    labels, values = zip(*cells)
    shape = layout.shape or (len(layout.keys),)
    if len(shape) > 1 and not isinstance(labels[0], tuple):
        # As in NumPy, a parameter with one axis runs along the last index set.
        shape = shape[-1:]
        layout = Layout([key[-1] for key in layout.keys[: shape[0]]], shape)
    if Labels(labels).are_positions and not set(layout.keys) <= set(labels):
        return np.asarray(parameter)
    if len(set(labels)) < len(labels):
        raise DataError(f"UncertainParam '{owner}': a parameter of its sampler has a label twice.")
    try:
        places = read_samples({label: [k] for k, label in enumerate(labels)}, owner, layout).values
    except DataError as error:
        raise DataError(f"{error} These are the labels of a parameter of its sampler.") from None
    return np.array(values)[places.astype(int)].reshape(shape)
