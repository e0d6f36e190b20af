"""``Result.recourse``: the second-stage decisions for any rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pyomo_solpath.errors import SolpathError
from pyomo_solpath.sampling.table import SampleTable, read_new_rows


class RecourseValues(Mapping[Any, np.ndarray]):
    """By a recourse variable's entry, or its name: one value for each row."""

    def __init__(self, by_name: dict[str, np.ndarray]) -> None:
        self._by_name = by_name

    def __getitem__(self, variable: Any) -> np.ndarray:
        return self._by_name[variable if isinstance(variable, str) else variable.name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)


def recourse_of(result: Any, data: Any) -> RecourseValues:
    context = result.path.context
    if result.candidate is None:
        raise SolpathError(f"There is no solution, and so no recourse. {result.reason}")
    if not context.policies:
        from_file = " If it came from a file, call result.load(model) first." * (
            context.table is None
        )
        raise SolpathError(f"This result has no Recourse.{from_file}")
    table = context.table
    if data is not None or table is None:
        given = read_new_rows(data, context.layouts, list(context.layouts))
        table = SampleTable(list(context.layouts), [given[name] for name in context.layouts])
    rows = table.take(slice(None), np.arange(table.n_columns))
    found: dict[str, np.ndarray] = {}
    for policy in context.policies:
        found.update(zip(policy.names, policy.values(result.candidate.solution, rows).T))
    return RecourseValues(found)
