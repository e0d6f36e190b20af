"""Evaluates the user's expressions on a few rows, with a bound on what round-off can explain.

Each node applies its own operation, as in ``pyomo.value``. A leaf that the data reaches carries one
value for each row, so one walk serves all rows, and nothing in the model is assigned to.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import NegationExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import native_types, value

from pyomo_solpath.modeling.pyomo_bases import apply_operation, operation_of

Numbers = Any
"""A number, or an array with one for each row. NaN stands for undefined."""
ROUND_OFF = 1e-13
"""As a share of the terms. It covers the order in which a long sum is added."""
_MOST_KNOWN = 2000
"""Results are kept for the parts that expressions share, while they fit the processor's cache."""
_TAKES_ARRAYS = (SumExpression, ProductExpression, NegationExpression)


class Bounded(NamedTuple):
    """A value, the total size of the terms in it, and how far solver noise may have moved it."""

    value: Numbers
    size: Numbers
    noise: Numbers


@functools.cache
def _operation(kind: type) -> Callable[[Any, Sequence[Numbers]], Numbers]:
    """From a node and the values of its arguments to its own."""
    if issubclass(kind, _TAKES_ARRAYS):
        return operation_of(kind)
    return _passed_on if issubclass(kind, NamedExpressionData) else _row_by_row


def _passed_on(node: Any, values: Sequence[Any]) -> Any:
    return values[0]


def _row_by_row(node: Any, values: Sequence[Numbers]) -> Numbers:
    def once(arguments: Sequence[Any]) -> float:
        try:
            return float(apply_operation(node, arguments))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    lengths = [len(each) for each in values if isinstance(each, np.ndarray)]
    if not lengths:
        return once(values)
    columns = (v.tolist() if isinstance(v, np.ndarray) else [v] * lengths[0] for v in values)
    return np.array(list(map(once, zip(*columns))))


def _bounded(node: Any, values: Sequence[Any]) -> Bounded:
    values = [each if isinstance(each, Bounded) else _exact(each) for each in values]
    numbers, sizes, noises = zip(*values) if values else ((), (), ())
    result = _operation(node.__class__)(node, numbers)
    if isinstance(node, ProductExpression):
        left, right = values
        noise = abs(left.value) * right.noise + abs(right.value) * left.noise
        return Bounded(result, left.size * right.size, noise + left.noise * right.noise)
    if isinstance(node, (*_TAKES_ARRAYS, NamedExpressionData)):
        return Bounded(result, sum(sizes), sum(noises))
    round_off = _change(node, numbers, [ROUND_OFF * size for size in sizes], result)
    size = abs(result) + round_off / ROUND_OFF
    return Bounded(result, size, _change(node, numbers, noises, result))


def _exact(number: Any) -> Bounded:
    return Bounded(number, 0.0 if isinstance(number, str) else abs(number), 0.0)


def _change(node: Any, values: Sequence[Numbers], steps: Sequence[Numbers], at: Numbers) -> Numbers:
    """How far the result moves if each argument in turn moves by its step, either way."""
    total = 0.0
    for k, step in enumerate(steps):
        if np.any(step):
            up, down = (
                _row_by_row(node, [*values[:k], values[k] + move, *values[k + 1 :]])
                for move in (step, -step)
            )
            total = total + np.fmax(np.fmax(abs(up - at), abs(down - at)), 0.0)
    return total


class _Walk:
    """Evaluates from the leaves up, without recursion, and each shared part once."""

    def __init__(self, leaves: Mapping[int, Any], operation: Callable[[type], Any]) -> None:
        self._leaves, self._known, self._operation = leaves, dict(leaves), operation
        # Holding each expression keeps its id from being used again.
        self._roots: list[Any] = []

    def __call__(self, expr: Any) -> Any:
        if len(self._known) > 2 * len(self._leaves) + _MOST_KNOWN:
            self._known, self._roots = dict(self._leaves), []
        self._roots.append(expr)
        known, operation = self._known, self._operation
        node, remaining, values, stack = None, iter((expr,)), list[Any](), list[Any]()
        while True:
            for arg in remaining:
                if arg.__class__ in native_types:
                    values.append(arg)
                elif (found := known.get(id(arg))) is not None:
                    values.append(found)
                elif arg.is_expression_type():
                    stack.append((node, remaining, values))
                    node, remaining, values = arg, iter(arg.args), []
                    break
                else:
                    found = value(arg, exception=False)
                    values.append(np.nan if found is None else found)
            else:
                if node is None:
                    return values[0]
                found = known[id(node)] = operation(node.__class__)(node, values)
                node, remaining, values = stack.pop()
                values.append(found)


class Evaluation:
    """``leaves`` gives values by id. Any other leaf has the value that it has in the model."""

    def __init__(self, leaves: Mapping[int, Bounded]) -> None:
        self.value = _Walk({key: leaf.value for key, leaf in leaves.items()}, _operation)
        self._bounded = _Walk(leaves, lambda kind: _bounded)

    def bounded(self, expr: Any) -> Bounded:
        found = self._bounded(expr)
        return found if isinstance(found, Bounded) else _exact(found)
