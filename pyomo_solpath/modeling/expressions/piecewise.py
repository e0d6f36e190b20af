"""Piecewise functions of Params, written with powers alone.

Pyomo's HiGHS interfaces reject ``Expr_if``, and its SCIP interface rejects ``abs`` and ``floor``.
"""

from __future__ import annotations

from collections.abc import Iterable

from pyomo_solpath.modeling.expressions.walk import Expr


def absolute(number: Expr) -> Expr:
    return (number**2) ** 0.5


def root(number: Expr) -> Expr:
    """The square root of a number that round-off may have pushed just below zero."""
    return (number**2) ** 0.25


def positive_part(number: Expr) -> Expr:
    """max(0, number), for an expression of Params that stays live."""
    return (number + absolute(number)) / 2


def largest(numbers: Iterable[Expr]) -> Expr:
    """Pairs them off, since each comparison repeats its operands."""
    rest = list(numbers)
    while len(rest) > 1:
        rest = [*rest[2:], rest[0] + positive_part(rest[1] - rest[0])]
    return rest[0]


def step(level: Expr, threshold: float) -> Expr:
    """1 where ``level`` is at least ``threshold``, else 0."""
    gap = threshold - level
    size = absolute(gap)
    return 1 - (gap + size) / (2 * size + 1e-300)
