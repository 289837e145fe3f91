"""How much memory a job may have, and the least that it needs, known before anything is built."""

from __future__ import annotations

import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from slspg.parameters.schema import Parameters
from slspg.solvers.chaos.common import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# Below what Firedrake was measured to take, so that no job that fits is refused on these alone.
_BYTES_PER_CELL = 350
_BYTES_PER_ENTRY = 12
_COPIES_OF_THE_SOLUTION = 5


class TooLargeError(InputError):
    """The job does not fit in memory. It needs at least `needed` bytes."""

    needed = 0


def format_bytes(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{min(size, 10**300) / 1e9:.3g} GB"


def _control_group_limit(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> float:
    """The tightest limit on this process's control group or its parents, as schedulers set."""
    limit = math.inf
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                limit = min(limit, int((root / controllers / f".{folder}" / name).read_text()))
    return limit


def available_memory(comm: MPI.Intracomm) -> float:
    """The bytes that the ranks may use between them. Ranks on one node share what it has."""
    neighbours = comm.allgather(os.uname().nodename).count(os.uname().nodename)
    node = min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _control_group_limit())
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    own = [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return float(comm.allreduce(min([node / neighbours, *own])))


def require_memory(needed: int, comm: MPI.Intracomm, key: str) -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (available := available_memory(comm)):
        error = TooLargeError(
            f"the job is too large for memory: it needs {format_bytes(needed)} or more, and its "
            f"{comm.size} rank(s) have {format_bytes(available)}. "
            "Make the mesh or the basis smaller, or run on more nodes",
            key,
        )
        error.needed = needed
        raise error


def least_memory(parameters: Parameters, n_psi: int) -> dict[str, int]:
    """Bytes that a problem on a box needs for certain, by the keys that set them."""
    mesh, element, qoi = parameters.mesh, parameters.element, parameters.qoi
    if mesh is None or mesh.cells is None or element is None:
        return {"basis.degree": 0}
    dimension, degree = len(mesh.cells), element.degree
    nodes = math.prod(count * degree + 1 for count in mesh.cells)
    cells, per_cell = math.prod(mesh.cells), (degree + 1) ** dimension
    if mesh.shape in ("triangle", "tetrahedron"):
        cells, per_cell = cells * math.factorial(dimension), math.comb(degree + dimension, degree)
    return {
        "mesh.cells": cells * (_BYTES_PER_CELL * dimension + _BYTES_PER_ENTRY * per_cell**2),
        "mesh.cells and basis.degree": 8 * _COPIES_OF_THE_SOLUTION * nodes * n_psi,
        "mesh.cells and qoi.count": 8 * nodes * (qoi.count or 0 if qoi else 0),
    }
