"""Compile once, then re-solve as s changes. Internal: import from ``pyomo_solpath``."""
