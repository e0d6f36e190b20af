"""The sides of a Pyomo inequality."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import Expr, uncertain_in


def sides(relation: Expr) -> Iterator[tuple[Expr, Expr]]:
    """The (smaller, larger) pairs of an inequality, without those that cannot bind."""
    return sides_of(relation.args)


def sides_of(chain: Sequence[Expr]) -> Iterator[tuple[Expr, Expr]]:
    for smaller, larger in zip(chain, chain[1:]):
        if not _is_infinite(smaller, -math.inf) and not _is_infinite(larger, math.inf):
            yield smaller, larger


def _is_infinite(side: Expr, far: float) -> bool:
    constant = side is not None and not is_potentially_variable(side)
    return side is None or (constant and not uncertain_in([side]) and value_of(side) == far)
