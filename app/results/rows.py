"""Moves a distributed array to and from the row order of a file, which no partition changes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.model.system import ParameterizedSystem

if TYPE_CHECKING:
    from mpi4py import MPI

# The exchange makes two more copies of what it sends, so it takes only this many columns at once.
_COLUMNS_AT_A_TIME = 32


class RowOrder:
    """Maps the rows that each rank owns to a contiguous `block` of the file's rows on each rank.

    `numbers` has the position in the file of each row that this rank owns.
    """

    def __init__(self, comm: MPI.Intracomm, numbers: Array) -> None:
        from slspg.solvers.runtime import parallel
        from slspg.solvers.runtime.exchange import Exchange

        self.comm = comm
        bounds = parallel.even_ranges(comm.allreduce(len(numbers)), comm.size)
        self.block = slice(*map(int, bounds[comm.rank : comm.rank + 2]))
        self._exchange = Exchange(comm, parallel.owners(bounds, numbers))
        self._positions = self._exchange.forward(numbers.astype(np.int64)) - self.block.start

    def to_block(self, own: Array) -> Array:
        """Return this rank's block of the file, given the rows that it owns. This is collective."""
        block = np.empty((len(self._positions), own.shape[1]), "<f8")
        for first in range(0, own.shape[1], _COLUMNS_AT_A_TIME):
            some = slice(first, first + _COLUMNS_AT_A_TIME)
            block[self._positions, some] = self._exchange.forward(own[:, some])
        return block

    def from_block(self, block: Array) -> Array:
        """Return the rows that this rank owns, given its block of the file. This is collective."""
        return self._exchange.back(block[self._positions])


class StoredOrder(RowOrder):
    """The file order of a system's free nodes. `prescribed` is the order of its Dirichlet nodes."""

    def __init__(self, system: ParameterizedSystem) -> None:
        if system.space is None:
            first = system.comm.exscan(system.n_local) or 0
            free, prescribed = first + np.arange(system.n_local), np.arange(0)
        else:
            free, prescribed = system.space.ordering()
        super().__init__(system.comm, free)
        self.system = system
        self.prescribed = RowOrder(system.comm, prescribed)
