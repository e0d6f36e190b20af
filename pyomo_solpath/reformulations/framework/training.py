"""A problem together with its training rows: all that a reformulation or a mesh may know."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_solpath._util.types import Block, Param, Variable
from pyomo_solpath.errors import DataError, warn
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.maxima import is_maximum
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import Expr, nodes, uncertain_in, variables_in
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stack import AffineStack
from pyomo_solpath.modeling.trial_views import trial_views
from pyomo_solpath.recourse.goal import UncertainGoal
from pyomo_solpath.recourse.policies import Policies
from pyomo_solpath.recourse.stages import Stages
from pyomo_solpath.sampling import serial
from pyomo_solpath.sampling.design import SERIAL, Design, Weights
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.checking.cancellation import Cancellation
from pyomo_solpath.solvers.checking.requirements import Objective, Requirements
from pyomo_solpath.solvers.checking.ties import Ties
from pyomo_solpath.solvers.outcome import Checks, Outcome, Scratch, Task

_BINDING = 1e-6
"""Solver noise on a row that binds, as a share of how far the rows typically are from binding."""
_TYPICAL_ROWS = 256
"""Enough to tell the size of an inequality, which only needs to be roughly right."""
_EVENED_ROWS = 200
"""With these, or twice the rows, repeats give each weight to about half a percent."""
_TIE_ROWS, _TIE_CELLS = 5000, 4_000_000
"""Enough rows to meet a value that recurs once in a thousand, within a bounded memory."""


@dataclass(eq=False)
class Hints:
    """What solving one reformulation has shown, from which the next one starts."""

    needed: np.ndarray
    """The inequalities of the stack that had to be written."""
    typical: np.ndarray | None = None
    """A solution that shows the sizes of the variables."""
    at_mean: Outcome | None = None
    """The model at the mean of the rows, which tells a second stage which rows are hard."""
    support: dict[str, int] = field(default_factory=dict)
    """For a decomposed second stage, at most how many rays or rows hold its solution."""


class Training:
    """What a family is handed: the model and a copy of the training rows, but no other row.

    Attributes:
        n: The number of training rows on which every declared constraint is defined.
        events: The declared constraints, each with ``name``, ``risk``, ``is_chance``,
            ``inequalities``, ``variables`` and ``columns``.
        n_columns: The number of uncertain entries in the model.
        n_held_out: The number of rows that are left for validation.
        rows: The positions of the training rows in the user's data.
        weights: For weighted scenarios, each row's weight, with a mean of one; else None.
    """

    def __init__(
        self,
        problem: Problem,
        samples: SampleTable,
        rows: np.ndarray,
        own_block: Block = None,
        design: Design | None = None,
        only_checks: bool = False,
        all_recur: bool = False,
    ) -> None:
        self.problem, self.rows, self.table = problem, rows, samples.only(rows)
        self.n_columns, self.n_held_out = samples.n_columns, samples.n_rows - len(rows)
        self.events = problem.events
        self.index_of = {id(event): k for k, event in enumerate(self.events)}
        ours = () if own_block is None else own_block.component_data_objects(pyo.Var)
        excluded = {id(variable) for variable in ours}
        declared = [v for event in self.events for v in event.variables]
        others = variables_in(
            [problem.goal, *(g for _, g in [*problem.certain, *problem.identities])]
        )
        used = {id(v): v for v in [*declared, *others, *problem.ordinary.variables]}
        self.required = [variable for key, variable in used.items() if key not in excluded]
        everything = [*problem.model.model().component_data_objects(pyo.Var), *self.required]
        self.variables = list({id(v): v for v in everything if id(v) not in excluded}.values())
        self.inputs = {id(variable): j for j, variable in enumerate(self.variables)}
        self._typical_rows: dict[bytes, np.ndarray] = {}
        self._data: dict[bytes, np.ndarray] = {}
        self.stages = Stages(problem, self.inputs, self._typical)
        self.evaluators = [self.evaluator(event) for event in self.events]
        self.stack = AffineStack(self.evaluators)
        self.usable = np.arange(len(rows)) if only_checks else self._defined_rows()
        self.design = (design or Design()).of_rows(rows[self.usable])
        self._all_recur = all_recur or not self.design.is_sampled
        """Whether a tie with any one row counts, as it does where the same rows are tested."""
        self.hints = Hints(np.zeros(len(self.stack), dtype=bool))
        self.signs: list[tuple[Expr, int]] = []
        """The signs on which a reformulation has relied."""
        self._shared = Scratch()

    @property
    def n(self) -> int:
        return len(self.usable)

    @property
    def weights(self) -> np.ndarray | None:
        return None if self.design.is_sampled else self.row_weights

    @property
    def row_weights(self) -> np.ndarray:
        """With a mean of one, and all one unless the rows are weighted."""
        return self.design.weights(self.n)

    @functools.cached_property
    def least_risk(self) -> float:
        return min(self.risks())

    @functools.cached_property
    def rows_per_unit(self) -> float:
        """About how many rows are as good as one independent row, judged from these alone."""
        if self.design.kind == SERIAL:
            views = trial_views(self.events, self.table)(self.usable)
            return views.rows_for_one(self.design.period) * serial.widening(0.05)
        return max(self.n, 1) / max(self.design.units(self.n), 1)

    def means(self, columns: np.ndarray) -> np.ndarray:
        data, weights = self.data(columns), self.weights
        return data.mean(axis=0) if weights is None else weights @ data / self.n

    def resampled(self) -> Training:
        """With heavy rows repeated, for a family that counts all rows alike. Means stay exact."""
        weights = self.weights
        if weights is None or (self.n > 1 and np.ptp(weights) < 1e-9):
            return self
        counts = np.maximum(np.rint(weights * max(2, _EVENED_ROWS / self.n)), 1).astype(int)
        picks = np.random.default_rng(0).permutation(np.repeat(np.arange(self.n), counts))
        design = Weights((self.design.per_row / counts)[picks])
        return self._on(self.table, self.usable[picks], design, self.checks)

    def with_samples(self, table: SampleTable) -> Training:
        """The same model, read once only, on made-up rows."""
        rows = np.arange(table.n_rows)
        other = self._on(table, rows, Design(), self.checks._replace(ties=None))
        other.rows, other.signs = rows, []
        return other

    def _on(
        self, table: SampleTable, usable: np.ndarray, design: Design, checks: Checks
    ) -> Training:
        other = copy.copy(self)
        vars(other).update(table=table, usable=usable, design=design, checks=checks)
        vars(other).update(
            _data={}, _typical_rows={}, hints=Hints(np.zeros_like(self.hints.needed))
        )
        return other

    def evaluator(self, event: Event) -> Evaluator:
        if (stage := self.stages.of(event)) is not None:
            return stage.evaluator
        return event.evaluator(self.inputs, self._typical(event.columns))

    def _typical(self, columns: np.ndarray) -> np.ndarray:
        key = columns.tobytes()
        if key not in self._typical_rows:
            self._typical_rows[key] = self.table.take(slice(_TYPICAL_ROWS), columns)
        return self._typical_rows[key]

    def policies(self, position: Callable[[Variable], int] | None = None) -> Policies | None:
        """``position`` finds a variable in a solution whose values are in another order."""
        return Policies.of(self.problem, self.stages, position or (lambda v: self.inputs[id(v)]))

    def data(self, columns: np.ndarray) -> np.ndarray:
        """The training rows of some uncertain entries, by their numbers in ascending order."""
        key = columns.tobytes()
        if key not in self._data:
            self._data[key] = self.table.take(self.usable, columns)
            self._data[key].flags.writeable = False
        return self._data[key]

    def largest(self, columns: np.ndarray, a: np.ndarray) -> np.ndarray:
        """For each row of ``a``, the largest a'ξ on any training row of these columns."""
        data, step = self.data(columns), max(1, _TIE_CELLS // self.n)
        return np.concatenate([(a[i : i + step] @ data.T).max(1) for i in range(0, len(a), step)])

    def values_at(
        self, k: int, solution: np.ndarray, most_rows: int | None = None, *, whole: bool = False
    ) -> np.ndarray:
        """Event k's largest g on the training rows, less a little, so that binding rows hold.

        Only ``whole`` includes the inequalities that this solution meets whatever the row.
        """
        evaluator = self.evaluators[k]
        rows = self.data(evaluator.columns)[:most_rows]
        x = solution[evaluator.positions, None]
        g = (evaluator.excess(x)(rows) if whole else evaluator.exposed_excess(x, rows))[:, 0]
        sizes = np.abs(g[np.isfinite(g)])
        quarter = len(sizes) // 4
        return g - _BINDING * np.partition(sizes, quarter)[quarter] if len(sizes) else g

    @functools.cached_property
    def has_thresholds(self) -> bool:
        return any(event.is_cvar for event in self.events)

    def with_best_thresholds(self, solution: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """With each CVaR's threshold at its quantile on these rows, where its bound is tightest."""
        x, requirements = solution.copy(), self.checks.requirements
        for event in (evaluator for evaluator in self.evaluators if evaluator.is_cvar):
            j, samples = event.positions[event.threshold], self.data(event.columns)[rows]
            best = event.best_threshold(x[event.positions, None], samples, self.weights)
            x[j] = np.clip(best, requirements.lower[j], requirements.upper[j])
        return x

    def objective_at(self, solution: np.ndarray) -> float:
        """The user's objective, averaged over the training rows if it is uncertain.

        A second stage is averaged over the rows on which it has a solution.
        """
        exact = self.checks.objective.value(solution)
        if exact is not None:
            return exact
        g = self.goal.without_stages(solution, self.data)
        costs = [s.mean_cost(solution, self.data, self.row_weights) for s in self.stages.priced]
        return float(np.average(g, weights=self.weights) + self.problem.sign * sum(costs))

    @functools.cached_property
    def goal(self) -> UncertainGoal:
        first = self.evaluator(self.problem.event_of("objective", self.problem.goal))
        return UncertainGoal(
            first, [own.evaluator for own in self.stages.priced], self.problem.sign
        )

    def on_rows(self, expr: Expr) -> np.ndarray:
        """An expression without free variables on each training row; once if it is certain."""
        column_of = self.problem.column_of
        columns = column_of.of(uncertain_in([expr]))
        tape = Tape([expr], {}, column_of.among(columns))
        return np.atleast_1d(tape(None, self.data(columns).T)[0])

    def has_sign(self, expr: Expr, sign: int) -> bool:
        """Whether sign·expr is known to be non-negative, within the bounds and on every row."""
        if all(variable.fixed for variable in variables_in([expr])):
            return bool((sign * self.on_rows(expr) >= 0).all())
        if expr.is_named_expression_type():
            return self.has_sign(expr.expr, sign)
        if is_maximum(expr):
            return sign > 0 and any(self.has_sign(arg, 1) for arg in expr.args)
        if uncertain_in([expr]) or any(map(is_maximum, nodes(expr))):
            return False
        least = compute_bounds_on_expr(sign * expr)[0]
        return least is not None and least >= 0

    def task(self, parameters: list[Param]) -> Task:
        model, constraints = self.problem.model, self.problem.ordinary.constraints
        return Task(
            model, parameters, self.variables, self.required, constraints, self.checks, self._shared
        )

    @functools.cached_property
    def checks(self) -> Checks:
        problem, columns = self.problem, self.stack.columns
        count = min(_TIE_ROWS, _TIE_CELLS // max(len(columns), 1) + 2)
        count = self.n if self._all_recur else count
        entries = problem.column_of.of(problem.objective_entries)
        means = np.zeros(self.n_columns)
        means[entries] = self.means(entries) if len(entries) else 0.0
        samples = self.table.take(self.usable[:count], columns)
        return Checks(
            Requirements(problem, self.variables, self.required),
            Ties(self.evaluators, self.stack, samples, self._all_recur),
            Objective(problem, self.inputs, means),
            Cancellation(self.stack, samples),
        )

    def risks(self) -> list[float]:
        """The allowed risk of each chance constraint that has one."""
        return [event.risk for event in self.events if event.risk]

    def _defined_rows(self) -> np.ndarray:
        keep = np.ones(len(self.rows), dtype=bool)
        for evaluator in self.evaluators:
            if evaluator.is_affine:
                continue
            samples = self.table.take(slice(None), evaluator.columns)
            undefined = evaluator.undefined_rows(samples)
            if not undefined.any():
                continue
            keep &= ~undefined
            cause = (
                f"'{evaluator.name}' is undefined (NaN) on {undefined.sum()} training rows, such "
                f"as row {self.rows[undefined][0]}."
            )
            if not evaluator.is_chance or keep.sum() < 2:
                raise DataError(f"{cause} Correct those rows, or the expression.")
            warn(f"{cause} Training leaves them out; validation counts such rows as violations.")
        return np.flatnonzero(keep)
