"""The rows of all of a model's UncertainParams: its data, and what its samplers draw."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import special
from pyomo_solpath.errors import OptionError
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable

_FEWEST_DRAWN, _DRAWN_PER_COLUMN = 5000, 10
"""The first puts a typical shortfall within a tenth of its limit. The second is for training."""
_DRAWN_IN_A_TAIL = 50
"""Puts the margin of a normal CVaR near a tenth of a standard deviation."""


def rows_to_draw(problem: Problem, beta: float) -> tuple[int, int]:
    """To test, so that a solution within a tenth of each risk typically passes; and in all."""
    z = max(float(-special.ndtri(beta)), 1.0)
    each = [100 * z**2 * (1 - e.risk) / e.risk for e in problem.events if e.is_chance]
    each += [_DRAWN_IN_A_TAIL / e.tail.share for e in problem.events if e.tail is not None]
    tested = math.ceil(max(_FEWEST_DRAWN * (z / 1.645) ** 2, max(each, default=0)))
    return tested, tested + max(tested // 4, _DRAWN_PER_COLUMN * len(problem.columns))


def samples_of(
    problem: Problem,
    count: Any = None,
    seed: tuple[int, ...] = (0,),
    default: int | None = None,
    given: Mapping[str, Samples] | None = None,
) -> SampleTable:
    """All rows. Only the pipeline calls this; training code is handed its own rows.

    Samplers draw as many as there are rows of data, or else ``count``, or else ``default``.
    ``given`` holds samples that take the place of a parameter's own.
    """
    names = [param.name for param in problem.params]
    known = {p.name: p.samples for p in problem.params if p.sampler is None} | dict(given or {})
    drawn = [name for name in names if name not in known]
    n = next((len(samples.values) for samples in known.values()), None)
    if count is not None and checks.whole_number(count, "samples", 1) != n and (known or not drawn):
        raise OptionError(
            f"samples={count} is for models in which every UncertainParam has a sampler. Here the "
            "data sets the number of rows, so leave it out."
        )
    if drawn and n is None:
        n = int(count or default or rows_to_draw(problem, 0.05)[1])
    each = [known.get(p.name) or p.draw(n, seed) for p in problem.params]
    return SampleTable(names, each, drawn)
