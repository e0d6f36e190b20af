"""The model at the mean of its data, against which the report measures the cost of safety."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_solpath._util.progress import Progress
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.modeling.rows import Rows, add_to
from pyomo_solpath.path.candidates import Context
from pyomo_solpath.path.driver import driving
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.family import ScaledFamily
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Status


class _EveryRow(ScaledFamily):
    name = "mean"

    def write(self, block: Any, event: TrainingEvent, s: Any) -> None:
        for g in event.sampled():
            add_to(block, "nominal", Rows(g <= 0))


def solve_at_mean(context: Context) -> tuple[Status, float | None] | None:
    """It runs after the verdict and informs the reader only, so it may read the held-out rows."""
    live, samples = context.live, context.table
    if live is None or live.settings is None or samples is None or not samples.n_columns:
        return None
    training, problem = live.training, live.training.problem
    means = np.concatenate([own.values.mean(axis=0) for own in samples.samples])
    # The candidates' objectives are averages over the training rows, so this one must be too.
    in_objective = problem.column_of.of(problem.objective_entries)
    means[in_objective] = training.data(in_objective).mean(axis=0)
    parts = np.split(np.array([means, means]), samples.starts[1:-1], axis=1)
    training = training.with_samples(SampleTable(samples.names, list(map(Samples, parts))))
    if live.block is not None:
        live.block.deactivate()
    try:
        with driving(_EveryRow(), training, live.settings, Progress(False, "", "")) as driver:
            candidate = driver.at(0.0)
    except SolpathError:
        return None
    finally:
        if live.block is not None:
            live.block.activate()
    return candidate.status, candidate.objective
