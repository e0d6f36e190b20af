"""Pyomo constraints that depend on data, certified on held-out samples.

The names in ``__all__`` are the public interface. Every submodule but ``baselines`` is internal.
"""

from pyomo_solpath import _solver_plugin, baselines  # noqa: F401  (the plugin registers itself)
from pyomo_solpath._result import ConstraintResult, Result
from pyomo_solpath._solve import solve
from pyomo_solpath._validate import validate
from pyomo_solpath.errors import (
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
from pyomo_solpath.modeling.declared import (
    ChanceConstraint,
    ExpectationConstraint,
    JointChanceConstraint,
)
from pyomo_solpath.modeling.maxima import maximum
from pyomo_solpath.modeling.rows import Rows
from pyomo_solpath.modeling.uncertain import UncertainParam
from pyomo_solpath.modeling.vector import Vector
from pyomo_solpath.path.candidates import Candidate, Path
from pyomo_solpath.path.driver import trace
from pyomo_solpath.reformulations.event import AffineRow, TrainingEvent
from pyomo_solpath.reformulations.family import Family
from pyomo_solpath.reformulations.parameter import ParameterRange
from pyomo_solpath.reformulations.transformation import register_family
from pyomo_solpath.solvers.outcome import Status
from pyomo_solpath.studies.procedures import Procedure
from pyomo_solpath.studies.results import StudyResult
from pyomo_solpath.studies.runner import study
from pyomo_solpath.validators.base import Validator, register_validator
from pyomo_solpath.validators.evidence import Claim, Evidence
from pyomo_solpath.validators.matrix import Selection, validate_matrix
from pyomo_solpath.validators.sample_size import required_samples

__all__ = [
    "AffineRow",
    "Candidate",
    "ChanceConstraint",
    "Claim",
    "ConstraintResult",
    "DataError",
    "Evidence",
    "ExpectationConstraint",
    "Family",
    "InfeasibleModelError",
    "InfeasiblePathError",
    "JointChanceConstraint",
    "ModelError",
    "NotCertifiedError",
    "OptionError",
    "ParameterRange",
    "Path",
    "Procedure",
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
    "maximum",
    "register_family",
    "register_validator",
    "required_samples",
    "solve",
    "study",
    "trace",
    "validate",
    "validate_matrix",
]
