"""What every family writes alike: the expected objective, and inequalities without uncertainty."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pyomo_solpath._util.types import Block
from pyomo_solpath.errors import UnsupportedError
from pyomo_solpath.modeling.components.rows import Rows
from pyomo_solpath.modeling.expressions.maxima import is_maximum
from pyomo_solpath.modeling.expressions.relations import sides
from pyomo_solpath.modeling.expressions.rewriting import abs_as_maximum
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.expressions.walk import Expr, brief, nodes
from pyomo_solpath.reformulations.framework.event import MisplacedMaximum, SizeBudget, TrainingEvent
from pyomo_solpath.reformulations.framework.training import Training


def write(block: Block, training: Training, budget: SizeBudget, defers_stages: bool) -> list[Any]:
    """Returns the user's components that ``block`` now stands in for.

    With ``defers_stages``, an Expression stands for the cost of each second stage.
    """
    problem, replaced = training.problem, list(training.problem.with_maximum)
    block.common = common = pyo.Block()

    def expected(name: str, expr: Expr) -> Vector:
        event = problem.event_of(name, expr)
        unit = training.evaluator(event).unit if _has_maximum(expr) else 1.0
        try:
            return TrainingEvent(event, training, common, budget, unit).mean() * unit
        except MisplacedMaximum as found:
            raise UnsupportedError(
                f"In '{name}', the term {brief(found.term)} is a maximum on the wrong side, where "
                "it makes the model non-convex. A maximum may be minimised or bounded from above, "
                "with a weight that is non-negative on every row. Model other uses with binaries."
            ) from None

    ordinary = []
    for entry in problem.with_maximum:
        pairs = list(sides(entry.expr))
        pairs += [pair[::-1] for pair in pairs if entry.equality]
        ordinary += [(entry.name, abs_as_maximum(smaller - larger)) for smaller, larger in pairs]
    for owner, named in ((common, ordinary), (block.declared, problem.certain)):
        if named:
            owner.certain = Rows(Vector.stack(expected(name, g) for name, g in named) <= 0)

    objective = problem.objective
    if problem.identities:
        block.declared.identities = Rows(Vector.of([g for _, g in problem.identities]).equals(0))
    if (
        problem.objective_is_estimated
        or problem.goal is not objective.expr
        or _has_maximum(problem.goal)
    ):
        sign = problem.sign
        priced = training.stages.priced
        if defers_stages:
            block.stage_cost = pyo.Expression(range(len(priced)), initialize=0.0)
            stages = [Vector.of(cost) for cost in block.stage_cost.values()]
        else:
            each = (TrainingEvent(own.event, training, block.declared, budget) for own in priced)
            stages = [event.stage_cost() for event in each]
        mean = sign * sum(stages, expected(objective.name, sign * problem.goal))
        block.objective = pyo.Objective(expr=mean.expression(), sense=objective.sense)
        replaced.append(objective)
    return replaced


def _has_maximum(expr: Expr) -> bool:
    return any(map(is_maximum, nodes(expr)))
