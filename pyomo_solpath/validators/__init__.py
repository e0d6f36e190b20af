"""Tests on held-out rows, in NumPy and SciPy alone. Internal: import from ``pyomo_solpath``."""

from pyomo_solpath.validators import auto, bootstrap, exact, gaussian  # noqa: F401  (registration)
