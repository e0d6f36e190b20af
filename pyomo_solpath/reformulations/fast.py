from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath.reformulations.terms import (
    OptionError,
    ParameterRange,
    Rows,
    ScaledFamily,
    SolverError,
    Status,
    Training,
    TrainingEvent,
    UnsupportedError,
    Vector,
    WrittenModel,
    add_to,
    is_number,
    register_family,
)

_TRIAL_MARGINS = 4 * 0.5 ** np.arange(12)
"""From four typical sizes of g down to a five-hundredth, below which a margin does nothing."""


@register_family
class Fast(ScaledFamily):
    """Steps from a safe point towards the scenario solution.

    Takes any chance constraint on continuous variables. The transformation solves for x̂ with
    every training row imposed, and then writes::

        x = (1 - s)·x₀ + s·x̂

    for the variables in the declared constraints and in ``safe_point``; any others stay free.

    s is the step, from 0 to 1; smaller is safer. The result is linear. (Lam and Qian, section 6.3,
    after Carè, Garatti and Campi.)

    Args:
        safe_point: x₀, as one number for all variables, a sequence in order of declaration, or a
            mapping (or pairs) from variables or their names to values. Default: the scenario
            solution with the widest margin that is feasible, up to four typical sizes of g.
    """

    name = "fast"
    takes = ("chance",)
    s_range = ParameterRange(np.linspace(0, 1, 6), upper=1.0, safer="smaller")

    def __init__(self, safe_point: Any = None) -> None:
        self.safe_point = safe_point

    def prepare_for(self, training: Training) -> None:
        involved = {training.inputs[id(v)] for event in training.events for v in event.variables}
        needed = [j for j in sorted(involved) if not training.variables[j].fixed]
        self.start = (
            {} if self.safe_point is None else _read_point(self.safe_point, training, needed)
        )
        self.pinned = sorted({*needed, *self.start})
        for j in self.pinned:
            variable = training.variables[j]
            if not variable.is_continuous():
                raise UnsupportedError(
                    f"Method 'fast' cannot step between two values of the integer Var "
                    f"'{variable.name}'. These can take it: cvar, discard, saa, scenario."
                )
            if self.safe_point is not None and j not in self.start:
                raise OptionError(f"Option 'safe_point' has no value for Var '{variable.name}'.")

    def write(self, block: pyo.Block, event: TrainingEvent, s: pyo.Param) -> None:
        whole = block.parent_block()
        if whole.component("margin") is None:
            whole.margin = pyo.Param(initialize=0.0, mutable=True)
        for g, size in zip(event.sampled(), event.sizes):
            add_to(block, "scenario", Rows(g + whole.margin * size <= 0))

    def complete_model(self, written: WrittenModel) -> None:
        if not self.pinned:
            return
        backend, s = written.open_backend([written.block.declared.margin]), written.block.s
        scenario = backend.solve((0.0,))
        if scenario.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            # There is no segment. The scenarios stay, so every s reports that same status.
            return
        if scenario.values is None:
            raise SolverError(
                "Method 'fast' needs the solution with every training row imposed, but that solve "
                f"ended as {scenario.status}. {scenario.message}"
            )
        if self.safe_point is None:
            trials = (backend.solve((margin,)).values for margin in _TRIAL_MARGINS.tolist())
            start = next((x for x in trials if x is not None), scenario.values)[self.pinned]
        else:
            start = np.array([self.start[j] for j in self.pinned])
        end = np.where(np.isnan(scenario.values[self.pinned]), start, scenario.values[self.pinned])
        for event in written.events:
            event.block.deactivate()
        x = Vector.of(written.training.variables[j] for j in self.pinned)
        written.block.declared.segment = Rows(x.equals(start + s * Vector.of(end - start)))


def _read_point(point: Any, training: Training, needed: list[int]) -> dict[int, float]:
    """The safe point by position among the model's variables."""
    if not _is_keyed(point):
        pairs = _spread([training.variables[j] for j in needed], point, "its variables")
    else:
        items = point.items() if hasattr(point, "items") else point
        pairs = (pair for key, given in items for pair in _entries(key, given, training))
    values = {}
    for variable, number in pairs:
        if not is_number(number) or not math.isfinite(number):
            raise OptionError(f"Option 'safe_point' gives Var '{variable.name}' {number!r}.")
        if not variable.fixed:
            values[training.inputs[id(variable)]] = float(number)
    return values


def _is_keyed(point: Any) -> bool:
    pairs = isinstance(point, list | tuple) and all(isinstance(item, tuple) for item in point)
    return hasattr(point, "items") or pairs


def _entries(key: Any, given: Any, training: Training) -> Iterator[tuple[Any, Any]]:
    model = training.problem.model
    # A variable of the model that this one was cloned from counts by its name.
    name = getattr(key, "name", key)
    variable = key if id(key) in training.inputs else model.model().find_component(str(name))
    if getattr(variable, "ctype", None) is not pyo.Var:
        raise OptionError(f"Option 'safe_point' names '{name}', which is no Var of the model.")
    if not variable.is_indexed():
        yield variable, given
    elif hasattr(given, "keys"):
        yield from ((variable[index], given[index]) for index in variable if index in given)
    else:
        yield from _spread(list(variable.values()), given, f"Var '{name}'")


def _spread(variables: list[pyo.Var], given: Any, what: str) -> Iterator[tuple[Any, Any]]:
    numbers = [given] * len(variables) if np.ndim(given) == 0 else np.ravel(given).tolist()
    if len(numbers) != len(variables):
        raise OptionError(
            f"Option 'safe_point' has {len(numbers)} values for {what}, but needs {len(variables)}."
        )
    return zip(variables, numbers)
