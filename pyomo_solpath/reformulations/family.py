"""The base class of reformulations, and their registry."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from pyomo_solpath import _checks
from pyomo_solpath.errors import OptionError
from pyomo_solpath.reformulations.event import TrainingEvent
from pyomo_solpath.reformulations.parameter import ParameterRange
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.solvers.outcome import Solver

FAMILIES: dict[str, type[Family]] = {}


@dataclass(frozen=True)
class Draft:
    """A reformulation that is written, for a family that must solve it to complete it."""

    block: Any
    training: Training
    events: list[TrainingEvent]
    open_backend: Callable[[list[Any]], Solver]
    """Compiles the model as it stands, with the given Params free to vary."""


class Family:
    """A family of safe constraints with one parameter s.

    Subclass it, set ``name``, write ``write``, and decorate it with ``register_family``. The
    keyword arguments of ``__init__`` become its ``method_options``.

    Attributes:
        name: The method's name, which makes the transformation ``solpath.<name>``.
        takes: The kinds of constraint that it accepts: ``"chance"``, ``"expectation"`` or both.
        s_range: The range and direction of s.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ("chance", "expectation")
    s_range: ParameterRange = ParameterRange()

    # The rest is for the built-in families.
    _affine_only: ClassVar[bool] = False
    _normalised: ClassVar[bool] = False
    _fits_tail: ClassVar[bool] = True
    """Whether solutions lean on the extreme training rows, rather than on moments."""
    _pairs_with_expectations: ClassVar[bool] = False
    """Whether a chance family also takes the expectations that stand beside a chance constraint."""

    def write(self, block: Any, event: TrainingEvent, s: Any) -> None:
        """Add to ``block`` the constraints that stand for ``event`` at the mutable Param ``s``."""
        raise NotImplementedError

    def _prepare(self, training: Training) -> None:
        """Set ``s_range``, and whatever else depends on all events, before any is written."""

    def _complete(self, draft: Draft) -> None:
        """Do the work that needs a solver."""


class BuiltinFamily(Family):
    """Its events divide g by a typical size, so helper variables do not depend on units."""

    _normalised = True


def family_class(name: Any) -> type[Family]:
    if isinstance(name, str):
        name = name.removeprefix("solpath.")
    if not isinstance(name, str) or name not in FAMILIES:
        raise _checks.unknown("method", name, ["auto", *sorted(FAMILIES)])
    return FAMILIES[name]


def option_names(kind: type[Family]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def make_family(name: Any, options: dict[str, Any]) -> Family:
    kind = family_class(name)
    signature = inspect.signature(kind)
    open_ended = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    for option in options:
        if option not in signature.parameters and not open_ended:
            known = [*signature.parameters, "size_limit"]
            raise _checks.unknown(f"option of method '{kind.name}':", option, known)
    try:
        signature.bind(**options)
    except TypeError as error:
        raise OptionError(f"Method '{kind.name}' is {error}. Pass it in method_options.") from None
    return kind(**options)
