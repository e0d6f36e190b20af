"""Random models in two stages, with their extensive forms in SciPy."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

import pyomo_solpath as solpath

KINDS = (
    "sides",
    "technology",
    "equalities",
    "prices",
    "coefficients",
    "integers",
    "first integers",
)


@dataclass
class RandomStages:
    """min c'x + E q'y, subject to Wy + Tx ≥ h. The last y are dear and limited slacks."""

    kind: str
    seed: int
    unit: float = 1.0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.c, self.q = rng.uniform(1, 3, 3), np.append(rng.uniform(0.5, 3, 3), [9.0] * 4)
        self.w = np.hstack([rng.uniform(-0.5, 1.5, (4, 3)).round(1), np.eye(4)])
        self.t = rng.uniform(0.2, 1, (4, 3)) * (rng.random((4, 3)) < 0.6)
        self.t[np.arange(4), np.arange(4) % 3] = 1
        self.mix, self.upper = rng.uniform(0, 3, (4, 3)), np.append(rng.uniform(1, 3, 3), [2.0] * 4)
        if self.kind == "equalities":
            self.w, self.q = np.hstack([self.w, -np.eye(4)]), np.append(self.q, [0.3] * 4)
            self.upper = np.append(self.upper, [np.inf] * 4)
        self.whole_y = np.arange(len(self.q)) < 3 * (self.kind == "integers")
        self.whole_x = np.arange(3) < 2 * (self.kind == "first integers")

    def numbers(self, xi):
        def varied(array, kind):
            return array * (1 + 0.15 * xi[0]) if self.kind == kind else array

        w = np.hstack([varied(self.w[:, :3], "coefficients"), self.w[:, 3:]])
        return w, varied(self.t, "technology"), 15 + self.mix @ xi, varied(self.q, "prices")

    def model(self, rows, **keywords):
        m, u = pyo.ConcreteModel(), self.unit
        m.xi = solpath.UncertainParam(range(3), data=rows)
        m.x, m.y = (
            pyo.Var(range(3), bounds=(0, None)),
            pyo.Var(range(len(self.q)), bounds=(0, None)),
        )
        for variables, whole in ((m.x, self.whole_x), (m.y, self.whole_y)):
            for j in np.flatnonzero(whole):
                variables[j].domain = pyo.Integers
        for j, upper in enumerate(self.upper):
            m.y[j].setub(upper * (1 if self.whole_y[j] else u))
        x, y = (
            np.array([v if v.is_integer() else v / u for v in own.values()]) for own in (m.x, m.y)
        )
        w, t, h, q = self.numbers(np.array(list(m.xi.values())))
        gaps, is_equal = w @ y + t @ x - h, self.kind == "equalities"
        m.met = pyo.Constraint(
            range(4), rule=lambda m, i: gaps[i] == 0 if is_equal else gaps[i] >= 0
        )
        m.cost = pyo.Objective(expr=self.c @ x + q @ y)
        m.later = solpath.Recourse(m.y, policy="optimal", **keywords)
        return m

    def first_stage(self, m):
        return np.array([v.value for v in m.x.values()]) / np.where(self.whole_x, 1, self.unit)

    def extensive(self, rows, weights, x=None):
        """The least cost; infinite if some row cannot be served."""
        w, t, h, q = zip(*map(self.numbers, rows))
        matrix, h = sparse.hstack([np.vstack(t), sparse.block_diag(w)]), np.concatenate(h)
        lower, upper = (np.zeros(3), np.full(3, np.inf)) if x is None else (x, x)
        found = optimize.milp(
            np.append(self.c, np.array(q) * np.asarray(weights)[:, None]),
            constraints=(matrix, h, h if self.kind == "equalities" else np.inf),
            bounds=(np.append(lower, 0 * np.ravel(q)), np.append(upper, [self.upper] * len(rows))),
            integrality=np.append(self.whole_x, [self.whole_y] * len(rows)),
            options={"mip_rel_gap": 1e-8},
        )
        return found.fun if found.success else np.inf

    def costs(self, rows, x):
        return np.array([self.extensive([row], [1], x) for row in rows])
