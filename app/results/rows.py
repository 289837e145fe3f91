"""Moving a distributed array to and from a file whose row order no partition changes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.model.system import ParameterizedSystem

if TYPE_CHECKING:
    from mpi4py import MPI

_COLUMNS_AT_A_TIME = 32


class RowOrder:
    """Each rank has one `block` of the file's rows. Its own rows have these `numbers` there."""

    def __init__(self, comm: MPI.Intracomm, numbers: Array) -> None:
        from slspg.solvers.runtime import parallel
        from slspg.solvers.runtime.exchange import Exchange

        self.comm = comm
        bounds = parallel.even_ranges(comm.allreduce(len(numbers)), comm.size)
        self.block = slice(*map(int, bounds[comm.rank : comm.rank + 2]))
        self._exchange = Exchange(comm, parallel.owners(bounds, numbers))
        self._places = self._exchange.forward(numbers.astype(np.int64)) - self.block.start

    def to_block(self, own: Array) -> Array:
        """This rank's block of the file, from the rows that it owns. This is collective."""
        block = np.empty((len(self._places), own.shape[1]), "<f8")
        # A few columns at a time, since the exchange takes two more copies of them.
        for first in range(0, own.shape[1], _COLUMNS_AT_A_TIME):
            some = slice(first, first + _COLUMNS_AT_A_TIME)
            block[self._places, some] = self._exchange.forward(own[:, some])
        return block

    def from_block(self, block: Array) -> Array:
        """The inverse of `to_block`."""
        return self._exchange.back(block[self._places])


class StoredOrder(RowOrder):
    """That of a system's free nodes. `prescribed` is that of its other nodes."""

    def __init__(self, system: ParameterizedSystem) -> None:
        if system.space is None:
            first = system.comm.exscan(system.n_local) or 0
            free, prescribed = first + np.arange(system.n_local), np.arange(0)
        else:
            free, prescribed = system.space.ordering()
        super().__init__(system.comm, free)
        self.system = system
        self.prescribed = RowOrder(system.comm, prescribed)
