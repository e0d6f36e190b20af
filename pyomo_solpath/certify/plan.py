"""From the arguments of ``solve`` to a driver with its path planned."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_solpath._util import checks
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Mesh, SolverChoice
from pyomo_solpath.certify import automatic
from pyomo_solpath.certify.automatic import Choice
from pyomo_solpath.certify.splitting import Split
from pyomo_solpath.errors import (
    OptionError,
    SizeLimitError,
    SolpathError,
    SolverError,
    UnsupportedError,
)
from pyomo_solpath.modeling.problem import Problem
from pyomo_solpath.path.driver import Driver, driving, for_automatic_mesh
from pyomo_solpath.reformulations.framework.family import (
    Family,
    family_class,
    make_family,
    option_names,
)
from pyomo_solpath.reformulations.framework.parameter import Point
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.writer import Settings, check_kinds
from pyomo_solpath.solvers.choice import resolve

AUTO, _QUANTILES = "auto", "order_statistics"


@dataclass(frozen=True)
class Plan:
    """The checked arguments that decide a path: a Choice and a mesh for each method."""

    entries: list[tuple[Choice, Any]]
    settings: Settings

    @staticmethod
    def read(
        method: Any,
        options: Any,
        mesh: Mesh,
        solver: SolverChoice,
        solver_options: Any,
        size_limit: Any,
        writes_lazily: bool = True,
    ) -> Plan:
        options = checks.options(options, "method_options")
        size_limit = options.pop("size_limit", size_limit)
        given = list(method) if isinstance(method, list | tuple) else [method]
        if not given:
            raise OptionError("method is an empty list. Name at least one, or use 'auto'.")
        names = list(dict.fromkeys(n if n == AUTO else family_class(n).name for n in given))
        if isinstance(mesh, Iterator):
            mesh = list(mesh)
        for name in mesh if isinstance(mesh, Mapping) else ():
            checks.one_of(name, names, "method in mesh:")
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
        solver_options = checks.options(solver_options, "solver_options")
        return Plan(entries, Settings(size_limit, solver, solver_options, writes_lazily))

    def fits_tail(self, problem: Problem) -> bool:
        named = [family_class(choice.name) for choice, _ in self.entries if choice.name != AUTO]
        for kind in named:
            check_kinds(kind, problem)
        is_automatic = len(named) < len(self.entries)
        leans = any(kind.leans_on_tail for kind in named)
        return leans or (is_automatic and automatic.expects_tail_fit(problem))

    @property
    def is_automatic(self) -> bool:
        """Whether the family and mesh are left to us. Naming order statistics leaves them so."""
        (choice, mesh), *others = self.entries
        return choice.name in (AUTO, _QUANTILES) and not (others or choice.options) and mesh is None

    def under(self, split: Split, beta: float) -> Plan:
        if (settled := split.proof.mesh(beta)) is None:
            return self
        mesh, reason = settled
        entry = Choice(_QUANTILES, {"levels": mesh}, reason), mesh
        return Plan([entry], for_automatic_mesh(self.settings, split.training))

    @contextlib.contextmanager
    def driver(
        self, entry: tuple[Choice, Any], training: Training, progress: Progress
    ) -> Iterator[tuple[Driver, Choice]]:
        """A Driver with its path planned. The model is reformulated inside the block only."""
        wanted, mesh = entry
        settings = (
            self.settings if mesh is not None else for_automatic_mesh(self.settings, training)
        )
        if wanted.name == AUTO and mesh is None:
            with automatic.chosen(training, settings, progress) as (driver, choice):
                driver.plan(None)
                yield driver, choice
            return
        errors: list[SolpathError] = []
        for choice in automatic.for_given_mesh(training) if wanted.name == AUTO else [wanted]:
            with contextlib.ExitStack() as stack:
                family = make_family(choice.name, choice.options)
                try:
                    points = _points(family, training, mesh)
                    driver = stack.enter_context(driving(family, training, settings, progress))
                except (UnsupportedError, SolverError, SizeLimitError) as error:
                    errors.append(error)
                    continue
                driver.plan(points)
                yield driver, choice
                return
        raise errors[-1]


def _points(family: Family, training: Training, mesh: Mesh) -> list[Point] | None:
    """The checked mesh. The range of s is known before anything is written or solved."""
    if mesh is None:
        return None
    family.prepare_for(training)
    return family.s_range.checked(mesh, family.name)


def _options_for(names: list[str], options: dict[str, Any]) -> list[dict[str, Any]]:
    if options and set(options) <= set(names):
        return [checks.options(options.get(name), f"method_options['{name}']") for name in names]
    if len(names) == 1:
        return [options]
    accepted = [[] if name == AUTO else option_names(family_class(name)) for name in names]
    for option in options:
        checks.one_of(option, [*names, *(o for own in accepted for o in own)], "method option")
        if option in names:
            raise OptionError("Key method_options by method or by option, not by both.")
    return [{key: options[key] for key in own if key in options} for own in accepted]
