"""The base class of validators, and their registry."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np

from pyomo_solpath._util import checks
from pyomo_solpath.errors import OptionError
from pyomo_solpath.validators.evidence import Claim, Evidence

EXACT, FINITE_SAMPLE, ASYMPTOTIC, NONE = "exact", "finite-sample", "asymptotic", "none"
VALIDATORS: dict[str, type[Validator]] = {}
V = TypeVar("V", bound="type[Validator]")


class Validator:
    """Bounds each candidate's mean loss from above. It passes if no bound exceeds its limit.

    Subclass it and write ``upper_bounds``. Pass an instance as ``validator``, or decorate the
    class with ``register_validator`` and pass its name.

    Attributes:
        name: Its name in reports and as an argument.
        sequential: Whether candidates are tested from safest to boldest, up to the first failure.
            If it is neither this nor simultaneous, and claims a finite-sample guarantee, β is
            divided among the candidates.
        simultaneous: Whether the bounds hold for all candidates at once. Such a validator sees all
            candidates together, and β is divided among the constraints.
        pools: Whether the bound for a chance constraint follows from one candidate's violations
            alone, whatever the claim. The columns of an Evidence may then be many constraints.
    """

    name: ClassVar[str] = "custom"
    sequential: ClassVar[bool] = False
    simultaneous: ClassVar[bool] = False
    pools: ClassVar[bool] = False

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        """For each candidate, an upper bound on its mean loss at confidence 1 - beta."""
        raise NotImplementedError

    def guarantee(self, claim: Claim) -> str:
        """``"finite-sample"``, ``"asymptotic"``, or ``"none"``, which never certifies."""
        return NONE

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        """The fewest held-out rows with which any candidate can pass."""
        return 1

    def name_for(self, claim: Claim) -> str:
        return self.name


def register_validator(kind: V) -> V:
    """Make a Validator available by its name."""
    if not issubclass(kind, Validator) or "name" not in vars(kind):
        raise OptionError(f"{kind!r} must subclass solpath.Validator and set a name of its own.")
    if checks.is_built_in(VALIDATORS.get(kind.name)):
        raise OptionError(f"The validator name '{kind.name}' is built in. Choose another.")
    VALIDATORS[kind.name] = kind
    return kind


def make_validator(choice: Any) -> Validator:
    if isinstance(choice, Validator):
        return choice
    if isinstance(choice, type) and issubclass(choice, Validator):
        return choice()
    return VALIDATORS[checks.one_of(choice, sorted(VALIDATORS), "validator")]()
