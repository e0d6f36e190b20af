"""Base classes that hold every use of Pyomo's private names, so one file tracks its changes."""

from __future__ import annotations

import contextlib
import sys
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.modeling import NOTSET
from pyomo.core.base import constraint as constraint_module
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import Constraint, ConstraintData, IndexedConstraint
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.base.indexed_component import IndexedComponent

from pyomo_solpath._util.types import Component, Entry, SolverChoice, Variable
from pyomo_solpath.errors import ModelError

KERNEL_REFUSAL = (
    "Models from pyomo.kernel do not work with solpath. Build a pyomo.environ.ConcreteModel."
)


def is_scalar_index(sets: tuple[Any, ...]) -> bool:
    return not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)


def has_order(index_set: Any) -> bool:
    """Pyomo wraps a ``range`` in a set that calls itself unordered."""
    return bool(index_set.isordered()) or isinstance(getattr(index_set, "_ref", None), range)


def key_by_name(solution: Any) -> None:
    solution._cuid = False


def apply_operation(node: Any, arguments: Sequence[Any]) -> Any:
    return node._apply_operation(arguments)


def operation_of(kind: type) -> Any:
    """``apply_operation`` for one class of node, without the cost of a further call."""
    return kind._apply_operation  # type: ignore[attr-defined]


def stated_bounds(variable: Variable) -> tuple[Any, Any]:
    """A variable's own bounds as they were given: unevaluated, and without its domain's."""
    return variable._lb, variable._ub


def state_bounds(variable: Variable, lower: Any, upper: Any) -> None:
    """``setlb`` would convert them to the variable's units, and uncertain entries have none."""
    variable._lb, variable._ub = lower, upper


@contextlib.contextmanager
def removed_on_error(component: Component) -> Iterator[None]:
    """Pyomo would leave a component that failed to construct on the model, half built.

    Whatever it had added beside itself goes with it.
    """
    block = component.parent_block()
    before = set() if block is None else set(block.component_map())
    try:
        yield
    except BaseException:
        if block is not None:
            for name in [component.local_name, *(set(block.component_map()) - before)]:
                block.del_component(name)
        raise


class _KernelError(ModelError, AttributeError):
    """To ``hasattr`` and its like, an attribute that is simply missing."""


class _NotForKernel:
    @property
    def parent(self) -> Any:
        """What a ``pyomo.kernel`` block asks of anything that is assigned to it."""
        raise _KernelError(KERNEL_REFUSAL)


class EntryBase(ComponentData):
    __slots__ = ()

    def __init__(self, component: Component) -> None:
        self._component = weakref.ref(component)
        self._index = UnindexedComponent_index if component is self else NOTSET

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0


class ComponentBase(IndexedComponent, _NotForKernel):
    """An indexed component whose entries all exist from construction on."""

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        for anonymous in self._anonymous_sets or ():
            anonymous.construct()
        self._constructed: bool = True
        with removed_on_error(self):
            self.populate(data)

    def populate(self, data: Any) -> None:
        raise NotImplementedError

    def add_entry(self, index: Any, entry: Entry) -> None:
        entry._index = index
        self._data[index] = entry

    def describe(self) -> tuple[Any, ...]:
        """Header pairs, items, column titles and a function from an item to its cells."""
        raise NotImplementedError

    def _pprint(self) -> tuple[Any, ...]:
        return self.describe()


class GuardedConstraintData(ConstraintData):
    """Calls ``guard`` before anything but ``relation`` can read the expression."""

    __slots__ = ()

    def guard(self) -> None:
        raise NotImplementedError

    @property
    def relation(self) -> Any:
        return self._expr

    @property
    def expr(self) -> Any:
        self.guard()
        return self._expr

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> Any:
        self.guard()
        return super().to_bounded_expression(evaluate_bounds)


class GuardedConstraint(Constraint, _NotForKernel):
    """Keeps the Constraint ctype: solvers drop components of other ctypes without a word."""

    def __init__(self, *sets: Any, entry_class: type, **keywords: Any) -> None:
        self._ComponentDataClass = entry_class
        Constraint.__init__(self, *sets, **keywords)
        if not self.is_indexed():
            self._index = UnindexedComponent_index

    def construct(self, data: Any = None) -> None:
        # Templates would replace our entries with Pyomo's own, which have no guard.
        templates = constraint_module.TEMPLATIZE_CONSTRAINTS
        constraint_module.TEMPLATIZE_CONSTRAINTS = False
        try:
            super().construct(data)
        finally:
            constraint_module.TEMPLATIZE_CONSTRAINTS = templates

    def register_scalar(self) -> None:
        self._data[None] = self

    def terms(self, entry: Entry) -> str:
        """What the entry promises, for printing."""
        raise NotImplementedError

    def _pprint(self) -> tuple[Any, ...]:
        index = self.index_set() if self.is_indexed() else None
        return (
            [("Size", len(self)), ("Index", index), ("Active", self.active)],
            self.items,
            ("Inequality", "Holds", "Active"),
            lambda _, entry: [entry.relation, self.terms(entry), entry.active],
        )

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        if self.active:
            self.pprint(ostream=ostream or sys.stdout, prefix=prefix)


class _LazyConstraintData(GuardedConstraintData):
    __slots__ = ()

    def guard(self) -> None:
        if self._expr is None:
            self._expr: Any = self.parent_component().relation_at(self._index)

    def set_value(self, expr: Any) -> None:
        self.parent_component().edited = True
        super().set_value(expr)


class LazyConstraint(IndexedConstraint):
    """Constraints 0..size-1, whose expressions are written when somebody first reads them."""

    def __init__(self, size: int) -> None:
        super().__init__(range(size))
        self.edited = False
        self._size = size

    def construct(self, data: Any = None) -> None:
        if not self._constructed:
            super().construct()
            for index in range(self._size):
                entry = self._data[index] = _LazyConstraintData(component=self)
                entry._index = index

    def relation_at(self, index: int) -> Any:
        raise NotImplementedError

    def is_intact(self) -> bool:
        """Whether the entries still say what the component was built to say."""
        entries: Iterable[Entry] = self._data.values()
        whole = not self.edited and len(self._data) == self._size
        return whole and all(entry._active for entry in entries)

    def forget_expressions(self) -> None:
        for entry in self._data.values():
            entry._expr = None


def cplex_status(solver: SolverChoice) -> str:
    """CPLEX's own name for its last status, which Pyomo may report as a bare error; else empty."""
    solution: Any = getattr(getattr(solver, "_solver_model", None), "solution", None)
    return str(solution.status[solution.get_status()]) if hasattr(solution, "get_status") else ""
