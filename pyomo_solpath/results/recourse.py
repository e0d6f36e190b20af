"""``Result.recourse``: the second-stage decisions for any rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_solpath._util.types import Data, Variable
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.sampling.table import SampleTable, read_new_rows

if TYPE_CHECKING:
    from pyomo_solpath.results.result import Result


class RecourseValues(Mapping[Any, np.ndarray]):
    """By a recourse variable's entry, or its name: one value for each row."""

    def __init__(self, by_name: dict[str, np.ndarray]) -> None:
        self._by_name = by_name

    def __getitem__(self, variable: Variable) -> np.ndarray:
        return self._by_name[variable if isinstance(variable, str) else variable.name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)


def recourse_of(result: Result, data: Data) -> RecourseValues:
    policies, proof = result.path.policies, result.path.proof
    if result.candidate is None or result.candidate.solution is None:
        raise SolpathError(f"There is no solution, and so no recourse. {result.reason}")
    if policies is None:
        from_file = " If it came from a file, call result.load(model) first."
        raise SolpathError(f"This result has no Recourse.{from_file if proof is None else ''}")
    if data is None and proof is not None:
        table = proof.table
    else:
        names = list(policies.layouts)
        given = read_new_rows(data, policies.layouts, names)
        table = SampleTable(names, [given[name] for name in names])
    rows = table.take(slice(None), np.arange(table.n_columns))
    found: dict[str, np.ndarray] = {}
    for policy in policies.each:
        found.update(zip(policy.names, policy.values(result.candidate.solution, rows).T))
    return RecourseValues(found)
