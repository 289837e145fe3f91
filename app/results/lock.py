"""Chooses a results folder, and locks it against other runs."""

import fcntl
import os
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from slspg.results.layout import LOCK, STAGED
from slspg.solvers.errors import InputError
from slspg.text import reason

# A run waits this long for the lock, since the ranks of a killed job take a moment to end.
_PATIENCE_SECONDS = 2.0


def _default_folder(stem: str, resume: bool) -> Path:
    """Make the next of results/STEM, results/STEM.2 and so on, or return the latest to resume."""
    parent = Path("results")
    names = (path.name for path in parent.glob("*"))
    matches = (re.fullmatch(rf"{re.escape(stem)}(?:\.(\d+))?", name) for name in names)
    number = max((int(match[1] or 1) for match in matches if match), default=0)
    number = max(number if resume else number + 1, 1)
    while True:
        folder = parent / (stem if number == 1 else f"{stem}.{number}")
        # Making the folder claims it, should two runs start together.
        try:
            folder.mkdir(parents=True, exist_ok=resume)
        except OSError as error:
            if resume or not folder.exists():
                raise InputError(f"cannot make '{folder}': {reason(error)}", "--output") from None
            number += 1
        else:
            return folder


def _acquire(folder: Path) -> int:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"cannot write to '{folder}': {reason(error)}", "--output") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file since it was opened.
            if os.path.samestat(os.fstat(descriptor), os.stat(folder / LOCK)):
                return descriptor
        except (BlockingIOError, PermissionError, FileNotFoundError):
            pass
        except OSError as error:
            message = f"'{folder}' cannot be locked ({reason(error)}): start no other run in it"
            warnings.warn(message, stacklevel=2)
            return descriptor
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise InputError(f"another run is using '{folder}', and holds its lock", "--output")
        time.sleep(0.1)


@contextmanager
def claim(output: str | os.PathLike[str] | None, stem: str, resume: bool = False) -> Iterator[Path]:
    """Lock and yield the folder `output`, or a default folder that is named after `stem`.

    The lock ends with the block or the process. A folder that was made for this run is removed
    again if nothing was saved in it.
    """
    if output == "":
        raise InputError("is empty: name a folder", "--output")
    folder = _default_folder(stem, resume) if output is None else Path(output)
    new = output is None or not os.path.exists(folder)
    descriptor = _acquire(folder)
    try:
        yield folder
    finally:
        with suppress(OSError):
            for path in (*folder.glob(STAGED.format("*")), folder / LOCK):
                path.unlink()
            if new:
                folder.rmdir()
        os.close(descriptor)
