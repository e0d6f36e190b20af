"""Every error and warning that the package raises."""

from __future__ import annotations

import inspect
import warnings
from typing import Any


class SolpathError(Exception):
    """Base of all our errors. ``result`` is the Result so far, where there is one."""

    result: Any = None


class DataError(SolpathError):
    """The samples are unusable."""


class ModelError(SolpathError):
    """The model says something that cannot be solved as it stands."""


class OptionError(SolpathError):
    """An argument is unknown or out of range."""


class UnsupportedError(ModelError):
    """The chosen family cannot take a constraint of this model."""


class SizeLimitError(SolpathError):
    """The reformulation would be larger than ``size_limit``."""


class TooFewSamplesError(SolpathError):
    """There are too few held-out rows to certify any solution."""


class SeriesTooShort(TooFewSamplesError):
    """For how slowly it varies, which only the rows themselves show."""


class SolverError(SolpathError):
    """No suitable solver is installed, or the solver failed at every point."""


class InfeasibleModelError(SolpathError):
    """The model is infeasible even without its declared constraints."""


class UnboundedError(SolpathError):
    """The objective is unbounded wherever the reformulation is feasible."""


class NotCertifiedError(SolpathError):
    """No candidate passed validation."""


class ThinTail(NotCertifiedError, TooFewSamplesError):
    """Too few rows add to a mean, which only the held-out rows themselves show."""


class InfeasiblePathError(NotCertifiedError):
    """The model is feasible by itself, but its reformulation is infeasible at every s."""


class CertificateError(SolpathError):
    """A certificate file cannot be written or read."""


class SolpathWarning(UserWarning):
    """Base of all our warnings."""


def warn(message: str) -> None:
    """Issue a SolpathWarning that points at the user's own line."""
    # Pyomo constructs our components, and contextlib runs our with blocks.
    between = ("pyomo_solpath.", "pyomo.", "contextlib")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(between):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolpathWarning, stacklevel=level)
