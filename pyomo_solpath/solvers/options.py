"""A solver's options, with the user's kept apart from ours."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo_solpath._util import checks

# These find the plain names of options, of any solver, that speak of the objective.
_DIFFERENCES = re.compile("absgap|gapabs|absmipgap|absstop|allowablegap")
_VALUES = re.compile("^objective(target|bound)|^cutoff|^best(obj|bd)stop|abscutoff")
_SHARES = re.compile("(rel|mip|/|^)gap$|relstop|^ratio")


class Search(NamedTuple):
    """When an integer solve may stop: at a relative gap, or after nodes that bring no gain."""

    gap: float | None = None
    stalled_nodes: int | None = None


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

    def rescaled(self, objective_scale: float) -> Options:
        """For a solver that minimises the user's objective divided by this, which has a sign."""
        stated = dict(self.stated)
        for name, setting in self.stated.items():
            if checks.is_number(setting) and _VALUES.search(plain(name)):
                stated[name] = setting / objective_scale
            elif checks.is_number(setting) and _DIFFERENCES.search(plain(name)):
                stated[name] = setting / abs(objective_scale)
        return replace(self, stated=stated)

    @property
    def counts_constant(self) -> bool:
        """The user's gap counts the objective's constant. Ours does not, which keeps it tight."""
        return any(_VALUES.search(name) or _SHARES.search(name) for name in map(plain, self.stated))

    def in_force(self) -> dict[str, Any]:
        ours = {name: item for name, item in self.defaults.items() if not self.states(name)}
        return {**ours, **self.stated}


def plain(name: str) -> str:
    """Several solvers ignore the case of a name, and its underscores."""
    return str(name).lower().replace("_", "")
