"""The model at the mean of its data, against which the report measures the cost of safety."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.modeling.problem import Event
from pyomo_solpath.modeling.rows import Rows, add_to
from pyomo_solpath.path.candidates import Context
from pyomo_solpath.path.driver import for_automatic_mesh, in_time
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.family import ScaledFamily
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import applied
from pyomo_solpath.reformulations.framework.working_set import at_the_mean
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Status


class _EveryRow(ScaledFamily):
    name = "mean"

    def write(self, block: Any, event: TrainingEvent, s: Any) -> None:
        for g in event.sampled():
            add_to(block, "nominal", Rows(g <= 0))

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        return training.largest(columns, a)


def solve_at_mean(context: Context) -> tuple[Status, float | None] | None:
    """It runs after the verdict and informs the reader only, so it may read the held-out rows."""
    live, samples = context.live, context.table
    if live is None or live.settings is None or samples is None or not samples.n_columns:
        return None
    if not stopping.clock().remaining():
        return None
    training, problem = live.training, live.training.problem
    means = np.concatenate([own.values.mean(axis=0) for own in samples.samples])
    # The candidates' objectives are averages over the training rows, so this one must be too.
    own = problem.column_of.of(problem.objective_entries)
    own = own if training.weights is None else np.arange(len(means))
    means[own] = training.means(own)
    parts = np.split(np.array([means, means]), samples.starts[1:-1], axis=1)
    training = training.with_samples(SampleTable(samples.names, list(map(Samples, parts))))
    if live.block is not None:
        live.block.deactivate()
    settings = for_automatic_mesh(replace(live.settings, writes_lazily=True), training)
    try:
        with applied(_EveryRow(), training, settings) as writer, at_the_mean(writer):
            outcome = in_time(lambda: writer.open_as_written().solve((0.0,)))
    except SolpathError:
        return None
    finally:
        if live.block is not None:
            live.block.activate()
    is_cut = outcome.status is not Status.OPTIMAL and stopping.clock().reason
    return None if is_cut else (outcome.status, outcome.objective)
