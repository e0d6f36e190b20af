"""A solver's options, with the user's kept apart from ours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Options:
    """Ours are only ``defaults``: none of them ever replaces what the user has ``stated``."""

    stated: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def preferring(self, defaults: Mapping[str, Any]) -> Options:
        """With further defaults, which outrank the earlier ones."""
        return replace(self, defaults={**self.defaults, **defaults})

    def backed_by(self, defaults: Mapping[str, Any]) -> Options:
        """With further defaults, which yield to the earlier ones."""
        return replace(self, defaults={**defaults, **self.defaults})

    def states(self, name: str) -> bool:
        return plain(name) in map(plain, self.stated)

    def in_force(self) -> dict[str, Any]:
        ours = {name: item for name, item in self.defaults.items() if not self.states(name)}
        return {**ours, **self.stated}


def plain(name: str) -> str:
    """Several solvers ignore the case of a name, and its underscores."""
    return str(name).lower().replace("_", "")
