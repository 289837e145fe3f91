"""Moving a distributed array to and from a file whose row order no partition changes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from slspg.results.files import write_at, writing
from slspg.solvers.arrays import Array
from slspg.solvers.system import ParameterizedSystem

if TYPE_CHECKING:
    from mpi4py import MPI

_COLUMNS_AT_A_TIME = 32


class StoredOrder:
    """Each rank reads or writes one block of the file's rows, and one exchange sorts them."""

    def __init__(self, system: ParameterizedSystem) -> None:
        self.comm: MPI.Intracomm = system.comm
        if system.space is None:
            first = sum(self.comm.allgather(system.n_local)[: self.comm.rank])
            free, self.prescribed = first + np.arange(system.n_local), np.arange(0)
        else:
            free, self.prescribed = system.space.ordering()
        bounds = np.arange(self.comm.size + 1) * system.n_x // self.comm.size
        self.block = slice(*map(int, bounds[self.comm.rank : self.comm.rank + 2]))
        self._sorting = np.argsort(free)
        self._own_counts = np.diff(np.searchsorted(free[self._sorting], bounds))
        self._block_counts = np.array(self.comm.alltoall(self._own_counts.tolist()))
        numbers = free[self._sorting, None].astype(np.int64)
        arrived = self._exchange(numbers, self._own_counts, self._block_counts)
        self._places = arrived[:, 0] - self.block.start

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        from mpi4py import MPI

        result = np.empty((received.sum(), rows.shape[1]), rows.dtype)
        # Counting in rows keeps the counts of a large array within MPI's 32 bits.
        row = MPI.BYTE.Create_contiguous(rows.shape[1] * rows.itemsize).Commit()
        self.comm.Alltoallv((np.ascontiguousarray(rows), sent, row), (result, received, row))
        row.Free()
        return result

    def to_block(self, own: Array) -> Array:
        """This rank's block of the file, from the rows that it owns. This is collective."""
        block = np.empty((len(self._places), own.shape[1]), "<f8")
        # A few columns at a time, since the exchange takes two more copies of them.
        for first in range(0, own.shape[1], _COLUMNS_AT_A_TIME):
            some = slice(first, first + _COLUMNS_AT_A_TIME)
            sent = own[self._sorting, some]
            block[self._places, some] = self._exchange(sent, self._own_counts, self._block_counts)
        return block

    def from_block(self, block: Array) -> Array:
        """The inverse of `to_block`."""
        arrived = self._exchange(block[self._places], self._block_counts, self._own_counts)
        return arrived[np.argsort(self._sorting)]

    def write_block(self, path: Path, offset: int, block: Array) -> None:
        """Write into a contiguous dataset that starts at `offset` in the staged file.

        Unlike a collective write of parallel HDF5, this reports a full disk and cannot hang on it.
        """
        if block.size:
            with writing(path) as temporary, temporary.open("r+b", buffering=0) as file:
                write_at(file.fileno(), block, offset + self.block.start * block[0].nbytes)
                os.fsync(file.fileno())
