"""What every back end takes and gives."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_solpath._util import stored
from pyomo_solpath._util.types import Block, Constraint, Param, Variable
from pyomo_solpath.solvers.checking.cancellation import Cancellation
from pyomo_solpath.solvers.checking.requirements import Objective, Requirements
from pyomo_solpath.solvers.checking.ties import Ties


class Status(str, enum.Enum):
    """Why the solve at one s stopped. Compares equal to its name in lower case."""

    OPTIMAL = "optimal"
    LOCALLY_OPTIMAL = "locally_optimal"
    FEASIBLE = "feasible"
    INTERPOLATED = "interpolated"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"
    SKIPPED = "skipped"

    def __str__(self) -> str:
        return self.value

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return stored.restore, ("Status", self.value)


stored.register(Status)


@dataclass(frozen=True, eq=False)
class Outcome:
    """``values`` follows Task.variables, with NaN for a variable that the model does not use."""

    status: Status
    objective: float | None = None
    values: np.ndarray | None = None
    message: str = ""
    suffixes: dict[str, np.ndarray] = field(default_factory=dict)
    """By a Suffix's name, a value or NaN for each of Task.constraints and then Task.variables."""
    rejected: np.ndarray | None = None
    """Values that the back end itself found wanting, from which another attempt can learn."""


def without_solution(status: Status, cause: str) -> Outcome:
    """Every status but FAILED explains itself."""
    return Outcome(status, message=cause if status is Status.FAILED else "")


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """What a failed solve has shown about each of Task.variables."""

    point: np.ndarray
    sizes: np.ndarray
    box: np.ndarray | None = None
    """Lower and upper bounds to add, with which a solver can tighten a big-M."""


class Scratch(dict[str, Any]):
    """It goes by the ids of objects, so a copy starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, ()


class Checks(NamedTuple):
    requirements: Requirements
    ties: Ties | None
    """None where solutions are not tested on rows."""
    objective: Objective
    cancellation: Cancellation


@dataclass(frozen=True, eq=False)
class Task:
    """A model, the Params that vary, and the variables to report.

    The ``required`` variables get a value even where they drop out of every constraint.
    """

    model: Block
    parameters: Sequence[Param]
    variables: Sequence[Variable]
    required: Sequence[Variable]
    constraints: Sequence[Constraint]
    """The user's own, whose duals are reported."""
    checks: Checks | None = None
    """None for a model of our own making, whose solutions are checked once they are mapped back."""
    shared: Scratch = field(default_factory=Scratch)
    """For work on the user's constraints that every reformulation of one model can use."""

    def fixed_values(self) -> np.ndarray:
        known = [v.value if v.fixed and v.value is not None else np.nan for v in self.variables]
        return np.array(known, dtype=float)


@dataclass(frozen=True)
class ProblemClass:
    integer: bool = False
    curved: str = ""
    """Empty for a linear model, else 'quadratic', 'conic' or 'nonlinear'."""

    def __str__(self) -> str:
        shape = self.curved or "linear"
        return f"mixed-integer {shape}" if self.integer else shape

    @property
    def is_convex(self) -> bool:
        return not self.integer and self.curved != "nonlinear"


class Solver(Protocol):
    name: str
    problem_class: ProblemClass
    is_quick: bool
    """Whether a solve is cheap enough for a fine mesh."""

    def solve(self, s: tuple[float, ...]) -> Outcome: ...


class Backend(Solver, Protocol):
    """Its solutions are not yet checked."""

    units: np.ndarray
    """For each of Task.variables, the scale on which it is solved, and so that of its noise."""
    noise: float
    """As a share of that scale."""

    def within(self, region: TrustRegion) -> Backend:
        """Another back end on the same model, scaled by what a failed solve has shown."""
