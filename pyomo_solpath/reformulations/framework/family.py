"""The base class of reformulations, and their registry."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath._util.types import Block, Param
from pyomo_solpath.errors import OptionError
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.reformulations.framework.event import TrainingEvent
from pyomo_solpath.reformulations.framework.parameter import ParameterRange
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.solvers.outcome import Solver

FAMILIES: dict[str, type[Family]] = {}


@dataclass(frozen=True)
class WrittenModel:
    """A reformulation that is written, for a family that must solve it to complete it.

    Attributes:
        block: The reformulation, with the Param ``s``.
        training: The model and its training rows.
        events: The TrainingEvents that are written so far.
        open_backend: From a list of Params to a solver for the model as it stands. Its ``solve``
            takes a tuple of their values, and returns an Outcome.
    """

    block: Block
    training: Training
    events: list[TrainingEvent]
    open_backend: Callable[[list[Any]], Solver]


class Family:
    """A family of safe constraints with one parameter s.

    Subclass it, set ``name``, write ``write``, and decorate it with ``register_family``. The
    keyword arguments of ``__init__`` become its ``method_options``.

    Attributes:
        name: The method's name, which makes the transformation ``solpath.<name>``.
        takes: The kinds of constraint that it accepts: ``"chance"``, ``"expectation"`` or both.
        s_range: The range and direction of s.
        needs_affine: Whether it takes only constraints that are affine in the data.
        needs_one_direction: Whether it takes only those that have ``fixed_directions``.
        leans_on_tail: Whether solutions depend on the extreme training rows rather than on
            moments, which calls for more of those rows.
        pairs_with_expectations: Whether a chance family also takes the expectations that stand
            beside a chance constraint.
        wants_unit_scale: Whether each event divides g by a typical size, so that helper
            variables do not depend on the user's units.
        separates_inequalities: Whether it treats each inequality of a joint constraint on its
            own. With ``worst_case``, ``write`` may then get them a few at a time.
        reads_weights: Whether it uses ``event.weights``. If not, it gets weighted scenarios as
            rows that are repeated in about those proportions.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ("chance", "expectation")
    s_range: ParameterRange = ParameterRange()
    needs_affine: ClassVar[bool] = False
    needs_one_direction: ClassVar[bool] = False
    leans_on_tail: ClassVar[bool] = True
    pairs_with_expectations: ClassVar[bool] = False
    wants_unit_scale: ClassVar[bool] = False
    separates_inequalities: ClassVar[bool] = False
    reads_weights: ClassVar[bool] = False
    # These two are for the package's own, unregistered families.
    defers_stages: ClassVar[bool] = False
    serves_all: ClassVar[bool] = False

    def prepare_for(self, training: Training) -> None:
        """Set ``s_range``, and whatever else depends on all events, before any is written."""

    def write(self, block: Block, event: TrainingEvent, s: Param) -> None:
        """Add to ``block`` the constraints that stand for ``event`` at the mutable Param ``s``."""
        raise NotImplementedError

    def worst_case(
        self, training: Training, event: Event, columns: np.ndarray, a: np.ndarray, s: float
    ) -> np.ndarray:
        """Optional: a number w for each row of ``a``, such that w + b ≤ 0 is enough at this s.

        Each row holds the coefficients on ``columns`` of an inequality a'ξ + b ≤ 0, from a chance
        constraint with the risk and the number of inequalities of ``event``. With this, ``solve``
        writes only the constraints that can bind.
        """
        raise NotImplementedError

    def complete_model(self, written: WrittenModel) -> None:
        """Do the work that needs a solver, once every event is written."""


class ScaledFamily(Family):
    """A Family with ``wants_unit_scale`` set."""

    wants_unit_scale = True


def family_class(name: Any) -> type[Family]:
    if isinstance(name, str):
        name = name.removeprefix("solpath.")
    if not isinstance(name, str) or name not in FAMILIES:
        raise checks.unknown("method", name, ["auto", *sorted(FAMILIES)])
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
            raise checks.unknown(f"option of method '{kind.name}':", option, known)
    try:
        signature.bind(**options)
    except TypeError as error:
        raise OptionError(f"Method '{kind.name}' is {error}. Pass it in method_options.") from None
    return kind(**options)
