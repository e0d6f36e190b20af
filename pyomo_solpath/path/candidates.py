"""The solutions along a path."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.stored import Stored, renamed
from pyomo_solpath._util.types import Block, Variable
from pyomo_solpath.errors import ModelError, SolpathError
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import variables_in
from pyomo_solpath.modeling.model import imported_suffixes
from pyomo_solpath.path import provenance
from pyomo_solpath.reformulations.framework.parameter import Point
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Outcome, Status, Task

_ONLY_THE_CHOSEN = "A certificate file keeps the solution of the chosen s only."


class VariableIndex(Stored):
    """Finds a variable's position by identity, else by name. Only the names are pickled."""

    def __init__(
        self,
        variables: Sequence[Variable],
        names: list[str] | None = None,
        task: Task | None = None,
        fitted_on: SampleTable | None = None,
    ) -> None:
        self.variables, self.task, self.fitted_on = variables, task, fitted_on
        self._by_id = {id(variable): j for j, variable in enumerate(variables)}
        self._names = names

    def stored_attributes(self) -> dict[str, Any]:
        return vars(VariableIndex((), self.names))

    @property
    def names(self) -> list[str]:
        if self._names is None:
            self._names = [variable.name for variable in self.variables]
        return self._names

    @functools.cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def position(self, variable: Variable) -> int:
        position = self._by_id.get(id(variable))
        if position is None:
            name = variable if isinstance(variable, str) else variable.name
            position = self._by_name.get(name)
            if position is None:
                raise ModelError(f"'{name}' is not one of the variables of the traced model.")
        return position


class Candidate(Stored):
    """The solution at one value of s.

    Attributes:
        s: That value; a tuple where s has several parts.
        status: Why the solve stopped.
        objective: The objective, averaged over the training rows if it is uncertain. None where
            there is no solution.
        message: The cause, for a solve that failed; the ends, for an interpolated candidate.
    """

    __slots__ = ("_index", "_suffixes", "message", "objective", "s", "solution", "status")

    def __init__(self, s: Point, outcome: Outcome, index: VariableIndex) -> None:
        self.s: Any = s
        self.status: Status = outcome.status
        self.objective: float | None = outcome.objective
        self.message: str = outcome.message
        self.solution, self._index = outcome.values, index
        self._suffixes = outcome.suffixes

    def stored_attributes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__slots__}

    def upgraded(self, attributes: Any, version: int) -> dict[str, Any]:
        if version:
            return dict(attributes)
        return {"_suffixes": {}, **renamed(attributes[1], _values="solution")}

    def __repr__(self) -> str:
        return f"Candidate(s={self.s!r}, status='{self.status}', objective={self.objective!r})"

    def value(self, var: Variable) -> Any:
        """The value of a variable (or its name), or of an expression without uncertainty.

        An indexed Var gives a dict. Without a solution, or for a variable that the model does not
        use, the value is None.
        """
        if not isinstance(var, str) and var.is_indexed():
            return {index: self.value(entry) for index, entry in var.items()}
        if self.objective is None:
            return None
        if self.solution is None:
            raise SolpathError(_ONLY_THE_CHOSEN)
        if isinstance(var, str) or var.is_variable_type():
            number = self.solution[self._index.position(var)]
        else:
            inputs = {id(v): self._index.position(v) for v in variables_in([var])}
            number = Tape([var], inputs)(self.solution)[0]
        return None if np.isnan(number) else float(number)

    def load(self) -> None:
        """Put this solution into the model's variables, certified or not.

        Suffixes such as ``dual`` get this solution's values where the solver had them, and are
        emptied otherwise.
        """
        values = self._require_solution()
        if self._index.task is None:
            raise SolpathError("This candidate has no model. Call result.load(model) instead.")
        model = self._index.task.model
        assign(model, zip(self._index.variables, values))
        for name, part, number in self.suffix_values():
            if model.component(name) is not None:
                model.component(name)[part] = number
        if self._index.fitted_on is not None:
            provenance.remember(model, self._index.fitted_on)

    def _require_solution(self) -> list[float]:
        if self.objective is None:
            raise SolpathError(f"There is no solution at s = {self.s}: it is {self.status}.")
        if self.solution is None:
            raise SolpathError(_ONLY_THE_CHOSEN)
        return self.solution.tolist()

    def by_name(self) -> dict[str, float]:
        """The value of every variable; NaN for one that the model does not use."""
        return dict(zip(self._index.names, self._require_solution()))

    def position(self, variable: Variable) -> int:
        return self._index.position(variable)

    def belongs_to(self, model: Block) -> bool:
        return self._index.task is not None and self._index.task.model is model

    def suffix_values(self) -> Iterator[tuple[str, Any, float]]:
        """The name of a Suffix, a constraint or variable, and its value there."""
        task = self._index.task
        if task is None:
            return
        for name, numbers in self._suffixes.items():
            for part, number in zip([*task.constraints, *task.variables], numbers.tolist()):
                if number == number:
                    yield name, part, number


def assign(model: Block, values: Iterable[tuple[Any, float]]) -> None:
    """Set all of the free variables or none, and drop the duals of the values that they had."""
    pairs = [(v, number) for v, number in values if number == number and not v.fixed]
    before = [(variable, variable.value) for variable, _ in pairs]
    try:
        for variable, number in pairs:
            variable.set_value(number, skip_validation=True)
    except BaseException:
        for variable, number in before:
            variable.set_value(number, skip_validation=True)
        raise
    for suffix in imported_suffixes(model):
        suffix.clear()


def __getattr__(name: str) -> Any:
    """The first releases pickled a Path and its Context by this module."""
    if name not in ("Path", "Context"):
        raise AttributeError(name)
    module = importlib.import_module("pyomo_solpath.path.path")
    return module.Path if name == "Path" else module.OldContext
