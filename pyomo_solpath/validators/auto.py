"""The default validator."""

from __future__ import annotations

import numpy as np

from pyomo_solpath.validators.base import Validator, register_validator
from pyomo_solpath.validators.bootstrap import Bootstrap
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.exact import Exact


@register_validator
class Auto(Validator):
    """``exact`` for each constraint to which it applies, and ``bootstrap`` for the others."""

    name = "auto"
    sequential = True
    pools = True

    @staticmethod
    def _for(claim: Claim) -> Validator:
        return Exact() if claim.is_bounded else Bootstrap()

    def upper_bounds(self, evidence: Evidence, beta: float, seed: int) -> np.ndarray:
        return self._for(evidence.claim).upper_bounds(evidence, beta, seed)

    def guarantee(self, claim: Claim) -> str:
        return self._for(claim).guarantee(claim)

    def minimum_rows(self, claim: Claim, beta: float) -> int:
        return self._for(claim).minimum_rows(claim, beta)

    def name_for(self, claim: Claim) -> str:
        return self._for(claim).name
