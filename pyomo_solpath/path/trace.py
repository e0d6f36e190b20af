"""``trace``: the path of a model that the user has transformed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_solpath._util import executors
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Block, Executor, SolverChoice
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.model import require_concrete
from pyomo_solpath.path.driver import Driver, for_automatic_mesh
from pyomo_solpath.path.path import Path
from pyomo_solpath.reformulations.framework.record import TransformationRecord
from pyomo_solpath.reformulations.framework.transformation import find_block
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.sampling.design import Undecided
from pyomo_solpath.validators.proofs import Proof


def trace(
    model: Block,
    mesh: Sequence[Any] | np.ndarray | None = None,
    solver: SolverChoice = None,
    *,
    solver_options: dict[str, Any] | None = None,
    progress: bool | None = None,
    executor: Executor = None,
) -> Path:
    """Solve a transformed model at each value of s. The model and its values stay as they are.

    Args:
        model: A model to which a ``solpath.*`` transformation was applied.
        mesh: The values of s, or None to choose them from the training rows.
        solver: None to choose by problem class; ``"highspy"`` or ``"clarabel"`` for a compiled
            back end; a name known to Pyomo; or a Pyomo solver object.
        solver_options: Options for that solver. ``time_limit`` is in seconds for each s.
        progress: Whether to show a progress bar. None shows it once a run has become long.
        executor: ``"processes"``, a ``concurrent.futures`` executor or a Dask Client, over which
            to spread the values of s.
    """
    require_concrete(model)
    block = find_block(model)
    if block is None:
        raise ModelError(
            f"Model '{model.name}' is not transformed. Apply a transformation such as "
            "TransformationFactory('solpath.ellipsoid') first, or call solpath.solve(model)."
        )
    record: TransformationRecord = block.record
    points = None if mesh is None else record.s_range.checked(mesh, record.method)
    training = record.training(model, block)
    settings = Settings(solver=solver, solver_options=solver_options)
    if mesh is None:
        settings = for_automatic_mesh(settings, training)
    with (
        Progress(progress, f"solpath.{record.method}", "point") as bar,
        executors.asked(executor, progress),
    ):
        driver = Driver(block, training, settings, bar)
        driver.plan(points)
        driver.solve_all(executor)
    proof = Proof(record.table_of(training.problem), record.design or Undecided())
    return driver.path(proof, settings, block)
