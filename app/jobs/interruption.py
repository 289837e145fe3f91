"""Decides when a sweep saves its unfinished work: at intervals, and when it is asked to stop."""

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

# With this default, in seconds, a killed job loses about ten minutes of work and saves are rare.
SAVE_INTERVAL = 600.0
# Some work, such as a factorisation, never polls for signals, but SIGTERM must still end the job.
# This wait is below the 30 s after which Slurm by default follows SIGTERM with SIGKILL.
_GRACE_SECONDS = 20.0
_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


class Stopped(RuntimeError):
    """A signal stopped the run, and what it had done is saved. It is raised on every rank."""


def hold_signals() -> None:
    """Block SIGTERM and SIGUSR1 until an `Interruption` handles them.

    A process calls this before it has threads. SIGUSR1 stays blocked for good, since a launcher
    also sends it to the compilers that a rank has started. They inherit the block, and so survive.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


class Interruption:
    """Catches SIGTERM and SIGUSR1 while it is entered. A signal to any one rank is enough.

    `has_saved` tells whether this job has saved any work.
    """

    def __init__(self, comm: MPI.Intracomm, interval: float, has_saved: Callable[[], bool]) -> None:
        self._comm, self._has_saved = comm, has_saved
        self._interval = interval
        self._last_saved = time.monotonic()
        self._signal = 0
        self._deadline: threading.Timer | None = None
        self._handlers: dict[int, Any] = {}
        self._blocked: set[int | signal.Signals] = set()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self._handlers[number] = signal.signal(number, self._receive)
            self._blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        return self

    def __exit__(self, *_: object) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, self._blocked)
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
            message = self._stopped_by(signal.SIGTERM, " in work that cannot be saved")
            print(f"slspg: error: {message}", file=sys.stderr, flush=True)
        os._exit(1)

    def poll(self, save: Callable[[], None] | None = None) -> None:
        """Call `save` if it is time to, and stop if a signal came. This is collective."""
        from mpi4py import MPI

        due = time.monotonic() - self._last_saved >= self._interval
        held = signal.SIGUSR1 in signal.sigpending()
        own = self._signal or int(signal.SIGUSR1 if held else due)
        # Both signals have numbers above 1, so one reduction carries both findings.
        finding = self._comm.allreduce(own, MPI.MAX)
        if finding > 1:
            self._cancel_deadline()
        if finding and save is not None:
            save()
        if finding:
            self._last_saved = time.monotonic()
        if finding > 1:
            raise Stopped(self._stopped_by(finding))

    def _stopped_by(self, number: int, where: str = "") -> str:
        stopped = f"stopped by {signal.Signals(number).name}{where}"
        if self._has_saved():
            return f"{stopped}. What was finished is saved: run again with --resume to go on"
        return f"{stopped}, with nothing new saved. Run again with --resume, and allow more time"
