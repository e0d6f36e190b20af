"""Names for other libraries' objects, and for arguments that take many forms.

Pyomo and SciPy's sparse arrays have no types that a checker could use, so these are for the reader.
"""

from __future__ import annotations

from typing import Any, TypeAlias

Block: TypeAlias = Any
"""A model, or a Block in one."""
Variable: TypeAlias = Any
"""One entry of a Var."""
Constraint: TypeAlias = Any
"""One entry of a Constraint, ordinary or declared."""
Component: TypeAlias = Any
"""A whole component, with all its entries."""
Entry: TypeAlias = Any
"""One entry of any component."""
ObjectiveData: TypeAlias = Any
"""The one active entry of an Objective."""
Param: TypeAlias = Any
"""A mutable Param, such as s."""
Sparse: TypeAlias = Any
"""A SciPy sparse array."""
SolverChoice: TypeAlias = Any
"""A solver's name, a Pyomo solver object, or None to have one chosen."""
Executor: TypeAlias = Any
"""'serial', 'processes', a concurrent.futures executor or a Dask Client."""
Data: TypeAlias = Any
"""Samples in any container: an array, a frame, a dict of columns, or records."""
PerRow: TypeAlias = Any
"""One entry for each row, in a list, an array or a Series."""
Holdout: TypeAlias = Any
"""A share of the rows, a count, their positions or a mask; None for the default."""
Mesh: TypeAlias = Any
"""Values of s; None for the automatic ones."""
