"""The part of a tall Program that its many rows share, as a dense matrix."""

from __future__ import annotations

import numpy as np

from pyomo_solpath.solvers.compiled.program import Program

MOST_CELLS = 20_000_000
"""Holds the dense copy to 160 MB."""


class DenseColumns:
    """The columns of A that are not ``local``, with b as a last column."""

    def __init__(self, program: Program, local: np.ndarray) -> None:
        self.program, self.columns = program, np.flatnonzero(~local)
        place = np.cumsum(~local) - 1
        shared = np.flatnonzero(~local[program.indices])
        rows, columns = program.row_of_entries()[shared], place[program.indices[shared]]
        self._dense = np.zeros((program.n_rows, len(self.columns) + 1))
        self._dense[rows, columns] = program.data[shared]
        changes = program.changing_mask()[shared]
        self._changing = (rows[changes], columns[changes]), shared[changes]

    def current(self) -> np.ndarray:
        places, positions = self._changing
        self._dense[places] = self.program.data[positions]
        self._dense[:, -1] = self.program.offsets
        return self._dense
