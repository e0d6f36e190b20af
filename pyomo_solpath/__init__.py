"""Pyomo constraints that depend on data, certified on held-out samples.

The names in ``__all__`` are the public interface. Every submodule but ``baselines`` and ``terms``
is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pyomo_solpath._util import old_pickles  # noqa: F401  (registration)
from pyomo_solpath.certify import plugin  # noqa: F401  (registration)
from pyomo_solpath.errors import (
    CertificateError,
    DataError,
    InfeasibleModelError,
    InfeasiblePathError,
    ModelError,
    NotCertifiedError,
    OptionError,
    SizeLimitError,
    SolpathError,
    SolpathWarning,
    SolverError,
    TooFewSamplesError,
    UnboundedError,
    UnsupportedError,
)
from pyomo_solpath.modeling.components.declared import (
    ChanceConstraint,
    CVaRConstraint,
    ExpectationConstraint,
    JointChanceConstraint,
)
from pyomo_solpath.modeling.components.recourse import Recourse
from pyomo_solpath.modeling.components.rows import Rows
from pyomo_solpath.modeling.components.uncertain import UncertainParam
from pyomo_solpath.modeling.expressions.maxima import maximum, minimum
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.reformulations import terms
from pyomo_solpath.reformulations.framework.event import AffineRow, TrainingEvent
from pyomo_solpath.reformulations.framework.family import Family
from pyomo_solpath.reformulations.framework.parameter import ParameterRange
from pyomo_solpath.reformulations.framework.transformation import register_family
from pyomo_solpath.solvers.outcome import Status

if TYPE_CHECKING:
    from pyomo_solpath import baselines
    from pyomo_solpath.builder.from_builder import from_builder
    from pyomo_solpath.certify.check import check
    from pyomo_solpath.certify.solve import solve
    from pyomo_solpath.certify.validate import validate
    from pyomo_solpath.forecasts.forecast import Forecast
    from pyomo_solpath.path.candidates import Candidate
    from pyomo_solpath.path.path import Path
    from pyomo_solpath.path.trace import trace
    from pyomo_solpath.results.certificate import load
    from pyomo_solpath.results.result import ConstraintResult, Result
    from pyomo_solpath.studies.procedures import Procedure
    from pyomo_solpath.studies.results import StudyResult
    from pyomo_solpath.studies.runner import study
    from pyomo_solpath.validators.base import Validator, register_validator
    from pyomo_solpath.validators.evidence import Claim, Evidence
    from pyomo_solpath.validators.matrix import Selection, validate_matrix
    from pyomo_solpath.validators.sample_size import required_samples

# What is not needed to declare or transform a model loads on first use.
_ON_FIRST_USE = {
    "Candidate": "path.candidates",
    "Claim": "validators.evidence",
    "ConstraintResult": "results.result",
    "Evidence": "validators.evidence",
    "Forecast": "forecasts.forecast",
    "Path": "path.path",
    "Procedure": "studies.procedures",
    "Result": "results.result",
    "Selection": "validators.matrix",
    "StudyResult": "studies.results",
    "Validator": "validators.base",
    "check": "certify.check",
    "from_builder": "builder.from_builder",
    "load": "results.certificate",
    "register_validator": "validators.base",
    "required_samples": "validators.sample_size",
    "solve": "certify.solve",
    "study": "studies.runner",
    "trace": "path.trace",
    "validate": "certify.validate",
    "validate_matrix": "validators.matrix",
}

__all__ = [
    "AffineRow",
    "CVaRConstraint",
    "Candidate",
    "CertificateError",
    "ChanceConstraint",
    "Claim",
    "ConstraintResult",
    "DataError",
    "Evidence",
    "ExpectationConstraint",
    "Family",
    "Forecast",
    "InfeasibleModelError",
    "InfeasiblePathError",
    "JointChanceConstraint",
    "ModelError",
    "NotCertifiedError",
    "OptionError",
    "ParameterRange",
    "Path",
    "Procedure",
    "Recourse",
    "Result",
    "Rows",
    "Selection",
    "SizeLimitError",
    "SolpathError",
    "SolpathWarning",
    "SolverError",
    "Status",
    "StudyResult",
    "TooFewSamplesError",
    "TrainingEvent",
    "UnboundedError",
    "UncertainParam",
    "UnsupportedError",
    "Validator",
    "Vector",
    "baselines",
    "check",
    "from_builder",
    "load",
    "maximum",
    "minimum",
    "register_family",
    "register_validator",
    "required_samples",
    "solve",
    "study",
    "terms",
    "trace",
    "validate",
    "validate_matrix",
]


def __getattr__(name: str) -> Any:
    if name == "baselines":
        return importlib.import_module(f"{__name__}.baselines")
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
