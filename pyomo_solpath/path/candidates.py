"""The solutions along a path."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_solpath._lazy import pandas
from pyomo_solpath.errors import ModelError, SolpathError
from pyomo_solpath.modeling.evaluation import Evaluator
from pyomo_solpath.modeling.problem import imported_suffixes
from pyomo_solpath.modeling.table import SampleTable
from pyomo_solpath.modeling.tape import Tape
from pyomo_solpath.modeling.walk import variables_in
from pyomo_solpath.reformulations.parameter import Point
from pyomo_solpath.solvers.outcome import Outcome, Status


class VariableIndex:
    """Finds a variable's position by identity, else by name. Only the names are pickled."""

    def __init__(self, variables: Sequence[Any], names: list[str] | None = None, task: Any = None):
        self.variables, self.task = variables, task
        self._by_id = {id(variable): j for j, variable in enumerate(variables)}
        self._names = names

    def __reduce__(self) -> tuple[Any, ...]:
        return VariableIndex, ((), self.names)

    @property
    def names(self) -> list[str]:
        if self._names is None:
            self._names = [variable.name for variable in self.variables]
        return self._names

    @functools.cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def position(self, variable: Any) -> int:
        position = self._by_id.get(id(variable))
        if position is None:
            name = variable if isinstance(variable, str) else variable.name
            position = self._by_name.get(name)
            if position is None:
                raise ModelError(f"'{name}' is not one of the variables of the traced model.")
        return position


class Candidate:
    """The solution at one value of s.

    Attributes:
        s: That value; a tuple where s has several parts.
        status: Why the solve stopped.
        objective: The objective, averaged over the training rows if it is uncertain. None where
            there is no solution.
        message: The cause, for a solve that failed.
    """

    __slots__ = ("_index", "_suffixes", "_values", "message", "objective", "s", "status")

    def __init__(self, s: Point, outcome: Outcome, index: VariableIndex) -> None:
        self.s: Any = s
        self.status: Status = outcome.status
        self.objective: float | None = outcome.objective
        self.message: str = outcome.message
        self._values, self._index = outcome.values, index
        self._suffixes = outcome.suffixes

    def __repr__(self) -> str:
        return f"Candidate(s={self.s!r}, status='{self.status}', objective={self.objective!r})"

    def value(self, var: Any) -> Any:
        """The value of a variable (or its name), or of an expression without uncertainty.

        An indexed Var gives a dict. Without a solution, or for a variable that the model does not
        use, the value is None.
        """
        if not isinstance(var, str) and var.is_indexed():
            return {index: self.value(entry) for index, entry in var.items()}
        if self._values is None:
            return None
        if isinstance(var, str) or var.is_variable_type():
            number = self._values[self._index.position(var)]
        else:
            inputs = {id(v): self._index.position(v) for v in variables_in([var])}
            number = Tape([var], inputs)(self._values)[0]
        return None if np.isnan(number) else float(number)

    def load(self) -> None:
        """Put this solution into the model's variables, certified or not.

        Suffixes such as ``dual`` get this solution's values where the solver had them, and are
        emptied otherwise.
        """
        if self._values is None:
            raise SolpathError(
                f"There is no solution to load at s = {self.s}: it is {self.status}."
            )
        if self._index.task is None:
            raise SolpathError("An unpickled candidate has no model. Read it with value(var).")
        free = zip(self._index.variables, self._values.tolist())
        pairs = [(v, number) for v, number in free if number == number and not v.fixed]
        before = [(variable, variable.value) for variable, _ in pairs]
        try:
            _assign(pairs)
        except BaseException:
            _assign(before)
            raise
        model = self._index.task.model
        for suffix in imported_suffixes(model):
            suffix.clear()
        for name, part, number in self._imported():
            if model.component(name) is not None:
                model.component(name)[part] = number

    def _imported(self) -> Iterator[tuple[str, Any, float]]:
        """The name of a Suffix, a constraint or variable, and its value there."""
        task = self._index.task
        for name, numbers in self._suffixes.items():
            for part, number in zip([*task.constraints, *task.variables], numbers.tolist()):
                if number == number:
                    yield name, part, number


def _assign(pairs: list[tuple[Any, float | None]]) -> None:
    for variable, number in pairs:
        variable.set_value(number, skip_validation=True)


@dataclass(eq=False)
class Context:
    """What validation needs besides the candidates. Only ``live`` refers to the model."""

    evaluators: list[Evaluator]
    table: SampleTable
    certain: list[str]
    maximises: bool
    objective_is_estimated: bool
    order: list[int] = field(default_factory=list)
    """The candidates to test, safest first: fixed before any held-out row is seen."""
    infeasible_by_itself: bool = False
    notes: list[str] = field(default_factory=list)
    live: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "live": None}


class Path(Sequence[Candidate]):
    """One Candidate for each value of the mesh, in the mesh's order.

    Attributes:
        method: The family's name.
        solver: The solver's name.
        problem_class: Such as ``"conic"`` or ``"mixed-integer linear"``.
        training_rows: The positions of the rows that were trained on.
    """

    def __init__(
        self,
        candidates: list[Candidate],
        method: str,
        solver: str,
        problem_class: str,
        training_rows: np.ndarray,
        context: Context,
    ) -> None:
        self._candidates, self._context = candidates, context
        self.method, self.solver, self.problem_class = method, solver, problem_class
        self.training_rows = training_rows.view()
        self.training_rows.flags.writeable = False

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        return tuple(self._candidates)

    @property
    def mesh(self) -> list[Any]:
        return [candidate.s for candidate in self._candidates]

    def __len__(self) -> int:
        return len(self._candidates)

    def __getitem__(self, position: Any) -> Any:
        return self._candidates[position]

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self._candidates)

    def __repr__(self) -> str:
        solved = sum(candidate.objective is not None for candidate in self)
        return f"<Path of '{self.method}': {len(self)} candidates, {solved} with a solution>"

    def to_frame(self) -> Any:
        """A DataFrame with s, status and objective for each candidate."""
        objectives = [np.nan if c.objective is None else c.objective for c in self]
        statuses = [str(candidate.status) for candidate in self]
        return pandas.DataFrame({"s": self.mesh, "status": statuses, "objective": objectives})
