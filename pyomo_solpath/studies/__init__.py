"""Repeated experiments. Internal: import from ``pyomo_solpath``."""
