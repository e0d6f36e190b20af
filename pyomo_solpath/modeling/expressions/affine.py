"""Splits an expression into a(x)'ξ + b(x) + Σ c(x)·maximum(...), keeping Params symbolic."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.expr import numeric_expr as ops
from pyomo.core.util import quicksum

from pyomo_solpath.modeling.components.uncertain import UncertainParamData
from pyomo_solpath.modeling.expressions.maxima import is_maximum
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    fold,
    is_leaf,
    is_plain,
    uncertain_in,
    variables_in,
)


class NotAffine(Exception):
    """Carries the smallest term that is not affine in the uncertain entries."""

    def __init__(self, term: Expr) -> None:
        super().__init__()
        self.term = term


@dataclass
class Split:
    """``coefficients`` maps a sample column to a(x); ``maxima`` pairs a maximum with its c(x)."""

    constant: Expr = 0
    coefficients: dict[int, Expr] = field(default_factory=dict)
    maxima: list[tuple[Expr, Expr]] = field(default_factory=list)

    def mapped(self, change: Callable[[Expr], Expr]) -> Split:
        return Split(
            0 if is_plain(self.constant) and self.constant == 0 else change(self.constant),
            {column: change(a) for column, a in self.coefficients.items()},
            [(node, change(c)) for node, c in self.maxima],
        )


def add(parts: list[Any]) -> Split:
    """The sum of Splits and expressions without uncertainty."""
    constants, maxima = [], []
    gathered: dict[int, list[Expr]] = {}
    for part in parts:
        if not isinstance(part, Split):
            constants.append(part)
            continue
        constants.append(part.constant)
        maxima.extend(part.maxima)
        for column, a in part.coefficients.items():
            gathered.setdefault(column, []).append(a)
    totals = {column: a[0] if len(a) == 1 else quicksum(a) for column, a in gathered.items()}
    return Split(quicksum(constants), totals, maxima)


def split(expr: Expr, column_of: Callable[[UncertainParamData], int]) -> Split:
    def leaf(node: Expr) -> Any:
        if isinstance(node, UncertainParamData):
            return Split(0, {column_of(node): 1})
        if is_maximum(node) and (uncertain_in([node]) or variables_in([node])):
            return Split(0, {}, [(node, 1)])
        return node

    result = fold(expr, leaf, _combine, stop=lambda node: is_leaf(node) or is_maximum(node))
    if isinstance(result, Split):
        return result
    return Split(expr)


def split_by(expr: Expr, places: Mapping[int, int]) -> Split:
    """As ``split``, but in the variables that have a place, by their ids."""

    def leaf(node: Expr) -> Any:
        if _vanishes(node) and any(id(v) in places for v in variables_in([node])):
            return Split()
        return Split(0, {places[id(node)]: 1}) if id(node) in places else node

    result = fold(expr, leaf, _combine, stop=lambda node: is_leaf(node) or _vanishes(node))
    return result if isinstance(result, Split) else Split(expr)


def _vanishes(node: Expr) -> bool:
    """Tools write a linear cost as a polynomial, with a zero on its square."""
    is_product = isinstance(node, ops.ProductExpression)
    return is_product and any(is_plain(factor) and factor == 0 for factor in node.args)


def degree_in_data(expr: Expr) -> float:
    """As a polynomial in the uncertain entries; infinite if it is none, or holds a maximum."""

    def combine(node: Expr, degrees: list[float]) -> float:
        if isinstance(node, ops.SumExpression | ops.NegationExpression):
            return max(degrees, default=0)
        if isinstance(node, ops.ProductExpression):
            return sum(degrees)
        if isinstance(node, ops.DivisionExpression) and not degrees[1]:
            return degrees[0]
        if isinstance(node, ops.PowExpression) and _is_power(node, 0, 1, 2):
            return node.args[1] and node.args[1] * degrees[0]
        return math.inf if any(degrees) or is_maximum(node) else 0

    return fold(expr, lambda leaf: float(isinstance(leaf, UncertainParamData)), combine)


def _is_power(node: Expr, *exponents: int) -> bool:
    return is_plain(node.args[1]) and node.args[1] in exponents


def _combine(node: Expr, args: list[Any]) -> Any:
    random = [isinstance(arg, Split) for arg in args]
    if not any(random):
        return node
    if isinstance(node, ops.SumExpression):
        return add(args)
    if isinstance(node, ops.NegationExpression):
        return args[0].mapped(lambda term: -term)
    if isinstance(node, ops.ProductExpression) and not all(random):
        # The node's own argument keeps a named Expression live, where its result would not.
        factor = node.args[1] if random[0] else node.args[0]
        return args[random.index(True)].mapped(lambda term: term * factor)
    if isinstance(node, ops.DivisionExpression) and not random[1]:
        return args[0].mapped(lambda term: term / node.args[1])
    if isinstance(node, ops.PowExpression) and _is_power(node, 0, 1):
        return args[0] if node.args[1] else Split(1)
    raise NotAffine(node)
