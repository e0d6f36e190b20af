"""What a family sees of one declared constraint: its inequalities on the training rows."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import Expr_ifExpression, UnaryFunctionExpression, is_fixed
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_solpath._util.types import Block, Constraint
from pyomo_solpath.errors import SizeLimitError, UnsupportedError
from pyomo_solpath.modeling.components.rows import Rows, add_to, new_variables
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.affine import NotAffine, Split, add, degree_in_data, split
from pyomo_solpath.modeling.expressions.maxima import is_maximum, misplaced_maximum
from pyomo_solpath.modeling.expressions.piecewise import largest, positive_part
from pyomo_solpath.modeling.expressions.rewriting import counts_as_ramps
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.modeling.expressions.walk import (
    Expr,
    brief,
    is_leaf,
    is_plain,
    is_uncertain,
    nodes,
    uncertain_in,
    variables_in,
)
from pyomo_solpath.recourse.stages import Stage
from pyomo_solpath.reformulations.framework.copies import TrainingCopies
from pyomo_solpath.reformulations.framework.training import Training

_RAMP = 0.5
"""In typical sizes: how far before an event its count begins to rise, for a solver."""
_MOST_PIECES = 1024
"""A sum of k maxima has 2^k pieces, so a sampled family soon becomes the smaller model."""


class MisplacedMaximum(NotAffine):
    pass


class SizeBudget:
    """Counts the coefficients that a reformulation is about to allocate."""

    def __init__(self, limit: float) -> None:
        self.limit, self.used = limit, 0.0

    def claim(self, coefficients: float, name: str) -> None:
        self.used += coefficients
        if self.used > self.limit:
            raise SizeLimitError(
                f"Reformulating '{name}' needs about {self.used:.3g} coefficients, more than "
                f"size_limit={self.limit:.3g}. Train on fewer rows, use a method that does not "
                "grow with them such as 'ellipsoid', or raise size_limit."
            )


@dataclass(frozen=True, eq=False)
class AffineRow:
    """The inequality a'ξ + b ≤ 0, where ξ takes the values in the rows of ``data``.

    ``columns`` places ξ among all the model's uncertain entries, in order of declaration.
    """

    a: Vector
    b: Vector
    data: np.ndarray
    columns: np.ndarray


class TrainingEvent:
    """One declared constraint, as inequalities g(x, ξ) ≤ 0, with the training rows alone.

    Attributes:
        name: The constraint's name.
        probability: The probability with which all must hold; None for an expectation.
        risk: 1 - probability; 0 for an expectation.
        n: The number of training rows.
        weights: Their weights, with a mean of one. All are one, except for weighted scenarios.
    """

    def __init__(
        self,
        event: Event,
        training: Training,
        block: Block,
        budget: SizeBudget,
        unit: float = 1.0,
        margin: Expr = 0,
        inequality_sizes: Sequence[float] = (1.0,),
        places: Sequence[int] = (0,),
    ) -> None:
        self.name, self.probability, self.risk = event.name, event.probability, event.risk
        self.n = training.n if event.entries else 1
        self.weights = training.row_weights if event.entries else np.ones(1)
        self._stage = training.stages.of(event)
        self.source, self.training, self.block = event, training, block
        self.places = list(places)
        self._inequalities = [event.inequalities[i] for i in places]
        self.unit, self.sizes = unit, [size / unit for size in inequality_sizes]
        self.margins = [margin * size for size in self.sizes]
        self.epigraphs: list[tuple[Vector, list[Vector]]] = []
        self.helper_constraints: list[Constraint] = []
        self._inner_margin: Expr = 0
        self._stretches = False
        self._budget = budget
        self._column_of = training.problem.column_of
        self._maxima: dict[int, Vector] = {}
        if event.sources and not event.is_chance:
            self._inequalities = [counts_as_ramps(g, self._ramp_width) for g in self._inequalities]

    def _ramp_width(self, inside: Expr) -> float:
        return (
            _RAMP * self.training.evaluator(self.training.problem.event_of(self.name, inside)).size
        )

    def _copies(self, stage: Stage) -> TrainingCopies:
        copies = TrainingCopies(stage, self.training, self.block, self._sample)
        self.claim(copies.size)
        return copies

    def stage_cost(self) -> Vector:
        assert self._stage is not None
        return self._copies(self._stage).mean_cost()

    def serve_all(self) -> None:
        """Imposes the event on every training row."""
        if self._stage is not None:
            self._copies(self._stage).serve_all()
        for g in self.sampled_without_margin() if self._stage is None else ():
            add_to(self.block, "served", Rows(g <= 0))

    def sampled(self) -> list[Vector]:
        """For each inequality, the vector of g(x, ξᵢ) over the training rows."""
        return list(map(_with_margin, self.sampled_without_margin(), self.margins))

    def mean(self) -> Vector:
        """The average of g(x, ξᵢ), for an expectation."""
        try:
            (g,) = self._inequalities
            parts = split(g, self._column_of)
            if not parts.maxima:
                row = self._affine_row(parts, self.margins[0])
                return self.training.means(row.columns) @ row.a + row.b if len(row.a) else row.b
        except NotAffine:
            if 2 * len(self.source.columns) < self.n and degree_in_data(g) <= 2:
                points = _with_same_moments(self.training.data(self.source.columns), self.weights)
                return _with_margin(self._substitute(g, points).mean() / self.unit, self.margins[0])
        return (self.sampled()[0] * self.weights).mean()

    def mean_with_inner_margin(self, sizes: Expr, stretch: bool = False) -> Vector:
        """The average, with each uncertain argument of a maximum raised by some typical sizes.

        With ``stretch``, an argument whose exposure to the data is decided has its deviations
        from the mean multiplied by 1 + sizes instead, so a decision without risk pays nothing.
        """
        self._inner_margin, self._stretches = sizes, stretch
        return (self.sampled()[0] * self.weights).mean()

    def affine(self) -> list[AffineRow]:
        """The inequalities as a(x)'ξ + b(x); a maximum gives one for each of its pieces."""
        if self._stage is not None:
            raise NotAffine(self._inequalities[0])
        self._check_maxima()
        pairs = zip(self._inequalities, self.margins)
        return [self._affine_row(piece, margin) for g, margin in pairs for piece in self._pieces(g)]

    def samples_of(self, uncertain: Any) -> np.ndarray:
        """The training rows of an UncertainParam, or of one entry of it."""
        if uncertain.is_indexed():
            return self.training.data(self._column_of.of(uncertain.values()))
        return self.training.data(self._column_of.of([uncertain]))[:, 0]

    def claim(self, coefficients: float) -> None:
        """Count coefficients against ``size_limit`` before allocating them."""
        self._budget.claim(coefficients, self.name)

    def values_at(self, solution: np.ndarray) -> np.ndarray:
        return self.training.values_at(self.training.index_of[id(self.source)], solution)

    def sampled_without_margin(self) -> list[Vector]:
        if self._stage is not None:
            copies = self._copies(self._stage)
            violations = copies.least_violation() / self.unit
            self.helper_constraints += copies.copies.written
            return [violations]
        self._check_maxima()
        sizes = (len(uncertain_in([g])) + len(variables_in([g])) + 2 for g in self._inequalities)
        self.claim(self.n * sum(sizes))
        return [(self._sample(g) / self.unit).broadcast(self.n) for g in self._inequalities]

    def _affine_row(self, parts: Split, margin: Expr) -> AffineRow:
        columns, a = _coefficients(parts)
        b = _with_margin(Vector.of(parts.constant) / self.unit, margin)
        return AffineRow(a / self.unit, b, self.training.data(columns), columns)

    def _pieces(self, expr: Expr) -> list[Split]:
        parts = split(expr, self._column_of)
        choices, constant = [], parts.constant
        for node, weight in parts.maxima:
            if not is_uncertain(node, weight):
                constant = constant + weight * self._maximum(node).expression()
                continue
            if self._sign_of(weight) != 1:
                raise NotAffine(node)
            pieces = [piece for arg in node.args for piece in self._pieces(arg)]
            choices.append([p.mapped(functools.partial(operator.mul, weight)) for p in pieces])
        if math.prod(map(len, choices)) > _MOST_PIECES:
            raise NotAffine(expr)
        rest = Split(constant, parts.coefficients)
        return [add([rest, *choice]) if choice else rest for choice in itertools.product(*choices)]

    def _sample(self, expr: Expr) -> Vector:
        """``expr`` on every training row, or once if it has no uncertainty."""
        try:
            parts = split(expr, self._column_of)
        except NotAffine:
            return self._substitute(expr)
        total = Vector.of(parts.constant)
        if parts.coefficients:
            columns, a = _coefficients(parts)
            total = self.training.data(columns) @ a + total
        for node, weight in parts.maxima:
            total = total + self._maximum(node) * weight
        return total

    def _maximum(self, node: Expr) -> Vector:
        if id(node) not in self._maxima:
            self._maxima[id(node)] = (self._epigraph if variables_in([node]) else self._known)(node)
        return self._maxima[id(node)]

    def _epigraph(self, node: Expr) -> Vector:
        arguments = [self._sample(arg) / self.unit for arg in node.args]
        floor = max((arg / self.unit for arg in node.args if is_plain(arg)), default=None)
        size = max(map(len, arguments))
        bound = new_variables(self.block, "maximum", size, bounds=(floor, None))
        for arg, sampled in zip(node.args, arguments):
            if not is_plain(self._inner_margin) and uncertain_in([arg]):
                sampled = sampled + self._margin_on(arg) / self.unit
            if not is_plain(arg):
                rows = add_to(self.block, "under_maximum", Rows(sampled <= bound))
                self.helper_constraints.append(rows)
        self.epigraphs.append((bound, arguments))
        return bound * self.unit

    def _margin_on(self, argument: Expr) -> Vector:
        with contextlib.suppress(NotAffine):
            columns, a = _coefficients(split(argument, self._column_of))
            if self._stretches and len(a) and not a.is_fixed():
                data = self.training.data(columns)
                deviations = (data - data.mean(axis=0)) @ a
                return deviations * (positive_part(1 + self._inner_margin) - 1)
        own = self.training.evaluator(self.training.problem.event_of(self.name, argument))
        return Vector.of(self._inner_margin * own.size)

    def _known(self, node: Expr) -> Vector:
        """A maximum without variables: numbers, unless a Param in it has to stay live."""
        leaves = (leaf for leaf in nodes(node) if is_leaf(leaf) and not leaf.is_constant())
        if len(list(leaves)) == len(uncertain_in([node])):
            return Vector.of(self.training.on_rows(node))
        arguments = [self._sample(arg) for arg in node.args]
        columns = (argument.broadcast(max(map(len, arguments))) for argument in arguments)
        return Vector.of(largest(row) for row in zip(*columns))

    def _substitute(self, expr: Expr, points: np.ndarray | None = None) -> Vector:
        """On rows of the event's columns, which by default are the training rows."""
        for jump in filter(_jumps_with_the_data, nodes(expr)):
            raise UnsupportedError(
                f"'{self.name}' holds the term {brief(jump)}, which jumps on every row and is flat "
                "between, so no solver can follow it. Only an ExpectationConstraint takes "
                "counts, as Expr_if(a > b, 1, 0) with weights of one sign. Or limit by how much "
                "something happens, with solpath.maximum."
            )
        points = self.training.data(self.source.columns) if points is None else points
        entries = uncertain_in([expr])
        self.claim(len(points) * 10 * sum(1 for _ in nodes(expr)))
        places = np.searchsorted(self.source.columns, list(map(self._column_of, entries)))
        replacements = dict(zip(map(id, entries), points[:, places].T.tolist()))
        for node in _outer_maxima(expr):
            sampled = self._maximum(node)
            replacements[id(node)] = list(sampled) * (self.n if len(sampled) == 1 else 1)
        current: dict[int, Expr] = {}
        visitor = ExpressionReplacementVisitor(current, remove_named_expressions=True)
        rows = []
        for i in range(len(points) if entries else 1):
            current.update((key, column[i]) for key, column in replacements.items())
            visitor.substitute = current
            rows.append(visitor.walk_expression(expr))
        return Vector.of(rows)

    def _check_maxima(self) -> None:
        for g in self._inequalities:
            node = misplaced_maximum(g, self._sign_of)
            if node is not None:
                raise MisplacedMaximum(node)

    def _sign_of(self, expr: Expr) -> int:
        sign = next((sign for sign in (1, -1) if self.training.has_sign(expr, sign)), 0)
        if sign and not is_plain(expr):
            self.training.signs.append((expr, sign))
        return sign


def _with_same_moments(data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Two points for each column, over which a quadratic has the same mean as over the rows."""
    mean = weights @ data / len(data)
    factor: Any = np.linalg.qr((data - mean) * np.sqrt(weights[:, None] / len(data)), mode="r")
    return mean + np.sqrt(len(factor)) * np.vstack([factor, -factor])


def _with_margin(g: Vector, margin: Expr) -> Vector:
    return g if is_plain(margin) else g + margin


def _coefficients(parts: Split) -> tuple[np.ndarray, Vector]:
    columns = sorted(parts.coefficients)
    return np.array(columns, dtype=np.intp), Vector.of(parts.coefficients[c] for c in columns)


def _jumps_with_the_data(node: Expr) -> bool:
    """Whether this is a step whose place depends on both the decision and the sample."""
    counts = isinstance(node, Expr_ifExpression) and all(map(is_fixed, node.args[1:]))
    rounds = isinstance(node, UnaryFunctionExpression) and node.getname() in ("floor", "ceil")
    if not counts and not rounds:
        return False
    place = node.args[:1]
    return bool(uncertain_in(place)) and not all(v.fixed for v in variables_in(place))


def _outer_maxima(expr: Expr) -> list[Expr]:
    found, stack, seen = [], [expr], set()
    while stack:
        node = stack.pop()
        if not is_leaf(node) and id(node) not in seen:
            seen.add(id(node))
            if is_maximum(node):
                found.append(node)
            else:
                stack.extend(node.args)
    return found
