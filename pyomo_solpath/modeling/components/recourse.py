"""Recourse: variables that are chosen after the data is seen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Entry
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.declared import DeclaredData, Probabilistic, entries_of
from pyomo_solpath.modeling.components.own_variables import own_variable
from pyomo_solpath.modeling.components.uncertain import (
    UncertainParam,
    UncertainParamData,
    stand_ins,
)

AFFINE, OPTIMAL = "affine", "optimal"


@ModelComponentFactory.register("Variables that are chosen after the data is seen.")
class Recourse(DeclaredData, Probabilistic):
    """These variables are chosen after the data is seen.

    With at least ``probability`` they meet, all together, their bounds and every ordinary
    constraint in which they appear, equalities included. In the objective they stand for their
    expectation. After ``solve`` they hold their values at the mean of the data, and
    ``result.recourse`` gives them for any rows. An affine policy adds a Var ``<name>_policy``.

    Args:
        variables: Vars, entries of them, or slices. One that is fixed stays fixed.
        probability: A number or a scalar Param. 1 is for weighted scenarios, all of which must
            then be served. With None, all training rows are served, and what is certified is a
            bound on the risk of that one solution; with weights, None means 1.
        policy: ``"affine"`` makes each an affine function of the uncertain entries. With
            ``"optimal"`` they are optimised anew for each row, as a linear, integer or nonlinear
            program. That also serves states which equalities determine.
        depends_on: For an affine policy, a function from a variable's entry to the uncertain
            entries that are known when it is chosen, or to the Params that those replace. That
            gives several stages. Default: all.
    """

    kind = "Recourse"

    def __new__(cls, *variables: Any, **keywords: Any) -> Any:
        return object.__new__(cls)

    def __init__(
        self,
        *variables: Any,
        probability: Any = None,
        policy: str = AFFINE,
        depends_on: Callable[[Any], Any] | None = None,
        **keywords: Any,
    ) -> None:
        self.given, self.policy, self._depends_on = list(variables), policy, depends_on
        self.known: list[tuple[Any, list[Any]]] | None = None
        Probabilistic.__init__(self, probability=probability, **keywords)

    def prepare(self) -> None:
        checks.one_of(self.policy, (AFFINE, OPTIMAL), f"policy of Recourse '{self.name}':")
        self.given = [
            part
            if hasattr(part, "is_indexed") and not isinstance(part, IndexedComponent_slice)
            else list(entries_of(part))
            for part in self.given
        ]
        entries = list(entries_of(self.given))
        for entry in entries or [None]:
            if not getattr(entry, "is_variable_type", bool)():
                raise ModelError(
                    f"Recourse '{self.name}' takes one or more Vars, not {str(entry)!r}. Name the "
                    "variables that are chosen after the data is seen."
                )
        if self._depends_on is not None:
            if self.policy == OPTIMAL or not callable(self._depends_on):
                raise ModelError(
                    f"Recourse '{self.name}' takes depends_on as a function of a variable's entry, "
                    "and with policy='affine' only: an optimal policy sees the whole row."
                )
            # Asked now, since the function refers to this model and not to a clone of it.
            answers = map(self._depends_on, entries)
            self.known = [
                (v, [] if seen is None else list(entries_of(seen)))
                for v, seen in zip(entries, answers)
            ]
            self._depends_on = None
        self.set_value(entries[0] <= entries[0] + 1)
        self.probability_of(self)
        if self.policy == AFFINE:
            params = self.model().component_objects(UncertainParam, active=True)
            self.coefficients(
                [entry for param in params for entry in param.values()],
                stand_ins(self.model()),
                is_final=False,
            )

    @property
    def variables(self) -> list[Any]:
        return list({id(v): v for v in entries_of(self.given) if not v.fixed}.values())

    @property
    def fixed(self) -> list[Any]:
        return [v for v in entries_of(self.given) if v.fixed]

    def probability_of(self, entry: Entry) -> Any:
        if self.probability is None:
            return None
        stated = self._setting(self.probability, entry)
        return 1.0 if checks.is_number(stated) and stated == 1 else super().probability_of(entry)

    def promise(self, entry: Entry) -> Any:
        return self.probability_of(entry), self.policy, len(self.variables)

    def terms(self, entry: Entry) -> str:
        promise = "P to be bounded" if self.probability is None else super().terms(entry)
        return f"{self.policy} recourse, {promise}"

    def coefficients(
        self, everything: list[Any], replacing: dict[int, Any], is_final: bool = True
    ) -> list[tuple[Any, Any, list[tuple[Any, Any]]]]:
        """For each variable of an affine policy: itself, its constant, and (entry, slope) pairs."""
        policy, found = own_variable(self, "policy"), []
        known = {id(variable): seen for variable, seen in self.known or ()}
        for variable in self.variables:
            seen = everything if self.known is None else known.get(id(variable), [])
            seen = list({id(e): e for e in (replacing.get(id(e), e) for e in seen)}.values())
            unknown = [entry for entry in seen if not isinstance(entry, UncertainParamData)]
            if is_final and unknown:
                raise ModelError(
                    f"In Recourse '{self.name}', depends_on gives '{unknown[0]}' for "
                    f"'{variable.name}', which is not uncertain. Return entries of UncertainParams."
                )
            if is_final and not variable.is_continuous():
                raise ModelError(
                    f"Recourse '{self.name}' has the integer variable '{variable.name}', which no "
                    "affine function can be. Use policy='optimal', or decide it beforehand."
                )
            name = variable.name
            pairs = [] if unknown else [(entry, policy[name, entry.name]) for entry in seen]
            found.append((variable, policy[name, "constant"], pairs))
        return found
