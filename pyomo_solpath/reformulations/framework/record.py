"""What a transformed model remembers, on its ``solpath`` block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util.types import Block, Component, Entry
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.components.declared import DeclaredData
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    brief,
    is_plain,
    is_uncertain,
    leaves,
    nodes,
)
from pyomo_solpath.modeling.model import single_objective
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework.parameter import ParameterRange
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.table import SampleTable


def _content(component: Component) -> Expr:
    return component.relation if isinstance(component, DeclaredData) else component.expr


def _inequality_counts(problem: Problem) -> list[int]:
    """An infinite Param takes an inequality out, so its value can change which there are."""
    return [*(len(event.inequalities) for event in problem.events), len(problem.certain)]


class TransformationRecord:
    table: SampleTable | None = None
    """All rows, for a model that stays transformed: a sampler would not draw the same again."""
    design: Design | None = None
    _numbers: Sequence[tuple[Expr, float]] = ()
    """The Params that the copies of a second stage hold as numbers."""
    coefficients: float = 0
    """About how many the reformulation holds."""

    def __init__(
        self, method: str, s_range: ParameterRange, fits_tail: bool, training: Training
    ) -> None:
        self.method, self.s_range, self.fits_tail = method, s_range, fits_tail
        self.rows: np.ndarray = training.rows
        problem = training.problem
        self.declared, self.objective = problem.declared, problem.objective
        self.deactivated: list[Entry] = []
        self._samples, self._sense = [p.samples for p in problem.params], problem.objective.sense
        self._counts = _inequality_counts(problem)
        self._copied: list[tuple[Any, Expr]] = []
        self._signs: list[tuple[Expr, int]] = []

    def remember(
        self, problem: Problem, replaced: list[Entry], signs: list[tuple[Expr, int]]
    ) -> None:
        """Note what the reformulation copied or assumed, and so cannot follow."""
        sources = [*problem.declared, *problem.taken, *replaced]
        named = [n for n in nodes(*map(_content, sources)) if n.is_named_expression_type()]
        self._copied = [(component, _content(component)) for component in [*sources, *named]]
        self._signs = list(signs)
        frozen = leaves(*(g for e in problem.events if e.stage for g in e.stage.coefficients))
        known = (leaf for leaf in frozen if leaf.is_fixed() and not is_uncertain(leaf))
        self._numbers = [(leaf, value_of(leaf)) for leaf in known]

    def table_of(self, problem: Problem) -> SampleTable:
        return self.table or samples_of(problem)

    def training(self, model: Block, block: Block) -> Training:
        problem = self.problem(model, block)
        training = Training(problem, self.table_of(problem), self.rows, block, self.design)
        for expr, sign in self._signs:
            _require(training.has_sign(expr, sign), f"The sign of the weight {brief(expr)}")
        return training

    def problem(self, model: Block, block: Block) -> Problem:
        """Refuses a model in which the reformulation no longer stands for what was declared."""
        if not block.active:
            raise ModelError(f"Block '{block.name}' holds the reformulation. Activate it.")
        objective = single_objective(model)
        if objective is block.component("objective"):
            objective = self.objective
            _require(objective.sense == self._sense, f"The sense of '{objective.name}'")
        for component, content in self._copied:
            now = _content(component)
            same = now is content or (is_plain(now) and is_plain(content) and now == content)
            _require(same and _is_reached(component, model), f"'{component.name}'")
        for leaf, number in self._numbers:
            _require(leaf(exception=False) == number, f"'{leaf}', in a second stage,")
        replaced = [entry for entry in self.deactivated if entry is not self.objective]
        problem = Problem(model, self.declared, objective, block, replaced)
        before = set(map(id, self._samples))
        for param in problem.params:
            _require(id(param.samples) in before, f"The data of '{param.name}'")
        counts = _inequality_counts(problem)
        _require(counts == self._counts, "Whether a limit of a declared constraint is infinite")
        return problem


def _is_reached(component: Component, model: Block) -> bool:
    """Whether no block above a constraint is switched off."""
    block = component.parent_block() if hasattr(component, "deactivate") else None
    while block is not None and block is not model and block.active:
        block = block.parent_block()
    return block is None or block is model


def _require(unchanged: bool, what: str) -> None:
    if not unchanged:
        raise ModelError(
            f"{what} has changed since the transformation, which cannot follow that. Transform a "
            "fresh copy of the model, or call solpath.solve on the original."
        )
