"""Functions as arrays, against Pyomo's own values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import point
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_solpath.modeling.expressions.functions import Functions

model = pyo.ConcreteModel()
model.x = pyo.Var(range(3), initialize=dict(enumerate([0.7, -1.3, 2.1])))
model.p, model.fixed = pyo.Param(initialize=1.5, mutable=True), pyo.Var(initialize=3)
model.fixed.fix()
model.named = pyo.Expression(expr=model.x[0] * model.p - 2)
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: -(a**2) / model.p + b,
    lambda a, b: pyo.sin(a) * b,
    lambda a, b: a / (2 + pyo.cos(b)),
]
expressions = st.recursive(
    st.sampled_from([*model.x.values(), model.p, model.fixed, model.named, 2.5]),
    lambda inner: st.builds(lambda f, a, b: f(a, b), st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=6,
)


@given(st.lists(st.tuples(expressions, expressions), min_size=1, max_size=3))
def test_functions_match_pyomos_values_and_derivatives(pairs):
    variables, x = list(model.x.values()), point(model.x)
    inputs = {id(variable): j for j, variable in enumerate(variables)}
    functions = Functions.stack([(Functions.of([pair], inputs), np.arange(3)) for pair in pairs])
    values = functions.with_round_off(x)[0]
    assert values == pytest.approx([pyo.value(a - b) for a, b in pairs], abs=1e-9)
    assert functions.with_round_off(np.column_stack([2 * x, x]))[0][:, 1] == pytest.approx(values)
    slopes = [differentiate(a - b + sum(variables), wrt_list=variables) for a, b in pairs]
    assert functions.jacobian(x)[0].toarray() + 1 == pytest.approx(np.array(slopes), 1e-4, 1e-4)
