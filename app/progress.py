"""Progress messages: one live line on a terminal, or separate lines in a log."""

import os
import sys
import time
from typing import Any, Self

from slspg.text import visible

# A log reports a finished run only after this silence, so a sweep of quick runs prints nothing.
_LOG_STEP_SECONDS = 10.0
# A log reports unfinished work after this silence, which makes about a hundred lines in an hour.
_LOG_DETAIL_SECONDS = 30.0


def on_terminal() -> bool:
    """Return whether the output goes to a terminal.

    Under mpiexec the answer is no, since it gives its ranks a terminal even when it writes a log.
    """
    launched = "OMPI_COMM_WORLD_RANK" in os.environ or "PMI_RANK" in os.environ
    return sys.stdout.isatty() and not launched


class Progress:
    """Prints the progress of a command. Calling it prints a line that stays on the screen.

    Only the MPI rank that should print has `enabled` set.
    """

    def __init__(self, enabled: bool = False, *, verbose: bool = False) -> None:
        self._enabled, self._verbose = enabled, verbose
        self._live: Any = None
        self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        if self._enabled and on_terminal():
            from rich import progress

            self._live = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(bar_width=20),
                progress.TimeElapsedColumn(),
                transient=True,
                redirect_stderr=sys.stderr.isatty(),
            )
            self._task = self._live.add_task("starting", total=None)
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None

    def __call__(self, line: str) -> None:
        if self._enabled:
            print(visible(line), flush=True)
            self._last_line = time.monotonic()

    def step(self, line: str) -> None:
        """Report that a run has ended. The line stays only after a long silence, or if verbose."""
        if self._verbose or time.monotonic() - self._last_line > _LOG_STEP_SECONDS:
            self(line)
        elif self._live is not None:
            self._live.update(self._task, description=line, refresh=True)

    def status(self, text: str, done: int | None = None, total: int | None = None) -> None:
        """Report the work in progress. A log gets the line only after a long silence."""
        if self._live is not None:
            self._live.update(self._task, description=text, completed=done, total=total)
        elif time.monotonic() - self._last_line > _LOG_DETAIL_SECONDS:
            self(f"... {text}")
