"""The range of a count of events, which needs no stating and allows the exact test."""

from __future__ import annotations

from pyomo.core.expr import Expr_ifExpression
from pyomo.core.expr import numeric_expr as ops

from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import Expr, fold, is_uncertain, is_variable, nodes

_Range = tuple[float, float] | None


def evident_bounds(side: Expr) -> _Range:
    """Of a weighted sum of terms such as ``Expr_if(a > b, 1, 0)``; None for anything else."""
    if not any(isinstance(node, Expr_ifExpression) for node in nodes(side)):
        return None
    found = fold(side, _of_number, _combined)
    return found if found is not None and found[0] < found[1] else None


def _of_number(leaf: Expr) -> _Range:
    if is_variable(leaf) or is_uncertain(leaf) or isinstance(leaf, str):
        return None
    return value_of(leaf), value_of(leaf)


def _combined(node: Expr, ranges: list[_Range]) -> _Range:
    is_choice = isinstance(node, Expr_ifExpression)
    known = [each for each in ranges[is_choice:] if each is not None]
    if len(known) < len(ranges) - is_choice:
        return None
    lows, highs = zip(*known) if known else ((), ())
    if is_choice:
        return min(lows), max(highs)
    if isinstance(node, ops.SumExpression):
        return sum(lows), sum(highs)
    if isinstance(node, ops.NegationExpression):
        return -highs[0], -lows[0]
    if isinstance(node, ops.ProductExpression):
        corners = [a * b for a in known[0] for b in known[1]]
    elif isinstance(node, ops.DivisionExpression) and lows[1] * highs[1] > 0:
        corners = [a / b for a in known[0] for b in known[1]]
    else:
        return None
    return min(corners), max(corners)
