"""``Result.recourse``: the second-stage decisions for any rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_solpath._util.types import Data, Variable
from pyomo_solpath.errors import DataError, SolpathError
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable, read_new_rows

if TYPE_CHECKING:
    from pyomo_solpath.results.result import Result


class UnknownEntry(DataError, KeyError):
    """Also a KeyError, which is what a Mapping raises for what it lacks."""

    __str__ = DataError.__str__


class RecourseValues(Mapping[Any, np.ndarray]):
    """By a recourse variable's entry, or its name: one value for each row."""

    def __init__(self, by_name: dict[str, np.ndarray], waiting: dict[str, str]) -> None:
        self._by_name, self._waiting = by_name, waiting

    def __getitem__(self, variable: Variable) -> np.ndarray:
        name = variable if isinstance(variable, str) else variable.name
        if name not in self._by_name and name in self._waiting:
            raise UnknownEntry(_lacking(name, self._waiting[name]))
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        return repr(self._by_name)


def _lacking(variable: str, entry: str) -> str:
    return (
        f"data has no samples for UncertainParam '{entry}', which the policy of '{variable}' "
        "reads. Give them, or leave that entry out of the policy with depends_on."
    )


def recourse_of(result: Result, data: Data) -> RecourseValues:
    policies, proof = result.path.policies, result.path.proof
    if result.candidate is None or result.candidate.solution is None:
        raise SolpathError(f"There is no solution, and so no recourse. {result.reason}")
    if policies is None:
        from_file = " If it came from a file, call result.load(model) first."
        raise SolpathError(f"This result has no Recourse.{from_file if proof is None else ''}")
    table = proof.table if data is None and proof is not None else _table(data, policies.layouts)
    rows = table.take(slice(None), np.arange(table.n_columns))
    is_unknown = np.isnan(rows[0])
    found: dict[str, np.ndarray] = {}
    waiting: dict[str, str] = {}
    for policy in policies.each:
        lacks = policy.first_unknown(is_unknown)
        waiting |= {
            n: table.name_of(column) for n, column in zip(policy.names, lacks) if column >= 0
        }
        if (lacks < 0).any():
            values = policy.values(result.candidate.solution, np.nan_to_num(rows)).T
            found |= {n: own for n, own in zip(policy.names, values) if n not in waiting}
    if waiting and not found:
        raise DataError(_lacking(*next(iter(waiting.items()))))
    return RecourseValues(found, waiting)


def _table(data: Data, layouts: Mapping[str, Layout]) -> SampleTable:
    """With NaN for the entries that are not given. With none at all, there is one row."""
    given = read_new_rows(data, layouts, (), in_part=True)
    n = next((len(samples.values) for samples in given.values()), 1)
    each = [
        given.get(name) or Samples(np.full((n, len(layout.keys)), np.nan), keys=layout.keys)
        for name, layout in layouts.items()
    ]
    return SampleTable(list(layouts), each)
