"""Small collective helpers for arrays whose rows are shared out among the ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError


def total(comm: MPI.Intracomm, values: Array | float) -> Array:
    """Return the sum over the ranks, with the same bits on each."""
    summed = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def largest(comm: MPI.Intracomm, values: Array | float) -> Array:
    """Return the maximum over the ranks. A NaN counts as infinity."""
    found = np.where(np.isnan(values), np.inf, values).astype(float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return found


def longest(comm: MPI.Intracomm, length: int) -> int:
    """Return the largest of the ranks' lengths, and at least 1, so that it can be a divisor."""
    return int(largest(comm, max(length, 1)))


def everywhere(comm: MPI.Intracomm, condition: bool | np.bool_) -> bool:
    """Return whether the condition holds on every rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LAND))


def ranges(comm: MPI.Intracomm, n_local: int) -> Array:
    """Return the bounds of the ranks' rows: rank r has those from bounds[r] to bounds[r + 1]."""
    return np.cumsum([0, *comm.allgather(n_local)])


def even_ranges(count: int, parts: int) -> Array:
    """Return the bounds of `parts` runs of `count` rows, whose sizes differ by at most one."""
    return np.arange(parts + 1) * count // parts


def owners(bounds: Array, rows: Array) -> Array:
    """Return for each row the r with bounds[r] ≤ row < bounds[r + 1]."""
    return np.asarray(np.searchsorted(bounds, rows, side="right") - 1)


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank an input or convergence error that only some of them meet."""
    own = None
    try:
        yield
    except (InputError, ConvergenceError) as error:
        own = error
    if comm.size > 1 and not everywhere(comm, own is None):
        report: tuple[type[Exception], tuple[str | None, ...]] | None = None
        if isinstance(own, InputError):
            report = type(own), (own.cause, own.key)
        elif own is not None:
            report = type(own), (str(own),)
        kind, details = next(met for met in comm.allgather(report) if met)
        raise kind(*details)
    if own:
        raise own


@cache
def _row_type(width: int) -> MPI.Datatype:
    # PETSc cannot add in a derived type of a single number.
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Halo:
    """The copies, or ghosts, that a rank keeps of other ranks' rows of a block.

    A rank numbers its `n_own` rows first, and then its `n_ghost` ghosts, whose global numbers are
    `ghosts`. They travel by a PetscSF whose unit is a whole row, so one message to each neighbour
    carries all the modes. Every method is collective.
    """

    def __init__(self, comm: MPI.Intracomm, bounds: Array, columns: Array) -> None:
        """Set up the exchange of the global rows `columns`, numbered locally in `self.columns`."""
        self.comm = comm
        first, last = bounds[comm.rank : comm.rank + 2]
        self.n_own = int(last - first)
        foreign = (columns < first) | (columns >= last)
        self.ghosts = np.unique(columns[foreign])
        self.n_ghost = len(self.ghosts)
        self.columns = (columns - first).astype(np.int32)
        self.columns[foreign] = self.n_own + np.searchsorted(self.ghosts, columns[foreign])
        self._forest = self._star_forest(bounds) if comm.size > 1 else None

    def _star_forest(self, bounds: Array) -> PETSc.SF:
        # Matrices share a halo, so none of them can destroy it. PETSc sets aside the forest of a
        # halo that Python has dropped, and destroys it here once every rank has done so.
        PETSc.garbage_cleanup(self.comm)
        ranks = owners(bounds, self.ghosts)
        roots = np.column_stack([ranks, self.ghosts - bounds[ranks]])
        forest = PETSc.SF().create(self.comm)
        forest.setGraph(self.n_own, None, roots.astype(PETSc.IntType))
        forest.setUp()
        return forest

    def _require_fit(self, own: Array, ghosts: Array) -> None:
        """Check the blocks' sizes and layout, since PETSc is given only their addresses."""
        long_enough = len(own) >= self.n_own and len(ghosts) >= self.n_ghost
        contiguous = all(
            block.dtype == float and block.flags.c_contiguous for block in (own, ghosts)
        )
        if not (long_enough and contiguous and own.shape[1:] == ghosts.shape[1:]):
            raise ValueError(f"blocks of {own.shape} and {ghosts.shape} do not fit the halo")

    @contextmanager
    def fetching(self, own: Array) -> Iterator[Array]:
        """Fetch a block's ghost rows (n_ghost × width), which are valid after the `with`."""
        width = own.shape[1]
        ghosts = np.empty((self.n_ghost, width))
        if self._forest is None or not width:
            yield ghosts
            return
        own = np.ascontiguousarray(own, dtype=float)
        self._require_fit(own, ghosts)
        self._forest.bcastBegin(_row_type(width), own, ghosts, MPI.REPLACE)
        try:
            yield ghosts
        finally:
            self._forest.bcastEnd(_row_type(width), own, ghosts, MPI.REPLACE)

    def fetch(self, own: Array) -> Array:
        with self.fetching(own) as ghosts:
            return ghosts

    def add_back(self, ghosts: Array, own: Array) -> None:
        """Add each rank's ghost rows to their owners' rows. `own` is C-ordered."""
        width = own.shape[1]
        if self._forest is None or not width:
            return
        ghosts = np.ascontiguousarray(ghosts, dtype=float)
        self._require_fit(own, ghosts)
        self._forest.reduceBegin(_row_type(width), ghosts, own, MPI.SUM)
        self._forest.reduceEnd(_row_type(width), ghosts, own, MPI.SUM)
