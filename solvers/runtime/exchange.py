"""Rows that travel between ranks as plain buffers, and what that gives: look-ups and sorting.

Nothing is pickled and no rank holds more than its share, so none of this has a limit of 2 GiB.
"""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel

# From each rank, for the cuts of a sort.
_SAMPLES = 32


def _move(
    comm: MPI.Intracomm, rows: Array, sent: Array | tuple[Array, Array], received: Array
) -> Array:
    """`sent` and `received` count the rows of each rank. `sent` may add where each rank's begin."""
    arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    if size := math.prod(rows.shape[1:]) * rows.itemsize:
        # Counting in rows keeps the counts of a large array within MPI's 32 bits.
        row = MPI.BYTE.Create_contiguous(size).Commit()
        comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        row.Free()
    return arrived


def copies(comm: MPI.Intracomm, rows: Array, ranks: Sequence[int]) -> Array:
    """Send all the rows to each of these ranks, and return those that arrive."""
    sent, received = np.zeros((2, comm.size), dtype=int)
    sent[list(ranks)] = len(rows)
    comm.Alltoall(sent, received)
    return _move(comm, rows, (sent, np.zeros_like(sent)), received)


class Exchange:
    """Row k goes to the rank `ranks[k]`. Rows arrive rank by rank, each in the sender's order."""

    def __init__(self, comm: MPI.Intracomm, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def forward(self, rows: Array) -> Array:
        """The rows that arrive here. Every rank's have the same type and width."""
        return _move(self._comm, rows[self._order], self._sent, self._received)

    def back(self, answers: Array) -> Array:
        """From a row for each that arrived here, a row for each that was sent from here."""
        returned = _move(self._comm, answers, self._received, self._sent)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered


def send(comm: MPI.Intracomm, ranks: Array, arrays: Sequence[Array]) -> list[Array]:
    """Send row k of each array to `ranks[k]`, and return the rows that arrive."""
    if comm.size == 1:
        return list(arrays)
    exchange = Exchange(comm, ranks)
    # SciPy picks the type of its indices by each rank's own sizes.
    types = zip(*comm.allgather([array.dtype for array in arrays]), strict=True)
    return [
        exchange.forward(array.astype(np.result_type(*set(kinds)), copy=False))
        for array, kinds in zip(arrays, types, strict=True)
    ]


def inverse(comm: MPI.Intracomm, own: Array) -> Array:
    """An even share of the inverse of the permutation that the ranks' `own` parts make in turn."""
    bounds = parallel.ranges(comm, len(own))
    owners = parallel.owners(parallel.even_ranges(bounds[-1], comm.size), own)
    values, places = send(comm, owners, [own, bounds[comm.rank] + np.arange(len(own))])
    return np.asarray(places[np.argsort(values)])


def fetch(comm: MPI.Intracomm, own: Array, wanted: Array) -> Array:
    """whole[wanted], where the ranks' `own` rows in turn make up the whole array."""
    if comm.size == 1:
        return np.asarray(own[wanted])
    bounds = parallel.ranges(comm, len(own))
    first, last = bounds[comm.rank : comm.rank + 2]
    is_own = (wanted >= first) & (wanted < last)
    foreign, repeats = np.unique(wanted[~is_own].astype(np.int64), return_inverse=True)
    exchange = Exchange(comm, parallel.owners(bounds, foreign))
    found = np.empty((len(wanted), *own.shape[1:]), own.dtype)
    found[is_own] = own[wanted[is_own] - first]
    found[~is_own] = exchange.back(own[exchange.forward(foreign) - first])[repeats]
    return found


def times(comm: MPI.Intracomm, matrix: sparse.csr_array, own: Array) -> Array:
    """matrix·whole, for the same whole array. Only the rows that the matrix reaches travel."""
    wanted, columns = np.unique(matrix.indices, return_inverse=True)
    narrow = sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(wanted)))
    return np.asarray(narrow @ fetch(comm, own, wanted))


def levels(comm: MPI.Intracomm, values: Array, gap: float = 0) -> tuple[Array, int]:
    """Each value's place among the distinct values of all the ranks, and how many those are.

    Neighbours that differ by at most `gap` are not distinct. This is a sample sort: each rank takes
    the values between two cuts.
    """
    distinct, repeats = np.unique(values, return_inverse=True)
    step = max(comm.allreduce(len(distinct)) // (_SAMPLES * comm.size), 1)
    samples = np.sort(np.concatenate(comm.allgather(distinct[::step])))
    if not len(samples):
        return repeats, 0
    cuts = samples[parallel.even_ranges(len(samples), comm.size)[1:-1]]
    exchange = Exchange(comm, np.searchsorted(cuts, distinct))
    run, arrivals = np.unique(exchange.forward(distinct), return_inverse=True)

    before = np.concatenate([run[:0], *comm.allgather(run[-1:])[: comm.rank]])[-1:]
    is_new = np.diff(run, prepend=before if len(before) else run[:1]) > gap
    steps = parallel.ranges(comm, int(is_new.sum()))
    return exchange.back((steps[comm.rank] + np.cumsum(is_new))[arrivals])[repeats], steps[-1] + 1
