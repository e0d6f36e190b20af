"""The automatic mesh: a few pilot solves, then points where the risk crosses its limit.

The pilot solves at a family's knots and scores each solution (``score.py``). It extends the range
until one end is clearly safe and the other clearly bold, halves the intervals that are likely to
hold the best passing candidate, and spreads the remaining points over those. It reads training rows
alone, so a poor mesh costs objective and never validity.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_solpath.path.score import CERTAIN, PassingScore
from pyomo_solpath.reformulations.framework.parameter import Extension, ParameterRange
from pyomo_solpath.solvers.outcome import Outcome, Status

CLEARLY_SAFE, CLEARLY_BOLD = 3.5, -3.0
"""Scores are in standard errors, so past these the verdict is all but known."""
_HEAVY_INTERVAL = 0.2
"""An interval with more than this chance of holding the best candidate is worth a pilot solve."""


@dataclass(frozen=True)
class Effort:
    points: int
    """How many points to add to the pilot."""
    extensions: int
    bisections: int
    depth: int
    """How often one interval may be halved."""
    visits_every_knot: bool = False
    interpolates: bool = False
    """Whether the added points are made from their neighbours, and not solved."""
    reserves: int = 2
    """The fewest solutions that are far safer than the training rows ask for."""


THOROUGH = Effort(
    points=120, extensions=16, bisections=24, depth=10, visits_every_knot=True, reserves=3
)
SPARING = Effort(points=24, extensions=7, bisections=10, depth=6)
"""For slow solves. With 120 points, the mesh costs far less than the test's margin does."""
INTEGER = Effort(points=9, extensions=7, bisections=6, depth=6)
"""For a search at each point, where neighbours often share their solution."""
FRUGAL = Effort(points=60, extensions=7, bisections=10, depth=6, interpolates=True)
"""For large models, which get about six solves."""
EXACT = Effort(
    points=16, extensions=16, bisections=36, depth=36, visits_every_knot=True, reserves=0
)
"""For weighted rows, where halving finds the very limit."""
_SOLVED_BISECTIONS = 2
"""Between two solutions, a chord is nearly as good as a solve. Integers get one more."""
_RESERVE_SOLVES = 2
"""For each reserve, since some steps go past the last s that has a solution."""
_SAFEST_NEEDED = 5.0
"""A score at which a first test all but never fails, even if the score is a little off."""


@dataclass(frozen=True, eq=False)
class Probe:
    knot: float
    outcome: Outcome
    score: float
    depth: int


def passing_odds(score: float) -> float:
    """The rough chance that a candidate passes, with heavy tails because the score can be off."""
    t = score / 1.3
    return 0.5 + t / (2 * math.sqrt(2 + t * t))


class Pilot:
    """Explores one ray of s from the training rows alone."""

    def __init__(
        self,
        s_range: ParameterRange,
        solve: Callable[[float], Outcome],
        score_of: PassingScore,
        effort: Effort,
        is_integer: bool = False,
    ) -> None:
        self.range, self._solve, self._score_of, self.effort = s_range, solve, score_of, effort
        self.probes: dict[float, Probe] = {}
        knots = {s_range.snap(min(max(k, s_range.lower), s_range.upper)) for k in s_range.knots}
        self.span = max(knots) - min(knots) or 1.0
        ordered = sorted(knots, key=self._boldness)
        start = 0 if effort.visits_every_knot else max(len(ordered) // 2 - 1, 0)
        for knot in ordered[start::-1]:
            if self._visit(knot).score >= _SAFEST_NEEDED:
                break
        for before, knot in itertools.pairwise(ordered[start:]):
            if self.probes[before].score < CLEARLY_BOLD and not effort.visits_every_knot:
                break
            self._visit(knot)
        self._extend(safer=True)
        self._extend(safer=False)
        if effort.interpolates:
            self._drop_non_monotone()
        self._bisect(_SOLVED_BISECTIONS + is_integer if effort.interpolates else math.inf)

    def _boldness(self, knot: float) -> float:
        return -self.range.direction * knot

    def _visit(self, knot: float, depth: int = 0) -> Probe:
        outcome = self._solve(knot)
        if outcome.values is not None:
            score = self._score_of(outcome.values)
        else:
            score = {Status.INFEASIBLE: CERTAIN, Status.UNBOUNDED: -CERTAIN}.get(
                outcome.status, math.nan
            )
        probe = self.probes[knot] = Probe(knot, outcome, score, depth)
        return probe

    def _informative(self) -> list[Probe]:
        """The probes that did not fail, safest first."""
        probes = (probe for probe in self.probes.values() if not math.isnan(probe.score))
        return sorted(probes, key=lambda probe: self._boldness(probe.knot))

    def solved(self) -> list[Probe]:
        return [probe for probe in self._informative() if probe.outcome.values is not None]

    def _extend(self, safer: bool) -> None:
        outward = self.range.direction * (1 if safer else -1)
        added: list[Probe] = []
        while len(added) < self.effort.extensions and (probes := self._informative()):
            edge = probes[0 if safer else -1]
            if edge.score >= CLEARLY_SAFE if safer else edge.score <= CLEARLY_BOLD:
                break
            knot = self._beyond(max(self.probes, key=lambda k: outward * k), outward)
            # A margin moves the rows but cannot close an unbounded direction.
            pointless = isinstance(knot, Extension) and edge.outcome.status is Status.UNBOUNDED
            if knot in self.probes or pointless:
                break
            added.append(self._visit(knot))
        before = [probe for probe in self.solved() if probe not in added]
        if before and all(_same(before[0 if safer else -1], probe) for probe in added):
            for probe in added:
                del self.probes[probe.knot]

    def add_reserves(self) -> None:
        """Candidates far on the safe side, for a tail that is longer than the training rows show.

        Nothing is certified if the first candidate fails, and safer ones cost no confidence. They
        cannot wait for that failure, since turning to them then would spend β a second time.
        """
        solved, outward = self.solved(), self.range.direction
        if not solved or not self.effort.reserves:
            return
        edge, added = solved[0], 0
        assert edge.outcome.values is not None
        is_dear = not self.effort.visits_every_knot
        if is_dear and self._score_of.is_vouched_for(edge.outcome.values, CLEARLY_SAFE):
            return
        too_safe = [knot for knot in self.probes if outward * (knot - edge.knot) > 0]
        barrier = min(too_safe, key=lambda knot: outward * knot, default=None)
        for _ in range(_RESERVE_SOLVES * self.effort.reserves):
            knot = self._beyond(edge.knot, outward)
            # A margin begins at a fraction of the spread, and a storm is tens of times that.
            knot = self._beyond(knot, outward) if isinstance(knot, Extension) else knot
            if barrier is not None and outward * (knot - barrier) >= 0:
                knot = self.range.snap((edge.knot + barrier) / 2)
            if knot in self.probes:
                return
            probe = self._visit(knot)
            if probe.outcome.values is None or probe.score < min(edge.score, _SAFEST_NEEDED):
                # The model has no solution there, or one that would stop the test.
                barrier = self.probes.pop(knot).knot if probe.outcome.values is not None else knot
                continue
            edge, added = probe, added + 1
            if added >= self.effort.reserves and edge.score >= CERTAIN:
                return

    def _beyond(self, knot: float, outward: int) -> float:
        end = self.range.end(outward)
        past = outward * (knot - end)
        if past < -1e-12 or outward != self.range.extension_direction:
            further = knot + outward * 2 * max(abs(knot), self.span)
            return self.range.snap(min(max(further, self.range.lower), self.range.upper))
        return self.range.snap(end + outward * max(3 * past, self.range.margin_step / 8))

    def _drop_non_monotone(self) -> None:
        """A solution that fails where a bolder one is safe would stop the test before that one."""
        best = -math.inf
        for probe in self.solved()[::-1]:
            if probe.score < CLEARLY_BOLD and best > 0:
                del self.probes[probe.knot]
            best = max(best, probe.score)

    def _intervals(self) -> list[tuple[Probe, Probe, float]]:
        """Neighbours between which the solution changes, and the odds that the best lies there."""
        probes = self._informative()
        return [
            (safe, bold, abs(passing_odds(safe.score) - passing_odds(bold.score)))
            for safe, bold in zip(probes, probes[1:])
            if not _same(safe, bold)
        ]

    def _bisect(self, between_solutions: float) -> None:
        for _ in range(self.effort.bisections):
            options = []
            for safe, bold, odds in self._intervals():
                depth = max(safe.depth, bold.depth) + 1
                # Halving that keeps heading for zero means that s has a much smaller scale.
                nears_zero = depth > 3 and 0 in (safe.knot, bold.knot)
                middle = self.range.snap((safe.knot + bold.knot) / (8 if nears_zero else 2))
                depth -= nears_zero
                is_chord = safe.outcome.values is not None and bold.outcome.values is not None
                if (
                    (between_solutions > 0 or not is_chord)
                    and odds > _HEAVY_INTERVAL
                    and depth <= self.effort.depth
                    and middle not in self.probes
                ):
                    options.append((odds, middle, depth, is_chord))
            if not options:
                return
            _, middle, depth, is_chord = max(options)
            between_solutions -= is_chord
            self._visit(middle, depth)

    def knots(self, share: float = 1.0) -> dict[float, tuple[Probe, Probe] | None]:
        """The pilot's values of s, with more between them in proportion to the odds.

        Each of the latter comes with the probes on its safe and its bold side.
        """
        knots: dict[float, tuple[Probe, Probe] | None] = {}
        intervals = self._intervals()
        for safe, bold, odds in intervals:
            count = round(self.effort.points * share * (0.75 * odds + 0.25 / len(intervals)))
            # An interval that stayed heavy through every halving holds a jump, not a slope.
            count = min(count, 4 ** (self.effort.depth - max(safe.depth, bold.depth)) - 1)
            between = np.linspace(safe.knot, bold.knot, count + 2)[1:-1]
            knots.update(dict.fromkeys(map(self.range.snap, between.tolist()), (safe, bold)))
        return knots | dict.fromkeys(self.probes)

    @property
    def best_score(self) -> float:
        return max((probe.score for probe in self.solved()), default=-math.inf)

    @property
    def failure(self) -> str:
        """What went wrong with the solver at a safer s than any that it solved, if anything."""
        ordered = sorted(self.probes.values(), key=lambda probe: self._boldness(probe.knot))
        failed = itertools.takewhile(lambda probe: probe.outcome.values is None, ordered)
        causes = (p.outcome.message or str(p.outcome.status) for p in failed if math.isnan(p.score))
        return next(causes, "").rstrip(".")

    @property
    def is_undecided(self) -> bool:
        """Whether some solve ended in neither a solution nor a proof that there is none."""
        unclear = (Status.FAILED, Status.UNBOUNDED)
        return any(probe.outcome.status in unclear for probe in self.probes.values())

    def solution_near(self, score: float) -> np.ndarray | None:
        nearest = min(self.solved(), key=lambda probe: abs(probe.score - score), default=None)
        return None if nearest is None else nearest.outcome.values

    def objective_at(self, score: float) -> float | None:
        """The objective where the path has this score; None if it never gets that safe."""
        solved = self.solved()
        if self.best_score < score:
            return None
        scores = np.maximum.accumulate([probe.score for probe in solved[::-1]])
        return float(np.interp(score, scores, [p.outcome.objective or 0.0 for p in solved[::-1]]))


def _same(first: Probe, second: Probe) -> bool:
    a, b = first.outcome, second.outcome
    if a.objective is None or b.objective is None:
        return a.objective is b.objective and a.status is b.status
    close = abs(a.objective - b.objective) <= 1e-7 * max(abs(a.objective), abs(b.objective))
    # A large constant in the objective hides its changes, but not those of the score.
    return close and abs(first.score - second.score) < 0.01
