"""What ``solve`` and ``validate`` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_solpath import _plot, _report
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.path.candidates import Candidate, Path


@dataclass(frozen=True)
class ConstraintResult:
    """How one declared constraint fared on the held-out rows.

    The numbers are risks (probabilities of violation) for a chance constraint, and means of the
    side that holds the uncertainty for an expectation.

    Attributes:
        name: The constraint's name.
        kind: ``"chance"``, ``"expectation"``, or ``"certain"`` if it has no uncertainty.
        sense: ``"<="`` or ``">="``: how the true value must compare with ``limit``.
        estimate: The value on the held-out rows. Selection makes it slightly optimistic.
        bound: A bound on the true value that holds at the stated confidence although the solution
            was selected on these rows. For a sequential validator that is the limit itself.
        test_bound: The bound that the validator compared with the limit.
        limit: The allowed risk, or the other side of the inequality.
        passed: Whether ``test_bound`` is within the limit.
    """

    name: str
    kind: str
    sense: str
    estimate: float
    bound: float
    test_bound: float
    limit: float
    passed: bool


@dataclass(frozen=True, eq=False)
class Readings:
    """What the validator saw of every candidate, by position in the path."""

    table: dict[str, np.ndarray]
    """For each constraint, three rows: the estimates, the test bounds and the limits."""
    tested: list[int]
    passed: list[int]


@dataclass(eq=False, repr=False)
class Result:
    """A verdict on a path. It prints as a short report, and pickles without the model.

    Attributes:
        certified: Whether the solution is feasible with the stated confidence.
        guarantee: ``"finite-sample"`` or ``"asymptotic"``; ``"none"`` unless certified.
        confidence: The stated confidence.
        validator: The name of the validator.
        path: All candidates. Those past a sequential validator's stop may be ``skipped``.
        candidate: The chosen candidate, or None.
        constraints: A ConstraintResult for each declared constraint, by name. Where nothing
            passed, they describe the safest candidate.
        holdout_rows: The positions of the rows that were validated on.
        reason: Why nothing passed, and what to try; else empty.
        choice: Why the method was chosen, where it was not named.
        notes: Whatever else the report points out.
        alternatives: For a list of methods, the Result of each of the others.
    """

    certified: bool
    guarantee: str
    confidence: float
    validator: str
    path: Path
    candidate: Candidate | None
    constraints: dict[str, ConstraintResult]
    holdout_rows: np.ndarray
    _readings: Readings
    reason: str = ""
    choice: str = ""
    notes: list[str] = field(default_factory=list)
    alternatives: list[Result] = field(default_factory=list)
    _error: type[SolpathError] | None = None

    @property
    def s(self) -> Any:
        """The chosen value of s, or None."""
        return None if self.candidate is None else self.candidate.s

    @property
    def objective(self) -> float | None:
        """The chosen candidate's objective, or None."""
        return None if self.candidate is None else self.candidate.objective

    @property
    def method(self) -> str:
        """The name of the family."""
        return self.path.method

    def value(self, var: Any) -> Any:
        """``candidate.value(var)``, or None if no candidate was chosen."""
        return None if self.candidate is None else self.candidate.value(var)

    def to_frame(self) -> Any:
        """A DataFrame with one row for each candidate: its solve, its tests and the verdict."""
        frame, positions = self.path.to_frame(), np.arange(len(self.path))
        columns = {}
        for name, (estimate, bound, _) in self._readings.table.items():
            columns[f"{name} estimate"], columns[f"{name} test bound"] = estimate, bound
        columns["passed"] = np.isin(positions, self._readings.passed)
        columns["chosen"] = np.array([candidate is self.candidate for candidate in self.path])
        return frame.join(type(frame)(columns))

    def plot(self, *, zoom: bool = True) -> Any:
        """A Matplotlib figure of the objective and each constraint's estimate along s.

        ``zoom`` leaves out the far ends of the path, where nothing is in doubt.
        """
        return _plot.plot_result(self, zoom)

    def __str__(self) -> str:
        return _report.report(self)

    __repr__ = __str__
