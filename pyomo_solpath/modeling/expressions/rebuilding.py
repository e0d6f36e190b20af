"""From a Tape back to Pyomo expressions, on other variables and on one row of data."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as ops

from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import Expr

_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "multiply": operator.mul,
    "negative": operator.neg,
    "divide": operator.truediv,
    "absolute": abs,
    "_power": operator.pow,
    "_sum": lambda *terms: pyo.quicksum(terms),
    "_maximum": lambda *terms: ops.MaxExpression(terms),
    "_minimum": lambda *terms: ops.MinExpression(terms),
    "_choose": pyo.Expr_if,
}


def rebuilt(tape: Tape, inputs: Sequence[Any], row: np.ndarray) -> list[Expr]:
    return tape.followed(inputs, row.tolist(), _apply)


def _apply(name: Any, operands: list[Expr]) -> Expr:
    if isinstance(name, str):
        return (_OPERATIONS.get(name) or getattr(pyo, name.replace("arc", "a")))(*operands)
    kind, detail = name
    if kind == "_call":
        return detail.create_node_with_local_data(tuple(operands))
    return detail[0](*operands) if len(detail) == 1 else pyo.inequality(*operands)
