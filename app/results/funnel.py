"""Rank 0 alone writes a file, and the other ranks send it their rows a slab at a time.

Two NFS clients that write to one page of a file can undo each other's bytes. A single writer is
safe on every file system, and needs no locks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from slspg.collective import on_each
from slspg.results.files import slabs
from slspg.solvers.arrays import Array

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Stream:
    """An array whose rows arrive in consecutive blocks, the `slabs`, from the first to the last."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    slabs: Iterator[Array]


def write_on_root(
    comm: MPI.Intracomm, blocks: dict[str, Array], write: Callable[[dict[str, Stream]], None]
) -> None:
    """Call `write` on rank 0, with a stream for each array that the ranks hold in `blocks`.

    Each array is the ranks' blocks of that name, stacked in the order of the ranks. A rank sends
    only what it is asked for, so none is left waiting if the writing fails.
    """
    private = comm.Dup()
    heights = {name: comm.allgather(len(block)) for name, block in blocks.items()}

    def collect(name: str) -> Iterator[Array]:
        own = blocks[name]
        for rank, height in enumerate(heights[name]):
            for rows in slabs((height, *own.shape[1:])):
                if rank:
                    private.send((name, rows), rank)
                yield private.recv(source=rank) if rank else own[rows]

    def lead() -> None:
        shapes = {name: (sum(heights[name]), *own.shape[1:]) for name, own in blocks.items()}
        try:
            write(
                {name: Stream(shapes[name], blocks[name].dtype, collect(name)) for name in blocks}
            )
        finally:
            for rank in range(1, comm.size):
                private.send(None, rank)

    def serve() -> None:
        while request := private.recv(source=0):
            name, rows = request
            private.send(blocks[name][rows], 0)

    try:
        on_each(comm, serve if comm.rank else lead)
    finally:
        private.Free()
