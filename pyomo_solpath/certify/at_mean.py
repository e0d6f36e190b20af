"""The model at the mean of its data, against which the report measures the cost of safety."""

from __future__ import annotations

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath.errors import SolpathError
from pyomo_solpath.path.driver import for_automatic_mesh, in_time
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.reformulations.framework.transformation import solved_at_one_row
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Status


def solve_at_mean(live: Snapshot, table: SampleTable) -> tuple[Status, float | None] | None:
    """It runs after the verdict and informs the reader only, so it may read the held-out rows."""
    if live.settings is None or not table.n_columns or not stopping.remaining():
        return None
    training, problem = live.training, live.training.problem
    means = np.concatenate([own.values.mean(axis=0) for own in table.samples])
    # The candidates' objectives are averages over the training rows, so this one must be too.
    own = problem.column_of.of(problem.objective_entries)
    own = own if training.design.is_sampled else np.arange(len(means))
    means[own] = training.means(own)
    settings = for_automatic_mesh(live.settings, training)
    if live.block is not None:
        live.block.deactivate()
    try:
        outcome = in_time(lambda: solved_at_one_row(training, means, settings))
    except SolpathError:
        return None
    finally:
        if live.block is not None:
            live.block.activate()
    is_cut = outcome.status is not Status.OPTIMAL and stopping.clock().reason
    return None if is_cut else (outcome.status, outcome.objective)
