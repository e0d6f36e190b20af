"""Functions from data to a model, in the ways that people write them, each with its histories."""

import math
import random

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

RNG = np.random.default_rng(0)
ROWS = RNG.normal([10, 20, 30], [2, 3, 4], (120, 3))
WIDE = RNG.normal(10, 1, (120, 12))
AFFINE, MEASURED = {}, {}


def case(kind, **histories):
    def register(build):
        kind[build.__name__] = build, histories
        return build

    return register


def base(n=3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 100))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def at_least(*needs):
    m = base(len(needs))
    m.met = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] >= needs[i])
    return m


@case(AFFINE, d=ROWS)
def baked(d):
    m = at_least(*(1.1 * d - 2))
    m.total = pyo.Constraint(expr=(d.sum(), sum(a * x for a, x in zip(d, m.x.values())), 9 * d[0]))
    m.cost.expr += d[1] * m.x[0] / 3
    return m


@case(AFFINE, d=pd.DataFrame(ROWS, columns=list("abc")), load=ROWS[:, 0] + ROWS[::-1, 1])
def params(d, load):
    m = base()
    m.frozen = pyo.Param(list("abc"), initialize=d.to_dict())
    m.live = pyo.Param(list("abc"), initialize=(2 * d + 1).to_dict(), mutable=True)
    m.copied = pyo.Param(initialize=pyo.value(m.live["a"]) + load, mutable=True)
    m.other = pyo.Param(initialize=7, mutable=True)
    m.c = pyo.Constraint(expr=m.frozen["a"] * m.x[0] / m.other + m.live["b"] * m.x[1] >= m.copied)
    return m


@case(AFFINE, d=ROWS)
def bounds_fixed_values_and_units(d):
    m = base()
    m.y = pyo.Var(bounds=(-d[0], d[1] + d[2]), units=pyo.units.kg)
    m.feed = pyo.Var(range(2), initialize={0: d[0], 1: 273.15 + d[1]}, units=pyo.units.kg)
    m.feed.fix()
    m.c = pyo.Constraint(expr=m.y + m.feed[0] * m.x[0] == m.feed[1] + d[2] * pyo.units.kg)
    return m


@case(AFFINE, d=ROWS)
def blocks_and_named_expressions(d):
    m = base()

    @m.Block(["p", "q"])
    def site(b, name):
        b.use = pyo.Expression(expr=d[int(name == "q")] * m.x[0] - (m.x[1] - d[2]))
        b.rules = pyo.ConstraintList()
        b.rules.add(2 * b.use <= 500 - d[0])

    m.all_uses = pyo.Reference(m.site[:].use)
    m.off = pyo.Constraint(expr=m.cost >= d[0])
    m.off.deactivate()
    return m


@case(AFFINE, d=ROWS * (RNG.random(ROWS.shape) < 0.6) * (np.arange(120) > 0)[:, None])
def shuffled_and_without_zeros(d):
    m = base()
    order = random.sample(range(3), 3)
    m.c = pyo.Constraint(expr=sum(d[i] * m.x[i] for i in order if d[i]) + m.x[0] * 0.1 <= 50)
    m.q = pyo.Constraint(expr=sum(d[i] * m.x[i] ** 2 for i in order if d[i]) + m.x[1] <= 50)
    return m


@case(AFFINE, d=ROWS)
def nonlinear_in_the_variables(d):
    m = base()
    x = m.x
    m.c = pyo.Constraint(expr=pyo.exp(-d[0] / (x[0] + 9)) + (x[1] - d[1]) ** 2 <= x[2] * d[2])
    m.e = pyo.Constraint(
        expr=(x[0] + d[0]) * (x[1] - d[1]) == abs(x[2] - d[2]) + x[0] ** (d[0] / 9)
    )
    m.i = pyo.Expression(expr=pyo.Expr_if(x[0] <= d[0] / 5, d[1] * x[1], pyo.log(d[2] + x[2])))
    m.s = pyo.Expression(expr=sum((x[0] - a) ** 2 for a in d))
    return m


@case(AFFINE, counts=RNG.poisson(9, (200, 3)) + 1)
def whole_numbers_only(counts):
    return at_least(*(len(range(count)) for count in counts))


@case(AFFINE, d=ROWS)
def refuses_what_is_off_the_range(d):
    assert (ROWS.min(axis=0) <= d).all() and (d <= ROWS.max(axis=0)).all()
    return at_least(d[0] - d[1], d.mean())


@case(AFFINE, d=ROWS)
def disjunctions(d):
    m = base()
    m.mode = Disjunct(range(2))
    m.mode[0].c, m.mode[1].c = (pyo.Constraint(expr=m.x[i] >= d[i]) for i in range(2))
    m.either = Disjunction(expr=list(m.mode.values()))
    return m


SHARED = base()
SHARED.need = pyo.Param(initialize=0, mutable=True)
SHARED.met = pyo.Constraint(expr=SHARED.x[0] >= SHARED.need)


@case(AFFINE, d=ROWS[:, 0])
def fills_in_one_model(d):
    SHARED.need = 2 * d
    return SHARED


@case(AFFINE, d=ROWS)
def deep_recurrence(d):
    m, level = base(), d[0]
    for t in range(1200):
        level = 0.5 * level + m.x[t % 3]
    m.c = pyo.Constraint(expr=level >= d[1])
    return m


@case(MEASURED, d=WIDE)
def clip_on_one_row(d):
    return at_least(*np.minimum(d, np.sort(WIDE.ravel())[-2]))


@case(MEASURED, d=WIDE)
def kink_in_a_difference(d):
    return at_least(d[0], max(d[3] - d[10], np.sort(WIDE[:, 3] - WIDE[:, 10])[1]))


@case(MEASURED, d=WIDE[:, :6], wind=WIDE[:, 6:])
def kink_between_keywords(d, wind):
    net = np.sort(WIDE[:, :6].sum(axis=1) - WIDE[:, 6:].sum(axis=1))
    return at_least(min(d.sum() - wind.sum(), net[-2]))


SIGNS = np.array([1, -1, -1, 1, -1, 1, 1, -1, -1, 1, 1, -1])


@case(MEASURED, d=WIDE)
def clip_on_a_sum_with_mixed_signs(d):
    return at_least(min(d @ SIGNS, np.sort(WIDE @ SIGNS)[-2]))


@case(AFFINE, d=ROWS[:, 0])
def external_function(d):
    m = base()
    m.f = pyo.ExternalFunction(lambda x, word: x * len(word))
    m.c = pyo.Constraint(expr=m.f(d * m.x[0], "abc") >= d)
    return m


@case(MEASURED, d=ROWS)
def weak_interaction(d):
    return at_least(d[0] + 1e-7 * d[1] * d[2])


@case(MEASURED, out=np.vstack([RNG.random((300, 12)) < 0.1, np.arange(12) % 9 == 2]))
def two_outages_at_once(out):
    return at_least(out.sum() + 5 * (out[2] and out[11]))


@case(MEASURED, error=RNG.normal(size=300))
def dead_band(error):
    return at_least(0 if abs(error) < 0.02 else error)


@case(MEASURED, shares=RNG.dirichlet([2, 3, 4], 100))
def refuses_all_but_real_rows(shares):
    assert math.isclose(shares.sum(), 1)
    return at_least(*shares)


@case(MEASURED, d=ROWS * (RNG.random(ROWS.shape) < 0.6) * (np.arange(120) > 0)[:, None])
def nonlinear_terms_and_params_left_out(d):
    m = base()
    m.p = pyo.Param(range(3), initialize=dict(enumerate(d)), mutable=True)
    m.q = pyo.Param(range(3), initialize={i: a for i, a in enumerate(d) if a}, mutable=True)
    terms = (pyo.log(d[i] + m.x[i]) + m.x[i] / m.q[i] for i in range(3) if d[i])
    m.c = pyo.Constraint(expr=sum(terms) + m.p[0] * m.x[0] <= 5)
    return m


@case(MEASURED, d=ROWS)
def piecewise(d):
    m = base()
    points = {"pw_pts": [0, 50, 100], "f_rule": [0, d[0] ** 2, 900], "pw_repn": "CC"}
    m.y = pyo.Var()
    m.curve = pyo.Piecewise(m.y, m.x[0], pw_constr_type="EQ", force_pw=True, **points)
    return m
