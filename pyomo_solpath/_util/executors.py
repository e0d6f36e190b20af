"""Runs jobs serially, on local processes or on any executor, and survives lost workers."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import contextlib
import contextvars
import functools
import importlib
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import cloudpickle, loky, threadpoolctl
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Executor
from pyomo_solpath.errors import OptionError, warn

_ATTEMPTS = 3
"""A job can be a bystander when a worker dies, but hardly twice once it runs alone."""
_FEWEST_TO_SPREAD = 12
"""Starting processes takes about as long as this many jobs."""
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
# Pyomo keeps global state, so the threads of one process take turns.
_TURN, _THIS_THREAD = threading.Lock(), threading.local()
_LOOK_FOR_WORKERS = 1.0
"""Seconds between counts of a cluster's workers, which may come long after the work."""


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a job whose worker died on every attempt."""

    reason: str


def worker_count(executor: Executor, workers: int | None = None) -> int:
    """Checks the two arguments, and tells how many jobs can run at once."""
    if isinstance(executor, str):
        checks.one_of(executor, ("serial", "processes"), "executor")
    elif not hasattr(executor, "submit"):
        raise OptionError(
            "executor must be 'serial', 'processes', a concurrent.futures executor or a Dask "
            f"Client, not {executor!r}."
        )
    if workers is not None:
        return checks.whole_number(workers, "workers", 1)
    if hasattr(executor, "nthreads"):
        return max(1, sum(executor.nthreads().values()))
    return 1 if executor == "serial" else getattr(executor, "_max_workers", 0) or loky.cpu_count()


def run_jobs(
    function: Callable[[Any], Any],
    jobs: Iterable[Any],
    collect: Callable[[Any, Any], None],
    executor: Executor,
    workers: int | None = None,
) -> None:
    """Call ``collect(job, function(job))`` once for each job, in order of completion."""
    worker_count(executor, workers)
    if executor == "serial":
        for job in jobs:
            collect(job, _on_one_thread(function, job))
        return
    try:
        payload = cloudpickle.dumps(function)
    except Exception as error:
        raise OptionError(
            f"The work cannot be sent to other processes ({error}). Pass solvers by name, keep "
            "open files and locks out of your functions, or use executor='serial'."
        ) from error
    with _turn(False):
        _Dispatcher(payload, collect, executor, workers).run(jobs)


_ASKED: contextvars.ContextVar[tuple[Any, bool | None]] = contextvars.ContextVar("asked")


@contextlib.contextmanager
def asked(executor: Executor, progress: bool | None) -> Iterator[None]:
    """What the user's call asks for, for work that arises deep inside it."""
    if executor is not None:
        worker_count(executor)
    pool = _LocalPool(None)
    token = _ASKED.set((pool if executor == "processes" else executor, progress))
    try:
        yield
    finally:
        _ASKED.reset(token)
        pool.close()


def run_as_asked(
    function: Callable[[Any], Any],
    jobs: list[Any],
    collect: Callable[[Any, Any], None],
    label: str,
    is_brief: bool,
) -> None:
    """As ``run_jobs``. Brief work stays in this process, and shows no progress."""
    executor, show = (None, False) if is_brief else _ASKED.get((None, False))
    with Progress(show, label, "batch", len(jobs)) as bar:

        def advance(job: Any, outcome: Any) -> None:
            collect(job, outcome)
            bar.advance()

        if executor is not None and len(jobs) >= _FEWEST_TO_SPREAD:
            run_jobs(function, jobs, advance, executor)
        else:
            for job in jobs:
                advance(job, function(job))


@functools.cache
def _thread_pools() -> Any:
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def _turn(wanted: bool) -> Iterator[None]:
    """Take the turn, or give it up while waiting for jobs that may need it."""

    def switch(to: bool) -> None:
        if to != getattr(_THIS_THREAD, "has_turn", False):
            _TURN.acquire() if to else _TURN.release()
            _THIS_THREAD.has_turn = to

    before = getattr(_THIS_THREAD, "has_turn", False)
    switch(wanted)
    try:
        yield
    finally:
        switch(before)


def _on_one_thread(function: Callable[[Any], Any], job: Any) -> Any:
    """One BLAS thread avoids oversubscription, and makes sums round alike on every executor."""
    with _turn(True), _thread_pools().limit(limits=1):
        return function(job)


@functools.lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Callable[[Any], Any]:
    return cloudpickle.loads(payload)


def _work(payload: bytes, job: Any) -> Any:
    return _on_one_thread(_unpack(payload), job)


class _LocalPool:
    """Processes that start at the first job, and again after they were closed or one has died."""

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._pool: Any = None

    def submit(self, *call: Any) -> futures.Future:
        with contextlib.suppress(futures.BrokenExecutor):
            if self._pool is not None:
                return self._pool.submit(*call)
        self.close()
        self._pool = loky.ProcessPoolExecutor(self._workers or loky.cpu_count(), env=_ONE_THREAD)
        return self._pool.submit(*call)

    def close(self, kills: bool = False) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            with contextlib.suppress(Exception):
                pool.shutdown(kill_workers=kills)


class _Dispatcher:
    def __init__(
        self, payload: bytes, collect: Callable, executor: Executor, workers: int | None
    ) -> None:
        self.payload, self.collect = payload, collect
        count = functools.partial(worker_count, executor, workers)
        # A cluster grows, but this machine's cores stay, and are slow to count.
        self.count_workers = count if hasattr(executor, "nthreads") else functools.cache(count)
        self.own_pool = _LocalPool(self.count_workers())
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        self.pool = self.own_pool if isinstance(executor, str) else executor
        self.running: dict[futures.Future, tuple[Any, int]] = {}
        self.suspects: collections.deque[tuple[Any, int]] = collections.deque()

    def run(self, jobs: Iterable[Any]) -> None:
        waiting = collections.deque((job, 1) for job in jobs)
        try:
            while waiting or self.running or self.suspects:
                # A job that was under way when a worker died runs alone, so it harms no other.
                if self.suspects and not self.running:
                    self._submit(*self.suspects.popleft())
                    futures.wait(self.running)
                while (
                    waiting and not self.suspects and len(self.running) < 3 * self.count_workers()
                ):
                    self._submit(*waiting.popleft())
                done, _ = futures.wait(self.running, _LOOK_FOR_WORKERS, futures.FIRST_COMPLETED)
                for future in done:
                    self._finish(future)
        finally:
            self._stop()

    def _submit(self, job: Any, attempt: int) -> None:
        try:
            future = self.pool.submit(_work, self.payload, job)
        except futures.BrokenExecutor:
            warn("The executor lost a worker and cannot go on. Local processes take over.")
            self.pool = self.own_pool
            future = self.pool.submit(_work, self.payload, job)
        self.running[future] = job, attempt

    def _finish(self, future: futures.Future) -> None:
        job, attempt = self.running[future]
        try:
            result = future.result()
        except (Exception, futures.CancelledError) as error:
            result = Lost(f"{type(error).__name__}: {error}")
        if isinstance(result, Lost) and attempt < _ATTEMPTS:
            self.suspects.append((job, attempt + 1))
        else:
            self.collect(job, result)
        del self.running[future]

    def _stop(self) -> None:
        """After an interrupt, keep what has finished and drop the rest."""
        is_local = isinstance(self.pool, _LocalPool)
        for future, (job, _) in self.running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                self.collect(job, future.result())
            elif not is_local:
                future.cancel()
        if is_local and self.running:
            self.pool.close(kills=True)
        self.own_pool.close()
