"""A frozen copy of Pyomo expressions that NumPy evaluates over many rows and candidates."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr import relational_expr as relations
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.visitor import replace_expressions

from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Variable
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.components.uncertain import UncertainParamData
from pyomo_solpath.modeling.expressions.walk import Expr, fold, is_plain, uncertain_in, variables_in
from pyomo_solpath.modeling.pyomo_bases import apply_operation
from pyomo_solpath.sampling.evaluation import ROUND_OFF

_NUMPY_NAMES = {
    "abs": "absolute",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "acosh": "arccosh",
    "atanh": "arctanh",
}


class Tape(Stored):
    """Evaluates ``roots`` with arrays in place of some leaves; the others keep today's value.

    ``inputs`` maps the id of a leaf to its position in ``x``, and ``column_of`` an uncertain
    entry to its position in ``xi``. Undefined operations give NaN. So does 1/0 for a verdict
    (``with_round_off``), while a plain call follows it to its limit.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        inputs: Mapping[int, int],
        column_of: Callable[[UncertainParamData], int] | None = None,
    ) -> None:
        self._initial: list[Any] = []
        self._x: list[tuple[int, int]] = []
        self._xi: list[tuple[int, int]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        slots: dict[int, int] = {}

        def reserve(content: Any = None) -> int:
            self._initial.append(content)
            return len(self._initial) - 1

        def leaf(node: Expr) -> int:
            if is_plain(node):
                return reserve(np.float64(node) if not isinstance(node, str) else node)
            if id(node) not in slots:
                slot = slots[id(node)] = reserve()
                if id(node) in inputs:
                    self._x.append((slot, inputs[id(node)]))
                elif column_of is not None and isinstance(node, UncertainParamData):
                    self._xi.append((slot, column_of(node)))
                else:
                    self._initial[slot] = np.float64(value_of(node))
            return slots[id(node)]

        def combine(node: Expr, arguments: list[int]) -> int:
            self._steps.append((reserve(), _operation(node), arguments))
            return self._steps[-1][0]

        self._outputs = [fold(root, leaf, combine, slots) for root in roots]

    def stored_attributes(self) -> dict[str, Any]:
        steps = [(slot, _name_of(operation), own) for slot, operation, own in self._steps]
        return vars(self) | {"_steps": steps}

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        steps = [(slot, _named(name), own) for slot, name, own in attributes["_steps"]]
        return attributes | {"_steps": steps}

    def __len__(self) -> int:
        return len(self._initial)

    def __call__(self, x: Any, xi: Any = None, strict: bool = False) -> list[Any]:
        """If ``strict``, a value is undefined as soon as any part of it is."""
        values = self._run(x, xi, strict)
        return [values[slot] for slot in self._outputs]

    def with_round_off(
        self, x: Any, xi: Any = None, x_noise: Any = None
    ) -> tuple[list[Any], list[Any]]:
        """The values, and how far round-off and ``x_noise`` can move each. Integers are exact."""
        values = self._run(x, xi)
        with np.errstate(all="ignore"):
            noise = [0.0 if isinstance(item, str) else _last_bits(item) for item in values]
            for slot, position in self._x if x_noise is not None else ():
                noise[slot] = noise[slot] + x_noise[position]
            for slot, operation, arguments in self._steps:
                own = [values[argument] for argument in arguments]
                errors = [noise[argument] for argument in arguments]
                noise[slot] = noise[slot] + _propagated(operation, own, errors, values[slot])
        errors = [np.nan_to_num(noise[slot], posinf=0.0) for slot in self._outputs]
        return [values[slot] for slot in self._outputs], errors

    def slopes(self, x: np.ndarray, steps: np.ndarray, xi: Any = None) -> np.ndarray:
        """The first root's gradient by differences, on the last axis; one-sided at an edge."""
        moves = np.hstack([np.zeros((len(x), 1)), np.diag(steps), -np.diag(steps)])
        values = self(x[:, None] + moves, xi)[0] + np.zeros(moves.shape[1])
        with np.errstate(all="ignore"):
            changes = (values[..., 1:] - values[..., :1]) / np.append(steps, -steps)
            ahead, behind = np.split(changes, 2, axis=-1)
            mean = (np.fmax(ahead, behind) + np.fmin(ahead, behind)) / 2
        return np.where(np.isfinite(mean), mean, 0.0)

    def undefined_whatever_x(self, n_inputs: int, xi: np.ndarray) -> np.ndarray:
        """For each sample (a column of ``xi``), whether a term without variables is undefined."""
        values = self._run(np.ones(n_inputs), xi)
        varying = {slot for slot, _ in self._x}
        undefined = np.zeros(xi.shape[1], dtype=bool)
        for slot, _, arguments in self._steps:
            if varying.intersection(arguments):
                varying.add(slot)
        consumed = [a for slot, _, args in self._steps if slot in varying for a in args]
        for slot in {*consumed, *self._outputs} - varying:
            if not isinstance(values[slot], str):
                undefined |= ~np.isfinite(values[slot])
        return undefined

    def only(self, roots: Sequence[int]) -> Tape:
        """The tape of the roots at these places, without what they do not need."""
        outputs = [self._outputs[k] for k in roots]
        needed = set(outputs)
        for slot, _, arguments in reversed(self._steps):
            needed.update(arguments if slot in needed else ())
        new = {slot: k for k, slot in enumerate(sorted(needed))}
        other = object.__new__(Tape)
        vars(other).update(
            _initial=[self._initial[slot] for slot in new],
            _x=[(new[slot], place) for slot, place in self._x if slot in new],
            _xi=[(new[slot], place) for slot, place in self._xi if slot in new],
            _steps=[
                (new[k], step, [new[a] for a in own]) for k, step, own in self._steps if k in new
            ],
            _outputs=[new[slot] for slot in outputs],
        )
        return other

    def followed(self, x: Any, xi: Any, apply: Callable[[Any, list[Any]], Any]) -> list[Any]:
        """The roots, with ``apply`` taking each operation, by its name, on operands of any kind."""
        values = [own.item() if isinstance(own, np.generic) else own for own in self._initial]
        for places, given in ((self._x, x), (self._xi, xi)):
            for slot, position in places:
                values[slot] = given[position]
        for slot, operation, arguments in self._steps:
            operands = [values[argument] for argument in arguments]
            if all(map(is_plain, operands)):
                with np.errstate(all="ignore"):
                    values[slot] = float(operation(*operands))
            else:
                values[slot] = apply(_name_of(operation), operands)
        return [values[slot] for slot in self._outputs]

    def _run(self, x: Any, xi: Any, strict: bool = True) -> list[Any]:
        values = self._initial.copy()
        for slot, position in self._x:
            values[slot] = x[position]
        for slot, position in self._xi:
            values[slot] = xi[position]
        if self._steps:
            with np.errstate(all="ignore"):
                for slot, operation, arguments in self._steps:
                    result = operation(*[values[argument] for argument in arguments])
                    # A later step could turn an infinity back into a number, and hide it.
                    if strict and operation in _WITH_POLES:
                        result = np.where(np.isinf(result), np.nan, result)
                    values[slot] = result
        return values


def value_of(expr: Expr) -> float:
    """The value of an expression of Params and fixed variables, or an error that names it."""
    try:
        number = value(expr, exception=False)
        if number is None and is_fixed(expr):
            number = value(without_idle_variables(expr), exception=False)
    except ArithmeticError as error:
        raise ModelError(f"'{expr}' is undefined ({error}). Correct the Params in it.") from None
    if hasattr(number, "is_expression_type"):
        raise ModelError(f"'{expr}' holds '{number}' and not a number. Make it an Expression.")
    if number is None:
        for entry in uncertain_in([expr]):
            entry()
    if number is None or isinstance(number, complex) or number != number:
        raise ModelError(
            f"'{expr}' has no value. Give every Param and every fixed variable in it a number."
        )
    return float(number)


def without_idle_variables(fixed: Expr) -> Expr:
    """Pyomo calls 0·x fixed, and yet cannot evaluate it while x has no value. Any value will do."""
    idle = {id(variable): 1.0 for variable in variables_in([fixed]) if not variable.fixed}
    return replace_expressions(fixed, idle) if idle else fixed


def bounds_of(variable: Variable) -> tuple[float, float]:
    """A variable's bounds, infinite where it has none."""
    try:
        lower, upper = variable.bounds
    except (ValueError, ArithmeticError):
        raise ModelError(
            f"A bound of Var '{variable.name}' has no valid value. Check the Params in it."
        ) from None
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _last_bits(number: Any) -> Any:
    return np.where(number == np.rint(number), 0.0, ROUND_OFF * abs(number))


def _sum(*terms: Any) -> Any:
    return sum(terms[1:], terms[0]) if terms else np.float64(0)


def _maximum(*terms: Any) -> Any:
    return functools.reduce(np.maximum, terms)


def _minimum(*terms: Any) -> Any:
    return functools.reduce(np.minimum, terms)


def _power(base: Any, exponent: Any) -> Any:
    # NumPy gives 1 for nan**0 and 1**nan, which would hide an undefined term.
    if isinstance(exponent, float) and abs(exponent) > 0:
        return np.power(base, exponent)
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def _compare(tests: tuple[Any, ...], *sides: Any) -> Any:
    truth: Any = 1.0
    for test, left, right in zip(tests, sides, sides[1:]):
        truth = truth * np.where((left != left) | (right != right), np.nan, test(left, right))
    return truth


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(condition != condition, np.nan, np.where(condition != 0, then, otherwise))


def _call(node: Expr, *arguments: Any) -> Any:
    def once(*numbers: Any) -> float:
        try:
            return float(apply_operation(node, numbers))
        except (ArithmeticError, ValueError):
            return np.nan

    return np.vectorize(once, otypes=[float])(*arguments)


def _propagated(operation: Any, values: list[Any], errors: list[Any], result: Any) -> Any:
    if operation in (_sum, np.negative):
        return _sum(*errors)
    if operation is np.multiply:
        return abs(values[0]) * errors[1] + abs(values[1]) * errors[0]
    if operation is _choose:
        return _choose(values[0], errors[1], errors[2])
    if operation in (_maximum, _minimum):
        return _maximum(*(np.where(v == result, e, 0.0) for v, e in zip(values, errors)))
    # A jump is no noise, and nothing is known of an external function.
    if operation in (np.ceil, np.floor) or isinstance(operation, functools.partial):
        return 0.0
    moved = (operation(*values[:k], values[k] + e, *values[k + 1 :]) for k, e in enumerate(errors))
    return _sum(*(abs(other - result) for other in moved))


_WITH_POLES = {np.divide, _power, np.log, np.log10, np.arctanh}
_OPERATIONS: tuple[tuple[type, Callable[..., Any]], ...] = (
    (ops.ProductExpression, np.multiply),
    (ops.SumExpression, _sum),
    (ops.NegationExpression, np.negative),
    (ops.DivisionExpression, np.divide),
    (ops.PowExpression, _power),
    (ops.MaxExpression, _maximum),
    (ops.MinExpression, _minimum),
    (ops.Expr_ifExpression, _choose),
    (relations.EqualityExpression, functools.partial(_compare, (operator.eq,))),
)


_BY_NAME = {f.__name__: f for f in (_sum, _maximum, _minimum, _power, _compare, _choose, _call)}


def _name_of(operation: Any) -> Any:
    """For a pickle. The names of NumPy's own functions do not begin with an underscore."""
    if isinstance(operation, functools.partial):
        return operation.func.__name__, *operation.args
    return operation.__name__


def _named(name: Any) -> Callable[..., Any]:
    if isinstance(name, tuple):
        return functools.partial(_named(name[0]), *name[1:])
    if isinstance(name, str):
        return _BY_NAME.get(name) or getattr(np, name)
    return name  # The first releases pickled the function itself.


def _operation(node: Expr) -> Callable[..., Any]:
    for kind, operation in _OPERATIONS:
        if isinstance(node, kind):
            return operation
    if isinstance(node, ops.UnaryFunctionExpression):
        name = _NUMPY_NAMES.get(node.getname(), node.getname())
        if isinstance(getattr(np, name, None), np.ufunc):
            return getattr(np, name)
    if isinstance(node, relations.InequalityExpression | relations.RangedExpression):
        strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
        return functools.partial(_compare, tuple(operator.lt if s else operator.le for s in strict))
    return functools.partial(_call, node)
