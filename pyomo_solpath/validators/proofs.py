"""Why a candidate that passes may be called certified: which rows are tested, and at what level.

docs/guarantee.md has both proofs in full.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_solpath._util.lazy import special
from pyomo_solpath._util.stored import Stored
from pyomo_solpath.sampling.design import Design
from pyomo_solpath.sampling.further import FurtherRows
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.validators.exact import Monotone
from pyomo_solpath.validators.selection import Criterion


@dataclass(frozen=True, eq=False)
class Proof(Stored):
    """The hold-out: the ``tested`` rows of ``table`` had no part in fixing the candidates.

    With weights they are all rows, since nothing is estimated. ``tested`` is None for a path that
    was traced and has not been given its rows yet.
    """

    table: SampleTable
    design: Design
    tested: np.ndarray | None = None
    further: FurtherRows | None = field(default=None, kw_only=True)
    """More rows for the chance constraints. A sampler does not pickle, so a copy has none."""
    is_ours: bool = field(default=False, kw_only=True)
    """Whether ``solve`` chose the rows, so that the whole table counts as one history."""

    def stored_attributes(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "further"}

    @property
    def is_sequential(self) -> bool:
        """Whether to test while solving, and so spare the candidates after the first failure."""
        return self.design.is_sampled and self.further is None

    def holds_for_any_solution(self, criterion: Criterion) -> bool:
        """Whether a solution may have been fitted on the rows that are tested."""
        return not self.design.is_sampled

    def adapted(self, criterion: Criterion) -> Criterion:
        """The criterion that the candidates have to meet."""
        return criterion

    def mesh(self, beta: float) -> tuple[list[float], str] | None:
        """If it settles the path: the values of s for ``order_statistics``, and the reason."""
        return None


@dataclass(frozen=True, eq=False)
class OrderStatistics(Proof):
    """``count`` quantiles settle every constraint, and each is bounded at the level β/count.

    Then every solution that passes meets all constraints, however it was found.
    """

    count: int = 1

    @property
    def is_sequential(self) -> bool:
        return False

    def holds_for_any_solution(self, criterion: Criterion) -> bool:
        return criterion.is_default

    def adapted(self, criterion: Criterion) -> Criterion:
        least_risk = min(claim.limit for claim in criterion.claims)
        return replace(criterion, validator=Monotone(least_risk), beta=criterion.beta / self.count)

    def mesh(self, beta: float) -> tuple[list[float], str]:
        """One s is certified. A safer one stands by, and bolder ones show what more rows gain."""
        reason = "the exposure of each constraint has one direction, so "
        if not self.design.is_sampled:
            return [0.0], reason + "its quantile settles it"
        s = float(-special.ndtri(beta / self.count))
        reason += (
            f"{self.count} order statistics of all rows settle them, with the error rate shared"
            if self.count > 1
            else "one order statistic of all rows settles it"
        )
        return sorted({s + 1, s, min(s, s / 2), min(s, -0.5)}), reason
