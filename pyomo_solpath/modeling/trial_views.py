"""What the events may see of the rows, before there is a solution to say what they do see."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_solpath._util.arrays import irregular_point
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.sampling.dependence import See, Views
from pyomo_solpath.sampling.patterns import TAIL
from pyomo_solpath.sampling.table import SampleTable

_FEW = 64
"""Up to so many directions, or two for each column. More would tell little that those do not."""

_Direction = tuple[Event, np.ndarray, np.ndarray]
"""An event, some columns of the table, and their weights."""


def trial_views(events: Sequence[Event], table: SampleTable) -> See:
    """Each affine inequality at an arbitrary point, and the part that each variable adds to it.

    The columns themselves stand for what is not affine, and for a great many inequalities.
    """
    columns = np.unique(np.concatenate([np.empty(0, np.intp), *(e.columns for e in events)]))
    affine, most = [e for e in events if e.is_affine], max(_FEW, 2 * len(columns) + 1)
    found: list[_Direction] = []
    if sum(len(event.frozen) for event in affine) <= most:
        found = [own for own, _ in zip(_directions(affine), range(most + 1))]
    if not 0 < len(found) <= most:
        found, affine = [], []
    is_covered, reader = set(map(id, affine)), {}
    for event in (event for event in events if id(event) not in is_covered):
        reader.update(dict.fromkeys(event.columns.tolist(), event))
        if len(reader) == len(columns):
            break
    found += [(event, np.array([column]), np.ones(1)) for column, event in reader.items()]
    risks = np.array([event.risk or event.tail_share or TAIL for event, _, _ in found])
    sources = [(event.name, own) for event, own, _ in found]
    if not found:
        return lambda rows: Views(np.empty((len(rows), 0)), risks, sources)
    _, own, weights = zip(*found)
    places, starts = np.searchsorted(columns, np.concatenate(own)), np.cumsum([0, *map(len, own)])
    matrix = sparse.csr_array((np.concatenate(weights), places, starts), (len(found), len(columns)))
    return lambda rows: Views((matrix @ table.take(rows, columns).T).T, risks, sources)


def _directions(events: Sequence[Event]) -> Iterator[_Direction]:
    for event in events:
        x = irregular_point(len(event.variables))
        for inequality in event.frozen:
            functions, columns = inequality.formula, event.columns[inequality.columns]
            with np.errstate(all="ignore"):
                weights = np.nan_to_num(functions.with_round_off(x)[0][:-1], posinf=0, neginf=0)
            yield event, columns, weights
            in_slopes = functions.first[: functions.starts[-1]]
            if len(columns) > 1 and len(np.unique(in_slopes)) > 1:
                slopes = functions.jacobian(x)[0][:-1].tocsc()
                for start, end in zip(slopes.indptr, slopes.indptr[1:]):
                    if end > start:
                        yield event, columns[slopes.indices[start:end]], slopes.data[start:end]
