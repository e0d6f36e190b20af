"""Reads the user's expressions with uncertain entries and policies in place. None is changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from pyomo.core.expr import Expr_ifExpression, InequalityExpression
from pyomo.core.expr import numeric_expr as ops

from pyomo_solpath.modeling.expressions.maxima import is_maximum, maximum, misplaced_maximum
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    fold,
    is_leaf,
    is_plain,
    is_uncertain,
    operations,
    variables_in,
)


def _rebuilt(node: Expr, args: list[Expr]) -> Expr:
    if all(new is old for new, old in zip(args, node.args)):
        return node
    return node.create_node_with_local_data(tuple(args))


class Substitution:
    """Puts expressions in place of leaves, by their ids. What expressions share is done once."""

    def __init__(self, replacements: Mapping[int, Expr]) -> None:
        self.replacements, self._memo = replacements, dict[int, Expr]()
        # Holding each expression keeps its id from being used again.
        self._read: list[Expr] = []

    def __call__(self, expr: Expr) -> Expr:
        if not self.replacements:
            return expr
        self._read.append(expr)
        return fold(expr, lambda leaf: self.replacements.get(id(leaf), leaf), _rebuilt, self._memo)


def _known_sign(expr: Expr) -> int:
    if is_uncertain(expr) or not all(variable.fixed for variable in variables_in([expr])):
        return 0
    return 1 if value_of(expr) >= 0 else -1


def _where_convex(g: Expr, applies: Callable[[Expr], bool], forms: list[Callable]) -> Expr:
    """g with the first form that leaves it convex in place of each such node; else g itself."""
    if not any(map(applies, operations(g))):
        return g
    for form in forms:

        def combine(node: Expr, args: list[Expr], form: Callable = form) -> Expr:
            return form(*args) if applies(node) else _rebuilt(node, args)

        rewritten = fold(g, lambda leaf: leaf, combine)
        if misplaced_maximum(rewritten, _known_sign) is None:
            return rewritten
    return g


def is_abs(node: Expr) -> bool:
    return isinstance(node, ops.AbsExpression) and node.is_potentially_variable()


def abs_as_maximum(g: Expr) -> Expr:
    """For a g that is to be small and grows with each ``abs``. That keeps a model linear."""
    return _where_convex(g, is_abs, [lambda inner: maximum(inner, -inner)])


def without_maxima(g: Expr, applies: Callable[[Expr], bool], bound: Callable[[Expr], Expr]) -> Expr:
    """A g that is to be small, with a bound for such outer maxima, if it grows with them all."""
    convex = abs_as_maximum(g)
    if misplaced_maximum(convex, _known_sign) is not None:
        return g

    def leaf(node: Expr) -> Expr:
        return bound(node) if is_maximum(node) and applies(node) else node

    return fold(convex, leaf, _rebuilt, stop=lambda node: is_leaf(node) or is_maximum(node))


def _is_count(node: Expr) -> bool:
    if not isinstance(node, Expr_ifExpression) or not all(map(is_plain, node.args[1:])):
        return False
    condition = node.args[0]
    is_decided = not all(variable.fixed for variable in variables_in([condition]))
    return isinstance(condition, InequalityExpression) and is_decided and is_uncertain(condition)


def counts_as_ramps(g: Expr, width_of: Callable[[Expr], float]) -> Expr:
    """A convex bound on a count of events, for a solver. Validation counts them as they are."""

    def ramp(rises: bool) -> Callable[..., Expr]:
        def form(condition: Expr, then: float, otherwise: float) -> Expr:
            smaller, larger = condition.args
            inside = (larger - smaller) / width_of(larger - smaller)
            if (then > otherwise) == rises:
                return otherwise + (then - otherwise) * maximum(0, 1 + inside)
            return then + (otherwise - then) * maximum(0, 1 - inside)

        return form

    return _where_convex(g, _is_count, [ramp(True), ramp(False)])
