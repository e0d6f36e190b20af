"""Components, samples and expression analysis. Internal: import from ``pyomo_solpath``."""
