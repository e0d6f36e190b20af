"""Puts a Result's solution into a model that it may never have seen."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.errors import ModelError, SolpathError, SolpathWarning, warn
from pyomo_solpath.modeling.problem import read_model, require_concrete, require_model, samples_of
from pyomo_solpath.path.candidates import assign
from pyomo_solpath.path.fingerprint import Fingerprint, fingerprint
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import find_block


def load_into(model: Any, result: Any) -> None:
    require_model(model)
    if result.candidate is None:
        raise SolpathError(f"There is no solution to load. {result.reason}")
    values = {name: x for name, x in result.candidate.by_name().items() if not np.isnan(x)}
    variables = {v.name: v for v in model.model().component_data_objects(pyo.Var)}
    if missing := [name for name in values if name not in variables]:
        raise ModelError(
            f"Model '{model.name}' lacks {len(missing)} of the solution's variables, such as "
            f"'{missing[0]}'. Build it with the same names and index sets as the one that was "
            "solved, or read single values with result.value(name)."
        )
    # First, so that a warning which is turned into an error loads nothing.
    if not result.certified:
        warn(f"This solution is not certified. {result.reason}".rstrip())
    if difference := _difference(result.path.context.fingerprint, model):
        warn(
            f"The fingerprint differs: {difference}. The verdict describes what was solved, and "
            "may not hold here."
        )
    if result.candidate.belongs_to(model) and not difference:
        result.candidate.load()  # With its duals.
    else:
        assign(model, ((variables[name], x) for name, x in values.items()))


def _difference(solved: Fingerprint | None, model: Any) -> str:
    if solved is None:
        return ""
    try:
        present = _fingerprint_of(model)
    except SolpathError as error:
        return f"model '{model.name}' could not be solved as it stands ({error})"
    parts = [
        name for name in Fingerprint._fields if getattr(solved, name) != getattr(present, name)
    ]
    return " and ".join(f"the {name} has changed" for name in parts)


def _fingerprint_of(model: Any) -> Fingerprint:
    require_concrete(model)
    block = find_block(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolpathWarning)
        if block is not None:
            training = block.record.training(model, block)
            return fingerprint(training, samples_of(training.problem))
        problem = read_model(model)
        samples = samples_of(problem)
        return fingerprint(Training(problem, samples, np.arange(samples.n_rows)), samples)
