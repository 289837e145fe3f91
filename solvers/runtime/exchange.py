"""Sends rows between ranks as raw buffers, and builds distributed look-ups and sorting on that.

Nothing is pickled and no rank holds more than its share, so none of this has a limit of 2 GiB.
"""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel

# A sample sort picks its cuts among about this many values for each rank, which balances the ranks
# while the gathered list stays short.
_SPLITTERS_PER_RANK = 32


def _move(
    comm: MPI.Intracomm, rows: Array, sent: Array | tuple[Array, Array], received: Array
) -> Array:
    """Exchange rows by Alltoallv, given the counts for each rank. `sent` may add offsets."""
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
    """A plan that sends row k to the rank `ranks[k]`, and can bring answers back.

    Rows arrive rank by rank, each rank's in the order in which it holds them.
    """

    def __init__(self, comm: MPI.Intracomm, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def forward(self, rows: Array) -> Array:
        """Send the rows, and return those that arrive. Type and width agree on all ranks."""
        return _move(self._comm, rows[self._order], self._sent, self._received)

    def back(self, answers: Array) -> Array:
        """Send back an answer to each row that arrived, and return those to this rank's rows."""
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
    """Invert the permutation that the ranks' `own` parts make in turn; return an even share."""
    bounds = parallel.ranges(comm, len(own))
    owners = parallel.owners(parallel.even_ranges(bounds[-1], comm.size), own)
    values, positions = send(comm, owners, [own, bounds[comm.rank] + np.arange(len(own))])
    return np.asarray(positions[np.argsort(values)])


def fetch(comm: MPI.Intracomm, own: Array, wanted: Array) -> Array:
    """Return whole[wanted], where the ranks' `own` rows in turn make up the whole array."""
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
    """Return matrix·whole, for `own` as in `fetch`. Only rows that the matrix needs travel."""
    wanted, columns = np.unique(matrix.indices, return_inverse=True)
    narrow = sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(wanted)))
    return np.asarray(narrow @ fetch(comm, own, wanted))


def levels(comm: MPI.Intracomm, values: Array, gap: float = 0) -> tuple[Array, int]:
    """Return each value's position among the sorted distinct values of all ranks, and their count.

    Neighbours that differ by at most `gap` are not distinct. This is a sample sort: each rank takes
    the values between two cuts.
    """
    distinct, repeats = np.unique(values, return_inverse=True)
    step = max(comm.allreduce(len(distinct)) // (_SPLITTERS_PER_RANK * comm.size), 1)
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
