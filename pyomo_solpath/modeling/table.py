"""The samples of all a model's UncertainParams, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyomo_solpath.errors import DataError
from pyomo_solpath.modeling.shuffle import shuffle_key
from pyomo_solpath.modeling.uncertain import UncertainParamData


class SampleTable:
    """Numbers the uncertain entries in the order of their declaration. Holds no Pyomo object."""

    def __init__(self, params: Sequence[Any]) -> None:
        self.names = [param.name for param in params]
        self.samples = [param.samples for param in params]
        widths = [samples.values.shape[1] for samples in self.samples]
        self.starts = np.cumsum([0, *widths])
        self.n_columns = int(self.starts[-1])
        self.n_rows = len(self.samples[0].values) if params else 0
        self._check_alignment()

    def _check_alignment(self) -> None:
        labelled: tuple[str, Any] | None = None
        for name, samples in zip(self.names, self.samples):
            if len(samples.values) != self.n_rows:
                raise DataError(
                    f"UncertainParam '{name}' has {len(samples.values)} rows but "
                    f"'{self.names[0]}' has {self.n_rows}. Row i of every UncertainParam is one "
                    "joint observation, so give them the same rows."
                )
            if samples.row_labels is None:
                continue
            labelled = labelled or (name, samples.row_labels)
            if not samples.row_labels.equals(labelled[1]):
                pairs = enumerate(zip(samples.row_labels, labelled[1]))
                row = next((i for i, (own, other) in pairs if own != other), 0)
                raise DataError(
                    f"The row indices of UncertainParams '{labelled[0]}' and '{name}' disagree: "
                    f"row {row} is {labelled[1][row]} in one and {samples.row_labels[row]} in "
                    "the other. Align them, or pass arrays to pair the rows by position."
                )

    def take(self, rows: np.ndarray | slice, columns: np.ndarray) -> np.ndarray:
        """The given rows of the given columns, which are in ascending order."""
        edges, parts = np.searchsorted(columns, self.starts), []
        for owner in np.flatnonzero(edges[1:] > edges[:-1]):
            values = self.samples[owner].values
            local = columns[edges[owner] : edges[owner + 1]] - self.starts[owner]
            if isinstance(rows, slice):
                parts.append(values[rows, local])
            elif len(local) == values.shape[1]:
                parts.append(values.take(rows, axis=0))
            else:
                parts.append(values[np.ix_(rows, local)])
        if not parts:
            return np.empty((len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows), 0))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def shuffle_key(self, columns: Iterable[np.ndarray]) -> int:
        """For the columns in any of these arrays, so that unused data changes no answer."""
        used = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *columns]))
        return shuffle_key(self.take(slice(None), column)[:, 0] for column in used[:, None])

    def owner_of(self, column: int) -> str:
        return self.names[int(np.searchsorted(self.starts, column, side="right")) - 1]


class Columns:
    """Finds the column of the SampleTable that belongs to an uncertain entry."""

    def __init__(self, params: Sequence[Any], table: SampleTable) -> None:
        self._starts = {id(param): int(start) for param, start in zip(params, table.starts)}

    def __call__(self, entry: UncertainParamData) -> int:
        return self._starts[id(entry.parent_component())] + entry.position

    def of(self, entries: Iterable[UncertainParamData]) -> np.ndarray:
        return np.array(sorted(map(self, entries)), dtype=np.intp)
