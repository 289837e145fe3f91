"""Groups of ranks that each take some columns of a block, and share out all its rows."""

import numpy as np
from mpi4py import MPI

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import copies

# Any tag would do that other messages on the communicator are unlikely to have.
_TAG = 31_418


class Groups:
    """`count` groups of consecutive ranks of `world`. This rank's is `index`, and has `comm`.

    In the mesh's layout, a rank has some rows of a block and all its columns. After `distribute`, a
    group has some columns and all the rows, and each member has the rows of a run of the ranks.
    """

    def __init__(self, comm: MPI.Intracomm, count: int) -> None:
        self.world, self.count = comm, count
        first_members = parallel.even_ranges(comm.size, count)
        rank = np.array(comm.rank)
        self.index = int(parallel.owners(first_members, rank))
        if count == comm.size:
            self.comm = MPI.COMM_SELF
        elif count == 1:
            self.comm = comm
        else:
            self.comm = MPI.Intracomm(comm.Split(self.index))

        # Member m of group g takes the rows of the ranks from runs[g][m] up to runs[g][m + 1].
        runs = [parallel.even_ranges(comm.size, size) for size in np.diff(first_members)]
        # In each group, the rank that takes this rank's rows.
        self._holders = [
            int(first + parallel.owners(run, rank))
            for first, run in zip(first_members[:-1], runs, strict=True)
        ]
        # The ranks whose rows this one takes.
        own_run, member = runs[self.index], self.comm.rank
        self._sources = range(own_run[member], own_run[member + 1])

    def columns(self, width: int, group: int | None = None) -> slice:
        """Return the columns that a group takes; by default, this rank's group."""
        group = self.index if group is None else group
        cuts = parallel.even_ranges(width, self.count)
        return slice(int(cuts[group]), int(cuts[group + 1]))

    def replicate(self, rows: Array) -> Array:
        """Give every group the whole array."""
        if self.count == 1:
            return rows
        return copies(self.world, rows, self._holders)

    def _exchange(self, block: Array, share: Array, bounds: Array, *, back: bool) -> None:
        """Copy `block` to the shares, or with `back` the shares to `block`."""
        world, (height, width) = self.world, block.shape
        post_share = world.Isend if back else world.Irecv
        post_block = world.Irecv if back else world.Isend

        offset = bounds[self._sources[0]]
        segments = {r: share[bounds[r] - offset : bounds[r + 1] - offset] for r in self._sources}
        own_segment = segments.pop(world.rank, None)
        requests = [post_share(segment, r, _TAG) for r, segment in segments.items() if segment.size]

        for group, holder in enumerate(self._holders):
            columns = self.columns(width, group)
            if holder != world.rank and block[:, columns].size:
                # A strided type lets MPI reach the columns where they are.
                layout = MPI.DOUBLE.Create_vector(height, columns.stop - columns.start, width)
                message = [block.ravel()[columns.start :], 1, layout.Commit()]
                requests.append(post_block(message, holder, _TAG))
                layout.Free()

        if own_segment is not None:
            own_columns = block[:, self.columns(width)]
            if back:
                np.copyto(own_columns, own_segment)
            else:
                np.copyto(own_segment, own_columns)
        MPI.Request.Waitall(requests)

    def share_shape(self, width: int, bounds: Array) -> tuple[int, int]:
        columns = self.columns(width)
        height = bounds[self._sources[-1] + 1] - bounds[self._sources[0]]
        return int(height), columns.stop - columns.start

    def distribute(self, block: Array, bounds: Array, share: Array | None = None) -> Array:
        """Return this rank's share of a C-ordered block whose rows are laid out by `bounds`.

        An earlier `share` of the same shape is used again.
        """
        if self.count == 1:
            return block
        shape = self.share_shape(block.shape[1], bounds)
        if share is None or share.shape != shape:
            share = np.empty(shape)
        self._exchange(block, share, bounds, back=False)
        return share

    def collect(self, share: Array, bounds: Array, block: Array) -> None:
        """Copy the shares back into `block`, which undoes `distribute` for several groups."""
        self._exchange(block, share, bounds, back=True)
