"""The constraints that a modeller declares on uncertain data."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import EqualityExpression, RangedExpression
from pyomo.core.expr.numvalue import is_fixed

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Entry
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.own_variables import own_variable
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.pyomo_bases import (
    GuardedConstraint,
    GuardedConstraintData,
    is_scalar_index,
    removed_on_error,
)
from pyomo_solpath.sampling.containers import Labels, is_pandas


class _Withheld:
    """A part of a declared constraint that prints, as a Reference needs, and raises if used."""

    def __init__(self, entry: DeclaredData, text: str) -> None:
        self._guard, self._text = entry.guard, text

    def __str__(self) -> str:
        return self._text

    def is_numeric_type(self) -> bool:
        return True

    def __call__(self, exception: Any = True) -> None:
        if exception:
            self._guard()

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            self._guard()
        raise AttributeError(name)


class DeclaredData(GuardedConstraintData):
    """One declared inequality. ``relation`` reads it; solvers cannot while it is active."""

    __slots__ = ()

    def guard(self) -> None:
        if self.active:
            raise ModelError(
                f"{self.parent_component().kind} '{self.name}' cannot be read as an ordinary "
                "constraint. Call solpath.solve(model), or apply a transformation such as "
                "TransformationFactory('solpath.ellipsoid') before using another solver."
            )

    @property
    def lower(self) -> Any:
        return _Withheld(self, "-") if self.active else super().lower

    @property
    def body(self) -> Any:
        return _Withheld(self, str(self.relation)) if self.active else super().body

    @property
    def upper(self) -> Any:
        return _Withheld(self, "-") if self.active else super().upper

    def set_value(self, expr: Expr) -> None:
        component = self.parent_component()
        if _is_equality(expr):
            raise ModelError(
                f"{component.kind} '{self.name}' is an equality, which cannot be certified from "
                "samples. Write an inequality or a range, or name a variable that settles it in a "
                "Recourse."
            )
        if component is self:
            component.register_scalar()
        super().set_value(expr)


def _is_equality(expr: Expr) -> bool:
    ends = expr.args if isinstance(expr, RangedExpression) else expr
    if isinstance(ends, tuple | list) and len(ends) == 3:
        low, _, high = ends
        numeric = checks.is_number(low) and checks.is_number(high)
        return bool(low == high) if numeric else low is high and low is not None
    return isinstance(expr, EqualityExpression | tuple)


def entries_of(item: Any) -> Iterator[Any]:
    """From a component, an entry, a slice, or any nesting of them."""
    if isinstance(item, IndexedComponent_slice) or not hasattr(item, "is_indexed"):
        is_many = isinstance(item, Iterable) and not isinstance(item, str)
        yield from (entry for part in item for entry in entries_of(part)) if is_many else [item]
    else:
        yield from item.values() if item.is_indexed() else [item]


def _is_one(of: Any) -> bool:
    return of is None or (isinstance(of, ConstraintData) and not of.is_indexed())


class Declared(GuardedConstraint):
    kind: ClassVar[str]
    scalar_class: ClassVar[type]
    taken: Mapping[Any, Any] = MappingProxyType({})
    """By index, the existing constraints that it has taken over."""

    def __new__(cls, *sets: Any, **keywords: Any) -> Any:
        # Copying and unpickling call __new__ without arguments on the concrete class.
        if "kind" not in vars(cls):
            return object.__new__(cls)
        is_scalar = is_scalar_index(sets) and _is_one(keywords.get("of"))
        return object.__new__(cls.scalar_class if is_scalar else cls.indexed_class)

    def __init__(self, *sets: Any, **keywords: Any) -> None:
        if isinstance(self, DeclaredData):
            DeclaredData.__init__(self, component=self)
        self._of = [keywords.pop("of")] if "of" in keywords else []
        if any(item is not None for item in self._of):
            if sets or any(keywords.get(name) is not None for name in ("expr", "rule")):
                raise ModelError(f"A {self.kind} with of= takes no sets, expr or rule. Give one.")
            sets = () if _is_one(self._of[0]) else (pyo.Any,)
        GuardedConstraint.__init__(self, *sets, entry_class=DeclaredData, **keywords)

    def construct(self, data: Any = None) -> None:
        if self.is_constructed():
            return
        with removed_on_error(self):
            super().construct(data)
            self.prepare()
            for entry in self.values():
                self.terms(entry)

    def prepare(self) -> None:
        """Takes over the constraints that ``of`` names."""
        given, self._of = vars(self).get("_of", []), []
        for of in (item for item in given if item is not None):
            sources = list(entries_of(of))
            for source in sources or [of]:
                if not isinstance(source, ConstraintData) or isinstance(source, DeclaredData):
                    raise ModelError(
                        f"{self.kind} '{self.name}' takes ordinary Constraints with entries as "
                        f"of=, not {str(source)!r}."
                    )
            keys = [
                source.index()
                if hasattr(of, "index_set") and not of.is_reference()
                else source.name
                for source in sources
            ]
            self.taken = dict(zip(keys if self.is_indexed() else [None], sources))
            for key, source in self.taken.items():
                self[key] = source.expr

    def relation_of(self, entry: Entry, switched_off: Container[int] = ()) -> Any:
        """As it stands now. None for one of several taken constraints that is switched off."""
        source = self.taken.get(entry.index())
        if source is None:
            return entry.relation
        if source.model() is not entry.model():
            raise ModelError(
                f"The constraint that '{entry.name}' took over has been deleted. Deactivate "
                f"'{entry.name}' too, or declare '{self.name}' again."
            )
        is_off = (
            not source.active
            and id(source) not in switched_off
            and source.parent_component().active
        )
        return None if is_off and self.is_indexed() else source.expr

    def add(self, index: Any, expr: Expr) -> Any:
        self[index] = expr
        return self[index] if index in self else None  # noqa: SIM401

    def _setting(self, setting: Any, entry: Entry) -> Any:
        """The value for one index of a setting that may be a mapping, a Param or a rule."""
        index = entry.index()
        if getattr(setting, "is_numeric_type", bool)():
            if not is_fixed(setting):
                raise ModelError(
                    f"{self.kind} '{entry.name}' has the variable '{setting}' among its terms. "
                    "Its probability or bounds must be known before solving: use a Param."
                )
            return value_of(setting)
        if hasattr(setting, "to_pandas"):
            setting = setting.to_pandas()
        if is_pandas(setting) and setting.ndim == 1:
            found = setting.iloc[Labels(setting.index.tolist()).places_of(index)].tolist()
            if len(found) > 1:
                raise ModelError(
                    f"A setting of {self.kind} '{entry.name}' has the label {index!r} twice. Keep "
                    "one."
                )
            return self._setting(found[0], entry) if found else None
        if hasattr(setting, "to_dict"):
            setting = setting.to_dict()
        if isinstance(setting, Mapping) or hasattr(setting, "is_indexed"):
            return self._setting(setting[index], entry) if index in setting else None
        if callable(setting):
            parts = () if index is None else index if isinstance(index, tuple) else (index,)
            return self._setting(setting(self.parent_block(), *parts), entry)
        return setting


class Probabilistic(Declared):
    def __init__(self, *sets: Any, probability: Any = None, **keywords: Any) -> None:
        self.probability = probability
        super().__init__(*sets, **keywords)

    def probability_of(self, entry: Entry) -> float:
        setting = self._setting(self.probability, entry)
        return checks.probability(setting, f"The probability of {self.kind} '{entry.name}'")

    promise = probability_of

    def terms(self, entry: Entry) -> str:
        return f"P >= {self.probability_of(entry):g}"


@ModelComponentFactory.register("Inequalities that each hold with a stated probability.")
class ChanceConstraint(Probabilistic):
    """Each index holds, on its own, with at least ``probability``.

    A ranged inequality is one event. ``probability`` is a number or a Param, or a dict or rule
    that gives one for each index. In place of ``expr`` or ``rule``, this and the other declared
    constraints take over existing ones with ``of``: a Constraint, an entry of one, or a list.
    """

    kind = "ChanceConstraint"


@ModelComponentFactory.register("Inequalities that hold together with a stated probability.")
class JointChanceConstraint(Probabilistic):
    """All indices hold together with at least ``probability``, a number or a scalar Param."""

    kind = "JointChanceConstraint"

    def terms(self, entry: Entry) -> str:
        return f"jointly, {super().terms(entry)}"


@ModelComponentFactory.register("Inequalities that hold in expectation.")
class ExpectationConstraint(Declared):
    """The inequality holds in expectation.

    ``bounds=(lo, hi)`` states the range of the side that holds the uncertainty, which allows a
    finite-sample guarantee. A dict or a rule gives one pair for each index. A count needs none.
    """

    kind = "ExpectationConstraint"

    def __init__(self, *sets: Any, bounds: Any = None, **keywords: Any) -> None:
        self.bounds = bounds
        super().__init__(*sets, **keywords)

    def bounds_of(self, entry: Entry) -> tuple[float, float] | None:
        pair = self._setting(self.bounds, entry)
        if pair is None:
            return None
        if isinstance(pair, tuple | list):
            pair = tuple(self._setting(end, entry) for end in pair)
        return checks.number_pair(pair, f"The bounds of {self.kind} '{entry.name}'")

    promise = bounds_of

    def terms(self, entry: Entry) -> str:
        bounds = self.bounds_of(entry)
        return "on average" + (f", within {bounds}" if bounds else "")


@ModelComponentFactory.register("Limits on the mean of the worst outcomes.")
class CVaRConstraint(ExpectationConstraint):
    """The mean of the worst 1 − ``level`` share of (left side − right side) is at most 0.

    A variable as the limit minimises CVaR. ``level`` takes the forms of a ``probability``, and
    ``bounds`` is as for an expectation. Without it, ten held-out rows must be expected in the tail.
    It adds a Var ``<name>_threshold`` for its own use.
    """

    kind = "CVaRConstraint"

    def __init__(self, *sets: Any, level: Any = None, **keywords: Any) -> None:
        self.level = level
        ExpectationConstraint.__init__(self, *sets, **keywords)

    def prepare(self) -> None:
        super().prepare()
        for entry in [entry for entry in self.values() if self.terms(entry)]:
            self.threshold_of(entry)

    def level_of(self, entry: Entry) -> float:
        setting = self._setting(self.level, entry)
        return checks.probability(setting, f"The level of {self.kind} '{entry.name}'")

    def threshold_of(self, entry: Entry) -> Any:
        threshold = own_variable(self, "threshold")[entry.index() if self.is_indexed() else 0]
        threshold.bounds = self.bounds_of(entry) or (None, None)
        return threshold

    def promise(self, entry: Entry) -> Any:
        return self.level_of(entry), self.bounds_of(entry)

    def terms(self, entry: Entry) -> str:
        return f"in the worst {1 - self.level_of(entry):g}, {super().terms(entry)}"


class ScalarCVaRConstraint(DeclaredData, CVaRConstraint):
    __init__ = CVaRConstraint.__init__


class IndexedCVaRConstraint(CVaRConstraint):
    pass


class ScalarChanceConstraint(DeclaredData, ChanceConstraint):
    __init__ = ChanceConstraint.__init__


class ScalarJointChanceConstraint(DeclaredData, JointChanceConstraint):
    __init__ = JointChanceConstraint.__init__


class ScalarExpectationConstraint(DeclaredData, ExpectationConstraint):
    __init__ = ExpectationConstraint.__init__


class IndexedChanceConstraint(ChanceConstraint):
    pass


class IndexedJointChanceConstraint(JointChanceConstraint):
    pass


class IndexedExpectationConstraint(ExpectationConstraint):
    pass


ChanceConstraint.scalar_class = ScalarChanceConstraint
ChanceConstraint.indexed_class = IndexedChanceConstraint
JointChanceConstraint.scalar_class = ScalarJointChanceConstraint
JointChanceConstraint.indexed_class = IndexedJointChanceConstraint
ExpectationConstraint.scalar_class = ScalarExpectationConstraint
ExpectationConstraint.indexed_class = IndexedExpectationConstraint
CVaRConstraint.scalar_class = ScalarCVaRConstraint
CVaRConstraint.indexed_class = IndexedCVaRConstraint
