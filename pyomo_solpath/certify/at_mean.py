"""The model at the mean of its data, against which the report measures the cost of safety."""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.path.candidates import Context
from pyomo_solpath.path.driver import for_automatic_mesh, in_time
from pyomo_solpath.reformulations.framework.transformation import at_one_row
from pyomo_solpath.solvers.outcome import Status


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
    if live.block is not None:
        live.block.deactivate()
    try:
        with at_one_row(training, means, for_automatic_mesh(live.settings, training)) as backend:
            outcome = in_time(lambda: backend.solve((0.0,)))
    except SolpathError:
        return None
    finally:
        if live.block is not None:
            live.block.activate()
    is_cut = outcome.status is not Status.OPTIMAL and stopping.clock().reason
    return None if is_cut else (outcome.status, outcome.objective)
