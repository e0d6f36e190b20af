"""One deadline for a whole call, which Ctrl-C brings forward to now.

Solving stops, and whatever is solved by then is still validated.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

TIME_LIMIT, INTERRUPT = "at the time limit", "on an interrupt"
_KEPT_FOR_VALIDATION = 0.05
"""The share of the limit that solvers do not get."""
_GRACE = 2.0
"""Seconds for one solve that checks a solution, however late. Without it nothing could be kept."""


class Stopped(BaseException):
    """The time ran out before anything was solved. No ``except Exception`` may swallow it."""


class Clock:
    """``reason`` says why work was cut short, if any was."""

    def __init__(self, seconds: float = math.inf, takes_interrupts: bool = False) -> None:
        self._end = time.monotonic() + seconds
        self._last_solve = time.monotonic() + (1 - _KEPT_FOR_VALIDATION) * seconds
        self._this_solve = math.inf
        self.reason, self.has_solution, self.listens = "", False, False
        self._takes_interrupts, self._on_signal = takes_interrupts, "defer if solved"

    @property
    def is_interrupted(self) -> bool:
        return self.reason == INTERRUPT

    def remaining(self) -> float:
        """The seconds that a solver may take from now."""
        left = min(self._last_solve, self._this_solve) - time.monotonic()
        return 0.0 if self.is_interrupted else max(left, 0.0)

    def remaining_for_check(self) -> float:
        """The seconds for a solve that repairs a solution, or tests it on a row."""
        return max(self._end - time.monotonic(), _GRACE)

    def allows_more(self) -> bool:
        """Whether there is time for work that is much quicker than a solve."""
        if time.monotonic() >= self._end:
            self.cut_short()
        return time.monotonic() < self._end

    def cut_short(self) -> None:
        self.reason = self.reason or TIME_LIMIT

    @contextlib.contextmanager
    def solving(self, share: float = 1.0) -> Iterator[None]:
        """For a share of the time left. An interrupt abandons the work inside, and nothing else."""
        self._this_solve = time.monotonic() + share * self.remaining()
        before, self._on_signal = self._on_signal, "raise"
        try:
            yield
            self._on_signal = before
            if not self.remaining():
                self.cut_short()
        except KeyboardInterrupt:
            if not (self._takes_interrupts and self.has_solution):
                raise
            self.reason = INTERRUPT
        finally:
            self._this_solve, self._on_signal = math.inf, before

    @contextlib.contextmanager
    def polled(self) -> Iterator[None]:
        """For a solver that asks ``is_interrupted`` as it goes, and keeps what it has found."""
        before, self._on_signal = self._on_signal, "defer"
        try:
            yield
        finally:
            self._on_signal = before

    def on_signal(self, *_: Any) -> None:
        defers = {"defer": True, "raise": False}.get(self._on_signal, self.has_solution)
        # It is noted even where it is raised, since a solver's interface may catch that.
        is_second, self.reason = self.is_interrupted, INTERRUPT
        if not defers or is_second:
            raise KeyboardInterrupt

    def interrupt(self) -> None:
        """For a solver that caught Ctrl-C by itself, and returned what it had."""
        if not self._takes_interrupts:
            raise KeyboardInterrupt
        self.reason = INTERRUPT


_CURRENT: contextvars.ContextVar[Clock] = contextvars.ContextVar("clock")


def clock() -> Clock:
    return _CURRENT.get(None) or Clock()


def is_running() -> bool:
    """Whether a call has a clock. Without one, there is no limit and no interrupt to take."""
    return _CURRENT.get(None) is not None


def remaining() -> float:
    """The seconds that a solver may take from now."""
    own = _CURRENT.get(None)
    return math.inf if own is None else own.remaining()


def check() -> None:
    """For long work that leads up to the first solve."""
    own = _CURRENT.get(None)
    if own is not None and not own.has_solution and not own.remaining():
        own.cut_short()
        raise Stopped


@contextlib.contextmanager
def within(seconds: float, takes_interrupts: bool = False) -> Iterator[Clock]:
    """Ctrl-C is left to a handler that the user has set, and to an outer call such as a study."""
    takes_interrupts = takes_interrupts and _CURRENT.get(None) is None
    own = Clock(seconds, takes_interrupts)
    if takes_interrupts and threading.current_thread() is threading.main_thread():
        own.listens = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    token = _CURRENT.set(own)
    try:
        if own.listens:
            signal.signal(signal.SIGINT, own.on_signal)
        yield own
    finally:
        if own.listens:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _CURRENT.reset(token)
