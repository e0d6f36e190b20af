"""``from_builder``: a model with uncertain numbers, from the function that builds it."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_solpath._util.types import Block, Data, Entry
from pyomo_solpath.builder.builds import Builder, Builds
from pyomo_solpath.builder.dependence import Dependence, find_dependence
from pyomo_solpath.builder.fitting import Line
from pyomo_solpath.builder.histories import read_history
from pyomo_solpath.builder.reading import VALUE, Slot
from pyomo_solpath.builder.source import BuiltRows, derived_values, progress_bar
from pyomo_solpath.builder.writing import Writer, add
from pyomo_solpath.errors import DataError, ModelError, warn
from pyomo_solpath.modeling.components.uncertain import UncertainParam
from pyomo_solpath.modeling.parts import named_entries, parts_of
from pyomo_solpath.sampling.containers import Layout
from pyomo_solpath.sampling.samples import Samples
from pyomo_solpath.sampling.table import SampleTable


def from_builder(build: Callable[..., Any], /, **histories: Data) -> Block:
    """The model that ``build`` makes, in which every number that the data moves is uncertain.

    That covers coefficients, sides, bounds, fixed values and mutable Params, in constraints, named
    Expressions and the objective. Add a declared constraint or a Recourse, and solve. ``check``
    and ``result.recourse`` take new rows under the same keywords.

    Where the numbers are affine in the data, a few dozen builds find that out, and at most one more
    for each column. Some of those are for made-up rows, on which ``build`` may raise. Otherwise
    every distinct row is built. The data must not change which variables and constraints there
    are. Before a solution is certified, some rows are built again and compared.

    The model gains an UncertainParam ``uncertain_<keyword>`` for each history, which takes
    ``set_data``. Where they are needed, ``uncertain_numbers`` holds what is derived from those, and
    the Param ``uncertain_bounds`` stands for them in bounds. Starting values and immutable Params
    keep the numbers of the first row.

    Args:
        build: A function that takes one row of each history by its keyword, and returns a concrete
            model. A row of a DataFrame is a Series, that of an array is an array, and that of a
            single column is a number. Other tables give a dict.
        histories: Each in any form that an UncertainParam takes as ``data``. Row i of all of them
            is one joint observation.
    """
    if not callable(build):
        raise ModelError(
            f"from_builder takes a function that builds the model, not a {type(build).__name__}. "
            "For an AbstractModel, pass a function that calls its create_instance."
        )
    if not histories:
        raise DataError("from_builder needs a history, as in from_builder(build, load=history).")
    layouts, samples, forms = zip(*itertools.starmap(read_history, histories.items()))
    table = SampleTable(list(histories), list(samples))
    rows = np.hstack([own.values for own in samples])
    builder = Builder(build, dict(zip(histories, forms)))
    with progress_bar() as bar:
        first = builder(rows[0], "row 0", is_quiet=False)
        builds = Builds(builder, rows, rows[0], first, bar)
        model = _built_again(builder, builds, rows[0], first)
        dependence = find_dependence(builds, rows, builder.widths)
    _require_effect(dependence, table)

    derived = _derived(dependence)
    source = BuiltRows(builder, rows[0], dependence, list(derived))
    entries = named_entries(model)
    params = [_add(model, source, *each) for each in zip(histories, layouts, samples)]
    standing = {Line.of_column(j): entry for j, entry in enumerate(_entries_of(params))}
    if derived:
        keys = _labels(list(derived.values()))
        values = derived_values(list(derived), dependence.columns(builds, rows))
        numbers = _add(model, source, "", Layout(keys, (len(keys),)), Samples(values, keys=keys))
        standing |= zip(derived, _entries_of([numbers]))
    Writer(model, entries, standing).write(dependence.lines, builds)
    params[0].as_built = {name: parts_of(entry) for name, entry in entries.items()}
    return model


def _built_again(builder: Builder, builds: Builds, row: np.ndarray, first: Block) -> Block:
    """A model of our own, and the proof that nothing but the row decides its numbers."""
    model = builder(row, "row 0")
    for slot in builds.changes_in(model, "a second build of that row"):
        raise ModelError(
            f"The builder gave two models for the same row, which differ in the {slot}. Let it "
            "depend on its arguments alone: seed its random numbers, sort what it loops over, and "
            "copy any data that it changes."
        )
    # A builder may fill in one model again and again, and will go on doing so in the replay.
    return model.clone() if model is first else model


def _require_effect(dependence: Dependence, table: SampleTable) -> None:
    if not dependence.lines:
        raise ModelError(
            "The builder gives the same model for every row, so the data would be ignored. Let it "
            f"take its numbers from its arguments ({', '.join(table.names)}), and give rows that "
            "differ."
        )
    used = {column for line in dependence.lines.values() for column in line.columns}
    for keyword, start, end in zip(table.names, table.starts, table.starts[1:]):
        if not dependence.measured and used.isdisjoint(range(start, end)):
            warn(f"No number of the model varies with '{keyword}', so its data is ignored.")


def _derived(dependence: Dependence) -> dict[Line, Slot]:
    """What needs an entry of its own: a measured number, and a value that is no plain column.

    A mutable Param or a fixed variable is replaced, and not written out of the expressions, so
    that it is also uncertain in whatever the user adds later.
    """
    found = {Line.of_column(j): slot for j, slot in enumerate(dependence.measured)}
    for slot, line in dependence.lines.items():
        if slot.part == VALUE and (line.constant or line.slopes != (1.0,)):
            found.setdefault(line, slot)
    return found


def _labels(slots: Sequence[Slot]) -> list[str]:
    """Two sides of one constraint may each have a constant."""
    counts: dict[str, int] = collections.Counter()
    labels = []
    for label in map(str, slots):
        counts[label] += 1
        labels.append(label if counts[label] == 1 else f"{label} ({counts[label]})")
    return labels


def _add(model: Block, source: BuiltRows, keyword: str, layout: Layout, rows: Samples) -> Any:
    sets = [] if layout.is_scalar else [pyo.Set(initialize=layout.keys, dimen=None)]
    param = add(model, keyword or "numbers", UncertainParam(*sets, data=rows.values))
    param.samples, param.built_layout = rows, replace(layout, source=source, keyword=keyword)
    return param


def _entries_of(params: Sequence[UncertainParam]) -> list[Entry]:
    return [entry for param in params for entry in param.values()]
