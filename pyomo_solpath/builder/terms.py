"""Takes an expression apart into numbers, each at a place that every build names alike, and back.

An expression is read as Σ c·Π f. A factor f is the name of a variable, a mutable Param or a named
Expression, or else an operation on further such sums. The place of a number says which term it is
in, by the names and operations of that term alone. So the order of a sum does not matter, and a
term that one build leaves out has the coefficient zero there.
"""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr import ExternalFunctionExpression
from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr.numvalue import NumericConstant, native_numeric_types, native_types, value
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.util import quicksum

from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.expressions.walk import Expr, fold
from pyomo_solpath.modeling.pyomo_bases import apply_operation

Place = tuple[Any, ...]
"""A term. For a number inside it, there follow the factor, its argument, and a place in that."""
Sum = dict[tuple[Any, ...], float]
"""From the factors of each term to its coefficient."""
CONSTANT: Place = (((), 0),)
"""A term is the shapes of its factors, and how many terms of that shape came before it."""
_RECIPROCAL, _SUM, _TEXT, _CALL = "1/", "+", "text ", "call "
_CANCELLED = 1e-15
"""What is left of two numbers that cancel depends on the order of a sum, and so counts as zero."""


@dataclass(frozen=True, eq=False)
class _Operation:
    name: str
    arguments: list[Sum]
    shape: tuple[Any, ...]


def _operation(name: str, arguments: list[Sum]) -> Sum:
    shapes = (sorted((_shape(term) for term in own if term), key=repr) for own in arguments)
    return {(_Operation(name, arguments, (name, *map(tuple, shapes))),): 1.0}


def _shape(term: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple([f if f.__class__ is str else f.shape for f in term])


class Reader:
    """``names`` goes by id. ``operations`` gathers a node of each kind, to write others like it."""

    def __init__(self, names: Mapping[int, str], operations: dict[str, Expr]) -> None:
        self._names, self._operations = names, operations

    def __call__(self, expr: Expr) -> Iterable[tuple[Place, float]]:
        return _numbers(fold(expr, self._leaf, self._combine, stop=self._is_leaf))

    def _is_leaf(self, node: Expr) -> bool:
        return (
            node.__class__ in native_types
            or id(node) in self._names
            or self._is_monomial(node)
            or not node.is_expression_type()
        )

    def _is_monomial(self, node: Expr) -> bool:
        """Most nodes of most models are a number times a variable."""
        if node.__class__ is not ops.MonomialTermExpression:
            return False
        return node.args[0].__class__ in native_numeric_types and id(node.args[1]) in self._names

    def _leaf(self, node: Expr) -> Sum:
        if node.__class__ in native_numeric_types:
            return {(): float(node)}
        if (name := self._names.get(id(node))) is not None:
            return {(name,): 1.0}
        if node.__class__ is ops.MonomialTermExpression:
            return {(self._names[id(node.args[1])],): float(node.args[0])}
        if isinstance(node, str):
            return _operation(_TEXT + node, [])
        if node.__class__ not in native_types and node.is_variable_type():
            raise ModelError(f"Var '{node.name}' is no part of the model that the builder returns.")
        return {(): float(value(node))}

    def _combine(self, node: Expr, args: list[Sum]) -> Sum:
        if isinstance(node, ops.ProductExpression):
            return _product(*args)
        if isinstance(node, ops.SumExpression):
            return _total(args)
        if isinstance(node, ops.NegationExpression):
            return _product({(): -1.0}, args[0])
        if isinstance(node, ops.DivisionExpression):
            if args[1].keys() == {()}:
                return {term: c / args[1][()] for term, c in args[0].items()}
            return _product(args[0], _operation(_RECIPROCAL, args[1:]))
        if isinstance(node, ExternalFunctionExpression):
            stated = [own for own, arg in zip(args, node.args) if not _is_serial_number(arg)]
            return _operation(_CALL + node.getname(fully_qualified=True), stated)
        if args and all(own.keys() == {()} for own in args):
            return {(): float(apply_operation(node, [own[()] for own in args]))}
        is_relation = isinstance(node, RelationalExpression)
        name = (
            f"{type(node).__name__}{getattr(node, 'strict', '')}" if is_relation else node.getname()
        )
        self._operations.setdefault(name, node)
        return _operation(name, args)


def _is_serial_number(argument: Expr) -> bool:
    """Pyomo adds one to each call of a Python function. It differs from build to build."""
    return isinstance(argument, NumericConstant) and type(argument) is not NumericConstant


def _total(parts: list[Sum]) -> Sum:
    total: Sum = {}
    for part in parts:
        for term, c in part.items():
            if term in total:
                both = total[term] + c
                c = 0.0 if abs(both) < _CANCELLED * abs(c) else both
            total[term] = c
    return total


def _product(left: Sum, right: Sum) -> Sum:
    if len(left) > 1 and len(right) > 1:
        # Multiplying these out would turn numbers that are affine in the data into products.
        left, right = _operation(_SUM, [left]), _operation(_SUM, [right])
    return {
        _in_order(s + t) if s and t else s + t: a * b
        for s, a in left.items()
        for t, b in right.items()
    }


def _in_order(factors: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(factors, key=lambda f: f if f.__class__ is str else repr(f.shape)))


def _numbers(terms: Sum) -> Iterator[tuple[Place, float]]:
    yield CONSTANT, terms.get((), 0.0)
    seen: dict[Any, int] = {}
    for term, c in terms.items():
        if len(term) == 1 and term[0].__class__ is str:
            yield ((term, 0),), c
        elif term:
            shape = _shape(term)
            seen[shape] = count = seen.get(shape, -1) + 1
            yield ((shape, count),), c
            for i, factor in enumerate(term):
                for j, argument in enumerate(getattr(factor, "arguments", ())):
                    for place, number in _numbers(argument):
                        yield ((shape, count), i, j, *place), number


def written(
    numbers: Mapping[Place, Expr], named: Callable[[str], Expr], operations: Mapping[str, Expr]
) -> Expr:
    """The expression that has these at its places."""
    inside: dict[Place, dict[Place, Expr]] = collections.defaultdict(dict)
    for place, number in numbers.items():
        if len(place) > 1:
            inside[place[:3]][place[3:]] = number
    terms = []
    for (term, *deeper), product in numbers.items():
        if deeper or (product.__class__ is float and product == 0):
            continue
        for i, factor in enumerate(term[0]):
            if isinstance(factor, str):
                product = product * named(factor)
                continue
            name, count = factor[0], len(factor) - 1
            args = [written(inside[term, i, j], named, operations) for j in range(count)]
            if name == _RECIPROCAL:
                product = product / args[0]
            elif name.startswith(_TEXT):
                return name.removeprefix(_TEXT)
            elif name.startswith(_CALL):
                product = product * named(name.removeprefix(_CALL))(*args)
            else:
                node = args[0] if name == _SUM else _like(operations[name], args)
                product = node if product.__class__ is float and product == 1 else product * node
        terms.append(product)
    return terms[0] if len(terms) == 1 else quicksum(terms)


def _like(node: Expr, args: list[Expr]) -> Expr:
    if isinstance(node, ops.PowExpression):
        return args[0] ** args[1]
    return node.create_node_with_local_data(tuple(args))


def described(place: Place) -> str:
    (factors, count), *deeper = place
    term = "*".join(f if isinstance(f, str) else f"{f[0]}(...)" for f in factors)
    term += f" #{count + 1}" if count else ""
    if deeper:
        return f"{described(tuple(deeper[2:]))} in {term}"
    return f"coefficient of {term}" if factors else "constant"
