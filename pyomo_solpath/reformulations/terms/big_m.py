"""Binary variables that excuse training rows, with a big-M from the bounds and the data."""

from __future__ import annotations

import contextlib
import math
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.repn.standard_repn import generate_standard_repn

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.types import Block, Sparse, Variable
from pyomo_solpath.errors import OptionError, UnsupportedError
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.expressions.piecewise import step
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.expressions.walk import Expr, brief, is_variable, variables_in
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.parameter import COUNT_SLACK
from pyomo_solpath.reformulations.framework.training import Training

_PAIRWISE_WORK = 2e7
"""Operations, or well under a second. A larger model keeps the looser big-M."""
Interval = tuple[float, float]
_IMPLIED: weakref.WeakKeyDictionary[Training, dict[int, Interval]] = weakref.WeakKeyDictionary()
"""Worked out once for all the events of a model."""


def checked_big_m(big_m: Any) -> float | None:
    """The option ``big_m``, if it is None or a positive number; else an OptionError."""
    if big_m is not None and not (checks.is_number(big_m) and 0 < big_m < math.inf):
        raise OptionError(f"Option 'big_m' must be a positive, finite number, not {big_m!r}.")
    return big_m


class BigMIndicators:
    """zᵢ = 1 excuses training row i, and at most ``allowed`` rows are excused."""

    def __init__(self, block: Block, event: TrainingEvent, allowed: Expr, big_m: float | None):
        if event.source.stage is not None and big_m is None:
            raise UnsupportedError(
                f"No big-M can be derived for the optimal policy of '{event.name}'. Use a method "
                "without binaries, such as 'cvar' or 'scenario'."
            )
        self.event = event
        self.given = None if big_m is None else np.full(event.n, big_m / event.unit)
        self.rows = event.sampled_without_margin()
        self.z = new_variables(block, "excused", event.n, within=pyo.Binary)
        block.few_excused = Rows((self.z * event.weights).sum() <= allowed + COUNT_SLACK)
        if big_m is None:
            self._known = dict(_implied_bounds(event.training))
            self._bound_by_rows()
            self._bound_epigraphs()
        for g, margin in zip(self.rows, event.margins):
            add_to(block, "safe", Rows(g + margin <= self._allowance(g, allowed)))

    def largest(self, g: Vector) -> np.ndarray:
        """A non-negative upper bound on each entry of g."""
        if self.given is not None:
            return self.given
        form = _Form.of(g, self._known)
        bound = form.largest()
        if np.isinf(bound).any():
            atom, side = form.unbounded_atom()
            raise UnsupportedError(
                f"No big-M can be derived for '{self.event.name}', because "
                f"{self._describe(atom, side)}. Bound it, pass the option big_m, or use a method "
                "without binaries such as 'cvar'."
            )
        return np.maximum(bound, 0)

    def _describe(self, atom: Expr, side: str) -> str:
        if any(atom is variable for variable in self.event.source.variables):
            return f"Var '{atom.name}' has no {side} bound"
        for variable in self.event.source.variables:
            if not variable.fixed and not np.isfinite(self._known[id(variable)]).all():
                return f"Var '{variable.name}' is unbounded"
        return f"the term {brief(atom)} has no {side} bound"

    def _allowance(self, g: Vector, allowed: Expr) -> Vector:
        loose = self.largest(g)
        few = math.ceil(1.5 * self.event.risk * self.event.n - COUNT_SLACK)
        if self.given is not None or few >= self.event.n or np.ptp(self.event.weights):
            return self.z * loose
        tight = np.minimum(loose, _Form.of(g, self._known).largest_given(few))
        return self.z * tight + step(allowed, few + 0.5) * (self.z * (loose - tight))

    def _bound_by_rows(self) -> None:
        """Some row has to hold, which bounds a variable such as the value at risk."""
        for g in self.rows if not self.event.epigraphs else ():
            form = _Form.of(g, self._known)
            if np.isinf(form.largest()).any():
                self._known.update(form.bounds_if_one_holds())

    def _bound_epigraphs(self) -> None:
        for bound, arguments in self.event.epigraphs:
            forms = [
                _Form.of(argument.broadcast(len(bound)), self._known) for argument in arguments
            ]
            lows = np.max([-form.negated().largest() for form in forms], axis=0)
            highs = np.max([form.largest() for form in forms], axis=0)
            self._known.update(zip(map(id, bound.terms), zip(lows, highs)))


@dataclass
class _Form:
    """constant + matrix @ atoms, where each atom is a variable or a nonlinear term."""

    matrix: Sparse
    constant: np.ndarray
    atoms: list[Expr]
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(vector: Vector, known: dict[int, Interval]) -> _Form:
        atoms: dict[int, tuple[int, Expr]] = {}
        entries, constants = [], []
        for k, term in enumerate(vector.terms):
            repn = generate_standard_repn(term, quadratic=False)
            products = list(zip(repn.linear_coefs, repn.linear_vars))
            products += [] if repn.nonlinear_expr is None else [(1.0, repn.nonlinear_expr)]
            constants.append(repn.constant)
            for weight, atom in products:
                entries.append((k, atoms.setdefault(id(atom), (len(atoms), atom))[0], weight))
        rows, columns, weights = np.array(entries, dtype=float).reshape(-1, 3).T
        shape = (len(vector.terms), len(atoms))
        terms = sparse.csr_array((weights, (rows.astype(int), columns.astype(int))), shape=shape)
        outer = sparse.csr_array(
            (vector.weights, (vector.rows, vector.columns)), shape=(len(vector), shape[0])
        )
        found = [atom for _, atom in atoms.values()]
        low, high = np.array([_interval(atom, known) for atom in found]).reshape(-1, 2).T
        return _Form(outer @ terms, outer @ np.array(constants, dtype=float), found, low, high)

    def negated(self) -> _Form:
        return _Form(-self.matrix, -self.constant, self.atoms, self.low, self.high)

    def _reach(self, weights: np.ndarray, columns: Any) -> np.ndarray:
        ends = np.where(weights > 0, self.high[columns], self.low[columns])
        return weights * np.where(weights == 0, 0.0, ends)

    def largest(self) -> np.ndarray:
        entries = self.matrix.tocoo()
        reach = self._reach(entries.data, entries.col)
        return self.constant + np.bincount(entries.row, reach, minlength=len(self.constant))

    def unbounded_atom(self) -> tuple[Expr, str]:
        entries = self.matrix.tocoo()
        first = np.isinf(self._reach(entries.data, entries.col)).argmax()
        return self.atoms[entries.col[first]], "upper" if entries.data[first] > 0 else "lower"

    def bounds_if_one_holds(self) -> dict[int, Interval]:
        """For each variable, the widest range that any one entry of g ≤ 0 leaves it."""
        dense, found = self.matrix.toarray(), {}
        least = -self._reach(-dense, ...)
        for k, atom in enumerate(self.atoms):
            slopes, room = dense[:, k], -self.constant - np.delete(least, k, axis=1).sum(axis=1)
            low, high = self.low[k], self.high[k]
            if np.isinf(low) and (slopes < 0).all():
                low = min(high, (room / slopes).min())
            if np.isinf(high) and (slopes > 0).all():
                high = max(low, (room / slopes).max())
            found.update({id(atom): (low, high)} if is_variable(atom) else {})
        return found

    def largest_given(self, excused: int) -> np.ndarray:
        """A bound that holds while at most ``excused`` entries are positive.

        One of any excused + 1 entries gⱼ is ≤ 0, and then gᵢ ≤ max(gᵢ - gⱼ).
        """
        n = len(self.constant)
        if n * n * max(len(self.atoms), 1) > _PAIRWISE_WORK:
            return np.full(n, np.inf)
        dense, bounds = self.matrix.toarray(), np.empty(n)
        for i in range(n):
            gaps = self.constant[i] - self.constant + self._reach(dense[i] - dense, ...).sum(axis=1)
            bounds[i] = np.partition(gaps, excused)[excused]
        return np.maximum(bounds, 0)


def _as_interval(bounds: tuple[float | None, float | None]) -> Interval:
    low, high = bounds
    return -math.inf if low is None else low, math.inf if high is None else high


def _interval(atom: Expr, known: dict[int, Interval]) -> Interval:
    if is_variable(atom):
        return known[id(atom)]
    with _bounds_restored(variables_in([atom])) as variables:
        for variable in variables:
            variable.bounds = known.get(id(variable), variable.bounds)
        try:
            return _as_interval(compute_bounds_on_expr(atom))
        except (IntervalException, InfeasibleConstraintException):
            return -math.inf, math.inf


@contextlib.contextmanager
def _bounds_restored(variables: list[Variable]) -> Any:
    stated = [stated_bounds(variable) for variable in variables]
    try:
        yield variables
    finally:
        for variable, bounds in zip(variables, stated):
            variable.bounds = bounds


def _implied_bounds(training: Training) -> dict[int, Interval]:
    """The events' variables' bounds, tightened by the ordinary constraints that they are in."""
    if training not in _IMPLIED:
        wanted = {id(v): v for event in training.events for v in event.variables}
        constraints = [
            entry
            for entry in training.problem.ordinary.constraints
            if any(id(variable) in wanted for variable in variables_in([entry.expr]))
        ]
        with _bounds_restored(variables_in([entry.expr for entry in constraints])):
            for entry in constraints * 3:
                with contextlib.suppress(IntervalException, InfeasibleConstraintException):
                    fbbt(entry)
            _IMPLIED[training] = {key: _as_interval(v.bounds) for key, v in wanted.items()}
    return _IMPLIED[training]
