"""Reads a Recourse as what must hold: identities for an affine policy, or else a second stage."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr import numeric_expr as ops
from pyomo.core.util import quicksum

from pyomo_solpath._util.types import Constraint, Variable
from pyomo_solpath.errors import ModelError, UnsupportedError
from pyomo_solpath.modeling.components.uncertain import Columns
from pyomo_solpath.modeling.expressions.affine import NotAffine, Split, split, split_by
from pyomo_solpath.modeling.expressions.maxima import is_maximum
from pyomo_solpath.modeling.expressions.relations import sides_of
from pyomo_solpath.modeling.expressions.rewriting import without_maxima
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    brief,
    is_plain,
    is_uncertain,
    nodes,
    variables_in,
)
from pyomo_solpath.modeling.pyomo_bases import stated_bounds

Condition = tuple[str, Expr, bool]
"""A name, a g, and whether g = 0 is asked for and not g ≤ 0."""
_BOUND = "a bound of "


def conditions_of(
    variables: Sequence[Variable], constraints: Sequence[Constraint], read: Callable[[Expr], Expr]
) -> Iterator[Condition]:
    """``read`` puts the data in first, since a replaced Param's own value may be infinite."""
    chains = [(entry.name, entry.expr.args, _is_equality(entry)) for entry in constraints]
    for variable in variables:
        for lower, upper in (stated_bounds(variable), variable.domain.bounds()):
            chains.append((_BOUND + variable.name, (lower, variable, upper), False))
    for name, chain, is_equality in chains:
        ends: list[Expr] = [None if end is None else read(end) for end in chain]
        for smaller, larger in [ends] if is_equality else sides_of(ends):
            yield name, smaller - larger, is_equality


def _is_equality(constraint: Constraint) -> bool:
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

    variables: list[Variable]
    rows: list[Split]
    is_equality: list[bool]
    cost: dict[int, Expr]
    bounds: np.ndarray
    """Lower and upper, for each variable; infinite where a bound is uncertain."""

    @property
    def expressions(self) -> list[Expr]:
        """The entries of W, then r, then q."""
        entries = [a for row in self.rows for a in row.coefficients.values()]
        costs = [self.cost.get(j, 0.0) for j in range(len(self.variables))]
        return [*entries, *(row.constant for row in self.rows), *costs]

    @property
    def pattern(self) -> list[tuple[int, int]]:
        """The constraint and the variable of each entry of W."""
        return [(i, j) for i, row in enumerate(self.rows) for j in row.coefficients]

    @property
    def coefficients(self) -> list[Expr]:
        """What a copy holds as numbers."""
        return [*(a for row in self.rows for a in row.coefficients.values()), *self.cost.values()]

    @property
    def is_priced(self) -> bool:
        return bool(self.cost)


@dataclass(eq=False)
class NonlinearStage:
    """As LinearStage, with any smooth functions. Its certain bounds are no rows."""

    variables: list[Variable]
    rows: list[Expr]
    is_equality: list[bool]
    cost: Expr
    bounds: np.ndarray

    @property
    def expressions(self) -> list[Expr]:
        return [*self.rows, self.cost]

    coefficients = expressions

    @functools.cached_property
    def pattern(self) -> list[tuple[int, int]]:
        places = {id(variable): j for j, variable in enumerate(self.variables)}
        each = (variables_in([g]) for g in self.rows)
        return [(i, places[id(v)]) for i, own in enumerate(each) for v in own if id(v) in places]

    @property
    def is_priced(self) -> bool:
        return not is_plain(self.cost)


def read_stage(
    owner: str,
    variables: list[Variable],
    conditions: list[Condition],
    cost: Expr,
    read: Callable[[Expr], Expr],
) -> tuple[LinearStage | NonlinearStage, Expr]:
    """With what is left of the cost, which is to be minimised. ``read`` puts the data in."""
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

    cost = without_maxima(cost, is_later, functools.partial(epigraph, "the objective"))
    named = []
    for name, g, is_equality in conditions:  # The list grows with each maximum.
        if not is_equality:
            g = without_maxima(
                g, lambda node: bool(variables_in([node])), functools.partial(epigraph, name)
            )
        named.append((name if " " in name else f"'{name}'", g))
    equalities, bounds = [equal for _, _, equal in conditions], _certain_bounds(variables, read)
    later, rest = _separated(cost, is_later)
    for name, g in [*named, ("the objective", later)]:
        for node in (node for node in filter(is_maximum, nodes(g)) if variables_in([node])):
            raise UnsupportedError(
                f"The optimal policy of '{owner}' needs a smooth second stage, but {name} has the "
                f"term {brief(node)} where it is not convex. Model it with further recourse "
                "variables and constraints, or use policy='affine'."
            )
    try:
        rows = [_linear(g, places) for _, g in named]
        goal = _linear(cost, places)
        return LinearStage(variables, rows, equalities, goal.coefficients, bounds), goal.constant
    except NotAffine as found:
        for variable in (variable for variable in variables if not variable.is_continuous()):
            raise UnsupportedError(
                f"The optimal policy of '{owner}' has both the integer '{variable.name}' and the "
                f"nonlinear term {brief(found.term)}. Linearise that, or decide the integer "
                "beforehand."
            ) from None
    kept = [
        i
        for i, (name, g) in enumerate(named)
        if not name.startswith(_BOUND) or is_uncertain(g) or len(variables_in([g])) != 1
    ]
    functions, equalities = [named[i][1] for i in kept], [equalities[i] for i in kept]
    return NonlinearStage(variables, functions, equalities, later, bounds), rest


def _linear(g: Expr, places: dict[int, int]) -> Split:
    parts = split_by(g, places)
    for a in parts.coefficients.values():
        if not all(variable.fixed for variable in variables_in([a])):
            raise NotAffine(a)
    return parts


def _separated(cost: Expr, is_later: Callable[[Expr], bool]) -> tuple[Expr, Expr]:
    """The terms of a sum that hold recourse variables, and the others."""
    found: tuple[list[Expr], list[Expr]] = [], []
    waiting = [(1, cost)]
    while waiting:
        weight, node = waiting.pop()
        if is_plain(node) or not is_later(node):
            found[1].append(weight * node)
        elif isinstance(node, ops.SumExpression) or node.is_named_expression_type():
            waiting += [(weight, argument) for argument in node.args]
        elif isinstance(node, ops.NegationExpression):
            waiting.append((-weight, node.args[0]))
        elif isinstance(node, ops.ProductExpression) and not variables_in(node.args[:1]):
            waiting.append((weight * node.args[0], node.args[1]))
        else:
            found[0].append(weight * node)
    return quicksum(found[0]), quicksum(found[1])


def _certain_bounds(variables: Sequence[Variable], read: Callable[[Expr], Expr]) -> np.ndarray:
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
