"""Gives the recourse variables of a solution on any rows. It pickles without the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Variable
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.recourse.stages import Program, Stages
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.table import SampleTable

_CONSTANT = -1
"""Stands for the column of a coefficient that multiplies no uncertain entry."""


@dataclass(eq=False)
class Policy(Stored):
    """That of one Recourse: optimal if it has a ``stage``, and else affine."""

    names: list[str]
    places: np.ndarray
    """Of those variables in a solution."""
    positions: np.ndarray
    columns: np.ndarray
    """What it reads of a solution, and of a row. An affine policy has one of each, and one of
    ``owners``, for every coefficient."""
    owners: np.ndarray | None = None
    stage: Program | None = None

    def values(self, solution: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows × variables."""
        if self.stage is not None:
            y, _ = self.stage.optimum(solution[self.positions], rows[:, self.columns])
            return y[:, : len(self.names)]
        matrix = np.zeros((rows.shape[1] + 1, len(self.names)))
        # A coefficient that nothing constrains has no value.
        matrix[self.columns, self.owners] = np.nan_to_num(solution[self.positions])
        return rows @ matrix[:_CONSTANT] + matrix[_CONSTANT]

    def first_unknown(self, is_unknown: np.ndarray) -> np.ndarray:
        """For each variable, a column that it reads among the unknown ones; else -1."""
        found = np.full(len(self.names), -1)
        lacking = np.flatnonzero(np.append(is_unknown, False)[self.columns])[::-1]
        if self.owners is not None:
            found[self.owners[lacking]] = self.columns[lacking]
        elif len(lacking):
            found[:] = self.columns[lacking[-1]]
        return found

    def evidence(self, solution: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values by which a row counts as served, and the size of the terms in each."""
        if self.stage is None:
            return self.values(solution, rows), self.values(np.abs(solution), np.abs(rows))
        y = self.stage.evidence(solution[self.positions], rows[:, self.columns])
        return y[:, : len(self.names)], np.abs(y[:, : len(self.names)])


@dataclass(frozen=True, eq=False)
class Policies(Stored):
    """One for each Recourse, and how to read new rows of each UncertainParam."""

    each: Sequence[Policy]
    layouts: Mapping[str, Layout]

    @staticmethod
    def of(
        problem: Problem, stages: Stages, position: Callable[[Variable], int]
    ) -> Policies | None:
        """``position`` finds a variable among a solution's values. None without a Recourse."""

        def positions(variables: Iterable[Variable]) -> np.ndarray:
            return np.array(list(map(position, variables)), dtype=np.intp)

        found = []
        for parts in problem.affine_policies.values():
            coefficients = []
            for j, (_, constant, slopes) in enumerate(parts):
                coefficients.append((j, _CONSTANT, constant))
                coefficients += [(j, problem.column_of(entry), slope) for entry, slope in slopes]
            owners, columns, variables = zip(*coefficients)
            y = [variable for variable, _, _ in parts]
            reads = positions(variables), np.array(columns)
            found.append(Policy([v.name for v in y], positions(y), *reads, np.array(owners)))
        for stage in stages:
            y = problem.recourse_variables[id(stage.event.sources[0])]
            reads = positions(stage.event.variables), stage.event.columns
            found.append(Policy([v.name for v in y], positions(y), *reads, stage=stage.program))
        return Policies(found, {p.name: p.layout() for p in problem.params}) if found else None

    def put_at_the_mean(
        self, solutions: Iterable[np.ndarray], table: SampleTable, design: Design
    ) -> None:
        """No test reads these values of the recourse variables, so the mean may be of all rows."""
        rows = table.take(slice(None), np.arange(table.n_columns))
        mean = np.average(rows, axis=0, weights=design.weights(table.n_rows))[None]
        for solution in solutions:
            for policy in self.each:
                solution[policy.places] = policy.values(solution, mean)[0]
