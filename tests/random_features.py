"""Seeded small models that mix every feature, each judged on a twin that solpath has never seen.

The twin is the deterministic model. Its Params are set to each weighted row in turn, and Pyomo or
HiGHS says what holds there. ``python tests/random_features.py 3000`` runs that many.
"""

import collections
import multiprocessing
import sys
import warnings

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import optimize

import pyomo_solpath as solpath

SLACK = 1e-5
KINDS = ("chance", "joint", "shortfall", "cvar", "affine", "optimal")


class RandomFeatures:
    """Large values of x are always safe, so nearly every model can be certified."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng([seed, 0])
        n = int(rng.integers(4, 13))
        self.weights = rng.dirichlet(np.full(n, 2.0))
        digits = int(rng.choice([0, 3]))
        self.rows = {
            "need": rng.uniform(10, 60, (n, 3)).round(digits),
            "rate": rng.uniform(0.5, 2, n).round(2),
            "cap": rng.uniform(5, 30, n).round(digits),
            "is_up": 1.0 * (rng.random(n) > 0.3),
            "extra": rng.uniform(0, 9, n).round(digits),
        }
        self.kinds = [str(kind) for kind in rng.choice(KINDS, rng.integers(1, 4))]
        self.is_whole = rng.random() < 0.3
        self.options = self._options(rng)
        self.probabilities = rng.choice([0.6, 0.8, 0.95], 3).tolist()

    def _options(self, rng):
        """Mostly a short mesh, which is several times as quick as the default's search."""
        if rng.random() < 0.15 and not self.is_whole:
            return {}
        if set(self.kinds) <= {"shortfall", "cvar"}:
            return {"method": "saa", "mesh": [1, 0.1, 0]}
        return {"method": "cvar", "mesh": [1, 0.97, 0.8, 0.5, 0.2]}

    def plain(self):
        """The model, and for each kind the block that holds its constraints."""
        rng, m = np.random.default_rng([self.seed, 1]), pyo.ConcreteModel()

        def old_value():
            return rng.choice([{"initialize": 20}, {"initialize": np.inf}, {"default": 1e20}, {}])

        m.inputs = pyo.Block()
        m.inputs.need = pyo.Param(range(3), mutable=True, **old_value())
        m.rate, m.cap, m.is_up = (pyo.Param(mutable=True, **old_value()) for _ in range(3))
        m.extra, m.no_limit = pyo.Var(), pyo.Param(initialize=np.inf, mutable=True)
        m.extra.fix(3)
        m.x = pyo.Var(range(3), bounds=(0, rng.choice([400, 1e9, None])))
        if self.is_whole:
            m.x[0].domain = pyo.NonNegativeIntegers
        m.linked = pyo.Constraint(expr=pyo.inequality(-90, m.x[0] - m.x[1], rng.choice([25, 1e15])))
        m.dormant = pyo.Block()
        m.dormant.impossible = pyo.Constraint(expr=m.x[0] + m.inputs.need[0] <= -1)
        m.dormant.deactivate()
        m.part, self.used = pyo.Block(range(len(self.kinds))), {"need"}
        cost = sum(rng.uniform(1, 3) * x for x in m.x.values())
        for block, kind in zip(m.part.values(), self.kinds):
            is_staged = kind in ("affine", "optimal")
            cost += (self._stage if is_staged else self._limits)(m, block, kind, rng)
        m.cost = (
            pyo.Objective(expr=cost) if rng.random() < 0.7 else pyo.Objective(expr=-cost, sense=-1)
        )
        return m

    def _with(self, name, rng, share=0.4):
        if is_used := rng.random() < share:
            self.used.add(name)
        return is_used

    def _demand(self, m, i, rng):
        demand = m.inputs.need[i] + (m.extra if self._with("extra", rng) else 0)
        return demand + 0 * m.x[(i + 1) % 3] * m.inputs.need[i] if rng.random() < 0.2 else demand

    def _limits(self, m, block, kind, rng):
        block.rules = pyo.Constraint(range(4))
        for i in range(3):
            demand = self._demand(m, i, rng)
            supply = m.x[i] * (m.rate if self._with("rate", rng) else 1)
            unit, form = rng.choice([1, 1, 1e-4, 1e6]), rng.integers(4)
            if kind == "shortfall":
                block.rules[i] = solpath.maximum(0, demand - supply) <= rng.uniform(0.5, 4)
            elif form == 0:
                block.rules[i] = pyo.inequality(0, unit * (supply - demand), m.no_limit)
            elif form == 1 and kind != "cvar":
                block.rules[i] = pyo.inequality(-2000, demand - supply, 0)
            elif form == 2:
                block.rules[i] = solpath.maximum(demand, 30) <= supply
            else:
                block.add_component(f"gap{i}", gap := pyo.Expression(expr=supply - demand))
                block.rules[i] = unit * gap >= 0
        block.rules[3] = m.x[0] + m.inputs.need[1] <= 0
        block.rules[3].deactivate()
        return 0

    def _stage(self, m, block, kind, rng):
        is_optimal, big_m = kind == "optimal", rng.choice([100, 1e6, 1e9])
        block.own = pyo.Var(range(3), within=pyo.NonNegativeReals)
        block.bought = pyo.Var(bounds=(0, m.cap if self._with("cap", rng, 0.6) else 15))
        block.rules = pyo.ConstraintList()
        if is_optimal and rng.random() < 0.3:
            block.bought.domain = pyo.Integers
        for i in range(3):
            rate = m.rate if is_optimal and self._with("rate", rng, 0.2) else 1
            supply = rate * block.own[i] + (0.5, 0.5, 0)[i] * block.bought
            demand = m.inputs.need[i] + (m.extra if self._with("extra", rng) else 0)
            block.rules.add(supply == demand if rng.random() < 0.4 else supply >= demand)
            if rng.random() < 0.3:
                block.rules.add(solpath.maximum(block.own[i], block.bought) <= m.x[i])
            else:
                block.rules.add(block.own[i] + 0 * block.bought <= m.x[i])
        if self._with("is_up", rng):
            block.rules.add(block.bought <= big_m * m.is_up)
        if rng.random() < 0.3:
            block.rules.add(pyo.inequality(-5, block.own[0] - block.bought, m.no_limit))
        block.rules.add(block.bought <= -1).deactivate()
        return 0.2 * sum(block.own.values()) + 0.5 * block.bought if rng.random() < 0.5 else 0

    def declared(self):
        rng, m = np.random.default_rng([self.seed, 2]), self.plain()
        for name in sorted(self.used):
            param = solpath.UncertainParam(replaces=_original(m, name), data=self.rows[name])
            m.add_component(f"{name}_rows", param)
        for block, kind, p in zip(m.part.values(), self.kinds, self.probabilities):
            if kind in ("affine", "optimal"):
                block.later = solpath.Recourse(block.own, block.bought, policy=kind, probability=p)
                continue
            component, terms = {
                "chance": (solpath.ChanceConstraint, {"probability": p}),
                "joint": (solpath.JointChanceConstraint, {"probability": p}),
                "shortfall": (solpath.ExpectationConstraint, {}),
                "cvar": (solpath.CVaRConstraint, {"level": p}),
            }[kind]
            form, active = rng.integers(3), [block.rules[i] for i in range(3)]
            if form == 0:
                rule = {i: entry.expr for i, entry in enumerate(active)}
                safe = component(range(3), rule=rule, **terms)
                block.rules.deactivate()
            else:
                safe = component(of=block.rules if form == 1 else active, **terms)
            (block, m)[rng.integers(2)].add_component(f"safe{block.index()}", safe)
        return m

    def faults(self, solved, result):
        """What the certified solution breaks in the twin."""
        twin = self.plain()
        for i in twin.x:
            twin.x[i].fix(solved.x[i].value, skip_validation=True)
        if _excess(twin.linked) > SLACK or not all(map(_is_in_domain, twin.x.values())):
            yield "the ordinary part"
        later = result.recourse() if "affine" in self.kinds else {}
        for block, kind, p in zip(twin.part.values(), self.kinds, self.probabilities):
            losses = []
            for row in range(len(self.weights)):
                for name, values in self.rows.items():
                    for entry, value in zip(
                        _original(twin, name).index_set(), np.ravel(values[row])
                    ):
                        _original(twin, name)[entry] = float(value)
                losses.append(_losses(block, kind, later, row))
            if not _holds(kind, np.array(losses), self.weights, p):
                yield f"{block.name} ({kind})"


def _original(m, name):
    return (m.inputs if name == "need" else m).component(name)


def _is_in_domain(variable):
    lower, upper = variable.lb, np.inf if variable.ub is None else variable.ub
    is_whole = variable.is_continuous() or variable.value == round(variable.value)
    return is_whole and lower - SLACK <= variable.value <= upper + SLACK


def _excess(constraint):
    sides = [pyo.value(side) for side in constraint.expr.args]
    gaps = [smaller - larger for smaller, larger in zip(sides, sides[1:])]
    return abs(gaps[0]) if constraint.equality else max(gaps)


def _losses(block, kind, later, row):
    rules = [rule for rule in block.rules.values() if rule.active]
    if kind == "optimal":
        return [not _is_feasible(rules, [*block.own.values(), block.bought])]
    if kind == "affine":
        variables = [*block.own.values(), block.bought]
        for variable in variables:
            variable.set_value(later[variable.name][row], skip_validation=True)
        return [max(map(_excess, rules)) > SLACK or not all(map(_is_in_domain, variables))]
    return [_excess(rule) for rule in rules]


def _is_feasible(rules, variables):
    matrix, ends = [], []
    for rule in rules:
        sides = rule.expr.args
        pairs = list(zip(sides, sides[1:]))
        if sides[0].__class__.__name__ == "MaxExpression":
            pairs = [(argument, sides[1]) for argument in sides[0].args]
        for smaller, larger in pairs:
            repn = generate_standard_repn(smaller - larger)
            slopes = dict(zip(map(id, repn.linear_vars), repn.linear_coefs))
            matrix.append([slopes.get(id(variable), 0) for variable in variables])
            ends.append(
                (-repn.constant - SLACK if rule.equality else -np.inf, SLACK - repn.constant)
            )
    found = optimize.milp(
        np.zeros(len(variables)),
        constraints=(np.array(matrix), *np.array(ends).T),
        integrality=[variable.is_integer() for variable in variables],
        bounds=(0, [np.inf if v.ub is None else v.ub for v in variables]),
    )
    return found.status == 0


def _holds(kind, losses, weights, p):
    if kind == "shortfall":
        return (weights @ losses <= 1e-9).all()
    if kind == "cvar":
        return all(
            min(t + weights @ np.maximum(g - t, 0) / (1 - p) for t in g) <= 1e-9 * np.abs(g).max()
            for g in losses.T
        )
    fails = losses > 1e-12 * np.abs(losses).max(axis=0) if losses.dtype != bool else losses
    fails = fails.any(axis=1, keepdims=True) if kind == "joint" else fails
    return (weights @ fails <= 1 - p + 1e-9).all()


def outcome(seed):
    """``"confirmed"``, or what went otherwise."""
    case = RandomFeatures(seed)
    m = case.declared()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", solpath.SolpathWarning)
        try:
            result = solpath.solve(m, weights=case.weights, progress=False, **case.options)
        except solpath.SolpathError as error:
            return "withheld by the replay" if "misread" in str(error) else type(error).__name__
    faults = list(case.faults(m, result))
    return f"WRONG in {', '.join(faults)}" if faults else "confirmed"


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    with multiprocessing.get_context("spawn").Pool() as pool:
        outcomes = pool.map(outcome, seeds, chunksize=5)
    for text, count in collections.Counter(outcomes).most_common():
        print(count, text, [seed for seed, own in zip(seeds, outcomes) if own == text][:8])
    sys.exit(any(text.startswith("WRONG") for text in outcomes))
