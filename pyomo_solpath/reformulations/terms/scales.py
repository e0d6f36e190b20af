"""Scales s for each of several constraints, so that they tighten together."""

from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.lazy import special
from pyomo_solpath._util.types import Block
from pyomo_solpath.errors import SolverError
from pyomo_solpath.modeling.components.rows import Rows
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.affine import NotAffine, split
from pyomo_solpath.modeling.expressions.walk import Expr, uncertain_in, variables_in
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.family import WrittenModel
from pyomo_solpath.reformulations.framework.training import Training

_INNER_PER_DEVIATION = 2.0
"""An inner margin acts only on the rows that fall short, so it must be larger to do as much."""


def normal_quantile(risk: float) -> float:
    return float(-special.ndtri(risk))


def quantile_error(risk: float) -> float:
    """√n times the standard error of a normal sample's quantile, in standard deviations."""
    density = math.exp(-(normal_quantile(risk) ** 2) / 2) / math.sqrt(2 * math.pi)
    return math.sqrt(risk * (1 - risk)) / density


class Radii:
    """Sizes of uncertainty sets in proportion to each event's normal quantile.

    The least demanding event has size s.
    """

    def __init__(self, training: Training) -> None:
        chance = [event for event in training.events if event.risk]
        self.quantile = min(map(self._quantile, chance), default=1.0)

    def factor(self, event: Event) -> float:
        return self._quantile(event) / self.quantile

    def knots(self) -> np.ndarray:
        return self.quantile * np.array([0, 0.3, 0.6, 0.85, 1.1, 1.4, 1.8, 2.4, 3.5])

    @staticmethod
    def _quantile(event: Event) -> float:
        return max(normal_quantile(event.risk / len(event.inequalities)), 0.5)


def is_shortfall(event: Event, problem: Problem) -> bool:
    """Whether this is an expectation whose uncertainty is all inside maxima of variables."""
    if event.is_chance:
        return False
    try:
        parts = split(event.inequalities[0], problem.column_of)
    except NotAffine:
        return False
    uncertain = [node for node, _ in parts.maxima if uncertain_in([node])]
    return not parts.coefficients and all(variables_in([node]) for node in uncertain)


def write_mean_with_margin(
    block: Block, event: TrainingEvent, deviations: Expr, stretch: bool = False
) -> None:
    """mean g + deviations·sd(g) ≤ 0, where ``calibrate_spreads`` sets sd(g).

    A shortfall cannot fall below zero, so such a margin would soon be infeasible. It gets a
    margin of about the same effect inside its maxima instead.
    """
    if is_shortfall(event.source, event.training.problem):
        block.safe = Rows(
            event.mean_with_inner_margin(_INNER_PER_DEVIATION * deviations, stretch) <= 0
        )
        return
    block.spread = pyo.Param(initialize=event.sizes[0], mutable=True)
    block.safe = Rows(event.mean() + deviations * block.spread <= 0)


def calibrate_spreads(written: WrittenModel, neutral_s: float) -> None:
    """Measure each expectation's standard deviation at the s where it has no margin."""
    waiting = [event for event in written.events if event.block.component("spread") is not None]
    if not waiting:
        return
    try:
        solution = written.open_backend([written.block.s]).solve((neutral_s,)).values
    except SolverError:
        # The user may bring a solver later; the typical size of g serves until then.
        return
    if solution is None:
        return
    for event in waiting:
        spread = event.values_at(solution).std() / event.unit
        if spread > 1e-6 * event.sizes[0]:
            event.block.spread.set_value(float(spread))
