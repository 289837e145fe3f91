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
    """The tightest limit on this process's control group or its parents, as schedulers set."""
    limit = math.inf
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                limit = min(limit, int((root / controllers / f".{folder}" / name).read_text()))
    return limit


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """The bytes that every rank can count on. Ranks on one node share what it has."""
    neighbours = comm.allgather(os.uname().nodename).count(os.uname().nodename)
    node = min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _control_group_limit())
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    own = [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return float(min(comm.allgather(min([node / neighbours, *own]))))
