"""Short digests that tell whether a rebuilt model, and its data, are the ones that were solved.

Each expression is evaluated exactly, modulo a large prime, with every variable and uncertain entry
at a number that is hashed from its name. Two polynomials agree there only if they are the same
polynomial, but for a chance of about their degree over the prime (Schwartz and Zippel). Any other
operation, such as a maximum, gives a hash of its name and arguments, so all that is inside it
counts. The order of declaration, the order of terms and a transformation make no difference.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr import numeric_expr as ops
from pyomo.core.expr.numvalue import value
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_solpath._util.types import Variable
from pyomo_solpath.modeling.components.recourse import Recourse
from pyomo_solpath.modeling.components.uncertain import UncertainParam, UncertainParamData
from pyomo_solpath.modeling.expressions.walk import Expr, fold, is_leaf, is_plain
from pyomo_solpath.modeling.pyomo_bases import apply_operation
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.sampling.table import SampleTable

STRUCTURE = "structure:"
"""Begins the digest of a model, and tells it from those of earlier releases."""
_PRIME = 2**89 - 1
_DIGITS = 12
"""Fewer than a float has, so that another order of addition is no difference."""

_Term = float | int
"""A float is a number that depends on no variable or data. An int is a residue."""


class Fingerprint(NamedTuple):
    model: str
    data: str


def fingerprint(snapshot: Snapshot, samples: SampleTable) -> Fingerprint:
    """Of the model as the snapshot saw it, so later changes do not enter."""
    # Draws vary with the seed, so a sampler counts as a column without rows.
    parts = zip(samples.names, samples.samples)
    columns = (
        c for name, own in parts for c in own.values[: 0 if name in samples.drawn else None].T
    )
    digests = (hashlib.sha256((c + 0.0).astype("<f8").tobytes()).hexdigest() for c in columns)
    data = digest(zip(entry_names(snapshot.training.problem.params), digests))
    return Fingerprint(STRUCTURE + digest(_Structure(snapshot).statements()), data)


def entry_names(params: Sequence[UncertainParam]) -> list[str]:
    return [e.name for p in params for e in sorted(p.values(), key=lambda e: e.position)]


def digest(statements: Iterable[tuple[Any, ...]]) -> str:
    return hashlib.sha256("\n".join(sorted(map(repr, statements))).encode()).hexdigest()[:32]


class _Structure:
    def __init__(self, snapshot: Snapshot) -> None:
        self._said, self._problem = snapshot.said, snapshot.training.problem
        self._terms: dict[int, _Term] = {}
        self._variables: list[Variable] = []

    def statements(self) -> Iterator[tuple[Any, ...]]:
        problem, ordinary = self._problem, self._problem.ordinary
        covered = [entry for entries in ordinary.covered.values() for entry in entries]
        for entry in [*ordinary.constraints, *ordinary.with_maximum, *covered]:
            yield entry.name, self._relation(*self._said(entry))
        for entry in problem.declared:
            relation, promise = self._said(entry)
            if isinstance(entry, Recourse):
                yield entry.name, self._recourse(entry, *promise[:2])
            elif relation is not None:
                kind = entry.parent_component().kind
                yield entry.name, kind, _rounded(promise), self._relation(relation)
        for entry in ordinary.special_sets:
            level, *members = self._said(entry)
            yield entry.name, level, sorted(map(self._residue, members[::2], members[1::2]))
        expr, sense = self._said(problem.objective)
        yield "objective", int(sense), self._residue(expr)
        for variable in self._variables:
            yield variable.name, self._domain(*self._said(variable))

    def _relation(self, relation: Expr) -> list[tuple[str, int]]:
        terms = [self._term(side) for side in relation.args]
        pairs = [(a, b) for a, b in zip(terms, terms[1:]) if a != -math.inf and b != math.inf]
        gaps = [(_as_residue(b) - _as_residue(a)) % _PRIME for a, b in pairs]
        if isinstance(relation, EqualityExpression):
            return [("=", min(gap, _PRIME - gap)) for gap in gaps]
        return sorted(("<=", gap) for gap in gaps)

    def _recourse(self, owner: Recourse, probability: float, policy: str) -> Any:
        variables = self._problem.recourse_variables[id(owner)]
        known = None
        if owner.known is not None:
            known = sorted(
                (v.name, sorted(set(map(self._residue, seen)))) for v, seen in owner.known
            )
        stated = _rounded(probability), policy, sorted(map(self._residue, variables)), known
        # A policy's own variables count only where the user has fixed or bounded them.
        free = self._domain(False, None, pyo.Reals, None, None)
        for _, constant, slopes in self._problem.affine_policies.get(id(owner), ()):
            for variable in (constant, *(slope for _, slope in slopes)):
                if self._domain(*self._said(variable)) != free:
                    self._variables.append(variable)
        return stated

    def _domain(self, is_fixed: bool, number: Any, domain: Any, lower: Expr, upper: Expr) -> Any:
        if is_fixed:
            return _rounded(number)
        least, most, step = domain.get_interval()
        return step, self._end(max, lower, least), self._end(min, upper, most)

    def _end(self, tighter: Any, *bounds: Expr) -> list[int]:
        terms = [self._term(bound) for bound in bounds if bound is not None]
        numbers = [t for t in terms if isinstance(t, float) and math.isfinite(t)]
        uncertain = [t for t in terms if not isinstance(t, float)]
        return uncertain + ([_as_residue(tighter(numbers))] if numbers else [])

    def _residue(self, expr: Expr, weight: float = 1.0) -> int:
        return _as_residue(self._term(expr)) * _as_residue(float(weight)) % _PRIME

    def _term(self, expr: Expr) -> _Term:
        def stop(node: Expr) -> bool:
            return is_leaf(node) or node.is_named_expression_type()

        return fold(expr, self._leaf, _combined, self._terms, stop)

    def _leaf(self, node: Expr) -> _Term:
        if is_plain(node):
            return _hashed(node) if node is None or isinstance(node, str) else float(node)
        node = self._problem.stand_ins.get(id(node), node)
        if id(node) not in self._terms:
            self._terms[id(node)] = self._new_leaf(node)
        return self._terms[id(node)]

    def _new_leaf(self, node: Expr) -> _Term:
        if node.is_variable_type() or isinstance(node, UncertainParamData):
            self._variables += [node] if node.is_variable_type() else []
            return _hashed(node.name)
        if said := self._said(node):
            return self._term(said[0])  # A mutable Param, or a named Expression.
        return self._term(node.expr if node.is_expression_type() else value(node, exception=False))


def _combined(node: Expr, terms: list[_Term]) -> _Term:
    if all(isinstance(term, float) for term in terms):
        try:
            return float(apply_operation(node, terms))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan
    residues = list(map(_as_residue, terms))
    if isinstance(node, ops.SumExpression | ops.ProductExpression | ops.NegationExpression):
        return int(apply_operation(node, residues)) % _PRIME
    last = terms[-1]
    if isinstance(node, ops.DivisionExpression) and isinstance(last, float) and last:
        return residues[0] * _as_residue(1 / last) % _PRIME
    if isinstance(node, ops.PowExpression) and last in (1.0, 2.0, 3.0, 4.0):
        return pow(residues[0], int(last), _PRIME)
    if isinstance(node, ops.MaxExpression | ops.MinExpression):
        residues.sort()
    if isinstance(node, RelationalExpression):
        return _hashed("relation", getattr(node, "strict", "="), residues)
    return _hashed(node.getname(), residues)


def _as_residue(term: _Term) -> int:
    return _decimal(term) if isinstance(term, float) else term


@functools.lru_cache(maxsize=4096)
def _decimal(number: float) -> int:
    """Decimal fractions add exactly here, so 0.1·x + 0.2·x is 0.3·x."""
    if not math.isfinite(number):
        return _hashed(repr(number))
    if number.is_integer() and abs(number) < 2**53:
        return int(number) % _PRIME
    digits, exponent = f"{number:.{_DIGITS - 1}e}".replace(".", "").split("e")
    return int(digits) * _power_of_ten(int(exponent) - _DIGITS + 1) % _PRIME


@functools.cache
def _power_of_ten(exponent: int) -> int:
    return pow(10, exponent, _PRIME)


def _rounded(numbers: Any) -> Any:
    """A number, None, or any nesting of them."""
    if isinstance(numbers, tuple):
        return list(map(_rounded, numbers))
    return None if numbers is None else _decimal(float(numbers))


def _hashed(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest(), "little") % _PRIME
