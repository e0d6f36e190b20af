"""Puts a Result's solution into a model that it may never have seen."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.types import Block
from pyomo_solpath.errors import ModelError, SolpathError, warn
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.components.own_variables import own_variables_restored_on_error
from pyomo_solpath.modeling.model import require_concrete, require_model
from pyomo_solpath.modeling.problem import read_model
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import assign
from pyomo_solpath.path.fingerprint import STRUCTURE, Fingerprint, fingerprint
from pyomo_solpath.path.path import PRESENT_VALUES
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import find_block
from pyomo_solpath.results.old_fingerprint import digest_by_values
from pyomo_solpath.sampling.table import SampleTable

if TYPE_CHECKING:
    from pyomo_solpath.results.result import Result


def load_into(model: Block, result: Result) -> None:
    require_model(model)
    with own_variables_restored_on_error(model):
        _load(model, result)


def _load(model: Block, result: Result) -> None:
    if result.candidate is None:
        raise SolpathError(f"There is no solution to load. {result.reason}")
    path = result.path
    # Reading the model also makes the entries that a Recourse keeps its policy in.
    difference, same_rows, training = _difference(path.fingerprint, model)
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
    if difference:
        warn(
            f"The fingerprint differs: {difference}. The verdict describes what was solved, and "
            "may not hold here."
        )
    if result.candidate.belongs_to(model) and not difference:
        result.candidate.load()  # With its duals.
    else:
        assign(model, ((variables[name], x) for name, x in values.items()))
    if training is not None and path.policies is None:
        # A file holds no policy, so the model lends its own.
        with contextlib.suppress(ModelError):
            path.policies = training.policies(result.candidate.position)
    table = same_rows if path.proof is None else path.proof.table
    if table is not None and result.method != PRESENT_VALUES:
        provenance.remember(model, table)


def _difference(
    solved: Fingerprint | None, model: Block
) -> tuple[str, SampleTable | None, Training | None]:
    """In words; the model's rows, if they are those that were solved; and the model as it reads."""
    if solved is None:
        return "", None, None
    try:
        present, table, training = _fingerprint_of(model, solved)
    except SolpathError as error:
        return f"model '{model.name}' could not be solved as it stands ({error})", None, None
    parts = [
        name for name in Fingerprint._fields if getattr(solved, name) != getattr(present, name)
    ]
    words = " and ".join(f"the {name} has changed" for name in parts)
    return words, None if "data" in parts else table, training


def _fingerprint_of(model: Block, like: Fingerprint) -> tuple[Fingerprint, SampleTable, Training]:
    require_concrete(model)
    block = find_block(model)
    problem = read_model(model) if block is None else block.record.problem(model, block)
    samples = samples_of(problem, default=2)
    training = Training(problem, samples, np.arange(samples.n_rows), block, only_checks=True)
    found = fingerprint(Snapshot(training, None, block), samples)
    if not like.model.startswith(STRUCTURE):
        found = found._replace(model=digest_by_values(training))
    return found, samples, training
