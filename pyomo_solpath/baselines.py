"""The classical procedures that the solution-path method is compared with.

Each takes a model with chance constraints, loads its solution whether or not its own theory
certifies it, and warns when it does not. Each also serves as a column of ``solpath.study``.
"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import polynomial_degree

from pyomo_solpath._util import checks
from pyomo_solpath._util.lazy import special
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.stored import Stored
from pyomo_solpath._util.types import Block, Holdout, SolverChoice
from pyomo_solpath.certify.pipeline import make_criterion
from pyomo_solpath.certify.replay.model import Counted, disagreement
from pyomo_solpath.certify.replay.rows import telling_rows
from pyomo_solpath.certify.splitting import RowOptions, split_rows
from pyomo_solpath.errors import UnsupportedError, warn
from pyomo_solpath.modeling.all_rows import samples_of
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path import provenance
from pyomo_solpath.path.candidates import Candidate
from pyomo_solpath.path.driver import Driver, driving
from pyomo_solpath.reformulations.framework.family import make_family
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import read_untransformed
from pyomo_solpath.reformulations.framework.writer import Settings
from pyomo_solpath.reformulations.terms.scales import Radii
from pyomo_solpath.sampling.table import SampleTable
from pyomo_solpath.solvers.outcome import Status
from pyomo_solpath.validators.base import ASYMPTOTIC, FINITE_SAMPLE, NONE

__all__ = [
    "BaselineResult",
    "fast",
    "moment_region",
    "safe_approximation",
    "sample_and_discard",
    "scenario",
    "wait_and_judge",
]


@dataclass(frozen=True)
class BaselineResult(Stored):
    """What a baseline found.

    Attributes:
        name: The baseline's name.
        certified: Whether its own theory certifies the solution at the stated confidence.
        guarantee: ``"finite-sample"`` or ``"asymptotic"``; ``"none"`` unless certified.
        s: The value of s that it used, in the terms of the matching family.
        objective: The objective, or None if there is no solution.
        status: Why the solve stopped.
        risk_bound: Its bound on the risk, where it gives one.
        reason: Why it does not certify; else empty.
    """

    name: str
    certified: bool
    guarantee: str
    s: float
    objective: float | None
    status: Status
    risk_bound: float | None = None
    reason: str = ""


def safe_approximation(
    model: Block, *, mean: Any = "sample", covariance: Any = "sample", solver: SolverChoice = None
) -> BaselineResult:
    """The ellipsoid of radius √(2·ln(1/α)), with α/K for K joint rows.

    It is safe for sub-Gaussian data whose true ``mean`` and ``covariance`` are given. Samples
    cannot confirm that, so it never counts as certified.
    """
    training = _on_all_rows(model)
    radii = Radii(training)
    s = max(
        math.sqrt(2 * math.log(len(event.inequalities) / event.risk)) / radii.factor(event)
        for event in training.events
    )
    with _driver(training, solver, "ellipsoid", mean=mean, covariance=covariance) as driver:
        candidate = driver.at(s)
    return _result(
        "safe_approximation", training, candidate, "it assumes known moments and light tails"
    )


def moment_region(
    model: Block, *, confidence: float = 0.95, solver: SolverChoice = None
) -> BaselineResult:
    """The delta region of ``moment`` on all rows, sized by its χ² quantile."""
    training = _on_all_rows(model)
    entries = len(np.unique(np.concatenate([event.columns for event in training.events])))
    s = float(special.chdtri(entries * (entries + 3) / 2, _beta(confidence)))
    with _driver(training, solver, "moment") as driver:
        candidate = driver.at(s)
    return _result("moment_region", training, candidate, guarantee=ASYMPTOTIC)


def scenario(
    model: Block, *, confidence: float = 0.95, solver: SolverChoice = None
) -> BaselineResult:
    """Every row imposed, with Campi and Garatti's bound for a convex model of d variables."""
    run = _AllRows(model, confidence, solver)
    spare = run.n - run.d + 1
    bound = float(special.betaincinv(run.d, spare, 1 - run.beta)) if spare > 0 else 1.0
    return run.result("scenario", run.candidate, bound)


def wait_and_judge(
    model: Block, *, confidence: float = 0.95, solver: SolverChoice = None
) -> BaselineResult:
    """Every row imposed, with Campi and Garatti's bound from the number of binding rows."""
    run = _AllRows(model, confidence, solver)
    bound = 1.0
    if run.candidate.objective is not None:
        support = int((run.largest_g(run.candidate) > -1e-5).sum())
        bound = _wait_and_judge_bound(support, run.n, run.beta)
    return run.result("wait_and_judge", run.candidate, bound)


def sample_and_discard(
    model: Block, *, confidence: float = 0.95, solver: SolverChoice = None
) -> BaselineResult:
    """Greedy removal of as many rows as Campi and Garatti's sampling-and-discarding bound allows.

    It takes one chance constraint. The bound needs exactly that many rows to end up violated.
    """
    run = _AllRows(model, confidence, solver)
    if len(run.training.events) > 1:
        raise UnsupportedError(
            "sample_and_discard takes one chance constraint. Join them in a JointChanceConstraint."
        )
    k, d = np.arange(max(run.n - run.d, 0)), run.d
    log_ways = special.gammaln(k + d) - special.gammaln(k + 1) - special.gammaln(d)
    allowed = np.flatnonzero(
        special.bdtr(k + d - 1, run.n, run.risk) <= run.beta * np.exp(-log_ways)
    )
    if not len(allowed) or run.obstacle:
        return run.result("sample_and_discard", run.candidate, 1.0)
    wanted = int(allowed[-1])
    with _driver(run.training, solver, "discard") as driver:
        for s in range(wanted, min(2 * wanted + d, run.n) + 1):
            candidate, reason = driver.at(s), ""
            if candidate.objective is not None and (run.largest_g(candidate) > 0).sum() == wanted:
                break
        else:
            candidate = driver.at(wanted)
            reason = f"no greedy solution violates exactly {wanted} rows"
    if reason:
        return _result("sample_and_discard", run.training, candidate, reason)
    return run.result("sample_and_discard", candidate, run.risk)


def fast(
    model: Block,
    *,
    safe_point: Any = None,
    holdout: Holdout = 0.5,
    confidence: float = 0.95,
    seed: int = 0,
    solver: SolverChoice = None,
) -> BaselineResult:
    """FAST: the longest step from a safe point to the scenario solution that breaks no row.

    The scenario solution uses the training rows, and the step the n₂ held-out ones. Its bound on
    the risk, 1 - β^(1/n₂), needs constraints that are linear in the variables.
    """
    problem = _chance_problem(model)
    criterion = make_criterion(problem.events, "average", confidence, seed)
    split = split_rows(problem, RowOptions(holdout, "independent"), criterion, fits_tail=True)
    training, table, held_out = split.training, split.proof.table, split.proof.tested
    assert held_out is not None
    _warn_of_doubts(problem, table)
    samples = [table.take(held_out, event.columns) for event in problem.events]

    def holds(candidate: Candidate) -> bool:
        return candidate.solution is not None and all(
            (e.excess(candidate.solution[e.positions, None])(own) <= 0).all()
            for e, own in zip(training.evaluators, samples)
        )

    with _driver(training, solver, "fast", safe_point=safe_point) as driver:
        safe, step = 0.0, 1.0
        for _ in range(20):
            safe = safe + step if holds(driver.at(safe + step)) else safe
            step = step / 2 if safe < 1 else 0.0
        candidate = driver.at(safe)
        starts_safe = holds(driver.at(0.0))
    bound, reason = None, ""
    if not starts_safe:
        reason = "the safe point breaks a held-out row"
    elif any(
        polynomial_degree(g) not in (0, 1) for event in problem.events for g in event.inequalities
    ):
        reason = "its bound needs rows that are linear in the variables"
    else:
        bound = 1 - criterion.beta ** (1 / len(held_out))
        reason = _excess(bound, min(training.risks()))
    return _result("fast", training, candidate, reason, bound, table=table)


def _wait_and_judge_bound(support: int, n: int, beta: float) -> float:
    """1 - t, where t solves β/(n + 1)·Σₘ C(m, k)·t^(m - k) = C(n, k)·t^(n - k) for k = support."""
    if support >= n:
        return 1.0
    m = np.arange(support, n + 1)
    log_ways = special.gammaln(m + 1) - special.gammaln(m - support + 1)
    low, high = 0.0, 1.0
    for _ in range(50):
        t = (low + high) / 2
        total = special.logsumexp(log_ways - log_ways[-1] + (m - n) * math.log(t))
        low, high = (t, high) if total > math.log((n + 1) / beta) else (low, t)
    return 1 - low


class _AllRows:
    """The scenario program on all rows, and whether the scenario theory covers it."""

    def __init__(self, model: Block, confidence: float, solver: SolverChoice) -> None:
        self.beta, self.training = _beta(confidence), _on_all_rows(model)
        if len(set(self.training.risks())) > 1:
            raise UnsupportedError(
                "The scenario baselines bound the risk of all chance constraints together, so "
                "they need one probability for all. Use solpath.solve."
            )
        self.n, self.risk = self.training.n, min(self.training.risks())
        with _driver(self.training, solver, "scenario") as driver:
            self.candidate = driver.at(self.n)
            is_convex = driver.backend.problem_class.is_convex
        values = self.candidate.solution
        used = zip(self.training.variables, () if values is None else values)
        self.d = max(1, sum(not v.fixed and not np.isnan(number) for v, number in used))
        self.obstacle = ""
        if not is_convex:
            self.obstacle = "the scenario bounds need a model that is known to be convex"
        elif self.training.problem.objective_is_estimated:
            self.obstacle = "the scenario bounds need an objective that does not depend on the rows"
        elif self.n < len(self.training.rows):
            self.obstacle = "some rows are undefined, so they could not be imposed"

    def largest_g(self, candidate: Candidate) -> np.ndarray:
        """For each row, the largest g of any event, in standard deviations."""
        assert candidate.solution is not None
        each = [
            self.training.values_at(k, candidate.solution, whole=True)
            for k in range(len(self.training.events))
        ]
        return np.max([g / (g.std() or e.unit) for g, e in zip(each, self.training.evaluators)], 0)

    def result(self, name: str, candidate: Candidate, bound: float) -> BaselineResult:
        if self.obstacle:
            return _result(name, self.training, candidate, self.obstacle)
        return _result(name, self.training, candidate, _excess(bound, self.risk), bound)


def _beta(confidence: float) -> float:
    return checks.complement(checks.probability(confidence, "confidence"))


def _chance_problem(model: Block) -> Problem:
    problem = read_untransformed(model)
    others = [event.name for event in problem.events if not event.is_chance]
    if others or not problem.events:
        raise UnsupportedError(
            f"The baselines take uncertain chance constraints only, not {others or 'none'}. "
            "Use solpath.solve."
        )
    return problem


def _on_all_rows(model: Block) -> Training:
    problem = _chance_problem(model)
    samples = samples_of(problem)
    _warn_of_doubts(problem, samples)
    return Training(problem, samples, np.arange(samples.n_rows))


def _warn_of_doubts(problem: Problem, table: SampleTable) -> None:
    for doubt in (*problem.account.doubts, *table.shifted_dates):
        warn(doubt)


def _driver(
    training: Training, solver: SolverChoice, method: str, **options: Any
) -> AbstractContextManager[Driver]:
    settings, quiet = Settings(solver=solver), Progress(False, "", "")
    return driving(make_family(method, options), training, settings, quiet)


def _excess(bound: float, risk: float) -> str:
    return f"its bound on the risk is {bound:.3g}, above {risk:g}" if bound > risk else ""


def _replayed(training: Training, solution: np.ndarray, table: SampleTable) -> str:
    events = training.evaluators
    rows = telling_rows(events, solution, table, np.arange(table.n_rows))
    losses = [
        event.violated(solution[event.positions, None])(table.take(rows, event.columns))[:, 0]
        for event in events
    ]
    fault = disagreement(training, Counted(solution, table, rows, np.array(losses)))
    return fault[:1].lower() + fault[1:].rstrip(".")


def _result(
    name: str,
    training: Training,
    candidate: Candidate,
    reason: str = "",
    risk_bound: float | None = None,
    guarantee: str = FINITE_SAMPLE,
    table: SampleTable | None = None,
) -> BaselineResult:
    """``table`` holds the rows that the baseline has read, if those are not all in training."""
    table = table or training.table
    if candidate.solution is not None and not reason:
        reason = _replayed(training, candidate.solution, table)
        risk_bound = None if reason else risk_bound
    if candidate.objective is None:
        reason, risk_bound = f"its problem is {candidate.status}, so nothing is loaded", None
    if reason:
        warn(f"Baseline '{name}' does not certify its answer: {reason}.")
    if candidate.objective is not None:
        candidate.load()
        provenance.remember(training.problem.model, table)
    return BaselineResult(
        name,
        not reason,
        NONE if reason else guarantee,
        candidate.s,
        candidate.objective,
        candidate.status,
        risk_bound,
        reason,
    )
