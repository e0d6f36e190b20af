"""Meshes, the driver and candidates. Internal: import from ``pyomo_solpath``."""
