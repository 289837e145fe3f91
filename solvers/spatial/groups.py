"""Groups of ranks that each take some columns of a block, and share out all its rows."""

import numpy as np
from mpi4py import MPI

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel

_TAG = 31_418


class Groups:
    """`count` groups of consecutive ranks. A member takes the rows of a run of the ranks."""

    def __init__(self, comm: MPI.Intracomm, count: int) -> None:
        self.world, self.count = comm, count
        self._members = parallel.even_ranges(comm.size, count)
        self.index = int(parallel.owners(self._members, np.array(comm.rank)))
        self.comm = MPI.COMM_SELF if count == comm.size else comm
        if 1 < count < comm.size:
            self.comm = MPI.Intracomm(comm.Split(self.index))
        runs = [parallel.even_ranges(comm.size, size) for size in np.diff(self._members)]
        self._holders = [
            int(first + parallel.owners(run, np.array(comm.rank)))
            for first, run in zip(self._members, runs, strict=False)
        ]
        self._sources = range(*runs[self.index][self.comm.rank : self.comm.rank + 2])

    def columns(self, width: int, group: int | None = None) -> slice:
        """The columns that a group takes; by default, this rank's group."""
        group = self.index if group is None else group
        return slice(*parallel.even_ranges(width, self.count)[group : group + 2].tolist())

    def replicate(self, rows: Array) -> Array:
        """Give every group the whole array."""
        if self.count == 1:
            return rows
        parts = [rows if rank in self._holders else None for rank in range(self.world.size)]
        return np.concatenate([part for part in self.world.alltoall(parts) if part is not None])

    def _exchange(self, block: Array, share: Array, bounds: Array, back: bool) -> None:
        world, offset = self.world, bounds[self._sources[0]]
        post_share, post_block = (world.Isend, world.Irecv) if back else (world.Irecv, world.Isend)
        pieces = {r: share[bounds[r] - offset : bounds[r + 1] - offset] for r in self._sources}
        own = pieces.pop(world.rank, None)
        requests = [post_share(piece, r, _TAG) for r, piece in pieces.items() if piece.size]
        for group, holder in enumerate(self._holders):
            columns = self.columns(block.shape[1], group)
            if holder != world.rank and block[:, columns].size:
                size = columns.stop - columns.start
                layout = MPI.DOUBLE.Create_vector(len(block), size, block.shape[1]).Commit()
                requests.append(
                    post_block([block.ravel()[columns.start :], 1, layout], holder, _TAG)
                )
                layout.Free()
        if own is not None:
            mine = block[:, self.columns(block.shape[1])]
            np.copyto(*((mine, own) if back else (own, mine)))
        MPI.Request.Waitall(requests)

    def share_shape(self, width: int, bounds: Array) -> tuple[int, int]:
        columns = self.columns(width)
        height = bounds[self._sources[-1] + 1] - bounds[self._sources[0]]
        return int(height), columns.stop - columns.start

    def spread(self, block: Array, bounds: Array, share: Array | None = None) -> Array:
        """This rank's share of a C-ordered block whose rows are laid out by `bounds`."""
        if self.count == 1:
            return block
        shape = self.share_shape(block.shape[1], bounds)
        share = share if share is not None and share.shape == shape else np.empty(shape)
        self._exchange(block, share, bounds, back=False)
        return share

    def collect(self, share: Array, bounds: Array, block: Array) -> None:
        """The inverse of `spread`, for more than one group."""
        self._exchange(block, share, bounds, back=True)
