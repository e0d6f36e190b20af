"""Replays tested rows through the user's own components.

The readers turn a model into arrays, and the test trusts those arrays, so whatever a reader forgot
would be certified. This module finds the constraints, bounds and domains anew, gives each uncertain
entry its value on a row, and has Pyomo evaluate them. It takes from the readers only what they
claim: the solution, the recourse on each row, and each event's loss there.

Whatever no event speaks for was taken to hold always, and so must hold on every row. A replay can
only withhold a certificate, so its reading of held-out rows costs no confidence.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import EqualityExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_solpath._util.types import Block, Entry, Variable
from pyomo_solpath.certify.replay.evaluation import ROUND_OFF, Bounded, Evaluation, Numbers
from pyomo_solpath.certify.replay.rebuilt import builder_faults
from pyomo_solpath.modeling.components.declared import (
    CVaRConstraint,
    DeclaredData,
    ExpectationConstraint,
)
from pyomo_solpath.modeling.components.recourse import Recourse
from pyomo_solpath.modeling.components.uncertain import UncertainParam
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.sampling.table import SampleTable

_NOISE = 1e-6
"""The share of a continuous variable that is excused outside the declared constraints. It is a
solver's usual tolerance, and wider than that of the checks which come before this one."""
_Met = np.ndarray | bool
"""For each row, whether it was counted as met; True for all."""
_USUAL_RISK = 0.05
"""Says how closely a builder is checked where there are only expectations."""


@dataclass(frozen=True, eq=False)
class Counted:
    """What the test took to be true on some rows of ``table``."""

    solution: np.ndarray
    table: SampleTable
    rows: np.ndarray
    losses: np.ndarray
    """Events × rows: 1 for a violation and else 0, or the g of an expectation."""
    noise: np.ndarray | None = None
    """What is excused in each variable besides, for values that came from elsewhere."""


def disagreement(training: Training, counted: Counted, block: Block = None) -> str:
    """Why nothing can be certified, or an empty text. ``block`` is a reformulation that stays."""
    # The collector would walk the user's whole model again and again, and free nothing.
    with np.errstate(all="ignore"), PauseGC():
        replay = _Replay(training, counted, block)
        for fault in replay.faults():
            return (
                f"Evaluated by Pyomo, {fault}. solpath has misread that part of the model, so "
                "write it in a plainer form, and please report the fault."
            )
        risk = max(min(training.risks(), default=_USUAL_RISK), 1 / max(counted.table.n_rows, 1))
        faults = builder_faults(replay.model, replay.leaves_on, counted.table, counted.rows, risk)
        return next(faults, "")


class _Replay:
    def __init__(self, training: Training, counted: Counted, block: Block) -> None:
        self.training, self.counted, self.block = training, counted, block
        self.model = training.problem.model
        self.switched_off = [] if block is None else block.record.deactivated
        self.events_of: dict[int, list[int]] = {}
        for k, event in enumerate(training.events):
            for entry in event.sources:
                self.events_of.setdefault(id(entry), []).append(k)
        self._later = self._recourse()
        self.leaves = self.leaves_on(counted.rows)
        evaluation = Evaluation(self.leaves)
        self.values, self.bounded = evaluation.value, evaluation.bounded

    def leaves_on(self, rows: np.ndarray) -> dict[int, Bounded]:
        """On the counted rows, and any that follow them. Those borrow the recourse of the first."""
        later = {
            key: Bounded(*(np.resize(part, len(rows)) for part in own))
            for key, own in self._later.items()
        }
        return self._first_stage() | self._data(rows) | later

    def _first_stage(self) -> dict[int, Bounded]:
        variables, solution = self.training.variables, self.counted.solution
        extra = np.zeros(len(solution)) if self.counted.noise is None else self.counted.noise
        return {
            id(variable): Bounded(x, abs(x), _NOISE * abs(x) * variable.is_continuous() + noise)
            for variable, x, noise in zip(variables, solution.tolist(), extra.tolist())
        }

    def _data(self, rows: np.ndarray) -> dict[int, Bounded]:
        """Each uncertain entry, and whatever it replaces."""
        table, found = self.counted.table, {}
        samples = dict(zip(table.names, table.samples))
        whole = self.model.model()
        active = set(map(id, whole.component_objects(UncertainParam, active=True)))
        for param in whole.component_objects(UncertainParam):
            if param.is_reference() or not (param.name in samples or id(param) in active):
                continue
            columns = np.full((len(param), len(rows)), np.nan)
            if param.name in samples:
                columns = samples[param.name].values[rows].T
            for entry in param.values():
                found[id(entry)] = Bounded(columns[entry.position], abs(columns[entry.position]), 0)
            found.update((id(original), found[id(entry)]) for original, entry in param.replaced())
        return found

    def _recourse(self) -> dict[int, Bounded]:
        training, table, found = self.training, self.counted.table, {}
        policies = training.policies()
        for policy in () if policies is None else policies.each:
            rows = table.take(self.counted.rows, np.arange(table.n_columns))
            values, sizes = policy.evidence(self.counted.solution, rows)
            for place, y, size in zip(policy.places, values.T, sizes.T):
                variable = training.variables[place]
                found[id(variable)] = Bounded(y, size, _NOISE * size * variable.is_continuous())
        return found

    def faults(self) -> Iterator[str]:
        constraints = self._constraints()
        declared = [entry for entry in constraints if isinstance(entry, DeclaredData)]
        served: dict[int, _Met] = {}
        taken, switched_off = set(), set(map(id, self.switched_off))
        for entry in declared:
            component = entry.parent_component()
            if isinstance(entry, Recourse):
                served.update(dict.fromkeys(map(id, entry.variables), self._met(entry)))
            elif (relation := component.relation_of(entry, switched_off)) is not None:
                taken.add(id(component.taken.get(entry.index())))
                yield from self._declared(entry, relation)
        for entry in constraints:
            if not isinstance(entry, DeclaredData) and id(entry) not in taken:
                yield from self._ordinary(entry, served)
        for variable in self.training.variables:
            yield from self._domain(variable, served.get(id(variable), True))

    def _constraints(self) -> list[Any]:
        """The user's own that are in force, each once."""
        ours = set() if self.block is None else set(map(id, self.block.component_objects()))
        entries = [
            entry
            for component in self.model.component_objects(pyo.Constraint, active=True)
            if id(component) not in ours
            for entry in component.values()
            if entry.active
        ]
        entries += [entry for entry in self.switched_off if entry.ctype is pyo.Constraint]
        return list({id(entry): entry for entry in entries}.values())

    def _met(self, entry: Entry) -> _Met:
        """The rows on which a chance constraint or a Recourse was counted as met."""
        events = self.events_of.get(id(entry))
        return self.counted.losses[events[0]] == 0 if events else True

    def _declared(self, entry: Entry, relation: Any) -> Iterator[str]:
        component, events = entry.parent_component(), iter(self.events_of.get(id(entry), ()))
        for sides, g in self._inequalities(relation.args):
            if not _varies(g):
                yield from self._broken(entry, sides, g)
            elif not isinstance(component, ExpectationConstraint):
                if not g.max(initial=0) <= 0:
                    yield from self._broken(entry, sides, g, self._met(entry), excuses_noise=False)
            elif (k := next(events, None)) is None:
                yield from self._broken(entry, sides, g)
            else:
                yield from self._understated(entry, sides, g, k)

    def _understated(
        self, entry: Entry, sides: Sequence[Expr], g: Numbers, k: int
    ) -> Iterator[str]:
        """An expectation's g must be no larger on a row than the loss that was averaged."""
        component, counted = entry.parent_component(), self.counted.losses[k]
        share, size = 1.0, 0.0
        if isinstance(component, CVaRConstraint):
            # CVaR(g) ≤ τ + E max(0, g - τ)/share for any τ, so it does not matter who chose τ.
            event = self.training.evaluators[k]
            x = self.counted.solution[event.positions, None]
            start = event.sign * (x[event.threshold, 0] - event.limits(x)[0])
            share, size = 1 - component.level_of(entry), float(abs(x[event.threshold, 0]))
            g = start + np.maximum(g - start, 0) / share
        if not (g <= counted).all():
            sizes = size + sum(self.bounded(side).size for side in sides) + np.abs(counted)
            for i in np.flatnonzero(~(g <= counted + ROUND_OFF * sizes / share)):
                yield (
                    f"'{entry.name}' has a loss of {g[i]:.6g} on row {self.counted.rows[i]}, "
                    f"where the test counted {counted[i]:.6g}"
                )

    def _ordinary(self, entry: Entry, served: dict[int, _Met]) -> Iterator[str]:
        relation = entry.expr
        if self.block is not None and self._belongs_to_reformulation(relation):
            return
        is_equality = isinstance(relation, EqualityExpression)
        for sides, g in self._inequalities(relation.args, is_equality):
            if not _varies(g):
                yield from self._broken(entry, sides, g)
            elif not (g <= 0).all():
                owners = (served[id(v)] for v in identify_variables(relation) if id(v) in served)
                yield from self._broken(entry, sides, g, next(owners, True))

    def _domain(self, variable: Variable, met: _Met) -> Iterator[str]:
        x = self.leaves[id(variable)].value
        if variable.fixed or (met is True and x != x):
            return  # A solution has no value for a variable that nothing uses.
        ends = variable.lower, variable.upper
        has_bounds = any(end is not None for end in ends)
        if has_bounds and (
            self.block is None or not any(map(self._belongs_to_reformulation, ends))
        ):
            for sides, g in self._inequalities((ends[0], variable, ends[1])):
                yield from self._broken(variable, sides, g, met, "a bound of ")
        if not variable.is_continuous():
            for number in np.atleast_1d(x)[met if _varies(x) else slice(None)].tolist():
                if number not in variable.domain:
                    yield f"'{variable.name}' is at {number:g}, outside its domain"

    def _belongs_to_reformulation(self, expr: Any) -> bool:
        """As a constraint or bound does that the user has written in terms of its s."""
        for leaf in (*identify_variables(expr), *identify_mutable_parameters(expr)):
            owner = leaf.parent_block()
            while owner is not None and owner is not self.block:
                owner = owner.parent_block()
            if owner is not None:
                return True
        return False

    def _inequalities(
        self, chain: Sequence[Any], is_equality: bool = False
    ) -> Iterator[tuple[Sequence[Any], Numbers]]:
        """Each pair of sides that can bind, and by how much the first exceeds the second."""
        chain = [side for side in chain if side is not None]
        if is_equality:
            # Round-off breaks nearly every one, so its bound is worked out in the same walk.
            left, right = map(self.bounded, chain)
            yield chain, abs(left.value - right.value)
            return
        values = [self.values(side) for side in chain]
        for k in range(len(chain) - 1):
            smaller, larger = values[k : k + 2]
            if not (_is(smaller, -np.inf) or _is(larger, np.inf)):
                yield chain[k : k + 2], smaller - larger

    def _broken(
        self,
        part: Any,
        sides: Sequence[Expr],
        g: Numbers,
        met: _Met = True,
        prefix: str = "",
        excuses_noise: bool = True,
    ) -> Iterator[str]:
        """On the rows that were counted as ``met``, g is at most what its own terms explain."""
        if not (met & ~(g <= 0)).any() if _varies(g) else g <= 0:
            return
        allowed = sum(
            ROUND_OFF * side.size + (side.noise if excuses_noise else 0.0)
            for side in map(self.bounded, sides)
        )
        if _varies(g):
            found = [
                (f" on row {self.counted.rows[i]}", g[i])
                for i in np.flatnonzero(met & ~(g <= allowed))
            ]
        else:
            found = [] if g <= allowed else [("", g)]
        for place, amount in found:
            fault = "is undefined" if amount != amount else f"is broken by {amount:.3g}"
            yield f"{prefix}'{part.name}' {fault}{place}, although it was counted as met"


def _varies(number: Numbers) -> bool:
    """Whether the data reaches it."""
    return isinstance(number, np.ndarray)


def _is(number: Numbers, infinity: float) -> bool:
    return not _varies(number) and number == infinity
