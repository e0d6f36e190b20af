"""Every family with every option, and values of s from bold to safe."""

from typing import NamedTuple

import numpy as np
from models import knapsack, samples

import pyomo_solpath as solpath


class Case(NamedTuple):
    method: str
    kind: str
    mesh: list
    options: dict = {}  # noqa: RUF012
    is_integer: bool = False

    def model(self, n=40, seed=0):
        return knapsack(samples(n, seed=seed), self.kind)

    def __str__(self):
        shown = (v for v in self.options.values() if isinstance(v, str | int | float | tuple))
        return "-".join(map(str, [self.method, self.kind, *shown]))


def sampled_with_margin(block, event, s):
    g = solpath.Vector.stack(event.sampled())
    block.safe = solpath.Rows(g + s <= 0)


FACES = np.vstack([np.eye(3), -np.eye(3), [[1, 1, 1], [1, -1, 0]]])
WASSERSTEIN = [
    {"norm": norm, "order": order, "support": support}
    for norm in (1, 2, np.inf)
    for order in (1, 2)
    for support in (None, (-3.5, 4.0))
]
PHIS = ("kl", "chi2", "burg", "hellinger", "variation")
CASES = [
    Case("ellipsoid", "chance", [0.0, 1.0, 2.5]),
    Case("ellipsoid", "chance", [0.5, 1.0, 2.5], {"covariance": "shrinkage"}),
    Case("calibrated", "chance", [0.5, 1.0, 2.5]),
    Case("allocation", "chance", [0.5, 1.0, 2.5]),
    Case("box", "chance", [0.0, 0.5, 2.0]),
    Case("budget", "chance", [(0.0, 0.0), (1.0, 1.5), (2.0, 3.0)]),
    Case("polyhedron", "chance", [0.0, 0.5, 2.0]),
    Case("polyhedron", "chance", [0.0, 0.5, 2.0], {"W": FACES, "z": FACES.sum(1) * 0.3 + 0.1}),
    Case("moment", "chance", [0.0, 2.0, 15.0]),
    Case("moment", "chance", [(0.0, 0.1), (0.1, 0.5), (0.5, 2.0)], {"region": "product"}),
    Case("scenario", "chance", [0, 7, 25]),
    Case("cvar", "chance", [0.0, 0.7, 1.0]),
    Case("discard", "chance", [6, 2, 0]),
    Case("fast", "chance", [1.0, 0.4, 0.0], {"safe_point": 0}),
    Case("fast", "chance", [1.0, 0.4, 0.0]),
    Case("custom", "chance", [0.0, 0.3, 0.8], {"build": sampled_with_margin}),
    Case("saa", "chance", [-0.1, 0.0, 0.1], is_integer=True),
    Case("saa", "shortfall", [-0.1, 0.0, 0.1]),
    Case("divergence", "chance", [0.0, 0.02, 0.5], is_integer=True),
    *(Case("divergence", "shortfall", [0.0, 0.05, 0.5], {"phi": phi}) for phi in PHIS),
    *(Case("wasserstein", "shortfall", [0.0, 0.05, 0.3], options) for options in WASSERSTEIN),
    Case("wasserstein", "chance", [0.0, 0.02, 0.1]),
    Case("wasserstein", "chance", [0.0, 0.02, 0.1], {"norm": 1, "form": "exact"}, True),
]
