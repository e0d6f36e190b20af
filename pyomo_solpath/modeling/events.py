"""What a declared constraint is read as."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Variable
from pyomo_solpath.modeling.components.uncertain import UncertainParamData
from pyomo_solpath.modeling.expressions.tape import Tape, value_of
from pyomo_solpath.modeling.expressions.walk import Expr, leaves
from pyomo_solpath.modeling.stages import LinearStage, NonlinearStage
from pyomo_solpath.sampling.evaluation import Evaluator, Inequality


@dataclass(frozen=True, eq=False)
class CVaRTail:
    """The worst ``share`` of outcomes that a CVaR averages, and the Var at which they begin."""

    share: float
    threshold: Any


@dataclass(eq=False)
class Event:
    """Inequalities g ≤ 0 that hold together with a probability, or one that holds on average.

    For an expectation, g = sign·(side - limit), where ``side`` holds the uncertainty and stays
    within ``bounds`` if those are known. For a CVaR, with its threshold t, the side is replaced by
    t + sign·max(0, sign·(side - t))/share.
    """

    name: str
    inequalities: list[Expr]
    probability: float | None = None
    limit: Expr = 0
    sign: int = 1
    bounds: tuple[float, float] | None = None
    sources: list[Any] = field(default_factory=list)
    """The declared entries that it was read from."""
    tail: CVaRTail | None = None
    stage: LinearStage | NonlinearStage | None = None
    """If set, the event is that this has a solution. The one inequality only lists its inputs."""
    has_no_limit: bool = False
    """Whether no probability is stated, so that the test only bounds the risk."""
    entries: list[UncertainParamData] = field(init=False)
    variables: list[Variable] = field(init=False)
    columns: np.ndarray = field(init=False)
    frozen: list[Inequality] = field(init=False)
    """The inequalities for NumPy, with the Params as they are now."""

    def __post_init__(self) -> None:
        found = leaves(*self.inequalities)
        self.entries = [leaf for leaf in found if isinstance(leaf, UncertainParamData)]
        self.variables = [leaf for leaf in found if leaf.is_variable_type()]

    @property
    def is_chance(self) -> bool:
        return self.probability is not None

    @property
    def serves_all(self) -> bool:
        """Whether training imposes it on every row, whatever the family and its s."""
        return self.probability == 1

    @property
    def is_cvar(self) -> bool:
        return self.tail is not None

    @property
    def tail_share(self) -> float | None:
        return None if self.tail is None else self.tail.share

    @functools.cached_property
    def risk(self) -> float:
        """The allowed probability of violation; 0 for an expectation."""
        return 0.0 if self.probability is None else checks.complement(self.probability)

    @property
    def limit_position(self) -> float | None:
        """Where the limit lies between the safe end of the loss's range (0) and the other (1)."""
        if self.is_chance:
            return self.risk
        if self.bounds is None or not pyo.is_fixed(self.limit):
            return None
        low, high = self.bounds
        limit = value_of(self.limit)
        position = (limit - low if self.sign > 0 else high - limit) / (high - low)
        # A CVaR's range is widest, and its limit furthest in, with the threshold at the safe end.
        return position * (self.tail_share or 1.0)

    @property
    def n_coefficients(self) -> int:
        """How many times an inequality reads an uncertain entry."""
        own = (len(self.columns[inequality.columns]) for inequality in self.frozen)
        return sum(own) or len(self.columns)

    @property
    def is_affine(self) -> bool:
        """Whether each inequality is affine in the data."""
        return self.stage is None and all(inequality.affine for inequality in self.frozen)

    def evaluator(
        self, inputs: Mapping[int, int], typical: np.ndarray, frozen: list[Inequality] | None = None
    ) -> Evaluator:
        """``inputs`` maps the id of a variable to its position among a candidate's values.

        A second stage brings its own ``frozen`` form, since that takes a solver.
        """
        local = {id(variable): j for j, variable in enumerate(self.variables)}
        return Evaluator(
            name=self.name,
            inequalities=frozen or self.frozen,
            positions=np.array([inputs[id(v)] for v in self.variables], dtype=np.intp),
            columns=self.columns,
            risk=self.risk,
            is_chance=self.is_chance,
            sign=self.sign,
            bounds=self.bounds,
            limit_position=self.limit_position,
            limit=Tape([self.limit], local),
            typical=typical,
            has_no_limit=self.has_no_limit,
            is_cvar=self.is_cvar,
            tail_share=self.tail_share,
            threshold=None if self.tail is None else local[id(self.tail.threshold)],
        )
