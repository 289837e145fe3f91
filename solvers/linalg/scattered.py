"""A user's matrix before it is known which rank needs which of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, inverse, send


@dataclass(frozen=True, eq=False)
class Scattered:
    """The sum over the ranks of `entries`, each of which has the shape of the whole matrix."""

    comm: MPI.Intracomm
    entries: sparse.coo_array

    @classmethod
    def of_rows(cls, comm: MPI.Intracomm, own: Array | sparse.sparray) -> Scattered:
        """The matrix that the ranks' `own` rows make in turn."""
        part, bounds = sparse.coo_array(own), parallel.ranges(comm, own.shape[0])
        where = bounds[comm.rank] + part.row, part.col
        return cls(comm, sparse.coo_array((part.data, where), (bounds[-1], part.shape[1])))

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.entries.shape
        return height, width

    @property
    def T(self) -> Scattered:
        return Scattered(self.comm, self.entries.T)

    def lowered(self, first: int, height: int) -> Scattered:
        """The matrix of this height that has these rows from the row `first` on."""
        where = first + self.entries.row, self.entries.col
        return Scattered(
            self.comm, sparse.coo_array((self.entries.data, where), (height, self.shape[1]))
        )

    def rows(self, wanted: Array) -> sparse.csr_array:
        """Those that this rank wants. Each row is wanted by just one rank. Collective."""
        comm, entries = self.comm, self.entries
        places = fetch(comm, inverse(comm, wanted), entries.row)
        bounds = parallel.ranges(comm, len(wanted))
        places, columns, values = send(
            comm, parallel.owners(bounds, places), [places, entries.col, entries.data]
        )
        where = places - bounds[comm.rank], columns
        return sparse.csr_array((values, where), (len(wanted), self.shape[1]), dtype=float)


def random_columns(comm: MPI.Intracomm, seed: int, count: int, width: int) -> Array:
    """This rank's even share of the columns of `default_rng(seed).random((count, width))`."""
    first, last = map(int, parallel.even_ranges(width, comm.size)[comm.rank : comm.rank + 2])
    bits, columns = np.random.PCG64(seed).advance(first), np.empty((count, last - first))
    for row in columns:
        np.random.Generator(bits).random(out=row)
        bits.advance(width - len(row))
    return columns
