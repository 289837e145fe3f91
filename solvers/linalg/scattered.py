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
    """A matrix that is the sum of the ranks' `entries`, each of the whole matrix's shape."""

    comm: MPI.Intracomm
    entries: sparse.coo_array

    @classmethod
    def of_rows(cls, comm: MPI.Intracomm, own: Array | sparse.sparray) -> Scattered:
        """Make the matrix that has the ranks' `own` rows, in the order of the ranks."""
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
        """Embed the rows in a matrix of this `height`, from its row `first` on."""
        where = first + self.entries.row, self.entries.col
        return Scattered(
            self.comm, sparse.coo_array((self.entries.data, where), (height, self.shape[1]))
        )

    def rows(self, wanted: Array) -> sparse.csr_array:
        """Return the rows that this rank wants. Exactly one rank wants each row. Collective."""
        comm, entries = self.comm, self.entries
        positions = fetch(comm, inverse(comm, wanted), entries.row)
        bounds = parallel.ranges(comm, len(wanted))
        positions, columns, values = send(
            comm, parallel.owners(bounds, positions), [positions, entries.col, entries.data]
        )
        where = positions - bounds[comm.rank], columns
        return sparse.csr_array((values, where), (len(wanted), self.shape[1]), dtype=float)


def random_columns(comm: MPI.Intracomm, seed: int, count: int, width: int) -> Array:
    """Return this rank's even share of the columns of a seeded random matrix.

    The matrix is `default_rng(seed).random((count, width))`, which no rank forms.
    """
    first, last = map(int, parallel.even_ranges(width, comm.size)[comm.rank : comm.rank + 2])
    bits, columns = np.random.PCG64(seed).advance(first), np.empty((count, last - first))
    for row in columns:
        np.random.Generator(bits).random(out=row)
        bits.advance(width - len(row))
    return columns
