"""One file for each family. Internal: import from ``pyomo_solpath``."""

from pyomo_solpath.reformulations import (  # noqa: F401  (importing registers them)
    box,
    budget,
    calibrated,
    custom,
    cvar,
    discard,
    divergence,
    ellipsoid,
    fast,
    moment,
    order_statistics,
    polyhedron,
    saa,
    scenario,
    wasserstein,
)
