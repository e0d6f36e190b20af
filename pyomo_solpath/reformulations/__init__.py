"""One file for each family. Internal: import from ``pyomo_solpath``."""

from pyomo_solpath.reformulations import (  # noqa: F401  (importing registers them)
    box,
    budget,
    custom,
    cvar,
    discard,
    divergence,
    ellipsoid,
    fast,
    moment,
    polyhedron,
    saa,
    scenario,
    wasserstein,
)
