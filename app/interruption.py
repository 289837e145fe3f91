"""When a long solve saves its iterate: at intervals, and when a scheduler asks it to stop."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from mpi4py import MPI

SAVE_INTERVAL = 600.0
# Assembly and sampling have no iterate. SIGTERM must still end the job, if later.
_GRACE_SECONDS = 20.0


class Stopped(RuntimeError):
    """A signal stopped the run, and what it had done is saved. It is raised on every rank."""


class Interruption:
    """Catches SIGTERM and SIGUSR1 while it is entered. A signal to any one rank is enough."""

    def __init__(self, comm: MPI.Intracomm, interval: float) -> None:
        self._comm = comm
        self._interval = interval
        self._last_saved = time.monotonic()
        self._signal = 0
        self._deadline: threading.Timer | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGUSR1):
                self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        self._cancel_deadline()
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _receive(self, number: int, _: object) -> None:
        self._signal = number
        if number == signal.SIGTERM and self._deadline is None:
            self._deadline = threading.Timer(_GRACE_SECONDS, self._give_up)
            self._deadline.start()

    def _cancel_deadline(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()

    def _give_up(self) -> None:
        if self._comm.rank == 0:
            print(f"slspg: error: {_stopped_by(signal.SIGTERM)}", file=sys.stderr, flush=True)
        os._exit(1)

    def poll(self, save: Callable[[], None] | None = None) -> None:
        """Call `save` if it is time to, and stop if a signal came. This is collective."""
        from mpi4py import MPI

        due = time.monotonic() - self._last_saved >= self._interval
        # Both signals have numbers above 1, so one reduction carries both findings.
        finding = self._comm.allreduce(self._signal or int(due), MPI.MAX)
        if finding > 1:
            self._cancel_deadline()
        if finding and save is not None:
            save()
        if finding or save is None:
            self._last_saved = time.monotonic()
        if finding > 1:
            raise Stopped(_stopped_by(finding))


def _stopped_by(number: int) -> str:
    name = signal.Signals(number).name
    return f"stopped by {name}. What was finished is saved: run again with --resume to go on"
