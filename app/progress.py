"""Telling people how long work is going: a live line on a terminal, plain lines in a log."""

import sys
import time
from typing import Any, Self

_LOG_DETAIL_SECONDS = 30.0


class Progress:
    """Call it with a line to keep. Only the rank that is to speak has `enabled` set."""

    def __init__(self, enabled: bool = False) -> None:
        self._enabled = enabled
        self._live: Any = None
        self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        if self._enabled and sys.stdout.isatty():
            from rich import progress

            self._live = progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(bar_width=20),
                progress.TimeElapsedColumn(),
                transient=True,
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
            print(line, flush=True)
            self._last_line = time.monotonic()

    def status(self, text: str, done: int | None = None, total: int | None = None) -> None:
        """Say what is going on now. A log gets it only after a long silence."""
        if self._live is not None:
            self._live.update(self._task, description=text, completed=done, total=total)
        elif time.monotonic() - self._last_line > _LOG_DETAIL_SECONDS:
            self(f"... {text}")
