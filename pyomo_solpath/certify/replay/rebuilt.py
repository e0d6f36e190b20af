"""Holds a model from ``from_builder`` against the builder itself, on some rows.

Each row is built again. At the solution, every side, bound and named expression of that build must
have the value that its namesake has in our model on that row. So a constraint holds in the one
exactly if it holds in the other. Nothing here knows how the numbers were found or written.

Where the numbers were taken to be affine, a special case may have escaped. Rows are then also drawn
at random, so that one which could add half of the allowed risk is found 19 times in 20.

What the user has changed since stands: an edited part is not compared, and a Param that the data
does not move has its present value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_types

from pyomo_solpath._util.arrays import evenly_spread
from pyomo_solpath._util.types import Block, Entry, Variable
from pyomo_solpath.certify.replay.evaluation import Bounded, Evaluation, Numbers
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.declared import DeclaredData
from pyomo_solpath.modeling.components.uncertain import UncertainParam
from pyomo_solpath.modeling.parts import named_entries, parts_of
from pyomo_solpath.sampling.table import SampleTable

_FEWEST, _TELLING, _MOST_ENTRIES = 3, 10, 100_000
"""The fewest rows that are built again, and how many of those from the replay. Beyond the fewest,
the builds may have so many entries in all."""
_DRAWS_PER_RISK = 6
"""Of 6/α rows, none lies in a given share of α/2 with probability e⁻³."""
_ALIKE = 1e-10
"""As a share of the terms. A slope that was found from two builds has their round-off."""


def builder_faults(
    model: Block,
    leaves_on: Callable[[np.ndarray], Mapping[int, Bounded]],
    table: SampleTable,
    telling: np.ndarray,
    risk: float,
) -> Iterator[str]:
    """``leaves_on`` gives the solution, and for whatever the data reaches a value on each row."""
    samples = dict(zip(table.names, table.samples))
    for param in model.model().component_objects(UncertainParam):
        if param.as_built is None or param.name not in samples or not len(telling):
            continue
        affordable = max(_MOST_ENTRIES // len(param.as_built), _FEWEST)
        places = evenly_spread(len(telling), min(_TELLING, affordable))
        wanted = 0 if param.layout().source.builds_every_row else _DRAWS_PER_RISK / risk
        count = int(min(wanted, affordable - len(places), table.n_rows))
        drawn = np.random.default_rng(0).choice(table.n_rows, count, replace=False)
        rows = np.concatenate([telling, drawn])
        family, ours = param.from_same_source(), _Ours(param, leaves_on(rows))
        for i in (*places, *range(len(telling), len(rows))):
            row = {own.layout().keyword: samples[own.name].values[rows[i]] for own in family}
            try:
                theirs = named_entries(param.layout().source.rebuilt(row, f"row {rows[i]}"))
            except ModelError as error:
                yield str(error)
                return
            for fault in ours.differences(theirs, i):
                yield (
                    f"Built again for row {rows[i]}, {fault}. So the builder depends on the data "
                    "in a way that from_builder did not find, or on something else that has "
                    "changed since. Call from_builder again, with what the builder computes from "
                    "a row as the history."
                )


class _Ours:
    def __init__(self, param: Any, leaves: Mapping[int, Bounded]) -> None:
        found, self.as_built = named_entries(param.parent_block()).items(), param.as_built
        self.entries = {name: own for name, own in found if not isinstance(own, DeclaredData)}
        variables = (own for own in self.entries.values() if isinstance(own, VarData))
        self.evaluation = Evaluation({**leaves, **{id(v): _known(v, leaves) for v in variables}})
        self.moved = {id(own) for each in param.from_same_source() for own, _ in each.replaced()}
        self._values: dict[tuple[str, int], Numbers] = {}

    def differences(self, theirs: Mapping[str, Entry], i: int) -> Iterator[str]:
        for name in sorted(self.as_built.keys() ^ theirs.keys()):
            if self.as_built.get(name) or (name in theirs and parts_of(theirs[name])):
                yield f"the model {'gains' if name in theirs else 'loses'} '{name}'"
        shared = [name for name in theirs if name in self.entries and name in self.as_built]
        given = {id(theirs[name]): self._given(name, i) for name in shared}
        rebuilt = Evaluation({key: leaf for key, leaf in given.items() if leaf is not None})
        for name in shared:
            entry, twin = self.entries[name], theirs[name]
            pairs = [(-1, entry, twin)] if id(entry) in self.moved else []
            if len(parts_of(twin)) != len(self.as_built[name]):
                yield f"'{name}' is another kind of constraint"
            pairs += [(k, part, parts_of(twin)[k]) for k, part in self._unedited(name)]
            for k, part, other in pairs:
                if part is None or other is None:
                    if part is not other:
                        yield f"'{name}' has other bounds"
                    continue
                if (name, k) not in self._values:
                    self._values[name, k] = self.evaluation.value(part)
                here, there = _on_row(self._values[name, k], i), rebuilt.value(other)
                # Where ours is undefined, the row was counted as a violation.
                if here != there and here == here:
                    size = _on_row(self.evaluation.bounded(part).size, i)
                    if not abs(here - there) <= _ALIKE * (size + rebuilt.bounded(other).size):
                        yield f"'{name}' has {there:.10g} where the tested model has {here:.10g}"

    def _unedited(self, name: str) -> Iterator[tuple[int, Any]]:
        pairs = list(enumerate(zip(parts_of(self.entries[name]), self.as_built[name])))
        same = [(k, now) for k, (now, then) in pairs if _is_same(now, then)]
        if len(same) == len(pairs) or not isinstance(self.entries[name], ConstraintData):
            yield from same

    def _given(self, name: str, i: int) -> Bounded | None:
        """Our value for an entry's namesake. None where the builder's own counts."""
        entry = self.entries[name]
        is_leaf = isinstance(entry, VarData | ParamData)
        is_edited = entry.is_named_expression_type() and not any(self._unedited(name))
        if id(entry) in self.moved or not (is_leaf or is_edited):
            return None
        number = _on_row(self.evaluation.value(entry), i)
        return Bounded(number, 0.0 if isinstance(number, str) else abs(number), 0.0)


def _known(variable: Variable, leaves: Mapping[int, Bounded]) -> Bounded:
    """Two expressions can be compared at any point, so one stands in for a missing value."""
    number = leaves[id(variable)].value if id(variable) in leaves else variable.value
    if isinstance(number, np.ndarray):
        number = np.where(np.isnan(number), 1.0, number)
    elif number is None or number != number:
        number = 1.0
    return Bounded(number, abs(number), 0.0)


def _is_same(now: Any, then: Any) -> bool:
    are_plain = now.__class__ in native_types and then.__class__ in native_types
    return bool(now == then) if are_plain else now is then


def _on_row(numbers: Numbers, i: int) -> Any:
    return float(numbers[i]) if isinstance(numbers, np.ndarray) else numbers
