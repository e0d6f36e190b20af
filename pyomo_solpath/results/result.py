"""What ``solve``, ``validate`` and ``check`` return."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import pandas
from pyomo_solpath._util.stored import Stored, renamed
from pyomo_solpath._util.types import Block, Variable
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.path.candidates import Candidate
from pyomo_solpath.path.path import Path
from pyomo_solpath.results import files
from pyomo_solpath.results.loading import load_into
from pyomo_solpath.results.margins import binding, summaries
from pyomo_solpath.results.plot import plot_result
from pyomo_solpath.results.recourse import recourse_of
from pyomo_solpath.results.report import report

_FEW_CONSTRAINTS = 10
"""Pandas prints twenty columns, and leaves out the middle of more."""
_LONGEST_OPTION = 50
"""A longer mesh or list of rows is in the path anyway."""


@dataclass(frozen=True)
class ConstraintResult(Stored):
    """How one declared constraint fared on the held-out rows.

    The numbers are risks (probabilities of violation) for a chance constraint, and means of the
    side that holds the uncertainty for an expectation.

    Attributes:
        name: The constraint's name.
        kind: ``"chance"``, ``"expectation"``, ``"cvar"``, or ``"certain"`` without uncertainty.
        sense: ``"<="`` or ``">="``: how the true value must compare with ``limit``.
        estimate: The value on the held-out rows. Selection makes it slightly optimistic.
        bound: A bound on the true value that holds at the stated confidence although the solution
            was selected on these rows. It is the limit, but ``test_bound`` after a failure, with
            weights or a simultaneous validator, and for a Recourse without a probability.
        test_bound: The bound that the validator compared with the limit.
        limit: The allowed risk, or the other side of the inequality.
        passed: Whether ``test_bound`` is within the limit.
        price: About what one more percentage point of probability would cost in the objective.
            None unless it is one of several affine chance constraints, in a solved model.
    """

    name: str
    kind: str
    sense: str
    estimate: float
    bound: float
    test_bound: float
    limit: float
    passed: bool
    price: float | None = None


@dataclass(frozen=True, eq=False)
class CandidateStatistics(Stored):
    """What the validator saw of every candidate, by position in the path."""

    table: dict[str, np.ndarray]
    """For each constraint, three rows: the estimates, the test bounds and the limits."""
    tested: list[int]
    passed: list[int]


@dataclass(eq=False, repr=False)
class Result(Stored):
    """A verdict on a path. It prints as a short report, and pickles without the model.

    Attributes:
        certified: Whether the solution is feasible with the stated confidence.
        guarantee: ``"finite-sample"``, ``"asymptotic"``, or ``"exact"`` with weights;
            ``"none"`` unless certified.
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
        options: The arguments that it was found with, as plain data.
        versions: For a Result from a file, those of the packages that found it.
        dependence: How the rows were taken: ``"independent"``, ``"serial"``, ``"groups"`` or
            ``"weights"``.
        effective_rows: For a series, about how many independent rows the held-out ones were worth
            to the tightest constraint. For groups, how many were held out. Otherwise None.
        objective_interval: ``(low, high)`` for the mean objective on new rows, from the held-out
            ones, at the stated confidence in large samples. A second stage counts on the rows
            that it can serve. None where the objective is certain, or no row is held out, or a time
            limit leaves none for a second stage.
    """

    certified: bool
    guarantee: str
    confidence: float
    validator: str
    path: Path
    candidate: Candidate | None
    constraints: dict[str, ConstraintResult]
    holdout_rows: np.ndarray
    statistics: CandidateStatistics
    reason: str = ""
    choice: str = ""
    notes: list[str] = field(default_factory=list)
    alternatives: list[Result] = field(default_factory=list)
    error_type: type[SolpathError] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    dependence: str = "independent"
    effective_rows: float | None = None
    finding: str = ""
    doubts: list[str] = field(default_factory=list)
    objective_interval: tuple[float, float] | None = None

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        attributes = renamed(attributes, _readings="statistics", _error="error_type")
        return {"options": {}, "versions": {}, "doubts": [], **attributes}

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

    @property
    def stopped_early(self) -> bool:
        """Whether ``time_limit`` or Ctrl-C cut the solving short. A certificate still holds."""
        return bool(self.path.facts.stopped)

    def value(self, var: Variable) -> Any:
        """``candidate.value(var)``, or None if no candidate was chosen."""
        return None if self.candidate is None else self.candidate.value(var)

    def recourse(self, data: Mapping[str, Any] | None = None) -> Mapping[Any, np.ndarray]:
        """For each entry of a recourse variable, or its name, an array with a value for each row.

        ``data`` is as for ``check``, but may leave out what is not known yet: an UncertainParam,
        some labels, or columns of NaN. The answer then has the variables whose policies read none
        of that. An optimal policy gives NaN where no value is feasible. An affine one gives its
        formula's value, even on the rare row where that breaks a limit.
        """
        return recourse_of(self, data)

    def to_frame(self, constraints: str = "all") -> Any:
        """A DataFrame with one row for each candidate: its solve, its tests and the verdict.

        ``passed`` is also false for a candidate never tested, and ``chosen`` is the answer.
        Each constraint has two columns; with ``constraints="binding"``, only those in the report.
        Where there are over ten, the column ``tightest`` names the closest to failing, and
        ``failing`` counts those that fail.
        """
        frame = self.path.to_frame()
        positions = np.arange(len(self.path))
        table = self.statistics.table
        names = list(table)
        if checks.one_of(constraints, ("all", "binding"), "constraints") == "binding":
            names = [line.name for line in binding(self)]
        titles = [f"{name} {part}" for name in names for part in ("estimate", "test bound")]
        numbers = np.array([table[name][:2] for name in names]).reshape(len(titles), len(frame))
        verdict = summaries(self) if len(table) > _FEW_CONSTRAINTS else {}
        verdict["passed"] = np.isin(positions, self.statistics.passed)
        verdict["chosen"] = np.array([candidate is self.candidate for candidate in self.path])
        parts = [frame, pandas.DataFrame(numbers.T, columns=titles), pandas.DataFrame(verdict)]
        return pandas.concat(parts, axis=1)

    def plot(self, *, zoom: bool = True) -> Any:
        """A Matplotlib figure of the objective and each constraint's estimate along s.

        ``zoom`` leaves out the far ends of the path, where nothing is in doubt.
        """
        return plot_result(self, zoom)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write a certificate: JSON without samples or code, which ``solpath.load`` reads.

        If that fails, an earlier file of the same name stays whole.
        """
        files.write(file, self)

    def load(self, model: Block) -> None:
        """Set the free variables of this or a rebuilt model, by name, to the chosen solution.

        A model that lacks one of them is refused, and stays as it was. It warns if the solution
        is not certified, or if the model or its data is not what was solved.
        """
        load_into(model, self)

    def __str__(self) -> str:
        return report(self)

    __repr__ = __str__


def describe(**options: Any) -> dict[str, Any]:
    """Options as plain data. Whatever is large, or is code, goes by its kind."""
    return {name: _plain(option) for name, option in options.items()}


def _plain(option: Any) -> Any:
    if isinstance(option, np.ndarray | np.generic) and option.size <= _LONGEST_OPTION:
        option = option.tolist()
    if isinstance(option, float):
        return float(option) if np.isfinite(option) else str(option)
    if option is None or isinstance(option, str | int):
        return option
    if isinstance(option, Mapping) and len(option) <= _LONGEST_OPTION:
        return {str(key): _plain(part) for key, part in option.items()}
    if isinstance(option, list | tuple | range) and len(option) <= _LONGEST_OPTION:
        return [_plain(part) for part in option]
    name = getattr(option, "name", None)
    name = name if isinstance(name, str) else getattr(option, "__name__", None)
    size = (
        f" of length {len(option)}" if isinstance(option, list | tuple | range | np.ndarray) else ""
    )
    return f"<{name or type(option).__name__}{size}>"
