"""Reads the user's expressions with uncertain entries and policies in place. None is changed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import Expr_ifExpression, InequalityExpression
from pyomo.core.expr import numeric_expr as ops

from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.maxima import is_maximum, maximum, misplaced_maximum
from pyomo_solpath.modeling.tape import value_of
from pyomo_solpath.modeling.uncertain import UncertainParam
from pyomo_solpath.modeling.walk import (
    Expr,
    fold,
    is_leaf,
    is_plain,
    is_uncertain,
    nodes,
    variables_in,
)


def params_in_force(block: Any) -> list[UncertainParam]:
    """Those of the whole model, since a Block that is solved alone can use any of them."""
    found = {}
    while block is not None:
        for param in block.component_objects(UncertainParam, active=True):
            if not param.is_reference():
                found[id(param)] = param
        block = block.parent_block()
    return list(found.values())


def stand_ins(model: Any) -> dict[int, Any]:
    """By the id of a Param or a fixed variable, the uncertain entry that replaces it."""
    found: dict[int, Any] = {}
    for param in params_in_force(model):
        for original, entry in param.replaced():
            if original.is_variable_type() and not original.fixed:
                raise ModelError(
                    f"UncertainParam '{param.name}' replaces Var '{original.name}', which is not "
                    "fixed. Fix it, or name it in a Recourse if it is chosen later."
                )
            if found.setdefault(id(original), entry) is not entry:
                raise ModelError(
                    f"'{original.name}' is replaced by both '{found[id(original)].name}' and "
                    f"'{entry.name}'. Keep one, and give it new samples with set_data."
                )
    return found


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
    if not any(map(applies, nodes(g))):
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


def own_variable(owner: Any, suffix: str) -> Any:
    """A sparse Var beside a declared component, for the variables that it needs itself."""
    name, block = f"{owner.local_name}_{suffix}", owner.parent_block()
    if getattr(block.component(name), "doc", None) != _OURS:
        if hasattr(block, name):
            raise ModelError(f"'{owner.name}' needs the name '{name}' for itself. Rename either.")
        block.add_component(name, pyo.Var(pyo.Any, dense=False, doc=_OURS))
        block.component(name).construct()  # An abstract model that is being built would not.
    return block.component(name)


@contextlib.contextmanager
def own_variables_restored_on_error(model: Any) -> Iterator[None]:
    """Reading a model makes the entries that a policy needs, and a failed call must leave none."""

    def own() -> list[Any]:
        return [v for v in model.component_objects(pyo.Var) if v.doc == _OURS]

    before = {id(variable): set(variable.keys()) for variable in own()}
    try:
        yield
    except BaseException:
        for variable in own():
            if id(variable) not in before:
                variable.parent_block().del_component(variable)
                continue
            for key in set(variable.keys()) - before[id(variable)]:
                del variable[key]
        raise


_OURS = "Set by solpath"
