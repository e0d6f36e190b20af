"""The rows of all of a model's UncertainParams: its data, and what its samplers draw."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import special
from pyomo_solpath.errors import OptionError, SizeLimitError
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.sampling.further import FurtherRows
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable

_FEWEST_DRAWN, _DRAWN_PER_COLUMN = 5000, 10
"""The first puts a typical shortfall within a tenth of its limit. The second is for training."""
_DRAWN_IN_A_TAIL = 50
"""Puts the margin of a normal CVaR near a tenth of a standard deviation."""
_HELD, _MOST_HELD = 10_000_000, 500_000_000
"""Numbers: in one part of 80 MB, and where all rows have to be in memory together."""
_MOST_TESTED, _MOST_ROWS, _MOST_NUMBERS = 50_000_000, 250_000_000, 5_000_000_000
"""Rows by default, rows on request, and numbers. The last take several minutes to draw."""
_FEWEST_VIOLATIONS = 25
"""Expected at the limit. With fewer, what passes has under two thirds of the allowed risk."""


class Drawn(NamedTuple):
    table: SampleTable
    further: FurtherRows | None
    tested: int | None
    """How many rows of the table to test, where the number of rows was left to us."""


def _rows_to_test(problem: Problem, beta: float) -> tuple[int, int]:
    """So that a solution within a tenth of each limit typically passes; and without the risks."""
    z = max(float(-special.ndtri(beta)), 1.0)
    tails = (_DRAWN_IN_A_TAIL / e.tail.share for e in problem.events if e.tail is not None)
    for_means = math.ceil(max(_FEWEST_DRAWN * (z / 1.645) ** 2, max(tails, default=0)))
    risk = min((e.risk for e in problem.events if e.is_chance), default=1.0)
    return max(for_means, math.ceil(100 * z**2 * (1 - risk) / risk)), for_means


def _with_training(problem: Problem, tested: int) -> int:
    return tested + max(tested // 4, _DRAWN_PER_COLUMN * len(problem.columns))


def _width(problem: Problem) -> int:
    return max(sum(map(len, problem.params)), 1)


def _affordable(problem: Problem, tested: int) -> int:
    most = min(_MOST_TESTED, _MOST_NUMBERS // _width(problem))
    for event in problem.events if tested > most else ():
        if event.is_chance and event.risk * most < _FEWEST_VIOLATIONS:
            raise SizeLimitError(
                f"'{event.name}' allows a risk of {event.risk:.3g}, which takes about {tested:,} "
                f"rows to certify well. By default at most {most:,} are drawn for this model, "
                f"enough for a risk of {_FEWEST_VIOLATIONS / most:.2g}. Lower the probability, or "
                "ask for more with samples=; see solpath.required_samples."
            )
    return min(tested, most)


def drawn_rows(
    problem: Problem,
    count: Any,
    seed: tuple[int, ...],
    beta: float,
    *,
    in_parts: bool,
    trains: bool = True,
    given: Mapping[str, Samples] | None = None,
) -> Drawn:
    """The rows for a test. ``in_parts`` says that counting violations is all that it needs."""
    if given or not problem.params or any(param.sampler is None for param in problem.params):
        return Drawn(samples_of(problem, count, seed, given=given), None, None)
    tested, for_means = _rows_to_test(problem, beta)
    if count is None:
        tested = _affordable(problem, tested)
        n = _with_training(problem, tested) if trains else tested
    else:
        n = checks.whole_number(count, "samples", 1)
    held = max(_HELD // _width(problem), _with_training(problem, for_means))
    if n <= held or not in_parts or not any(event.is_chance for event in problem.events):
        return Drawn(samples_of(problem, n, seed), None, tested if count is None else None)
    if n > _MOST_ROWS:
        raise SizeLimitError(f"samples={n} is more than the {_MOST_ROWS:,} rows that can be drawn.")
    table = samples_of(problem, held, seed)
    kept = held - max(held // 5, _DRAWN_PER_COLUMN * len(problem.columns)) * trains
    draws = [
        functools.partial(param.sampler.draw, owner=param.name, layout=param.layout())
        for param in problem.params
    ]
    further = FurtherRows(table, draws, seed, tested - kept if count is None else n - held)
    return Drawn(table, further if further.count > 0 else None, kept)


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
        n = int(count or default or _with_training(problem, _rows_to_test(problem, 0.05)[0]))
        if n * _width(problem) > _MOST_HELD:
            raise SizeLimitError(
                f"{n:,} rows from the sampler of '{drawn[0]}' would be more than {_MOST_HELD:,} "
                "numbers in memory. Ask for fewer with samples=. For chance constraints, solve and "
                "check draw in parts, unless you give a holdout, a validator or a dependence."
            )
    each = [known.get(p.name) or p.draw(n, seed) for p in problem.params]
    return SampleTable(names, each, drawn)
