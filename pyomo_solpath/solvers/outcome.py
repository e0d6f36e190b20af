"""What every back end takes and gives."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Status(str, enum.Enum):
    """Why the solve at one s stopped. Compares equal to its name in lower case."""

    OPTIMAL = "optimal"
    LOCALLY_OPTIMAL = "locally_optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"
    SKIPPED = "skipped"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True, eq=False)
class Outcome:
    """``values`` follows Task.variables, with NaN for a variable that the model does not use."""

    status: Status
    objective: float | None = None
    values: np.ndarray | None = None
    message: str = ""


@dataclass(frozen=True, eq=False)
class Task:
    """A model, the Params that vary, and the variables to report.

    The ``required`` variables get a value even where they drop out of every constraint.
    """

    model: Any
    parameters: Sequence[Any]
    variables: Sequence[Any]
    required: Sequence[Any] = ()

    def fixed_values(self) -> np.ndarray:
        known = [v.value if v.fixed and v.value is not None else np.nan for v in self.variables]
        return np.array(known, dtype=float)


@dataclass(frozen=True)
class ProblemClass:
    integer: bool = False
    curved: str = ""
    """Empty for a linear model, else 'quadratic', 'conic' or 'nonlinear'."""

    def __str__(self) -> str:
        return f"{'mixed-integer ' * self.integer}{self.curved or 'linear'}"

    @property
    def is_convex(self) -> bool:
        return not self.integer and self.curved != "nonlinear"


class Backend(Protocol):
    name: str
    problem_class: ProblemClass
    is_quick: bool
    """Whether a solve is cheap enough for a fine mesh."""

    def solve(self, s: tuple[float, ...]) -> Outcome: ...
