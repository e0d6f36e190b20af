"""The samples of all a model's UncertainParams, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Data
from pyomo_solpath.errors import DataError
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.labels import mask_by_rows
from pyomo_solpath.sampling.samples import Samples, read_samples


class MisalignedRows(DataError):
    """The samples of two UncertainParams are not of the same observations."""


class SampleTable(Stored):
    """Numbers the uncertain entries in the order of their declaration."""

    drawn: Sequence[str] = ()
    """The names of those whose rows came from a sampler."""

    def __init__(self, names: list[str], samples: list[Samples], drawn: Sequence[str] = ()) -> None:
        self.names, self.samples, self.drawn = names, samples, drawn
        self.starts = np.cumsum([0, *(own.values.shape[1] for own in samples)])
        self.n_columns = int(self.starts[-1])
        self.n_rows = len(samples[0].values) if samples else 0
        self._check_alignment()
        self._check_dates()

    def _check_alignment(self) -> None:
        labelled: tuple[str, Any] | None = None
        for name, samples in zip(self.names, self.samples):
            if len(samples.values) != self.n_rows:
                raise MisalignedRows(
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
                raise MisalignedRows(
                    f"The row indices of UncertainParams '{labelled[0]}' and '{name}' disagree: "
                    f"row {row} is {labelled[1][row]} in one and {samples.row_labels[row]} in "
                    "the other. Align them, or pass arrays to pair the rows by position."
                )

    def _check_dates(self) -> None:
        for disagreement, first, other in self._other_dates():
            if (np.sign(np.diff(other).astype(int)) * np.diff(first).astype(int) < 0).any():
                raise MisalignedRows(
                    f"{disagreement} They are in different orders: sort them alike."
                )
            # They start in step and then slip, as where each lacks another day.
            differs = first != other
            if not differs.all() and len(np.intersect1d(first[differs], other[differs])):
                raise MisalignedRows(f"{disagreement} Keep only the dates that both have.")

    @property
    def shifted_dates(self) -> list[str]:
        """Only warnings, since yesterday's price may be meant to go with today's load."""
        return [
            f"{disagreement} Align them, unless that lag is meant."
            for disagreement, _, _ in self._other_dates()
        ]

    def _other_dates(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Wherever dates are not the first ones: what to say of that, and both."""
        pairs = zip(self.names, self.samples)
        dated = [(name, own.dates) for name, own in pairs if own.dates is not None]
        for other_name, other in dated[1:]:
            name, first = dated[0]
            if (first != other).any():
                row = np.argmax(first != other)
                one, another = np.datetime_as_string([first[row], other[row]], "auto")
                disagreement = (
                    f"Row {row} of UncertainParams '{name}' and '{other_name}' counts as one joint "
                    f"observation, but is dated {one} in one and {another} in the other."
                )
                yield disagreement, first, other

    @property
    def row_labels(self) -> Any:
        return next((own.row_labels for own in self.samples if own.row_labels is not None), None)

    @property
    def dates(self) -> np.ndarray | None:
        return next((own.dates for own in self.samples if own.dates is not None), None)

    @property
    def are_made(self) -> bool:
        """Whether a model of the data made some of the rows, as a Forecast does."""
        return any(own.assumption for own in self.samples)

    def in_time(self, rows: np.ndarray) -> np.ndarray:
        """In the order of their dates, and else of their positions."""
        rows = rows if (rows[1:] > rows[:-1]).all() else np.sort(rows)
        return rows if self.dates is None else rows[np.argsort(self.dates[rows], kind="stable")]

    def positions(self, given: Any, what: str) -> np.ndarray:
        """Of the rows that an argument names."""
        return checks.positions(mask_by_rows(given, self.row_labels, what), self.n_rows, what)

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

    def only(self, rows: np.ndarray) -> SampleTable:
        """A copy of these rows, from which no other can be reached."""
        return SampleTable(self.names, [Samples(own.values[rows]) for own in self.samples])

    def name_of(self, column: int) -> str:
        owner = int(np.searchsorted(self.starts, column, side="right")) - 1
        keys = self.samples[owner].keys
        key = keys[column - self.starts[owner]] if keys else None
        index = ",".join(map(str, key)) if isinstance(key, tuple) else key
        return self.names[owner] + ("" if key is None else f"[{index}]")


def read_new_rows(
    data: Data, layouts: Mapping[str, Layout], needed: Sequence[str], in_part: bool = False
) -> dict[str, Samples]:
    """From a dict by the names of UncertainParams, or by the keywords of their builder.

    ``in_part`` is as for ``read_samples``.
    """
    labels = {
        name: layout.keyword or name
        for name, layout in layouts.items()
        if layout.keyword or layout.source is None
    }
    if not isinstance(data, Mapping):
        raise DataError(
            f"data must be a dict from the name of each UncertainParam to its samples, such as "
            f"{{{next(iter(labels.values()), 'demand')!r}: samples}}, not a {type(data).__name__}."
        )
    for label in data:
        if label not in labels and label not in labels.values():
            raise DataError(str(checks.unknown("UncertainParam in data:", label, labels.values())))
    labels |= {name: name for name in labels if name in data}
    for name in needed:
        if name in labels and labels[name] not in data:
            raise DataError(
                f"data has no samples for UncertainParam '{labels[name]}'. A row is one joint "
                "observation, so give new samples for all of them."
            )
    given = {
        name: read_samples(data[label], label, layouts[name], in_part)
        for name, label in labels.items()
        if label in data
    }
    return given | derived_rows(given, layouts, is_tested=not in_part)


def derived_rows(
    given: Mapping[str, Samples], layouts: Mapping[str, Layout], is_tested: bool = True
) -> dict[str, Samples]:
    """What each source derives from the given samples. Those that are not given are unknown."""
    sources = {id(own.source): own.source for own in layouts.values() if own.source is not None}
    found: dict[str, Samples] = {}
    for source in sources.values() if given else ():
        n = SampleTable(list(given), list(given.values())).n_rows
        family = {name: layout for name, layout in layouts.items() if layout.source is source}
        columns = {
            own.keyword: given[name].values
            if name in given
            else np.full((n, len(own.keys)), np.nan)
            for name, own in family.items()
        }
        values = source.derived(columns, is_tested)
        found |= {k: Samples(values, keys=own.keys) for k, own in family.items() if not own.keyword}
    return found
