"""What differs between the solvers that Pyomo can call, whichever interface reaches them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_solpath._util.types import SolverChoice
from pyomo_solpath.solvers.options import Options, plain

_SHORTEST = 1e-3
"""Some solvers take a limit of zero for none."""


@dataclass(frozen=True)
class Vendor:
    time_limit: str = "time_limit"
    """Its name for a limit in seconds."""
    whole_seconds: bool = False
    squares_cones: bool = False
    """Whether it wants a cone as Σv² ≤ t²."""
    takes_any_cone: bool = False
    """Whether it then still takes exponential and semidefinite cones."""
    gap: str = ""
    """Its name for the relative gap, if its own default is tighter than 1e-4."""
    stalled_nodes: str = ""
    """Its name for the nodes that a search may go without a better solution."""
    clock_runs_on: bool = False
    """Whether it holds a time limit against all its solves of one model."""
    is_linear: bool = False
    is_interior_point: bool = False
    careful: dict[str, Any] = field(default_factory=dict)
    """Options for a second attempt, after a solution has failed the final check."""

    def stated(self, solver: SolverChoice, options: dict[str, Any]) -> dict[str, Any]:
        """What the user has set on a solver object and then in ``options``, under its own names."""
        config = getattr(solver, "config", None)
        configured = {
            self.time_limit: getattr(config, "time_limit", None),
            self.gap: getattr(config, "rel_gap", None) if self.gap else None,
        }
        own = getattr(solver, "options", None) or getattr(config, "solver_options", None)
        own = own or getattr(solver, f"{type(solver).__name__.lower()}_options", None) or {}
        found: dict[str, tuple[str, Any]] = {}
        for name, setting in [
            *(pair for pair in configured.items() if pair[1] is not None),
            *own.items(),
            *sorted(options.items(), key=lambda pair: pair[0] != "time_limit"),
        ]:
            name = self.time_limit if plain(name) in ("timelimit", plain(self.time_limit)) else name
            found[plain(name)] = name, setting
        return dict(found.values())

    def in_force(self, options: Options, remaining: float) -> dict[str, Any]:
        """The options in force, with a limit no longer than the seconds that remain."""
        others = options.in_force()
        seconds = min(float(others.pop(self.time_limit, math.inf)), max(remaining, _SHORTEST))
        if seconds == math.inf:
            return others
        return {**others, self.time_limit: math.ceil(seconds) if self.whole_seconds else seconds}


_IPOPT = Vendor("max_cpu_time", is_interior_point=True, careful={"constr_viol_tol": 1e-10})
# The first key that occurs in a solver's name decides.
_VENDORS = {
    "gurobi_direct_minlp": Vendor("TimeLimit"),
    "gurobi": Vendor(
        "TimeLimit",
        squares_cones=True,
        careful={"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9, "NumericFocus": 3},
    ),
    "cplex": Vendor(
        "timelimit",
        squares_cones=True,
        careful={"simplex_tolerances_feasibility": 1e-9, "mip_tolerances_integrality": 0.0},
    ),
    "xpress": Vendor("timelimit", squares_cones=True, careful={"feastol": 1e-9, "miptol": 1e-9}),
    "mosek": Vendor("dparam.optimizer_max_time"),
    "scip": Vendor(
        "limits/time",
        squares_cones=True,
        takes_any_cone=True,
        gap="limits/gap",
        stalled_nodes="limits/stallnodes",
        careful={"numerics/feastol": 1e-9},
    ),
    "highspy": Vendor(gap="mip_rel_gap", stalled_nodes="mip_max_stall_nodes"),
    "highs": Vendor(
        clock_runs_on=True,
        careful={"primal_feasibility_tolerance": 1e-9, "mip_feasibility_tolerance": 1e-9},
    ),
    "cbc": Vendor(
        "sec", is_linear=True, careful={"primalTolerance": 1e-9, "integerTolerance": 1e-9}
    ),
    "glpk": Vendor("tmlim", whole_seconds=True, is_linear=True),
    "ipopt": _IPOPT,
    "pounce": _IPOPT,
    "baron": Vendor("MaxTime"),
    "bonmin": Vendor("bonmin.time_limit"),
    "knitro": Vendor("maxtime"),
    "mindtpy": Vendor(whole_seconds=True),
    "gdpopt": Vendor(whole_seconds=True),
}


def name_of(solver: SolverChoice) -> str:
    name = solver if isinstance(solver, str) else getattr(solver, "name", None)
    if isinstance(name, str):
        return name.lower()
    # The factory wraps an APPSI solver in a class that has no name of its own.
    kinds = (kind for kind in type(solver).__mro__ if not kind.__name__.startswith("Legacy"))
    kind = next(kinds)
    prefix = "appsi_" if kind.__module__.startswith("pyomo.contrib.appsi") else ""
    return prefix + kind.__name__.lower()


def vendor_of(solver: SolverChoice) -> Vendor:
    name = name_of(solver)
    return next((vendor for key, vendor in _VENDORS.items() if key in name), Vendor())
