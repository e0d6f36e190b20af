"""Many functions of the variables, evaluated together as arrays."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr.numvalue import native_types

from pyomo_solpath._util.lazy import sparse
from pyomo_solpath._util.stored import Stored
from pyomo_solpath.modeling.expressions.tape import ROUND_OFF, Tape, value_of
from pyomo_solpath.modeling.expressions.walk import Expr, variables_in

_ONE = -1
"""Stands for a factor that is absent. Nonlinear factor k stands at -2 - k."""
_BIG_M = 2.0**20
"""From here on, a weight added in the wrong order would cost the other terms digits."""
_STEP = 1e-6
"""For differences: about the cube root of the machine precision."""


@dataclass(eq=False)
class Functions(Stored):
    """Each is a sum of terms weight·u·v, where u and v are variables, nonlinear factors or 1.

    Like terms stay apart, so the round-off of a sum that cancels is known. It holds no Pyomo
    object, and Params keep the values that they had.
    """

    starts: np.ndarray
    """Where each function's terms begin. Each has at least one."""
    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray
    nonlinear: list[tuple[Tape, np.ndarray]]
    """Each nonlinear factor, and the positions of its variables."""
    _jacobian: Any = field(default=None, repr=False)

    @staticmethod
    def of(differences: Iterable[tuple[Expr, Expr]], inputs: Mapping[int, int]) -> Functions:
        """a - b for each pair. ``inputs`` maps the id of a variable to its position in x."""
        reader, starts = _Reader(inputs), []
        for plus, minus in differences:
            starts.append(len(reader.terms))
            reader.read([(minus, -1.0, _ONE), (plus, 1.0, _ONE)])
            if len(reader.terms) == starts[-1]:
                reader.terms.append((0.0, _ONE, _ONE))
        weights, first, second = np.array(reader.terms, dtype=float).reshape(-1, 3).T
        factors = first.astype(np.intp), second.astype(np.intp)
        return Functions(np.array(starts, np.intp), weights.copy(), *factors, reader.nonlinear)

    @staticmethod
    def linear(owners: np.ndarray, weights: np.ndarray, variables: np.ndarray) -> Functions:
        """From terms in the order of their functions. A variable of -1 makes a constant term."""
        starts = np.searchsorted(owners, np.arange(owners[-1] + 1))
        return Functions(starts, weights, variables, np.full(len(weights), _ONE), [])

    @staticmethod
    def stack(parts: Sequence[tuple[Functions, np.ndarray]]) -> Functions:
        """One after another. Each comes with the new positions of its variables."""
        nonlinear: list[tuple[Tape, np.ndarray]] = []
        pieces, count = [], 0
        for part, positions in parts:
            own = range(-1 - len(nonlinear) - len(part.nonlinear), -1 - len(nonlinear))
            moved = np.concatenate([positions, [*own, _ONE]])
            pieces.append(
                (part.starts + count, part.weights, moved[part.first], moved[part.second])
            )
            nonlinear += [(tape, positions[columns]) for tape, columns in part.nonlinear]
            count += len(part.weights)
        if not pieces:
            return Functions.of([], {})
        starts, weights, first, second = map(np.concatenate, zip(*pieces))
        return Functions(starts, weights, first, second, nonlinear)

    def stored_attributes(self) -> dict[str, Any]:
        return super().stored_attributes() | {"_jacobian": None}

    def __len__(self) -> int:
        return len(self.starts)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The function that each term belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts, append=len(self.weights)))

    @functools.cached_property
    def is_linear(self) -> bool:
        return not self.nonlinear and bool((self.second == _ONE).all())

    @property
    def curved(self) -> np.ndarray:
        """The functions that are not linear, with repeats."""
        return self.owners[(self.first < _ONE) | (self.second != _ONE)]

    @functools.cached_property
    def _large(self) -> np.ndarray | None:
        large = np.abs(self.weights) >= _BIG_M
        return large if large.any() else None

    def with_round_off(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their possible round-off, at x or at each column of x."""
        if not len(self):
            return np.zeros((2, 0, *x.shape[1:]))  # type: ignore[return-value]
        factors, errors = self._factors(x)
        shape = (-1,) + (1,) * (x.ndim - 1)
        weights = self.weights.reshape(shape)
        products = factors[self.first]
        if not self.is_linear:
            products = products * factors[self.second]
        terms = weights * products
        noise = ROUND_OFF * np.abs(terms)
        if self.nonlinear:
            for own, other in ((self.first, self.second), (self.second, self.first)):
                noise += np.abs(weights * factors[other]) * errors[own]
        if self._large is None:
            return self._sums(terms), self._sums(noise)
        # In M·(1 - y), the two large terms cancel exactly, and must not blur the others.
        apart = self._large.reshape(shape) & (products == np.rint(products))
        large = self._sums(np.where(apart, terms, 0.0))
        error = self._sums(np.where(apart & (terms != np.rint(terms)), noise, 0.0)) * (large != 0)
        error += ROUND_OFF * np.abs(large) + self._sums(np.where(apart, 0.0, noise))
        return large + self._sums(np.where(apart, 0.0, terms)), error

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, self.starts)

    def _factors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, the nonlinear factors from last to first, and 1; and the round-off of each."""
        factors, errors = np.zeros((2, len(x) + len(self.nonlinear) + 1, *x.shape[1:]))
        factors[: len(x)], factors[_ONE] = x, 1.0
        for k, (tape, columns) in enumerate(self.nonlinear):
            (factors[-2 - k],), (errors[-2 - k],) = tape.with_round_off(x[columns])
        return factors, errors

    def jacobian(self, x: np.ndarray) -> tuple[Any, Any]:
        """The sparse matrix of slopes at one point, and that of their absolute values."""
        if self._jacobian is not None and self.is_linear:
            return self._jacobian
        factors = np.nan_to_num(self._factors(x)[0], posinf=0.0, neginf=0.0)
        slopes = np.append(self.weights * factors[self.second], self.weights * factors[self.first])
        rows, columns = np.tile(self.owners, 2), np.append(self.first, self.second)
        kept = columns != _ONE
        entries = slopes[kept], (rows[kept], columns[kept] % len(factors))
        matrix = sparse.csr_array(entries, shape=(len(self), len(factors) - 1))
        if self.nonlinear:
            matrix = matrix[:, : len(x)] + matrix[:, len(x) :] @ self._inner_slopes(x)
        self._jacobian = matrix, abs(matrix)
        return self._jacobian

    def _inner_slopes(self, x: np.ndarray) -> Any:
        steps = _STEP * np.where(x == 0, _STEP, np.abs(x))
        tapes, columns = zip(*self.nonlinear[::-1])
        slopes = [tape.slopes(x[own], steps[own]) for tape, own in zip(tapes, columns)]
        entries = np.concatenate(slopes), np.concatenate(columns)
        starts = np.cumsum([0, *map(len, columns)])
        return sparse.csr_array((*entries, starts), shape=(len(tapes), len(x)))


class _Reader:
    """Multiplies out sums, and products in which one factor is a number or a variable."""

    def __init__(self, inputs: Mapping[int, int]) -> None:
        self.inputs = inputs
        self.terms: list[tuple[float, int, int]] = []
        self.nonlinear: list[tuple[Tape, np.ndarray]] = []

    def read(self, stack: list[tuple[Expr, float, int]]) -> None:
        """Each item is an expression, its weight, and a variable that multiplies it."""
        inputs, add = self.inputs, self.terms.append
        while stack:
            node, weight, other = stack.pop()
            kind = node.__class__
            if not weight:
                continue
            if kind in native_types:
                if node:
                    add((weight * node, other, _ONE))
            elif id(node) in inputs:
                add((weight, inputs[id(node)], other))
            elif kind is ops.MonomialTermExpression:
                factor, variable = node.args
                stack.append((variable, weight * _number(factor), other))
            elif isinstance(node, ops.SumExpression) or node.is_named_expression_type():
                stack.extend([(arg, weight, other) for arg in node.args[::-1]])
            elif not node.is_expression_type() or not node.is_potentially_variable():
                stack.append((value_of(node), weight, other))
            elif (simpler := self._simpler(node, weight, other)) is not None:
                stack.append(simpler)
            else:
                add((weight, self._nonlinear_factor(node), other))

    def _simpler(self, node: Expr, weight: float, other: int) -> tuple[Expr, float, int] | None:
        if isinstance(node, ops.NegationExpression):
            return node.args[0], -weight, other
        if isinstance(node, ops.DivisionExpression) and _is_number(node.args[1]):
            return node.args[0], weight * value_of(1 / node.args[1]), other
        pair = node.args if isinstance(node, ops.ProductExpression) else ()
        if isinstance(node, ops.PowExpression) and node.args[1].__class__ in native_types:
            pair = (node.args[0],) * 2 if node.args[1] == 2 else ()
        for factor, rest in zip(pair, pair[::-1]):
            if _is_number(factor):
                return rest, weight * _number(factor), other
        for factor, rest in zip(pair, pair[::-1]) if other == _ONE else ():
            size, variable = (
                factor.args if type(factor) is ops.MonomialTermExpression else (1, factor)
            )
            if id(variable) in self.inputs:
                return rest, weight * _number(size), self.inputs[id(variable)]
        return None

    def _nonlinear_factor(self, node: Expr) -> int:
        variables = [v for v in variables_in([node]) if id(v) in self.inputs]
        tape = Tape([node], {id(variable): j for j, variable in enumerate(variables)})
        self.nonlinear.append((tape, np.array([self.inputs[id(v)] for v in variables], np.intp)))
        return -1 - len(self.nonlinear)


def _is_number(node: Expr) -> bool:
    if node.__class__ in native_types or not node.is_potentially_variable():
        return True
    return all(variable.fixed for variable in variables_in([node]))


def _number(node: Expr) -> float:
    return node if node.__class__ in native_types else value_of(node)
