"""After the test: do the rows, as its answer sees them, bear out what the test took them for?

This can refuse, warn, or test again more strictly. It never leads to a bolder candidate.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_solpath.certify.holdout import HoldoutTest
from pyomo_solpath.errors import SeriesTooShort
from pyomo_solpath.modeling.stack import AffineStack, largest_of_each
from pyomo_solpath.path.path import Path
from pyomo_solpath.sampling.dependence import STRONG_DRIFT, Views, judged
from pyomo_solpath.sampling.design import SERIAL
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.sampling.patterns import FEWEST_UNUSUAL, TAIL
from pyomo_solpath.sampling.table import SampleTable

_NEAR = 0.25
"""A chance constraint with more room, in widths of its range, is safe however the rows came."""
_INTERLEAVED = (
    "Training rows lie between the held-out rows of this series, and so tell of them. Hold out one "
    "stretch, later than the training rows, as dependence='serial' does."
)


def with_rows_judged(test: HoldoutTest, path: Path, j: int | None) -> HoldoutTest:
    """The test that stands, with the design that candidate j shows."""
    proof, table = test.proof, test.table
    rows = np.arange(table.n_rows) if proof.is_ours else test.rows
    is_planned = proof.is_ours and proof.design.kind == SERIAL
    if j is None or not proof.design.is_sampled or (is_planned and not test.tests.passed):
        design = proof.design.decided()
    else:
        see = functools.partial(_views_at, test.solution(j), test.stack, table)
        design = judged(proof.design, table, rows, see, test.stated.beta)
    if design.kind != SERIAL:
        return test.described_by(design)

    if proof.is_ours:
        design = replace(design, period=proof.design.period)  # The rows were chosen for that.
    tested = test.rows if is_planned else design.as_tested(table, test.rows)
    if proof.is_ours and design.finding and design.drift >= STRONG_DRIFT:
        raise SeriesTooShort(
            f"{design.doubt} Or collect three whole seasons. If the order of the rows means "
            "nothing, pass dependence='independent'; to go on with the latest rows regardless, "
            "dependence='serial'."
        )
    criterion = proof.adapted(test.stated).on(design)
    has_passed = is_planned and bool(test.tests.passed)
    criterion.require_length(design, len(tested), len(rows), has_passed)
    if _lie_between(np.setdiff1d(path.training_rows, test.rows), tested, table):
        design = replace(design, doubt=f"{design.doubt} {_INTERLEAVED}".lstrip())
    if is_planned:
        return test.described_by(design)
    proof = replace(proof, design=design, tested=tested, further=None)
    stricter = HoldoutTest(path, test.stack, proof, test.stated).run(test.tests.tested)
    stricter.tests.passed = [j for j in stricter.tests.passed if j in test.tests.passed]
    return stricter


def _lie_between(trained: np.ndarray, tested: np.ndarray, table: SampleTable) -> bool:
    times = np.arange(table.n_rows) if table.dates is None else table.dates
    first, last = times[tested].min(), times[tested].max()
    return bool(((first < times[trained]) & (times[trained] < last)).any())


def _views_at(x: np.ndarray, stack: AffineStack, table: SampleTable, rows: np.ndarray) -> Views:
    found = [*_pooled(x, stack, table, rows)]
    for event, is_pooled in zip(stack.evaluators, stack.pooled):
        if not is_pooled:
            found += _single(x, event, table, rows)
    if not found:
        return Views(np.empty((len(rows), 0)), np.empty(0), [])
    events, columns, values = zip(*found)
    g = np.array(values)
    with np.errstate(all="ignore"):
        room = np.nan_to_num(-g.max(axis=1) / np.ptp(g, axis=1), nan=0.0)
    is_exact = [e.is_chance and own is e.columns for e, own in zip(events, columns)]
    kept = np.flatnonzero((room <= max(_NEAR, room.min())) | ~np.array(is_exact))
    risks = np.array([events[k].risk or events[k].tail_share or TAIL for k in kept])
    return Views(g[kept].T, risks, [(events[k].name, columns[k]) for k in kept])


_View = tuple[Evaluator, np.ndarray, np.ndarray]
"""An event, the columns that show in it, and a value for each row."""


def _single(
    x: np.ndarray, event: Evaluator, table: SampleTable, rows: np.ndarray
) -> Iterator[_View]:
    samples = table.take(rows, event.columns)
    g = event.by_row_alone(event.exposed_excess(x[event.positions, None], samples)[:, 0])
    if event.is_affine or np.count_nonzero(g != np.sort(g)[len(g) // 2]) >= FEWEST_UNUSUAL:
        yield event, event.columns, g
    else:
        # A shortfall that hardly any row reaches shows nothing of how those rows cluster.
        yield from ((event, *own) for own in zip(event.columns[:, None], samples.T))


def _pooled(
    x: np.ndarray, stack: AffineStack, table: SampleTable, rows: np.ndarray
) -> Iterator[_View]:
    if not stack.pooled.any():
        return
    samples, at = table.take(rows, stack.columns), stack.at(x)
    room = at.room(np.array([samples.min(axis=0), samples.max(axis=0)]))
    least = np.min(room, where=stack.pooled[stack.event] & ~np.isnan(room), initial=np.inf)
    if least == np.inf:
        return
    events, starts, inequalities = at.in_doubt(np.where(room <= max(_NEAR, least), -1.0, 1.0))
    with np.errstate(all="ignore"):
        values = largest_of_each(inequalities.values(samples), starts)
    for k, g in zip(events, values.T):
        yield stack.evaluators[k], stack.evaluators[k].columns, g
