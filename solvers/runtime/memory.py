"""How much memory a rank may have."""

from __future__ import annotations

import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def _control_group_limit(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> float:
    """Return the tightest limit, as schedulers set, on this process's cgroup or its parents."""
    limit = math.inf
    lines = membership.read_text().splitlines() if membership.exists() else []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            file = root / controllers / f".{folder}" / name
            with suppress(OSError, ValueError):
                limit = min(limit, int(file.read_text()))
    return limit


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Return the bytes that every rank can count on. Ranks on one node share what it has."""
    node = os.uname().nodename
    ranks_on_node = comm.allgather(node).count(node)
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    share = min(physical, _control_group_limit()) / ranks_on_node
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            share = min(share, limit)
    return float(min(comm.allgather(share)))
