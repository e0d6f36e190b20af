"""Copies an event out of Pyomo, into arrays and tapes that NumPy evaluates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_solpath.modeling.affine import NotAffine, split
from pyomo_solpath.modeling.functions import Functions
from pyomo_solpath.modeling.problem import Event
from pyomo_solpath.modeling.tape import Tape
from pyomo_solpath.modeling.uncertain import Columns
from pyomo_solpath.modeling.walk import Expr, uncertain_in
from pyomo_solpath.sampling.evaluation import Evaluator, Inequality


def freeze(
    event: Event, inputs: Mapping[int, int], column_of: Columns, typical: np.ndarray
) -> Evaluator:
    """``inputs`` maps the id of a variable to its position among a candidate's values."""
    local = {id(variable): j for j, variable in enumerate(event.variables)}
    return Evaluator(
        name=event.name,
        inequalities=[_inequality(g, event, local, column_of) for g in event.inequalities],
        positions=np.array([inputs[id(v)] for v in event.variables], dtype=np.intp),
        columns=event.columns,
        risk=event.risk,
        is_chance=event.is_chance,
        sign=event.sign,
        bounds=event.bounds,
        limit_position=event.limit_position,
        limit=Tape([event.limit], local),
        typical=typical,
    )


def _inequality(g: Expr, event: Event, inputs: Mapping[int, int], column_of: Columns) -> Inequality:
    try:
        parts = split(g, column_of)
        affine = not parts.maxima
    except NotAffine:
        affine = False
    formula: Any
    if affine:
        columns = sorted(parts.coefficients)
        terms = [*map(parts.coefficients.get, columns), parts.constant]
        formula = Functions.of([(term, 0) for term in terms], inputs)
    else:
        columns = list(column_of.of(uncertain_in([g])))
        formula = Tape([g], inputs, lambda xi: int(np.searchsorted(event.columns, column_of(xi))))
    whole = len(columns) == len(event.columns)
    return Inequality(
        formula, affine, slice(None) if whole else np.searchsorted(event.columns, columns)
    )
