"""Reads Pyomo expressions as sums of weight × function of s × variable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import MonomialTermExpression
from pyomo.repn.standard_repn import generate_standard_repn

from pyomo_solpath._util.types import Param, Variable
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import Expr, brief, is_plain, nodes
from pyomo_solpath.solvers.compiled.quadratic import Nonlinear

CONSTANT = -1
"""Stands for the variable in a term that has none."""


class Quadratic(Nonlinear):
    """Carries the standard representation of an expression of degree two."""

    def __init__(self, repn: Any) -> None:
        super().__init__()
        self.repn = repn


class Terms:
    """Numbers the expressions, variables and functions of s that it meets. Function 0 is 1."""

    def __init__(self, parameters: Sequence[Param]) -> None:
        self.inputs = {id(parameter): k for k, parameter in enumerate(parameters)}
        self.variables: list[Variable] = []
        self.column_of: dict[int, int] = {}
        self.functions: list[Expr] = [1.0]
        self.pieces: list[tuple[int, int, int, float]] = []
        """Quadruples of a term, a column, a function and a weight."""
        self._function_of: dict[int, int] = {}
        self._term_of: dict[int, int] = {}
        # Holding each expression keeps its id from being used again.
        self._read: list[Expr] = []

    def __len__(self) -> int:
        return len(self._read)

    def column(self, variable: Variable) -> int:
        column = self.column_of.get(id(variable))
        if column is None:
            column = self.column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def function(self, expr: Expr) -> int:
        if id(expr) not in self._function_of:
            self._function_of[id(expr)] = len(self.functions)
            self.functions.append(expr)
        return self._function_of[id(expr)]

    def varies(self, expr: Expr) -> bool:
        return not is_plain(expr) and any(id(node) in self.inputs for node in nodes(expr))

    def index(self, expr: Expr) -> int:
        """The number of a linear expression. Raises Quadratic or Nonlinear for any other."""
        term = self._term_of.get(id(expr))
        if term is None:
            if is_plain(expr):
                term = self._add(expr, [(expr, None)])
            elif expr.is_variable_type() and not expr.fixed:
                term = self._add(expr, [(1.0, expr)])
            elif expr.__class__ is MonomialTermExpression and not expr.args[1].fixed:
                term = self._add(expr, [expr.args])
            else:
                repn = self._represent(expr)
                if repn.quadratic_vars:
                    raise Quadratic(repn)
                term = self.linear_part(repn, expr)
            self._term_of[id(expr)] = term
        return term

    def linear_part(self, repn: Any, source: Expr = None) -> int:
        return self._add(source, [*zip(repn.linear_coefs, repn.linear_vars), (repn.constant, None)])

    def quadratic_part(self, repn: Any) -> tuple[list[Any], np.ndarray]:
        if any(map(self.varies, repn.quadratic_coefs)):
            raise Nonlinear
        return list(repn.quadratic_vars), np.array([value_of(c) for c in repn.quadratic_coefs])

    def _represent(self, expr: Expr) -> Any:
        try:
            repn = generate_standard_repn(expr, compute_values=False)
            # The value of a Param can still make it linear, as in x**p.
            if not repn.is_linear() and not self.varies(expr):
                repn = generate_standard_repn(expr, compute_values=True)
        except (ValueError, ArithmeticError, TypeError) as error:
            raise ModelError(
                f"Cannot read '{brief(expr)}': {error}. Check the Params and fixed variables in "
                "it. A maximum must be in the model before the transformation."
            ) from error
        if repn.nonlinear_expr is not None:
            raise Nonlinear
        return repn

    def _add(self, source: Expr, products: Sequence[tuple[Expr, Any]]) -> int:
        term = len(self._read)
        self._read.append(source)
        for coefficient, variable in products:
            column = CONSTANT if variable is None else self.column(variable)
            if is_plain(coefficient):
                if coefficient:
                    self.pieces.append((term, column, 0, coefficient))
            elif self.varies(coefficient):
                self.pieces.append((term, column, self.function(coefficient), 1.0))
            else:
                self.pieces.append((term, column, 0, value_of(coefficient)))
        return term
