"""Multiplies out an inequality that is affine both in the variables and in the uncertain entries.

Most are, and this reads one in a single pass that builds no Pyomo expression.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr.numvalue import native_types

from pyomo_solpath.modeling.components.uncertain import Columns, UncertainParamData
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import Expr, uncertain_in

ABSENT = -1
Term = tuple[float, int, int]
"""A weight, a sample column and a variable's position. Either of the last two may be ABSENT."""


class _NotBilinear(Exception):
    pass


def bilinear_terms(g: Expr, inputs: Mapping[int, int], column_of: Columns) -> list[Term] | None:
    """The terms of g, with like ones apart; None if it has another form or is very deep."""

    def expand(node: Expr, weight: float, terms: list[Term]) -> list[Term]:
        if node.__class__ in native_types:
            terms.append((weight * node, ABSENT, ABSENT))
        elif id(node) in inputs:
            terms.append((weight, ABSENT, inputs[id(node)]))
        elif isinstance(node, UncertainParamData):
            terms.append((weight, column_of(node), ABSENT))
        elif isinstance(node, ops.ProductExpression):
            left, right = node.args
            if left.__class__ in native_types:
                return expand(right, weight * left, terms)
            terms += _products(factor(left, weight), factor(right, 1.0))
        elif isinstance(node, ops.SumExpression) or node.is_named_expression_type():
            for arg in node.args:
                expand(arg, weight, terms)
        elif isinstance(node, ops.NegationExpression):
            expand(node.args[0], -weight, terms)
        elif isinstance(node, ops.DivisionExpression):
            expand(node.args[0], weight * _number(1 / node.args[1]), terms)
        else:
            terms.append((weight * _number(node), ABSENT, ABSENT))
        return terms

    def factor(node: Expr, weight: float) -> list[Term]:
        terms = expand(node, weight, [])
        if len(terms) == 1 or node.is_potentially_variable():
            return terms
        # Numbers that cancel inside a factor leave no round-off in the product.
        totals: dict[int, float] = {}
        for size, column, _ in terms:
            totals[column] = totals.get(column, 0.0) + size
        return [(size, column, ABSENT) for column, size in totals.items()]

    try:
        terms = [term if term[0] else (0.0, term[1], ABSENT) for term in expand(g, 1.0, [])]
    except (_NotBilinear, RecursionError, ZeroDivisionError, TypeError):
        return None
    return terms if math.isfinite(sum(term[0] for term in terms)) else None


def _number(node: Expr) -> float:
    if node.__class__ in native_types:
        return float(node)
    if node.is_potentially_variable() or uncertain_in([node]):
        raise _NotBilinear
    return value_of(node)


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    for place in (1, 2):
        if all(any(term[place] != ABSENT for term in side) for side in (left, right)):
            raise _NotBilinear
    # One of each pair is ABSENT, so the sum less ABSENT is the other.
    return [(u * v, c + d - ABSENT, i + j - ABSENT) for u, c, i in left for v, d, j in right]
