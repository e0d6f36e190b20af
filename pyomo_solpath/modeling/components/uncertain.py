"""UncertainParam: a random quantity known through samples."""

from __future__ import annotations

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component import IndexedComponent_NDArrayMixin
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from pyomo_solpath._util.types import Block, Component, Data, Entry
from pyomo_solpath.errors import DataError, ModelError
from pyomo_solpath.modeling.pyomo_bases import ComponentBase, EntryBase, has_order, is_scalar_index
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.samplers import Sampler, is_distribution
from pyomo_solpath.sampling.samples import Samples, read_samples
from pyomo_solpath.sampling.table import MisalignedRows, derived_rows

OR_FROM_BUILDER = (
    "Or leave the model as it is, and pass the function that builds it to solpath.from_builder."
)


class NoValueError(ModelError, ValueError):
    """Also a ValueError, which is what Pyomo's ``display`` expects of a value that is missing."""


class UncertainParamData(EntryBase, NumericValue):
    """One random entry. It has no value, so that nothing is ever solved at a nominal one."""

    __slots__ = ("position",)

    def __init__(self, component: Component, position: int = 0) -> None:
        EntryBase.__init__(self, component)
        self.position = position

    def __call__(self, exception: Any = True) -> None:
        if exception:
            raise NoValueError(
                f"UncertainParam '{self.name}' is random and has no single value. Use it in a "
                "ChanceConstraint, JointChanceConstraint, ExpectationConstraint or the Objective, "
                "and call solpath.solve(model) or apply a 'solpath.*' transformation first. "
                "After a solve, result.objective holds the expected objective."
            )

    @property
    def value(self) -> None:
        return self()

    def is_fixed(self) -> bool:
        return True

    def is_constant(self) -> bool:
        return False

    def is_parameter_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False


@ModelComponentFactory.register("A random quantity known through samples.")
class UncertainParam(ComponentBase, IndexedComponent_NDArrayMixin):
    """A random quantity known through samples.

    Row i of every UncertainParam in a model is one joint observation. ``data`` is an array with
    samples on axis 0, which is matched by position; or it has labels, and is matched by those: a
    pandas, polars or Arrow table, a Series in long form, an xarray, a dict from index to samples,
    or a list of dicts or Series. A function of the parent block may return it. It is copied.

    In place of data, ``sampler`` is a SciPy distribution, or a function ``f(rng, n)`` that returns
    n rows in one of those forms. A distribution of one number is drawn anew for each index, and
    its parameters may have labels. Samplers are independent of each other and of any data.

    With ``replaces``, it takes the index of a mutable Param or a fixed Var, or of a slice of one,
    and stands for that wherever it appears.
    """

    sampler: Sampler | None = None
    _originals: tuple[Any, ...] = ()
    # The rest is set by from_builder alone.
    built_layout: Layout | None = None
    as_built: dict[str, tuple[Any, ...]] | None = None
    """On the first of a builder's: the parts of each entry of the model, as it was returned."""
    _stands_for: Sequence[tuple[Any, UncertainParamData]] = ()

    def __new__(cls, *sets: Any, **keywords: Any) -> Any:
        sets = sets or _originals_of(keywords.get("replaces"))[0]
        scalar = cls is UncertainParam and is_scalar_index(sets)
        indexed = cls is UncertainParam and not scalar
        return super().__new__(
            ScalarUncertainParam if scalar else IndexedUncertainParam if indexed else cls
        )

    def __init__(
        self, *sets: Any, data: Data = None, rule: Any = None, sampler: Any = None, **keywords: Any
    ) -> None:
        replaces, self._stands_for = keywords.pop("replaces", None), []
        if replaces is not None:
            if sets:
                raise ModelError(
                    f"An UncertainParam that replaces '{replaces}' takes its index. Give no sets."
                )
            sets, self._originals = _originals_of(replaces)
        ComponentBase.__init__(self, *sets, **{"ctype": UncertainParam, **keywords})
        self._source = data
        self._rule = rule
        self.sampler = None if sampler is None else Sampler(sampler)
        self.samples = Samples(np.empty((0, 0)))

    def populate(self, data: Any) -> None:
        source = self._source if data is None else data
        if self._rule is not None and source is None:
            source = {key: self._call_rule(key) for key in self.index_set()}
        elif callable(source):
            source = (
                self._call(source, self.parent_block()) if _takes(source, 1) else self._call(source)
            )
        if (source is None) == (self.sampler is None):
            cause = "no samples" if source is None else "both data and a sampler"
            raise DataError(f"UncertainParam '{self.name}' has {cause}. Pass data= or sampler=.")
        self._check_originals()
        keys = list(self.index_set())
        for position, key in enumerate(keys):
            self.add_entry(key, UncertainParamData(self, position) if self.is_indexed() else self)
        if self.sampler is None:
            self.set_data(source)
        elif is_distribution(self.sampler.source) or _takes(self.sampler.source, 2):
            self.layout()
        else:
            raise DataError(
                f"UncertainParam '{self.name}' cannot draw from {self.sampler.source!r}. A sampler "
                "is a SciPy distribution, or a function f(rng, n) of a NumPy Generator and a count."
            )
        self._source = self._rule = None

    def _check_originals(self) -> None:
        for given in self._originals:
            is_reference = given.is_indexed() and given.is_reference() and len(given)
            original = next(iter(given.values())) if is_reference else given
            component = original.parent_component()
            if component.ctype is pyo.Param and not component.mutable:
                raise ModelError(
                    f"UncertainParam '{self.name}' cannot replace the immutable Param "
                    f"'{original.name}', whose numbers are already part of the constraints. "
                    f"Declare that with mutable=True. {OR_FROM_BUILDER}"
                )
            if component.ctype not in (pyo.Param, pyo.Var) or original.model() is not self.model():
                raise ModelError(
                    f"UncertainParam '{self.name}' cannot replace '{original.name}'. Name a "
                    "mutable Param or a fixed Var of the same model."
                )

    @property
    def original_name(self) -> str:
        """The name of the component that it replaces, in whole or in part; else empty."""
        if not self._originals:
            return ""
        first, *others = self._originals
        return str((first.parent_component() if others else first).name)

    def replaced(self) -> list[tuple[Any, UncertainParamData]]:
        """Each Param or variable entry that it stands for, with its own entry.

        An entry that Pyomo has not made yet is in no expression, and asking for it would make it.
        """
        if self._stands_for:
            return list(self._stands_for)
        if self._originals and self._originals[0].is_indexed():
            original = self._originals[0]
            is_lazy = original.ctype is pyo.Param and not original.is_reference()
            made = dict(original.sparse_items() if is_lazy else original.items())
            return [(made[key], entry) for key, entry in self.items() if key in made]
        return list(zip(self._originals, sorted(self.values(), key=lambda entry: entry.position)))

    def stand_for(self, original: Entry, entry: UncertainParamData) -> None:
        """Unlike with ``replaces``, an entry may stand for several, and they need reach nothing."""
        self._stands_for.append((original, entry))  # type: ignore[attr-defined]

    def from_same_source(self) -> list[UncertainParam]:
        """All that one call of from_builder added, itself included."""
        params = self.parent_block().component_objects(UncertainParam, descend_into=False)
        source = self.layout().source
        return [own for own in params if own.built_layout and own.built_layout.source is source]

    def _call_rule(self, key: Any) -> Any:
        index = () if key is None else key if isinstance(key, tuple) else (key,)
        return self._call(self._rule, self.parent_block(), *index)

    def _call(self, function: Any, *arguments: Any) -> Any:
        if not _takes(function, len(arguments)):
            raise DataError(
                f"UncertainParam '{self.name}' cannot call {function!r}. A function given as "
                "data= takes the parent block or nothing, and a rule= the block and the index."
            )
        return function(*arguments)

    def set_data(self, data: Data) -> None:
        """Replace the samples, as in a rolling horizon. Bad data leaves the old ones in place."""
        if not self.is_constructed():
            self._source, self.sampler = data, None
            return
        if self.built_layout is None:
            self.samples, self.sampler = read_samples(data, self.name, self.layout()), None
            return
        if not self.built_layout.keyword:
            raise DataError(f"'{self.name}' is derived from the histories. Give those new data.")
        family = {param.name: param for param in self.from_same_source()}
        layouts = {name: param.layout() for name, param in family.items()}
        new = {self.name: read_samples(data, self.name, self.built_layout)}
        given = {n: p.samples for n, p in family.items() if layouts[n].keyword} | new
        # The histories are replaced one by one, and cannot be solved with until they fit again.
        with contextlib.suppress(MisalignedRows):
            new |= derived_rows(given, layouts)
        for name, samples in new.items():
            family[name].samples = samples

    def draw(self, n: int, seed: tuple[int, ...]) -> Samples:
        assert self.sampler is not None
        return self.sampler.draw(n, seed, self.name, self.layout())

    def layout(self) -> Layout:
        if self.built_layout is not None:
            return self.built_layout
        index = self.index_set()
        keys = [entry.index() for entry in sorted(self.values(), key=lambda e: e.position)]
        if not keys:
            raise DataError(f"UncertainParam '{self.name}' has an empty index set. Fill the set.")
        if len(keys) != len(index) or not all(key in index for key in keys):
            raise DataError(
                f"The index set of UncertainParam '{self.name}' has changed since it was "
                "declared. Declare a new UncertainParam, and the constraints that use it."
            )
        factors = list(index.subsets(expand_all_set_operators=False)) if self.is_indexed() else []
        shape = tuple(map(len, factors)) if all(map(has_order, factors)) else None
        names = tuple(f.local_name for f in factors if f.parent_block() is not None)
        return Layout(keys, shape, names)

    @property
    def data(self) -> np.ndarray:
        """The samples, read-only: one row each, and one column for each index if there is one."""
        if self.sampler is not None:
            raise NoValueError(
                f"UncertainParam '{self.name}' has a sampler, and so no data to read."
            )
        values = self.samples.values
        return values if self.is_indexed() else values.reshape(-1)

    @data.setter
    def data(self, data: Data) -> None:
        self.set_data(data)

    def describe(self) -> tuple[Any, ...]:
        index = self.index_set() if self.is_indexed() else None

        def cells(_: Any, entry: Entry) -> list[str]:
            if self.sampler is not None:
                return ["sampler", "sampler"]
            column = entry.parent_component().samples.values[:, entry.position]
            return [f"{column.min():.6g}", f"{column.max():.6g}"]

        header = [("Size", len(self)), ("Index", index), ("Samples", len(self.samples.values))]
        return header, self.items, ("Min", "Max"), cells


def _originals_of(replaces: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The index sets, and what is replaced: one component or entry, or the entries of a slice."""
    if isinstance(replaces, IndexedComponent_slice):
        numbers = [entry for entry in replaces if not hasattr(entry, "parent_component")]
        if not numbers:
            entries = dict(pyo.Reference(replaces).items())
            return (list(entries),), tuple(entries.values())
        replaces = numbers[0]
    if replaces is not None and not hasattr(replaces, "parent_component"):
        raise ModelError(
            f"replaces takes a mutable Param or a fixed Var, not {replaces!r}. An entry of an "
            "immutable Param is a plain number: declare that Param with mutable=True. "
            + OR_FROM_BUILDER
        )
    if replaces is None or not replaces.is_indexed():
        return (), (replaces,)
    index = replaces.index_set()
    # A Param without values has no entries until its constraints are written.
    is_sparse = replaces.is_constructed() and (
        not index.isfinite() or 0 < len(replaces) < len(index)
    )
    return (list(replaces.keys()) if is_sparse or replaces.is_reference() else index,), (replaces,)


def _takes(function: Any, count: int) -> bool:
    """Whether it can be called with this many arguments, as far as its signature shows."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


class ScalarUncertainParam(UncertainParamData, UncertainParam):
    def __init__(self, *sets: Any, **keywords: Any) -> None:
        UncertainParam.__init__(self, *sets, **keywords)
        UncertainParamData.__init__(self, self)


class IndexedUncertainParam(UncertainParam):
    pass


def _params_in_force(block: Block) -> list[UncertainParam]:
    """Those of the whole model, since a Block that is solved alone can use any of them."""
    found = {}
    while block is not None:
        for param in block.component_objects(UncertainParam, active=True):
            if not param.is_reference():
                found[id(param)] = param
        block = block.parent_block()
    return list(found.values())


def stand_ins(model: Block) -> dict[int, UncertainParamData]:
    """By the id of a Param or a fixed variable, the uncertain entry that replaces it."""
    found: dict[int, UncertainParamData] = {}
    for param in _params_in_force(model):
        for original, entry in param.replaced():
            if original.is_variable_type() and not original.fixed:
                raise ModelError(
                    f"UncertainParam '{param.name}' replaces Var '{original.name}', which is not "
                    "fixed. Fix it, or name it in a Recourse if it is chosen later."
                )
            if found.setdefault(id(original), entry) is not entry:
                raise ModelError(
                    f"'{original.name}' is replaced by both '{found[id(original)].name}' and "
                    f"'{entry.name}'. Keep one, and give it new samples with set_data."
                )
    return found


class Columns:
    """Numbers the entries of some UncertainParams, as the columns of their SampleTable."""

    def __init__(self, params: Sequence[Any]) -> None:
        starts = itertools.accumulate(map(len, params), initial=0)
        self._starts, self._params = dict(zip(map(id, params), starts)), params

    def __call__(self, entry: UncertainParamData) -> int:
        return self._starts[id(entry.parent_component())] + entry.position

    def among(self, columns: np.ndarray) -> Callable[[UncertainParamData], int]:
        """Numbers the entries by their place in some columns, which are in ascending order."""
        return lambda entry: int(np.searchsorted(columns, self(entry)))

    def entry(self, column: int) -> UncertainParamData:
        return next(e for param in self._params for e in param.values() if self(e) == column)

    def of(self, entries: Iterable[UncertainParamData]) -> np.ndarray:
        return np.array(sorted(map(self, entries)), dtype=np.intp)
