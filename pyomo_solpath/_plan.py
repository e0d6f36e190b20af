"""From the arguments of ``solve`` to a driver with its path planned."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo_solpath import _auto, _checks
from pyomo_solpath._auto import Choice
from pyomo_solpath._progress import Progress
from pyomo_solpath._split import freedom
from pyomo_solpath.errors import OptionError, SolpathError
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver
from pyomo_solpath.reformulations.family import family_class, make_family, option_names
from pyomo_solpath.reformulations.training import Training
from pyomo_solpath.reformulations.transformation import (
    Settings,
    applied,
    check_kinds,
)
from pyomo_solpath.solvers.choice import resolve

AUTO = "auto"


@dataclass(frozen=True)
class Plan:
    """The checked arguments that decide a path: a Choice and a mesh for each method."""

    entries: list[tuple[Choice, Any]]
    settings: Settings

    @staticmethod
    def read(
        method: Any, options: Any, mesh: Any, solver: Any, solver_options: Any, size_limit: Any
    ) -> Plan:
        options = _checks.options(options, "method_options")
        size_limit = options.pop("size_limit", size_limit)
        given = list(method) if isinstance(method, list | tuple) else [method]
        if not given:
            raise OptionError("method is an empty list. Name at least one, or use 'auto'.")
        names = list(dict.fromkeys(n if n == AUTO else family_class(n).name for n in given))
        if isinstance(mesh, Iterator):
            mesh = list(mesh)
        for name in mesh if isinstance(mesh, Mapping) else ():
            _checks.one_of(name, names, "method in mesh:")
        entries = [
            (Choice(name, own), mesh.get(name) if isinstance(mesh, Mapping) else mesh)
            for name, own in zip(names, _options_for(names, options))
        ]
        for choice, _ in entries:
            if choice.name != AUTO:
                make_family(choice.name, choice.options)
            elif choice.options:
                raise OptionError(
                    f"method='auto' takes no options, but got {sorted(choice.options)}. Name the "
                    "method that they are for."
                )
        solver = None if solver is None else resolve(solver)
        solver_options = _checks.options(solver_options, "solver_options")
        return Plan(entries, Settings(size_limit, solver, solver_options))

    def fits_tail(self, problem: Problem) -> bool:
        named = [family_class(choice.name) for choice, _ in self.entries if choice.name != AUTO]
        for kind in named:
            check_kinds(kind, problem)
        automatic = len(named) < len(self.entries) and _auto.expects_tail_fit(problem)
        return automatic or any(kind._fits_tail for kind in named)

    @contextlib.contextmanager
    def driver(
        self, entry: tuple[Choice, Any], training: Training, progress: Progress
    ) -> Iterator[tuple[Driver, Choice]]:
        """A Driver with its path planned. The model is reformulated inside the block only."""
        wanted, mesh = entry
        choices, spares = [wanted], []
        if wanted.name == AUTO:
            directions = freedom(training.problem)
            choices = _auto.ranked_choices(
                training, directions, self.settings, progress, mesh is None
            )
            spares = _auto.last_resorts(training)
        is_final = len(choices) == 1 or mesh is not None
        errors: list[SolpathError] = []
        too_bold: list[tuple[float, Choice, str]] = []
        while choices or too_bold:
            if not choices:
                choices, spares = spares, []
            if not choices:
                closest = max(too_bold, key=lambda attempt: attempt[0])[1]
                choices, is_final = (
                    [replace(closest, reason=_closest_because(closest, too_bold))],
                    True,
                )
                too_bold.clear()
            choice = choices.pop(0)
            with contextlib.ExitStack() as stack:
                family, settings = make_family(choice.name, choice.options), self.settings
                try:
                    points = _points(family, training, mesh)
                    block = stack.enter_context(applied(family, training, settings))
                    driver = Driver(
                        block, training, settings.solver, settings.solver_options, progress
                    )
                except _auto.UNSUITABLE as error:
                    errors.append(error)
                    # A given mesh means something else to another family.
                    if mesh is not None and isinstance(error, OptionError):
                        raise
                    continue
                if not is_final and driver.pilot().best_score < _auto.SAFE_ENOUGH:
                    why = f"'{choice.name}' did not get safe enough on the training rows"
                    why = _auto.shortcoming(choice, driver, why)
                    too_bold.append((driver.pilot().best_score, choice, why))
                    continue
                if too_bold:
                    choice = replace(choice, reason=", and ".join(why for *_, why in too_bold))
                driver.plan(points)
                yield driver, choice
                return
        raise errors[-1]


def _closest_because(closest: Choice, attempts: list[tuple[float, Choice, str]]) -> str:
    failures = [
        why for _, other, why in attempts if other is not closest and why.startswith("solver")
    ]
    return ", and ".join(["it came closest to being safe on the training rows", *failures])


def _points(family: Any, training: Training, mesh: Any) -> Any:
    """The checked mesh. The range of s is known before anything is written or solved."""
    if mesh is None:
        return None
    family._prepare(training)
    return family.s_range.checked(mesh, family.name)


def _options_for(names: list[str], options: dict[str, Any]) -> list[dict[str, Any]]:
    if options and set(options) <= set(names):
        return [_checks.options(options.get(name), f"method_options['{name}']") for name in names]
    if len(names) == 1:
        return [options]
    accepted = [[] if name == AUTO else option_names(family_class(name)) for name in names]
    for option in options:
        _checks.one_of(option, [*names, *(o for own in accepted for o in own)], "method option")
        if option in names:
            raise OptionError("Key method_options by method or by option, not by both.")
    return [{key: options[key] for key in own if key in options} for own in accepted]
