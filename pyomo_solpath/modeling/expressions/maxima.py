"""``maximum``, and the check that it stands where an upper bound may replace it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr.numvalue import is_potentially_variable, value

from pyomo_solpath._util.checks import is_number
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.expressions.walk import Expr, fold, is_leaf, is_variable

_INCREASING = {"exp", "log", "log10", "sqrt", "sinh", "tanh", "atan", "asinh"}


def maximum(*expressions: Any) -> Expr:
    """The pointwise maximum, for shortfalls such as ``maximum(0, m.demand - m.stock)``.

    Like Python's ``max``, it takes several expressions or one iterable of them.
    """
    arguments = _arguments(expressions, "maximum")
    if len(arguments) == 1:
        return arguments[0]
    if all(map(is_number, arguments)):
        return max(arguments)
    if any(map(is_potentially_variable, arguments)):
        return ops.MaxExpression(arguments)
    return ops.NPV_MaxExpression(arguments)


def minimum(*expressions: Any) -> Expr:
    """The pointwise minimum, for sales such as ``minimum(m.demand, m.stock)``.

    It is the negative of a ``maximum``, so it may stand on the larger side, or be maximised.
    """
    return -maximum([-expression for expression in _arguments(expressions, "minimum")])


def _arguments(expressions: tuple[Any, ...], name: str) -> tuple[Any, ...]:
    if len(expressions) == 1 and not _is_numeric(expressions[0]):
        (group,) = expressions
        expressions = tuple(group.values() if hasattr(group, "index_set") else group)
    if not expressions or not all(map(_is_numeric, expressions)):
        raise ModelError(f"{name} takes one or more numeric expressions, such as {name}(0, m.x).")
    return tuple(float(e) if is_number(e) else e for e in expressions)


def _is_numeric(candidate: Any) -> bool:
    return is_number(candidate) or getattr(candidate, "is_numeric_type", bool)()


def is_maximum(node: Expr) -> bool:
    return isinstance(node, ops.MaxExpression)


def misplaced_maximum(root: Expr, sign_of: Callable[[Expr], int]) -> Expr | None:
    """A maximum of variables in which ``root`` may not be increasing, if there is one.

    ``sign_of`` gives 1 for an expression known to be non-negative, -1 for non-positive, else 0.
    """
    # For each node: whether it holds a variable, and whether it holds a maximum of variables.
    holds: dict[int, tuple[bool, bool]] = {}

    def combine(node: Expr, results: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        variable = any(result[0] for result in results)
        return variable, any(result[1] for result in results) or (variable and is_maximum(node))

    fold(root, lambda leaf: (is_variable(leaf), False), combine, holds)
    stack, seen = [(root, 1)], set()
    while stack:
        node, direction = stack.pop()
        if is_leaf(node) or not holds[id(node)][1] or (id(node), direction) in seen:
            continue
        seen.add((id(node), direction))
        if is_maximum(node) and direction != 1:
            return node
        stack.extend((arg, direction * slope) for arg, slope in _slopes(node, sign_of))
    return None


def _slopes(node: Expr, sign_of: Callable[[Expr], int]) -> Iterator[tuple[Expr, int]]:
    args = node.args
    slopes = [0] * len(args)
    if node.is_named_expression_type() or isinstance(node, ops.SumExpression | ops.MaxExpression):
        slopes = [1] * len(args)
    elif isinstance(node, ops.NegationExpression):
        slopes = [-1]
    elif isinstance(node, ops.ProductExpression):
        slopes = [sign_of(args[1]), sign_of(args[0])]
    elif isinstance(node, ops.DivisionExpression):
        slopes[0] = sign_of(args[1])
    elif isinstance(node, ops.PowExpression):
        power = None if is_potentially_variable(args[1]) else value(args[1], exception=False)
        slopes[0] = int(power is not None and power > 0 and sign_of(args[0]) == 1)
    elif isinstance(node, ops.UnaryFunctionExpression):
        slopes[0] = int(node.getname() in _INCREASING)
    return zip(args, slopes)
