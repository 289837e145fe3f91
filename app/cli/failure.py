"""Ends a command with one message from one rank and an exit status, and leaves no rank waiting."""

import io
import os
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from slspg.jobs.interruption import Stopped
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.stack import MissingStackError
from slspg.text import reason, visible
from slspg.warning_record import watched_warnings

# A rank that has failed waits this long to hear that the others have too. Errors that are raised on
# every rank come at nearly the same time, so after this it aborts the job.
_PATIENCE_SECONDS = 5.0
# The tag of those messages is below 32,767, the largest that every MPI must allow.
_TAG = 32_000
# PETSc's codes for an option that is out of range, wrong, of an unknown type, or mistyped.
_PETSC_INPUT_CODES = (62, 63, 65, 86, 95)


def launched_rank() -> int:
    """Return this process's rank from the launcher's environment, without starting MPI."""
    return int(os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ.get("PMI_RANK") or 0)


def _world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None


def say(kind: str, message: object) -> None:
    """Print a line on standard error, from rank 0 only."""
    if (_world().rank if _world() else launched_rank()) == 0:
        text = visible(str(message), keep="\n")
        print(f"slspg: {kind}: {text}", file=sys.stderr, flush=True)


def exit_status(command: Callable[[], None]) -> int:
    """Run the command, showing each of its warnings once, even if Python's are ignored."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            with watched_warnings(show):
                command()
            sys.stdout.flush()
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("SLSPG_TRACEBACK"):
            traceback.print_exc()
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _leave(1, None)
        return _leave(*_describe(error))
    return 0


def _describe(error: BaseException) -> tuple[int, str]:
    """Return the exit status and the message for an error."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, ConvergenceError | Stopped | MissingStackError):
        return 1, str(error)
    if isinstance(error, KeyboardInterrupt):
        return 1, "interrupted"
    if isinstance(error, MemoryError):
        return 2, f"the job is too large for memory: {reason(error)}"
    if isinstance(error, OSError):
        filename = f"'{error.filename}': " if error.filename else ""
        return 1, f"{filename}{reason(error)}. What was saved before is intact"
    if hasattr(error, "ierr"):
        # PETSc lists its calls, then the cause.
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
        cause = ". ".join(line for line in lines[1:] if line and "() at " not in line) or lines[0]
        if error.ierr in _PETSC_INPUT_CODES:
            return 2, f"PETSc refused an option: {cause}"
        return 1, f"PETSc failed: {cause}"
    hint = "This is a fault in slspg; SLSPG_TRACEBACK=1 shows where"
    return 1, f"{type(error).__name__}: {reason(error)}. {hint}"


def _leave(status: int, message: str | None) -> int:
    """Print the message from the lowest rank that failed, and abort unless all ranks failed."""
    world = _world()
    together = world is None or _all_failed(world)
    if message and together:
        say("error", message)
    elif message:
        print(f"slspg: error: {message} (on rank {world.rank})", file=sys.stderr, flush=True)
    if not together:
        world.Abort(status)
    elif world is not None:
        world.barrier()
    elif launched_rank():
        time.sleep(2)  # The launcher would end rank 0 before its message.
    return status


def _all_failed(world: Any) -> bool:
    """Return whether every other rank reports in time that it has failed too.

    This uses point-to-point messages, since the other ranks may be inside any collective call.
    """
    others = [rank for rank in range(world.size) if rank != world.rank]
    sent = [world.Isend(b"", rank, _TAG) for rank in others]
    waiting = {rank: world.Irecv(bytearray(), rank, _TAG) for rank in others}
    started = time.monotonic()
    while waiting := {rank: request for rank, request in waiting.items() if not request.Test()}:
        lowest = all(rank in waiting for rank in range(world.rank))
        if time.monotonic() - started > _PATIENCE_SECONDS * (1 if lowest else 3):
            return False
        time.sleep(0.01)
    for request in sent:
        request.Wait()
    return True
