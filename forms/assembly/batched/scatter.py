"""Sums of what cells add to a distributed vector or matrix, for many samples at once."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import Exchange


def _summation(targets: Array, count: int) -> sparse.csr_array:
    """Return the matrix that adds row k to the row `targets[k]`, unless that is negative."""
    kept = np.flatnonzero(targets >= 0)
    return sparse.csr_array((np.ones(len(kept)), (targets[kept], kept)), (count, len(targets)))


class Scatter:
    """Adds the cells' contributions into this rank's entries of a vector or matrix.

    An entry has the key row·width + column, in the solvers' numbers, or −1 if it is left out. This
    rank has the entries with the sorted `own` keys, and its cells add to the `keys`. Sums are made
    in *slots*: one for each own entry, and then one for each entry that another rank has.
    """

    def __init__(
        self, comm: MPI.Intracomm, n_rows: int, own: Array, keys: Sequence[Array], width: int
    ) -> None:
        bounds = parallel.ranges(comm, n_rows)
        self._own, self._range = own, bounds[comm.rank : comm.rank + 2] * width
        foreign = [some[(some >= 0) & ~self._is_own(some)] for some in keys]
        self._foreign = np.unique(np.concatenate([own[:0], *foreign]))
        self._exchange = Exchange(comm, parallel.owners(bounds, self._foreign // width))
        arrivals = np.searchsorted(own, self._exchange.forward(self._foreign))
        self._targets, repeats = np.unique(arrivals, return_inverse=True)
        self._of_arrivals = _summation(repeats, len(self._targets))
        self.size = len(own) + len(self._foreign)

    def _is_own(self, keys: Array) -> Array:
        return np.asarray((keys >= self._range[0]) & (keys < self._range[1]))

    def slots(self, keys: Array) -> Array:
        foreign = len(self._own) + np.searchsorted(self._foreign, keys)
        found = np.where(self._is_own(keys), np.searchsorted(self._own, keys), foreign)
        return np.where(keys < 0, -1, found).astype(np.int32)

    def gathered(self, sums: Array) -> Array:
        """Return this rank's entries, with the other ranks' contributions added. Collective."""
        own, foreign = np.split(sums, [len(self._own)])
        own[self._targets] += self._of_arrivals @ self._exchange.forward(foreign)
        return own
