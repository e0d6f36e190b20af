"""Calls the user's builder, and keeps how each build differs from the first."""

from __future__ import annotations

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_solpath._util import stopping
from pyomo_solpath._util.progress import Progress
from pyomo_solpath._util.types import Block
from pyomo_solpath.builder.fitting import are_same
from pyomo_solpath.builder.histories import RowForm
from pyomo_solpath.builder.reading import Slot, read
from pyomo_solpath.errors import ModelError
from pyomo_solpath.modeling.expressions.walk import Expr
from pyomo_solpath.modeling.model import require_model


@dataclass(frozen=True)
class Builder:
    """The user's function, as one of a row that has the columns of all keywords side by side."""

    function: Callable[..., Any]
    forms: Mapping[str, RowForm]

    @property
    def widths(self) -> list[int]:
        return [len(form.kinds) for form in self.forms.values()]

    def __call__(self, row: np.ndarray, where: str, is_quiet: bool = True) -> Block:
        parts = zip(self.forms.items(), np.split(row, np.cumsum(self.widths)[:-1]))
        arguments = {keyword: form(part) for (keyword, form), part in parts}
        try:
            with _quiet() if is_quiet else contextlib.nullcontext():
                model = self.function(**arguments)
        except Exception as error:
            given = ", ".join(f"{k} ({type(own).__name__})" for k, own in arguments.items())
            raise ModelError(
                f"The builder failed on {where} ({type(error).__name__}: {error}). It is called "
                f"with one row of each history, by keyword: {given}."
            ) from error
        try:
            require_model(model)
        except ModelError as error:
            raise ModelError(f"The builder must return a concrete model. {error}") from None
        return model


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Whatever a builder has to say, it has said on the first build."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


class Builds:
    """Each row is built once. ``rows`` are the real ones, and ``first`` the model at ``origin``."""

    def __init__(
        self, builder: Builder, rows: np.ndarray, origin: np.ndarray, first: Block, bar: Progress
    ) -> None:
        self._builder, self._origin, self._bar = builder, origin, bar
        self._positions = {rows[i].tobytes(): i for i in reversed(range(len(rows)))}
        self.operations: dict[str, Expr] = {}
        self.first = read(first, self.operations)
        self._changes: dict[bytes, dict[Slot, float]] = {origin.tobytes(): {}}

    def where(self, row: np.ndarray) -> str:
        position = self._positions.get(row.tobytes())
        return "the row that it was built from" if position is None else f"row {position}"

    def changes_in(self, model: Block, where: str) -> dict[Slot, float]:
        reading = read(model, self.operations)
        if difference := self.first.first_difference(reading):
            name, first, other = difference
            raise ModelError(
                f"The data changes the structure of the model: '{name}' is {first} on "
                f"{self.where(self._origin)}, but {other} on {where}. Let the builder make the "
                "same variables and constraints for every row, with a zero coefficient or a wide "
                "bound where one does not apply."
            )
        before, now, changes = self.first.numbers, reading.numbers, {}
        for key, number in now.items():
            if number != (old := before.get(key)) and number == number:
                slot = Slot(*key)
                if old is None and not slot.is_coefficient:
                    before[key] = number
                elif not are_same(old or 0.0, number):
                    changes[slot] = number
        gone = (Slot(*key) for key in before.keys() - now.keys() if before[key])
        return changes | {slot: 0.0 for slot in sorted(gone, key=repr) if slot.is_coefficient}

    def build(self, rows: np.ndarray) -> None:
        new = {row.tobytes(): row for row in rows if row.tobytes() not in self._changes}
        self._bar.expect(len(new))
        for key, row in new.items():
            stopping.check()
            where = self.where(row)
            self._changes[key] = self.changes_in(self._builder(row, where), where)
            self._bar.advance()

    def can_build(self, probes: np.ndarray) -> bool:
        """A probe is no real row, so the builder has every right to refuse it."""
        try:
            self.build(probes)
        except (ModelError, ArithmeticError, ValueError, TypeError):
            return False
        return True

    def varying(self, rows: np.ndarray) -> list[Slot]:
        """On these, which have been built. The order does not depend on that of the rows."""
        found = {slot for row in rows for slot in self._changes[row.tobytes()]}
        return sorted(found, key=lambda slot: (slot.part, repr(slot)))

    def numbers(self, rows: np.ndarray, slots: Sequence[Slot]) -> np.ndarray:
        first = {slot: self.first.numbers.get(slot, 0.0) for slot in slots}
        changes = (self._changes[row.tobytes()] for row in rows)
        table = [[own.get(slot, number) for slot, number in first.items()] for own in changes]
        return np.reshape(table, (len(rows), len(slots)))
