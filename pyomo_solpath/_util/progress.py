"""A progress bar that appears only on long runs."""

from __future__ import annotations

import sys
import time
from typing import Any

from pyomo_solpath._util.lazy import tqdm

_QUIET_SECONDS = 3.0
"""Nobody wonders about a run that is shorter."""
_LOG_SECONDS = 60.0
"""Between two updates of a bar that goes to a file, where none overwrites the last."""


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, where a bar redraws in place."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """``show`` is True (always), False (never) or None (once the run has become long)."""

    def __init__(self, show: bool | None, label: str, unit: str, total: int | None = None) -> None:
        self._style: dict[str, Any] = {"desc": label, "unit": unit, "leave": False}
        delay = _QUIET_SECONDS
        if not _is_watched():
            delay = _LOG_SECONDS
            self._style.update(mininterval=_LOG_SECONDS, maxinterval=10 * _LOG_SECONDS, miniters=1)
        if show is not None:
            delay = 0.0 if show else float("inf")
        self._due = time.monotonic() + delay
        self._total = total
        self._done = 0
        self._bar: Any = None

    def expect(self, remaining: int) -> None:
        self._total = self._done + remaining
        if self._bar is not None:
            self._bar.total = self._total

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._due:
            self._bar = tqdm.tqdm(total=self._total, initial=self._done, **self._style)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
