"""Reads a Recourse as what must hold, and keeps a policy that gives its variables on any rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.core.util import quicksum

from pyomo_solpath.errors import ModelError, UnsupportedError
from pyomo_solpath.modeling.affine import NotAffine, Split, split, split_by
from pyomo_solpath.modeling.maxima import is_maximum
from pyomo_solpath.modeling.pyomo_bases import stated_bounds
from pyomo_solpath.modeling.relations import sides_of
from pyomo_solpath.modeling.rewriting import without_maxima
from pyomo_solpath.modeling.second_stage import SecondStage
from pyomo_solpath.modeling.tape import Tape, value_of
from pyomo_solpath.modeling.uncertain import Columns
from pyomo_solpath.modeling.walk import Expr, brief, is_uncertain, nodes, variables_in

Condition = tuple[str, Expr, bool]
"""A name, a g, and whether g = 0 is asked for and not g ≤ 0."""


def conditions_of(
    variables: Sequence[Any], constraints: Sequence[Any], read: Callable[[Expr], Expr]
) -> Iterator[Condition]:
    """``read`` puts the data in first, since a replaced Param's own value may be infinite."""
    chains = [(entry.name, entry.expr.args, _is_equality(entry)) for entry in constraints]
    for variable in variables:
        for lower, upper in (stated_bounds(variable), variable.domain.bounds()):
            chains.append((f"a bound of {variable.name}", (lower, variable, upper), False))
    for name, chain, is_equality in chains:
        ends: list[Expr] = [None if end is None else read(end) for end in chain]
        for smaller, larger in [ends] if is_equality else sides_of(ends):
            yield name, smaller - larger, is_equality


def _is_equality(constraint: Any) -> bool:
    return isinstance(constraint.expr, EqualityExpression)


def identities(name: str, g: Expr, column_of: Columns, owner: str) -> list[Expr]:
    """g = 0 holds for every ξ exactly where these are all zero."""
    try:
        parts = split(g, column_of)
        if parts.maxima:
            raise NotAffine(parts.maxima[0][0])
    except NotAffine as found:
        raise UnsupportedError(
            f"Under the affine policy of '{owner}', the equality '{name}' is not affine in the "
            f"data, because of {brief(found.term)}. Use policy='optimal', or an inequality."
        ) from None
    for column, a in parts.coefficients.items():
        if all(v.fixed for v in variables_in([a])) and value_of(a):
            raise ModelError(
                f"The equality '{name}' varies with '{column_of.entry(column).name}', on which "
                f"none of its variables may depend. Add that to depends_on of '{owner}'."
            )
    each = [*parts.coefficients.values(), parts.constant]
    return [a for a in each if a is parts.constant or not all(v.fixed for v in variables_in([a]))]


@dataclass(eq=False)
class LinearStage:
    """An optimal second stage in Pyomo's terms: each g and the cost, linear in its variables.

    Those are the user's, and then one for each maximum, which belongs to no model.
    """

    variables: list[Any]
    rows: list[Split]
    is_equality: list[bool]
    cost: dict[int, Expr]

    @staticmethod
    def read(
        owner: str, variables: list[Any], conditions: list[Condition], cost: Expr
    ) -> tuple[LinearStage, Expr]:
        """With what is left of the cost, which is to be minimised."""
        variables, conditions = list(variables), list(conditions)
        places = {id(variable): j for j, variable in enumerate(variables)}

        def epigraph(name: str, node: Expr) -> Any:
            variables.append(bound := pyo.Var())
            bound.construct()
            places[id(bound)] = len(places)
            conditions.extend((name, argument - bound, False) for argument in node.args)
            return bound

        def is_later(node: Expr) -> bool:
            return any(id(variable) in places for variable in variables_in([node]))

        def linear(name: str, g: Expr, is_cost: bool = False) -> Split:
            try:
                parts = split_by(g, places)
                for a in parts.coefficients.values():
                    if not all(variable.fixed for variable in variables_in([a])):
                        raise NotAffine(a)
                for node in () if is_cost else filter(is_maximum, nodes(parts.constant)):
                    if variables_in([node]):
                        raise NotAffine(node)
            except NotAffine as found:
                raise UnsupportedError(
                    f"The optimal policy of '{owner}' needs a linear second stage, but {name} has "
                    f"the term {brief(found.term)} in or on its variables. Model it with further "
                    "recourse variables and linear constraints, or use policy='affine'."
                ) from None
            return parts

        cost = without_maxima(cost, is_later, functools.partial(epigraph, "the objective"))
        rows = []
        for name, g, is_equality in conditions:  # The list grows with each maximum.
            if not is_equality:
                g = without_maxima(
                    g, lambda node: bool(variables_in([node])), functools.partial(epigraph, name)
                )
            rows.append(linear(name if " " in name else f"'{name}'", g))
        goal = linear("the objective", cost, is_cost=True)
        stage = LinearStage(
            variables, rows, [equal for _, _, equal in conditions], goal.coefficients
        )
        return stage, goal.constant

    @property
    def expressions(self) -> list[Expr]:
        """The entries of W, then r, then q."""
        entries = [a for row in self.rows for a in row.coefficients.values()]
        costs = [self.cost.get(j, 0.0) for j in range(len(self.variables))]
        return [*entries, *(row.constant for row in self.rows), *costs]

    def frozen(
        self, inputs: Mapping[int, int], among: np.ndarray, column_of: Columns, bounds: np.ndarray
    ) -> SecondStage:
        pairs = [(i, j) for i, row in enumerate(self.rows) for j in row.coefficients]
        parts = self.expressions
        tape = Tape(parts, inputs, lambda xi: int(np.searchsorted(among, column_of(xi))))
        rows, columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        is_fixed = not is_uncertain(*parts[: len(pairs)], *self.cost.values())
        is_integer = np.array([not variable.is_continuous() for variable in self.variables])
        return SecondStage(
            tape, (rows, columns), np.array(self.is_equality, bool), is_integer, bounds, is_fixed
        )


def certain_bounds(variables: Sequence[Any], read: Any) -> np.ndarray:
    """Lower and upper; infinite where a bound is uncertain. ``read`` puts the uncertainty in."""

    def end(bound: Expr, far: float) -> float:
        return far if bound is None or is_uncertain(read(bound)) else value_of(bound)

    ends = [
        (end(low, -math.inf), end(high, math.inf))
        for v in variables
        for low, high in (stated_bounds(v), v.domain.bounds())
    ]
    lower, upper = np.array(ends).reshape(-1, 2, 2).T
    return np.array([lower.max(axis=0), upper.min(axis=0)])


def affine_function(constant: Any, pairs: list[tuple[Any, Any]]) -> Expr:
    return quicksum([constant, *(entry * slope for entry, slope in pairs)])


@dataclass(eq=False)
class Policy:
    """Gives recourse variables from a solution and whole rows. It pickles without the model."""

    names: list[str]
    places: np.ndarray
    """Of those variables in a solution."""
    positions: np.ndarray
    columns: np.ndarray
    """What it reads of a solution, and of a row. For an affine policy, one of each for a
    coefficient, with -1 for a constant."""
    owners: np.ndarray | None = None
    stage: SecondStage | None = None

    def values(self, solution: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Rows × variables."""
        if self.stage is not None:
            y, _ = self.stage.optimum(solution[self.positions], rows[:, self.columns])
            return y[:, : len(self.names)]
        matrix = np.zeros((rows.shape[1] + 1, len(self.names)))
        # A coefficient that nothing constrains has no value.
        matrix[self.columns, self.owners] = np.nan_to_num(solution[self.positions])
        return rows @ matrix[:-1] + matrix[-1]

    def evidence(self, solution: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values by which a row counts as served, and the size of the terms in each."""
        if self.stage is None:
            return self.values(solution, rows), self.values(np.abs(solution), np.abs(rows))
        y = self.stage.evidence(solution[self.positions], rows[:, self.columns])
        return y[:, : len(self.names)], np.abs(y[:, : len(self.names)])
