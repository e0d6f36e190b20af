"""Traversals of Pyomo expressions that neither recurse nor visit a shared node twice."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from pyomo.core.expr.numvalue import native_types

from pyomo_solpath.modeling.components.uncertain import UncertainParamData

T = TypeVar("T")
Expr = Any
"""A Pyomo expression, a leaf such as a Var or a Param, or a plain number."""


def is_plain(node: Expr) -> bool:
    return node.__class__ in native_types


def is_leaf(node: Expr) -> bool:
    return node.__class__ in native_types or not node.is_expression_type()


def is_variable(node: Expr) -> bool:
    return node.__class__ not in native_types and node.is_variable_type()


def nodes(*roots: Expr) -> Iterator[Expr]:
    """Every distinct node that is not a plain number, parents first and left to right."""
    stack, seen = list(roots[::-1]), set()
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if node.is_expression_type():
            stack.extend(node.args[::-1])


def leaves(*roots: Expr) -> list[Any]:
    """Those of ``nodes`` that have no arguments. It is the hot loop of reading a model."""
    stack, seen, found = list(roots[::-1]), set(), []
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types and id(node) not in seen:
            seen.add(id(node))
            if node.is_expression_type():
                stack += node.args[::-1]
            else:
                found.append(node)
    return found


def operations(root: Expr) -> list[Expr]:
    """Those of ``nodes`` that have arguments, in no particular order."""
    found, seen = [] if is_leaf(root) else [root], set()
    for node in found:
        for arg in node.args:
            if (
                arg.__class__ not in native_types
                and arg.is_expression_type()
                and id(arg) not in seen
            ):
                seen.add(id(arg))
                found.append(arg)
    return found


def is_uncertain(*roots: Expr) -> bool:
    return any(isinstance(node, UncertainParamData) for node in nodes(*roots))


def variables_in(roots: Iterable[Expr]) -> list[Any]:
    return [leaf for leaf in leaves(*roots) if leaf.is_variable_type()]


def uncertain_in(roots: Iterable[Expr]) -> list[UncertainParamData]:
    return [leaf for leaf in leaves(*roots) if isinstance(leaf, UncertainParamData)]


def fold(
    root: Expr,
    leaf: Callable[[Expr], T],
    combine: Callable[[Expr, list[T]], T],
    memo: dict[int, T] | None = None,
    stop: Callable[[Expr], bool] = is_leaf,
) -> T:
    """Reduce bottom-up: ``leaf`` where ``stop`` holds, else ``combine`` on the arguments."""
    if stop(root):
        return leaf(root)
    memo = {} if memo is None else memo
    stack: list[tuple[Expr, Iterator[Expr], list[T]]] = [(root, iter(root.args), [])]
    while True:
        node, remaining, results = stack[-1]
        for child in remaining:
            if stop(child):
                results.append(leaf(child))
            elif id(child) in memo:
                results.append(memo[id(child)])
            else:
                stack.append((child, iter(child.args), []))
                break
        else:
            stack.pop()
            named = node.is_named_expression_type()
            result = memo[id(node)] = results[0] if named else combine(node, results)
            if not stack:
                return result
            stack[-1][2].append(result)


def brief(node: Expr, limit: int = 100) -> str:
    text = str(node)
    return text if len(text) <= limit else text[: limit - 3] + "..."
