"""Small collective helpers for arrays whose rows are shared out among the ranks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError


def total(comm: MPI.Intracomm, values: Array | float) -> Array:
    """The sum over the ranks, with the same bits on each."""
    summed = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def largest(comm: MPI.Intracomm, values: Array | float) -> Array:
    """The maximum over the ranks. Anything not finite gives infinity."""
    found = np.where(np.isnan(values), np.inf, values).astype(float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return found


def longest(comm: MPI.Intracomm, length: int) -> int:
    """The largest of the ranks' lengths, and at least 1, so that a budget can be divided by it."""
    return int(largest(comm, max(length, 1)))


def everywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LAND))


def ranges(comm: MPI.Intracomm, n_local: int) -> Array:
    """Rank r has the rows from ranges[r] up to ranges[r + 1]."""
    return np.cumsum([0, *comm.allgather(n_local)])


def even_ranges(count: int, parts: int) -> Array:
    return np.arange(parts + 1) * count // parts


def owners(bounds: Array, rows: Array) -> Array:
    return np.asarray(np.searchsorted(bounds, rows, side="right") - 1)


def route(comm: MPI.Intracomm, ranks: Array, arrays: Sequence[Array]) -> list[Array]:
    """Send row k of each array to `ranks[k]`, and return the rows that arrive."""
    if comm.size == 1:
        return list(arrays)
    arrived = comm.alltoall([[a[ranks == rank] for a in arrays] for rank in range(comm.size)])
    return [np.concatenate(parts) for parts in zip(*arrived, strict=True)]


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank an input or convergence error that only some of them meet."""
    own = None
    try:
        yield
    except (InputError, ConvergenceError) as error:
        own = error
    if comm.size > 1 and not everywhere(comm, own is None):
        details = (own.cause, own.key) if isinstance(own, InputError) else (str(own),)
        kind, details = next(met for met in comm.allgather(own and (type(own), details)) if met)
        raise kind(*details)
    if own:
        raise own


class Halo:
    """The copies that a rank keeps of other ranks' rows. One message carries all the modes."""

    def __init__(self, comm: MPI.Intracomm, bounds: Array, columns: Array) -> None:
        """`columns` are the global rows that are needed, and `self.columns` their local numbers."""
        self.comm = comm
        first, last = bounds[comm.rank : comm.rank + 2]
        self.n_own = int(last - first)
        foreign = (columns < first) | (columns >= last)
        self.ghosts = ghosts = np.unique(columns[foreign])
        self.n_ghost = len(ghosts)
        self.columns = (columns - first).astype(np.int32)
        self.columns[foreign] = self.n_own + np.searchsorted(ghosts, columns[foreign])
        cuts = np.searchsorted(ghosts, bounds)
        pieces = [slice(cuts[rank], cuts[rank + 1]) for rank in range(comm.size)]
        wanted = comm.alltoall([ghosts[piece] for piece in pieces])
        self._pieces = {r: piece for r, piece in enumerate(pieces) if piece.stop > piece.start}
        self._shared = {r: rows - first for r, rows in enumerate(wanted) if len(rows)}

    def begin(self, own: Array) -> tuple[Array, list[MPI.Request]]:
        """Start to fetch the ghost rows. They are there once the requests have been waited for."""
        ghosts = np.empty((self.n_ghost, own.shape[1]))
        requests = [self.comm.Irecv(ghosts[rows], r, _TAG) for r, rows in self._pieces.items()]
        requests += [self.comm.Isend(own[rows], r, _TAG) for r, rows in self._shared.items()]
        return ghosts, requests

    def fetch(self, own: Array) -> Array:
        ghosts, requests = self.begin(own)
        MPI.Request.Waitall(requests)
        return ghosts

    def add_back(self, ghosts: Array, own: Array) -> None:
        """Add what each rank has put in its ghost rows to their owners' rows."""
        parts = {r: np.empty((len(rows), own.shape[1])) for r, rows in self._shared.items()}
        requests = [self.comm.Irecv(part, r, _TAG) for r, part in parts.items()]
        requests += [self.comm.Isend(ghosts[rows], r, _TAG) for r, rows in self._pieces.items()]
        MPI.Request.Waitall(requests)
        for r, part in parts.items():
            own[self._shared[r]] += part


# Far from the tags that users and PyOP2 choose.
_TAG = 31_417
