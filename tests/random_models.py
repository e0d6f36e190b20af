"""Seeded models with awkward numbers, and a check of their solutions that shares no code with ours.

``python tests/random_models.py 3500`` runs that many, spread over every installed back end.
"""

import collections
import importlib.util
import multiprocessing
import sys
import warnings
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo

import pyomo_solpath as solpath

# The method, the solver, whether the model has integers, and the package that it needs.
ROUTES = [
    ("cvar", "highspy", False, "highspy"),
    ("box", "highspy", True, "highspy"),
    ("ellipsoid", "clarabel", False, "clarabel"),
    ("cvar", "clarabel", False, "clarabel"),
    ("box", "highs", True, "highspy"),
    ("ellipsoid", "scip_direct", True, "pyscipopt"),
    ("ellipsoid", "pounce", False, "pyomo_pounce"),
    ("ellipsoid", "gurobi_direct", True, "gurobipy"),
    ("ellipsoid", "cplex_direct", False, "cplex"),
    ("box", "xpress_direct", True, "xpress"),
]
INSTALLED = [route for route in ROUTES if importlib.util.find_spec(route[-1])]
MESHES = {"cvar": [1, 0.9, 0.6], "box": [4, 2, 1], "ellipsoid": [4, 2, 1]}


class RandomModel:
    """Written in numbers near 1, where y = 0.1 is feasible. x = offset + unit·y is what is solved.

    ``plain`` leaves out the units, offsets, slack limits and oversized big-Ms, which changes
    neither the feasible set nor the optimum.
    """

    def __init__(self, seed, integers, plain=False):
        rng, noise = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
        n = int(rng.integers(3, 7))

        def magnitudes(size=None, share=0.5):
            powers = noise.uniform(-9, 12, size) * (noise.random(size) < share)
            return 10.0 ** (powers * (not plain))

        self.units = magnitudes(n, 0.4) if noise.random() < 0.6 else np.full(n, magnitudes())
        shifted = (noise.random(n) < 0.2) & (not plain)
        self.offsets = shifted * self.units * 10.0 ** noise.uniform(3, 8, n)
        self.rows, self.model = [], pyo.ConcreteModel()
        m = self.model
        m.x, m.on = pyo.Var(range(n)), pyo.Var(range(2 * integers), within=pyo.Binary)
        m.ordinary = pyo.ConstraintList()
        y = [(m.x[j] - float(self.offsets[j])) / float(self.units[j]) for j in range(n)]

        def add(weights, limit, equal=False, switch=None):
            scale = float(magnitudes(share=0.3))
            a = scale * np.asarray(weights) / self.units
            terms = [(float(a[j]), m.x[j]) for j in np.flatnonzero(a)]
            terms += [(scale * switch[0], switch[1])] if switch else []
            limit = float(scale * limit + a @ self.offsets)
            body = sum(weight * variable for weight, variable in terms)
            m.ordinary.add(body == limit if equal else body <= limit)
            self.rows.append((terms, limit, equal))

        for j, unit in enumerate(np.eye(n)):
            m.x[j].setlb(float(self.offsets[j]))
            top, slack = rng.uniform(0.5, 8), 10.0 ** noise.uniform(6, 12)
            if rng.random() < 0.5:
                m.x[j].setub(float(self.offsets[j] + top * self.units[j]))
            elif rng.random() < 0.5:
                add(unit, top)
            if noise.random() < 0.3 and not plain:
                add(unit * noise.choice([-1, 1]), slack)
            elif noise.random() < 0.3 and not plain and m.x[j].ub is None:
                m.x[j].setub(float(self.offsets[j] + slack * self.units[j]))
        for _ in range(rng.integers(1, 4)):
            weights = rng.uniform(-1, 2, n) * (rng.random(n) < 0.6)
            weights[rng.integers(n)] = 1
            equal = rng.random() < 0.25
            add(weights, 0.1 * weights.sum() + (0 if equal else rng.exponential()), equal)
        for k in m.on:
            weights, big = np.eye(n)[k] + (rng.random(n) < 0.3), 10.0 ** noise.uniform(3, 12)
            big = 100.0 if plain else big
            if rng.random() < 0.5:
                add(weights, 0, switch=(-big, m.on[k]))
            else:
                add(weights, big + 0.5, switch=(big, m.on[k]))
        m.xi = solpath.UncertainParam(range(n), data=rng.normal(1, 0.2, (100, n)))
        scale = float(magnitudes())
        load = sum(m.xi[j] * y[j] for j in range(n))
        m.fits = solpath.ChanceConstraint(expr=scale * load <= scale * 10, probability=0.8)
        self.gains, self.fees = rng.uniform(0.5, 2, n), rng.uniform(-1, 1, len(m.on))
        gain = self.gains @ np.array(y) + sum(fee * m.on[k] for k, fee in enumerate(self.fees))
        m.gain = pyo.Objective(expr=float(magnitudes()) * gain, sense=pyo.maximize)

    def solve(self, method, solver):
        """The gain in plain numbers, or the name of the error."""
        try:
            solpath.solve(
                self.model, method, mesh=MESHES[method], solver=solver, holdout=range(40, 100)
            )
        except solpath.SolpathError as error:
            return type(error).__name__
        y = (np.array([x.value for x in self.model.x.values()]) - self.offsets) / self.units
        return float(self.gains @ y + self.fees @ [on.value for on in self.model.on.values()])

    def faults(self):
        """In exact arithmetic. A big-M is allowed its round-off, and no share of its size."""
        found = [on.name for on in self.model.on.values() if on.value not in (0, 1)]
        for x in self.model.x.values():
            if x.value < x.lb or (x.ub is not None and x.value > x.ub):
                found.append(x.name)
        for k, (terms, limit, equal) in enumerate(self.rows):
            products = [(Fraction(w) * Fraction(v.value), v.is_continuous()) for w, v in terms]
            excess = sum(product for product, _ in products) - Fraction(limit)
            allowed = sum(abs(p) * (1e-9 if real else 4e-15) for p, real in products)
            if (abs(excess) if equal else excess) > allowed + 4e-15 * abs(limit):
                found.append(f"ordinary[{k + 1}]")
        return found


def trial(seed, route):
    """'broken' must never happen. 'worse' is certified, but over 1% below the plain model."""
    method, solver, integers, _ = route
    awkward = RandomModel(seed, integers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = awkward.solve(method, solver)
        expected = RandomModel(seed, integers, plain=True).solve(method, None)
    if isinstance(found, str):
        return "right" if found == expected else found
    if awkward.faults():
        return "broken"
    return "worse" if not isinstance(expected, str) and found < 0.99 * expected - 1e-6 else "right"


def _numbered(seed):
    route = INSTALLED[seed % len(INSTALLED)]
    return route[:2], trial(seed, route)


if __name__ == "__main__":
    counts = collections.defaultdict(collections.Counter)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for route, verdict in pool.imap_unordered(_numbered, range(int(sys.argv[1])), 10):
            counts[route][verdict] += 1
    for route, verdicts in sorted(counts.items()):
        print(*route, dict(verdicts.most_common()))
    sys.exit(any(verdicts["broken"] for verdicts in counts.values()))
