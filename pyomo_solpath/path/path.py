"""The candidates along s, with all that is needed to test, report and load them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from pyomo_solpath._util.lazy import pandas
from pyomo_solpath._util.stored import Stored, renamed
from pyomo_solpath.modeling.account import NO_ACCOUNT, Account
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.modeling.stack import AffineStack
from pyomo_solpath.path.candidates import Candidate
from pyomo_solpath.path.fingerprint import Fingerprint, fingerprint
from pyomo_solpath.path.snapshot import Snapshot
from pyomo_solpath.recourse.goal import UncertainGoal
from pyomo_solpath.recourse.policies import Policies
from pyomo_solpath.sampling.design import Undecided
from pyomo_solpath.sampling.evaluation import Evaluator
from pyomo_solpath.solvers.outcome import Status
from pyomo_solpath.validators.proofs import OrderStatistics, Proof

PRESENT_VALUES = "present values"
"""The method of the one candidate that ``check`` tests."""


@dataclass(frozen=True, eq=False)
class Facts(Stored):
    """What a report says of a path besides its candidates. A certificate file keeps these."""

    maximises: bool = False
    objective_is_estimated: bool = False
    certain: Sequence[str] = ()
    """The declared constraints without uncertainty."""
    account: Account = NO_ACCOUNT
    order: Sequence[int] = ()
    """The candidates to test, safest first: fixed before any held-out row is seen."""
    infeasible_by_itself: bool = False
    notes: Sequence[str] = ()
    stopped: str = ""
    """How the call stopped early, if it did."""
    at_mean: tuple[Status, float | None] | None = None
    """The status and objective of the model at the mean of the data, if that was solved."""

    @staticmethod
    def of(problem: Problem, **others: Any) -> Facts:
        certain = list(dict.fromkeys(name for name, _ in problem.certain))
        return Facts(
            problem.sign < 0, problem.objective_is_estimated, certain, problem.account, **others
        )

    def cost(self, objective: float) -> float:
        """Lower is better."""
        return -objective if self.maximises else objective


class Path(Sequence[Candidate], Stored):
    """One Candidate for each value of the mesh, in the mesh's order.

    Attributes:
        method: The family's name.
        solver: The solver's name.
        problem_class: Such as ``"conic"`` or ``"mixed-integer linear"``.
        training_rows: The positions of the rows that were trained on.
    """

    def __init__(
        self,
        candidates: list[Candidate],
        method: str,
        solver: str,
        problem_class: str,
        training_rows: np.ndarray,
        facts: Facts,
        *,
        evaluators: Sequence[Evaluator] = (),
        proof: Proof | None = None,
        policies: Policies | None = None,
        goal: UncertainGoal | None = None,
        live: Snapshot | None = None,
        known_fingerprint: Fingerprint | None = None,
    ) -> None:
        """A path from a file has none of the first five keywords. ``live`` is the only reference
        to the model, and is not pickled."""
        self._candidates, self.facts = candidates, facts
        self.method, self.solver, self.problem_class = method, solver, problem_class
        self.training_rows = training_rows.view()
        self.training_rows.flags.writeable = False
        self.evaluators, self.proof, self.policies = evaluators, proof, policies
        self.goal, self.live, self._fingerprint = goal, live, known_fingerprint

    def note(self, **facts: Any) -> None:
        """For what is known only once the whole call is over."""
        self.facts = replace(self.facts, **facts)

    @property
    def fingerprint(self) -> Fingerprint | None:
        if self._fingerprint is None and self.live is not None and self.proof is not None:
            self._fingerprint = fingerprint(self.live, self.proof.table)
        return self._fingerprint

    @functools.cached_property
    def stack(self) -> AffineStack:
        return AffineStack(self.evaluators) if self.live is None else self.live.training.stack

    def stored_attributes(self) -> dict[str, Any]:
        digests = self.fingerprint and tuple(self.fingerprint)
        return super().stored_attributes() | {"_fingerprint": digests, "live": None}

    def upgraded(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 0:
            attributes = renamed(attributes, _context="context")
            attributes |= attributes.pop("context").as_attributes()
        digests = attributes["_fingerprint"]
        return {"goal": None} | attributes | {"_fingerprint": digests and Fingerprint(*digests)}

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        """All of them, as a tuple."""
        return tuple(self._candidates)

    @property
    def mesh(self) -> list[Any]:
        """The s of each candidate."""
        return [candidate.s for candidate in self._candidates]

    def objectives(self, positions: Iterable[int]) -> list[float]:
        """NaN for a candidate without a solution."""
        return [np.nan if (found := self[j].objective) is None else found for j in positions]

    def __len__(self) -> int:
        return len(self._candidates)

    @overload
    def __getitem__(self, position: int) -> Candidate: ...

    @overload
    def __getitem__(self, position: slice) -> list[Candidate]: ...

    def __getitem__(self, position: int | slice) -> Candidate | list[Candidate]:
        return self._candidates[position]

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self._candidates)

    def __repr__(self) -> str:
        solved = sum(candidate.objective is not None for candidate in self)
        return f"<Path of '{self.method}': {len(self)} candidates, {solved} with a solution>"

    def to_frame(self) -> Any:
        """A DataFrame with s, status and objective for each candidate."""
        objectives = self.objectives(range(len(self)))
        statuses = [str(candidate.status) for candidate in self]
        return pandas.DataFrame({"s": self.mesh, "status": statuses, "objective": objectives})


class OldContext:
    """What the first releases pickled beside a path's candidates."""

    def as_attributes(self) -> dict[str, Any]:
        old, proof = vars(self), None
        if (table := old.get("table")) is not None:
            rows = table, old.get("design") or Undecided(), old.get("held_out")
            proof = (
                OrderStatistics(*rows, old["quantiles"]) if old.get("quantiles") else Proof(*rows)
            )
        return {
            "facts": Facts(**{name: old[name] for name in Facts.__annotations__ if name in old}),
            "evaluators": old.get("evaluators", ()),
            "proof": proof,
            "policies": Policies(old["policies"], old["layouts"]) if old.get("policies") else None,
            "live": None,
            "_fingerprint": old.get("stored_fingerprint"),
        }
