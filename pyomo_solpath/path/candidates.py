"""The solutions along a path."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import pandas
from pyomo_solpath._util.old_pickles import renamed
from pyomo_solpath.errors import ModelError, SolpathError
from pyomo_solpath.modeling.account import NO_ACCOUNT, Account
from pyomo_solpath.modeling.model import imported_suffixes
from pyomo_solpath.modeling.policies import Policy
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stack import AffineStack
from pyomo_solpath.modeling.tape import Tape
from pyomo_solpath.modeling.walk import variables_in
from pyomo_solpath.path import provenance
from pyomo_solpath.path.fingerprint import Fingerprint, fingerprint
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.framework.parameter import Point
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.design import WEIGHTS, Design
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Outcome, Status

PRESENT_VALUES = "present values"
"""The method of the one candidate that ``check`` tests."""
_ONLY_THE_CHOSEN = "A certificate file keeps the solution of the chosen s only."


class VariableIndex:
    """Finds a variable's position by identity, else by name. Only the names are pickled."""

    def __init__(
        self,
        variables: Sequence[Any],
        names: list[str] | None = None,
        task: Any = None,
        fitted_on: SampleTable | None = None,
    ) -> None:
        self.variables, self.task, self.fitted_on = variables, task, fitted_on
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

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, item in {"_suffixes": {}, **renamed(state[1], _values="solution")}.items():
            setattr(self, name, item)

    def __repr__(self) -> str:
        return f"Candidate(s={self.s!r}, status='{self.status}', objective={self.objective!r})"

    def value(self, var: Any) -> Any:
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

    def position(self, variable: Any) -> int:
        return self._index.position(variable)

    def belongs_to(self, model: Any) -> bool:
        return self._index.task is not None and self._index.task.model is model

    def suffix_values(self) -> Iterator[tuple[str, Any, float]]:
        """The name of a Suffix, a constraint or variable, and its value there."""
        task = self._index.task
        for name, numbers in self._suffixes.items():
            for part, number in zip([*task.constraints, *task.variables], numbers.tolist()):
                if number == number:
                    yield name, part, number


def assign(model: Any, values: Iterable[tuple[Any, float]]) -> None:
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


@dataclass(eq=False)
class Context:
    """What is known of a path besides its candidates. From ``evaluators`` on, for validation."""

    certain: list[str]
    """The declared constraints without uncertainty."""
    maximises: bool
    objective_is_estimated: bool
    order: list[int] = field(default_factory=list)
    """The candidates to test, safest first: fixed before any held-out row is seen."""
    infeasible_by_itself: bool = False
    notes: list[str] = field(default_factory=list)
    account: Account = NO_ACCOUNT
    at_mean: tuple[Status, float | None] | None = None
    """The status and objective of the model at the mean of the data, if that was solved."""
    stopped: str = ""
    """How the call stopped early, if it did."""
    stored_fingerprint: Fingerprint | None = None
    evaluators: list[Evaluator] = field(default_factory=list)
    table: SampleTable | None = None
    design: Design | None = None
    held_out: np.ndarray | None = None
    quantiles: int = 0
    """How ``solve`` took the rows, which it tested, and among how many quantiles it shared β."""
    policies: Sequence[Policy] = ()
    layouts: Mapping[str, Layout] | None = None
    """For a Recourse: what gives its variables, and how to read new rows of each UncertainParam."""
    live: Snapshot | None = None
    """The only reference to the model."""

    @staticmethod
    def of(problem: Problem) -> Context:
        certain = list(dict.fromkeys(name for name, _ in problem.certain))
        is_estimated = problem.objective_is_estimated
        return Context(certain, problem.sign < 0, is_estimated, account=problem.account)

    def keep_policies(self, problem: Problem, position: Callable[[Any], int]) -> None:
        self.policies = problem.policies(position)
        self.layouts = {p.name: p.layout() for p in problem.params} if self.policies else None

    def cost(self, objective: float) -> float:
        """Lower is better."""
        return -objective if self.maximises else objective

    @property
    def fingerprint(self) -> Fingerprint | None:
        if self.stored_fingerprint is None and self.live is not None and self.table is not None:
            self.stored_fingerprint = fingerprint(self.live, self.table)
        return self.stored_fingerprint

    @functools.cached_property
    def stack(self) -> AffineStack:
        return AffineStack(self.evaluators)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: item for name, item in vars(self).items() if name != "stack"}
        return {**state, "stored_fingerprint": self.fingerprint, "live": None}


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
        self._candidates, self.context = candidates, context
        self.method, self.solver, self.problem_class = method, solver, problem_class
        self.training_rows = training_rows.view()
        self.training_rows.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state, _context="context"))

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """All of them, as a tuple."""
        return tuple(self._candidates)

    @property
    def mesh(self) -> list[Any]:
        """The s of each candidate."""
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

    def put_recourse_at_the_mean(self) -> None:
        """In every solution. No test reads these values, so the mean may be that of all rows."""
        context, design = self.context, self.context.design
        if not context.policies or context.table is None:
            return
        rows = context.table.take(slice(None), np.arange(context.table.n_columns))
        weights = design.per_row if design is not None and design.kind == WEIGHTS else None
        mean = np.average(rows, axis=0, weights=weights)[None]
        for solution in {
            id(c.solution): c.solution for c in self if c.solution is not None
        }.values():
            for policy in context.policies:
                solution[policy.places] = policy.values(solution, mean)[0]

    def to_frame(self) -> Any:
        """A DataFrame with s, status and objective for each candidate."""
        objectives = [np.nan if c.objective is None else c.objective for c in self]
        statuses = [str(candidate.status) for candidate in self]
        return pandas.DataFrame({"s": self.mesh, "status": statuses, "objective": objectives})
