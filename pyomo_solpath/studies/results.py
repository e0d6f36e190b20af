"""The records of a study, and their summary."""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import pandas, pyplot, special
from pyomo_solpath._util.stored import Stored
from pyomo_solpath.results.plot import BLUE, GREY, RED
from pyomo_solpath.results.report import table
from pyomo_solpath.validators.exact import binomial_bound

_TAIL = 0.025
"""On each side of a 95% interval."""


@dataclass(frozen=True)
class Record(Stored):
    """One procedure in one replication. ``feasible`` and ``objective`` need a solution."""

    replication: int
    procedure: str
    certified: bool = False
    feasible: bool | None = None
    objective: float | None = None
    s: Any = None
    seconds: float = 0.0
    error: str = ""
    none_passed: bool = False


@dataclass(frozen=True, repr=False)
class StudyResult(Stored):
    """The outcome of ``study``. It prints as a table.

    Attributes:
        records: One for each finished replication and procedure, with the attributes
            ``replication``, ``procedure``, ``certified``, ``feasible``, ``objective``, ``s``,
            ``seconds``, ``error`` and ``none_passed`` (no candidate passed the validator).
        procedures: The names of the procedures.
        confidence: The confidence that they were asked for.
        replications: How many were asked for.
        interrupted: Whether Ctrl-C ended the study before all of them had run.
    """

    records: tuple[Record, ...]
    procedures: tuple[str, ...]
    confidence: float
    replications: int
    interrupted: bool = False

    @property
    def failures(self) -> list[Record]:
        """The records that ended in an error."""
        return [record for record in self.records if record.error]

    def summary(self) -> dict[str, dict[str, float]]:
        """The figures for each procedure. A ``_low`` and ``_high`` pair is a 95% interval.

        ``objective`` and ``feasible`` are over the runs that gave a solution, which ``solved``
        counts. ``uncertified``, ``none_passed``, the mean ``seconds`` and ``wrongly_certified``,
        which the guarantee bounds, are over all ``runs``.
        """
        return {
            name: _summarise([record for record in self.records if record.procedure == name])
            for name in self.procedures
        }

    def to_frame(self, records: bool = False) -> Any:
        """The summary as a DataFrame, or with ``records=True`` every record."""
        if records:
            columns = [field.name for field in fields(Record)]
            return pandas.DataFrame(map(asdict, self.records), columns=columns)
        return pandas.DataFrame.from_dict(self.summary(), orient="index").rename_axis("procedure")

    def plot(self) -> Any:
        """A Matplotlib figure of each procedure's objective, feasibility and uncertified share."""
        summary, y = self.summary(), np.arange(len(self.procedures))
        figure, axes = pyplot.subplots(
            1, 3, sharey=True, figsize=(10, 1.4 + 0.4 * len(y)), layout="constrained"
        )
        panels = (
            ("objective", 1, "mean objective"),
            ("feasible", 100, "truly feasible, %"),
            ("uncertified", 100, "uncertified, %"),
        )
        for axis, (key, scale, label) in zip(axes, panels):
            middle, low, high = (
                scale * np.array([row[key + end] for row in summary.values()])
                for end in ("", "_low", "_high")
            )
            axis.hlines(y, low, high, color=GREY)
            axis.plot(middle, y, "o", color=BLUE)
            axis.set_xlabel(label)
            axis.grid(alpha=0.25)
        axes[1].axvline(100 * self.confidence, color=RED, linestyle="--", linewidth=1)
        axes[0].set_yticks(y, self.procedures)
        axes[0].invert_yaxis()
        figure.suptitle(f"{self._finished} replications, with 95% intervals")
        return figure

    @property
    def _finished(self) -> int:
        return len(self.records) // len(self.procedures)

    def __str__(self) -> str:
        heading = f"{self._finished} replications at {100 * self.confidence:g}% confidence"
        if self.interrupted:
            heading += f" (interrupted; {self.replications} were asked for)"
        rows = [
            [
                "procedure",
                "objective",
                "feasible %",
                "uncertified %",
                "wrongly certified %",
                "failed",
                "seconds",
            ]
        ]
        for name, row in self.summary().items():
            half = row["objective_high"] - row["objective"]
            objective = (
                f"{row['objective']:.4g} ± {half:.2g}".removesuffix(" ± nan")
                if row["solved"]
                else "-"
            )
            shares = [
                _percent(row, key) for key in ("feasible", "uncertified", "wrongly_certified")
            ]
            rows.append([name, objective, *shares, f"{row['failed']:.0f}", f"{row['seconds']:.3f}"])
        errors = collections.Counter((r.procedure, r.error) for r in self.failures)
        notes = [f"{name} failed {n}×: {error}" for (name, error), n in errors.most_common(5)]
        return "\n".join([f"{heading}; intervals are 95%.", *table(rows), *notes])

    __repr__ = __str__


def _percent(row: dict[str, float], key: str) -> str:
    share, low, high = (100 * row[key + end] for end in ("", "_low", "_high"))
    return "-" if math.isnan(share) else f"{share:.1f} [{low:.1f}, {high:.1f}]"


def _summarise(records: Sequence[Record]) -> dict[str, float]:
    solved = [record for record in records if record.objective is not None]
    objectives = np.array([record.objective for record in solved], dtype=float)
    mean, half, n = float(objectives.mean()) if solved else math.nan, math.nan, len(solved)
    if n > 1:
        half = float(special.stdtrit(n - 1, 1 - _TAIL) * objectives.std(ddof=1) / math.sqrt(n))
    timed = [record.seconds for record in records if not record.error]
    return {
        "runs": len(records),
        "solved": n,
        "failed": len(records) - len(timed),
        "objective": mean,
        "objective_low": mean - half,
        "objective_high": mean + half,
        **_share("feasible", [bool(record.feasible) for record in solved]),
        **_share("uncertified", [not record.certified for record in records]),
        **_share("wrongly_certified", [r.certified and not r.feasible for r in records]),
        **_share("none_passed", [record.none_passed for record in records]),
        "seconds": float(np.mean(timed)) if timed else math.nan,
    }


def _share(name: str, flags: list[bool]) -> dict[str, float]:
    k, n = sum(flags), len(flags)
    high, not_low = binomial_bound(np.array([k, n - k]), n, _TAIL).tolist()
    return {name: k / n if n else math.nan, f"{name}_low": 1 - not_low, f"{name}_high": high}
