"""A progress bar that appears only on long runs."""

from __future__ import annotations

import time
from typing import Any

from pyomo_solpath._lazy import tqdm

_QUIET_SECONDS = 3.0


class Progress:
    """``show`` is True (always), False (never) or None (once the run has become long)."""

    def __init__(self, show: bool | None, label: str, unit: str, total: int | None = None) -> None:
        self._due = (
            time.monotonic()
            + {True: 0.0, False: float("inf"), None: _QUIET_SECONDS}[
                None if show is None else bool(show)
            ]
        )
        self._style = {"desc": label, "unit": unit}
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
            self._bar = tqdm.tqdm(total=self._total, initial=self._done, leave=False, **self._style)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
