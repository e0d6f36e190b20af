"""Names for Pyomo's objects, which have no types of their own that a checker could use."""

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
