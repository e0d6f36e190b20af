"""Pickles as versioned, plain data, which do not say where in the package a class lives.

An object that users can reach from a result is pickled as a call of ``restore`` with its class's
name, a version, and a dict of its attributes. So a class may move freely, but keeps its name. To
change its attributes, raise its ``stored_version`` and convert older ones in ``upgraded``.

Pickles name this module and ``restore``, so these two must stay where they are.
"""

from __future__ import annotations

import functools
import importlib
from typing import Any, ClassVar

from pyomo_solpath.errors import CertificateError

_CLASSES: dict[str, type] = {}
_HOMES = (
    "results.result",
    "baselines",
    "studies.procedures",
    "studies.results",
    "validators.matrix",
    "builder.source",
)
"""Importing these, in turn, defines every class that is stored."""


class Stored:
    __slots__ = ()
    stored_version: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        # A user's subclass is pickled in the usual way.
        if cls.__module__.startswith("pyomo_solpath."):
            register(cls)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if _CLASSES.get(type(self).__name__) is not type(self):
            return super().__reduce_ex__(protocol)
        state = {"version": self.stored_version, "attributes": self.stored_attributes()}
        return restore, (type(self).__name__,), state

    def stored_attributes(self) -> dict[str, Any]:
        """Without what a cached property can work out again."""
        kind = type(self)
        return {
            name: item
            for name, item in vars(self).items()
            if not isinstance(getattr(kind, name, None), functools.cached_property)
        }

    def __setstate__(self, state: Any) -> None:
        """Version 0 is the bare state that the first releases pickled."""
        is_versioned = isinstance(state, dict) and state.keys() == {"version", "attributes"}
        version, attributes = (
            (state["version"], state["attributes"]) if is_versioned else (0, state)
        )
        if version > self.stored_version:
            raise CertificateError(
                f"This {type(self).__name__} was pickled by a later release. Upgrade pyomo-solpath."
            )
        for name, item in self.upgraded(attributes, version).items():
            if not isinstance(getattr(type(self), name, None), property):  # Once stored.
                object.__setattr__(self, name, item)

    def upgraded(self, attributes: Any, version: int) -> dict[str, Any]:
        """The attributes of that version, as those of today's."""
        return dict(attributes)


def register(kind: type) -> None:
    _CLASSES[kind.__name__] = kind


def restore(name: str, *value: Any) -> Any:
    """An empty object of the named class; or with a value, the enumeration or number of it."""
    for home in _HOMES:
        if name not in _CLASSES:
            importlib.import_module(f"pyomo_solpath.{home}")
    return _CLASSES[name](*value) if value else object.__new__(_CLASSES[name])


def renamed(attributes: dict[str, Any], **new_names: str) -> dict[str, Any]:
    return {new_names.get(name, name): item for name, item in attributes.items()}
