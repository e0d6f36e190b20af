"""Copies an inequality out of Pyomo, into arrays and tapes that NumPy evaluates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_solpath.modeling.components.uncertain import Columns
from pyomo_solpath.modeling.expressions.affine import NotAffine, split
from pyomo_solpath.modeling.expressions.bilinear import ABSENT, bilinear_terms
from pyomo_solpath.modeling.expressions.functions import Functions
from pyomo_solpath.modeling.expressions.tape import Tape
from pyomo_solpath.modeling.expressions.walk import Expr, is_uncertain, uncertain_in
from pyomo_solpath.sampling.evaluation import Inequality

_Coefficients = tuple[list[int], Functions] | None
"""The columns that an affine inequality reads; and its a(x) for each, and then its b(x)."""


def freeze(g: Expr, inputs: Mapping[int, int], among: np.ndarray, column_of: Columns) -> Inequality:
    """``inputs`` numbers the variables of g's event, and ``among`` lists its columns."""
    formula: Any
    columns, formula = (
        _bilinear(g, inputs, column_of) or _affine(g, inputs, column_of) or ([], None)
    )
    affine = formula is not None
    if not affine:
        columns = list(column_of.of(uncertain_in([g])))
        formula = Tape([g], inputs, column_of.among(among))
    whole = len(columns) == len(among)
    return Inequality(formula, affine, slice(None) if whole else np.searchsorted(among, columns))


def _bilinear(g: Expr, inputs: Mapping[int, int], column_of: Columns) -> _Coefficients:
    terms = bilinear_terms(g, inputs, column_of)
    if terms is None:
        return None
    columns = sorted({column for _, column, _ in terms} - {ABSENT})
    number = {column: k for k, column in enumerate([*columns, ABSENT])}
    terms.append((0.0, ABSENT, ABSENT))
    terms.sort(key=lambda term: number[term[1]])
    weights, owners, variables = zip(*terms)
    arrays = np.array([number[c] for c in owners]), np.array(weights), np.array(variables)
    return columns, Functions.linear(*arrays)


def _affine(g: Expr, inputs: Mapping[int, int], column_of: Columns) -> _Coefficients:
    try:
        parts = split(g, column_of)
    except NotAffine:
        return None
    if any(is_uncertain(*pair) for pair in parts.maxima):
        return None
    columns = sorted(parts.coefficients)
    terms = [
        *map(parts.coefficients.get, columns),
        sum((weight * node for node, weight in parts.maxima), parts.constant),
    ]
    return columns, Functions.of([(term, 0) for term in terms], inputs)
