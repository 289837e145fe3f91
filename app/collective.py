"""Helpers that turn an error on some MPI ranks into the same error on all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from slspg.solvers.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def on_each(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Do work that does not communicate on each rank, and return that rank's result.

    An `InputError` or `OSError` on any rank is raised on all of them.
    """
    failure: Exception | None = None
    try:
        result = work()
    except (InputError, OSError) as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]
    return result


def on_root(comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Do work on rank 0 alone, and give every rank its result or its error."""
    result: T = comm.bcast(on_each(comm, lambda: work() if comm.rank == 0 else None))
    return result
