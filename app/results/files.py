"""Writes files so that a crash or a full disk leaves the old file as it was.

A file is first written under a temporary, staged name. Publishing gives it its real name.
"""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from slspg.results.layout import STAGED

# A slab is a block of consecutive rows. At 2 MiB of doubles it takes little memory, and is still
# large enough to be written or sent efficiently.
_SLAB_NUMBERS = 2**18


def slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    """Return slices that divide the rows of an array of this shape into small blocks."""
    step = max(_SLAB_NUMBERS // max(math.prod(shape[1:]), 1), 1)
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def staged(path: Path) -> Path:
    return path.with_name(STAGED.format(path.name))


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Give a complete, staged file its real name."""
    _flush(staged(path))
    staged(path).replace(path)
    with suppress(OSError):  # Some file systems cannot flush a folder.
        _flush(path.parent)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield the staged path to write to. An `OSError` names the real path in its place."""
    try:
        yield staged(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def write_text(path: Path, text: str) -> None:
    with writing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
        publish(path)


def write_at(descriptor: int, data: Any, offset: int) -> None:
    """Write all of `data` at this offset, although one system call may write only a part."""
    rest = memoryview(data).cast("B")
    while rest:
        count = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[count:], offset + count


class _DeferringFile(io.FileIO):
    """A file that records a failed write in `failure`, and does not raise it.

    If HDF5 saw the failure, it could not close the file, and would crash at exit.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            write_at(self.fileno(), data, self.tell())
        except OSError as error:
            self.failure = error
        self.seek(size := memoryview(data).nbytes, os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create the staged HDF5 file for `path`, on one rank."""
    with writing(path) as temporary, _DeferringFile(temporary, "w+") as raw:
        try:
            # From this version on, HDF5 keeps checksums of its own records.
            with h5py.File(raw, "w", libver="v108") as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure
