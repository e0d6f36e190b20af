"""``study``: many replications of several procedures."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_solpath._util import checks, executors
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Data, Executor, PerRow
from pyomo_solpath.errors import OptionError, warn
from pyomo_solpath.sampling.design import check_arguments
from pyomo_solpath.studies.checkpoint import Checkpoint
from pyomo_solpath.studies.procedures import extensions_of, named, sharing_a_path
from pyomo_solpath.studies.replication import Experiment
from pyomo_solpath.studies.results import Record, StudyResult
from pyomo_solpath.studies.truth import FRESH_ROWS, Grouped, Population, Resampler


def study(
    build: Callable[[Any], Any],
    procedures: Any = "auto",
    *,
    n_rows: int,
    sampler: Callable[[np.random.Generator, int], Any] | None = None,
    data: Data = None,
    truth: Any = None,
    objective: Callable[[Any], float] | None = None,
    replications: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    executor: Executor = "processes",
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    dependence: str = "auto",
    groups: PerRow = None,
) -> StudyResult:
    """Measure procedures by repeated experiment.

    Each replication has its own seed, so the results do not depend on the executor. Ctrl-C
    returns the finished replications, with ``interrupted`` set.

    Args:
        build: Makes the model from one data set.
        procedures: A list, or a dict by name, of method names, Procedures and baselines. Any
            function will do that solves the model and returns something with ``certified`` and
            ``objective``; it is passed ``confidence``, ``seed``, ``dependence`` and ``groups`` if
            it takes them.
        n_rows: The size of each data set.
        sampler: Makes a data set from a NumPy Generator and a number of rows.
        data: In place of ``sampler``: a population to draw rows from, with replacement.
        truth: A function that tells whether the solution in a model is truly feasible; or a large
            sample to judge on; or the size of one to draw. Default: ``data``, or 200,000 rows.
        objective: A function that gives the true objective of the solution in a model. Default:
            its mean over the large sample if there is one, else the reported objective.
        replications: The number of data sets.
        confidence: For every procedure.
        seed: The root of all randomness.
        executor: ``"processes"``, ``"serial"``, a ``concurrent.futures`` executor or a Dask Client.
        workers: How many processes to start, or how many workers a given executor has.
        checkpoint: A file that receives each finished replication, and from which a second call
            with the same arguments resumes.
        progress: Whether to show a progress bar. None shows it once the run has become long.
        dependence: As for ``solve``. With ``"serial"``, ``data`` gives stretches of its rows.
        groups: The labels of a data set's rows, or a function from a data set to them. With
            ``data`` they are its own labels, and whole groups are drawn, to about ``n_rows``.
    """
    if (sampler is None) == (data is None):
        raise OptionError("Give either a sampler, or data to resample.")
    for name, function in (("build", build), ("sampler", sampler), ("objective", objective)):
        if not callable(function) and (function is not None or name == "build"):
            raise OptionError(f"{name} must be a function, not {type(function).__name__}.")
    replications = checks.whole_number(replications, "replications", 1)
    executors.worker_count(executor, workers)
    check_arguments(dependence, groups, None)
    columns, seed = named(procedures), checks.seed(seed)
    draw = sampler or Resampler(data, dependence, groups, build)
    n_rows = checks.whole_number(n_rows, "n_rows", 1)
    if isinstance(draw, Resampler) and draw.is_series and n_rows > draw.size:
        raise OptionError(f"A stretch of {n_rows} rows is longer than the data. Lower n_rows.")
    is_feasible, true_objective = _judges(build, draw, data if truth is None else truth, seed)
    experiment = Experiment(
        build,
        draw,
        n_rows,
        columns,
        sharing_a_path(columns),
        is_feasible,
        objective or true_objective,
        checks.probability(confidence, "confidence"),
        seed,
        extensions_of(columns),
        dependence,
        groups,
    )
    settings = {key: getattr(experiment, key) for key in ("seed", "n_rows", "confidence")}
    settings["rows"] = (
        "groups" if groups is not None else None if dependence == "auto" else dependence
    )
    store = (
        Checkpoint(checkpoint, {**settings, "procedures": list(columns)}) if checkpoint else None
    )
    finished = store.resume() if store else {}
    waiting = [number for number in range(replications) if number not in finished]
    interrupted = False
    with Progress(progress, "solpath.study", "replication", len(waiting)) as bar:

        def collect(number: int, records: Any) -> None:
            if isinstance(records, executors.Lost):
                finished[number] = [Record(number, name, error=records.reason) for name in columns]
            else:
                finished[number] = records
                if store:
                    store.add(records)
            bar.advance()

        try:
            executors.run_jobs(experiment, waiting, collect, executor, workers)
        except KeyboardInterrupt:
            interrupted = True
    records = tuple(r for number in range(replications) for r in finished.get(number, ()))
    result = StudyResult(records, tuple(columns), experiment.confidence, replications, interrupted)
    if interrupted:
        warn(f"The study was interrupted after {len(records) // len(columns)} replications.")
    if result.failures:
        warn(f"{len(result.failures)} runs failed. The first: {result.failures[0].error}")
    return result


def _judges(build: Callable, sampler: Callable, truth: Any, seed: int) -> tuple[Any, Any]:
    if callable(truth):
        return truth, None
    if truth is None or np.isscalar(truth):
        size = checks.whole_number(FRESH_ROWS if truth is None else truth, "truth", 1)
        population = Population(build, functools.partial(_fresh_sample, sampler, size, seed))
    else:
        population = Population(build, lambda: truth)
    return population.is_feasible, population.objective


def _fresh_sample(sampler: Callable, size: int, seed: int) -> Any:
    rows = sampler(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,))), size)
    return rows.data if isinstance(rows, Grouped) else rows
