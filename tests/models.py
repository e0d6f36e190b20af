"""Small models and checks that many tests share."""

import io
import pathlib

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  (registers the solver)
from scipy import signal

import pyomo_solpath as solpath

ROOT = pathlib.Path(__file__).parent.parent
MEAN = 0.3


def samples(n=120, d=3, seed=0):
    return MEAN + np.random.default_rng(seed).standard_normal((n, d))


def gains(d):
    return np.array([(1 + 0.2 * j) * (-1 if j == 1 else 1) for j in range(d)])


def knapsack(
    data=None, kind="chance", probability=0.9, limit=1.0, bounds=(-2, 2), within=pyo.Reals
):
    """Maximise c'x, with x of either sign, while ξ'x <= limit in probability or in shortfall."""
    data = samples() if data is None else data
    d = data.shape[1]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(d), bounds=bounds, within=within)
    m.limit = pyo.Param(initialize=limit, mutable=True)
    m.xi = solpath.UncertainParam(range(d), data=data)
    m.weight = pyo.Expression(expr=sum(m.xi[j] * m.x[j] for j in range(d)))
    if kind == "chance":
        m.fits = solpath.ChanceConstraint(expr=m.weight <= m.limit, probability=probability)
    elif kind == "shortfall":
        excess = solpath.maximum(0, m.weight - m.limit)
        m.fits = solpath.ExpectationConstraint(expr=excess <= 0.2 * m.limit)
    else:
        m.fits = solpath.ExpectationConstraint(expr=m.weight <= m.limit)
    m.gain = pyo.Objective(expr=gains(d) @ np.array(list(m.x.values())), sense=pyo.maximize)
    return m


def stock(demand, probability=0.9, **variable):
    m = pyo.ConcreteModel()
    m.demand = solpath.UncertainParam(data=demand)
    m.x = pyo.Var(**variable)
    m.met = solpath.ChanceConstraint(expr=m.demand <= m.x, probability=probability)
    m.cost = pyo.Objective(expr=m.x)
    return m


def transformed(m, method, **options):
    pyo.TransformationFactory(f"solpath.{method}").apply_to(m, **options)
    return m


def point(source, variable=None):
    """The values of an indexed Var, in the model or in a candidate."""
    if variable is None:
        return np.array([entry.value for entry in source.values()], dtype=float)
    return np.array(list(source.value(variable).values()), dtype=float)


def objectives(path):
    return np.array([candidate.objective for candidate in path], dtype=float)


def printed(m):
    stream = io.StringIO()
    m.pprint(ostream=stream)
    return stream.getvalue()


def active_objective(m):
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    return pyo.value(objective)


class Scripted:
    """HiGHS through Pyomo, except at the values of s for which ``script`` returns or raises."""

    def __init__(self, script=lambda s: None):
        self.script, self.calls = script, []

    def solve(self, model, **keywords):
        s = model.solpath.s.value
        self.calls.append(s)
        return self.script(s) or pyo.SolverFactory("highs").solve(model, **keywords)


class Noisy(Scripted):
    """Disturbs every value, as a solver with loose tolerances does."""

    def __init__(self, size):
        super().__init__()
        self.size, self.rng = size, np.random.default_rng(0)

    def solve(self, model, **keywords):
        results = super().solve(model, **keywords)
        for entry in results.solution(0).variable.values() if len(results.solution) else ():
            entry["Value"] += self.size * self.rng.uniform(-1, 1)
        return results


def many_limits(seed, count=120, columns=4, joint=False, within=pyo.Reals, rows=400, size=6):
    """A random linear model in awkward units, of whose chance constraints few bind."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.xi = solpath.UncertainParam(range(columns), data=rng.gamma(4, 0.5, (rows, columns)) - 2)
    m.x = pyo.Var(range(size), bounds=(-20, 20), within=within)
    x, limits = np.array(list(m.x.values())), []
    for _ in range(count):
        exposed = rng.choice(columns, rng.integers(1, 4), replace=False).tolist()
        risk = sum(m.xi[c] * (0.3 * x[rng.integers(size)] + rng.normal()) for c in exposed)
        unit = 10.0 ** rng.integers(-3, 5)
        limits.append(unit * (rng.normal(size=size) @ x + risk) <= unit * rng.uniform(15, 90))
    kind = solpath.JointChanceConstraint if joint else solpath.ChanceConstraint
    probability = 0.9 if joint else lambda m, k: (0.8, 0.9)[k % 2]
    m.limit = kind(range(count), rule=lambda m, k: limits[k], probability=probability)
    m.gain = pyo.Objective(expr=rng.normal(size=size) @ x, sense=pyo.maximize)
    return m


def ar(rng, n, phi, columns=None):
    """A stationary autoregression with standard normal rows."""
    noise = rng.normal(size=n if columns is None else (n, columns))
    noise[1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=0)
