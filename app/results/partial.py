"""The files of unfinished work. Each rank writes its own, and any number of ranks can read them.

A volume holds some entries. Each rank's file has its block of their rows, in the order of the
result file. The index has all else, and is published last. NumPy's archives carry checksums.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import slspg
from slspg.collective import on_each, on_root
from slspg.results.files import publish, writing
from slspg.results.layout import PARTIAL, PARTIAL_ROWS
from slspg.results.rows import StoredOrder
from slspg.solvers.arrays import Array
from slspg.solvers.runtime.checkpoint import ROWS, SMALL_ROWS, Entry

if TYPE_CHECKING:
    from mpi4py import MPI

_DAMAGE = (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Volume:
    """The saved entries of one `run`, or with None the lasting ones. Its methods are collective.

    In `index`, the rows of an entry are replaced by the bounds of the ranks' blocks.
    """

    folder: Path
    number: int
    run: str | None
    ranks: int
    warnings: list[str]
    index: dict[str, Entry]

    @property
    def path(self) -> Path:
        return self.folder / PARTIAL.format(f"{self.number:04d}")

    def rows_path(self, rank: int) -> Path:
        return self.folder / PARTIAL_ROWS.format(f"{self.number:04d}-{rank}")

    def read(self, order: StoredOrder) -> dict[str, Entry]:
        """Return the entries, with their rows on the present partition."""
        blocks = on_each(order.comm, lambda: self._blocks(order))
        entries = {name: dict(entry) for name, entry in self.index.items()}
        for name, kind in list(blocks):
            block = np.vstack(blocks.pop((name, kind)))
            entries[name][kind] = order.from_block(block) if kind == ROWS else block
        return entries

    def _blocks(self, order: StoredOrder) -> dict[tuple[str, str], list[Array]]:
        """Return the parts of this rank's block of each entry, from the files that they lie in."""
        comm, found = order.comm, {}
        by_file: dict[int, list[tuple[str, slice, list[Array]]]] = {}
        for k, (name, entry) in enumerate(self.index.items()):
            for kind in entry.keys() & {ROWS, SMALL_ROWS}:
                *bounds, width = entry[kind].tolist()
                first, last = order.block.start, order.block.stop
                if kind == SMALL_ROWS:
                    first, last = ((comm.rank + n) * bounds[-1] // comm.size for n in (0, 1))
                found[name, kind] = parts = [np.zeros((0, width))]
                for rank, (low, high) in enumerate(pairwise(bounds)):
                    if max(low, first) < min(high, last):
                        rows = slice(max(first - low, 0), last - low)
                        by_file.setdefault(rank, []).append((str(k), rows, parts))
        for rank in sorted(by_file):
            with np.load(self.rows_path(rank)) as file:
                for member, rows, parts in by_file[rank]:
                    parts.append(file[member][rows])
        return found

    def delete(self, comm: MPI.Intracomm) -> None:
        def unlink() -> None:
            for path in (self.path, *map(self.rows_path, range(self.ranks))):
                path.unlink(missing_ok=True)

        on_root(comm, unlink)


def _stage(path: Path, arrays: Mapping[str, Any]) -> None:
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def write_volume(
    folder: Path,
    number: int,
    run: str | None,
    entries: Mapping[str, Entry],
    warnings: Sequence[str],
    order: StoredOrder,
    before_publishing: Callable[[], None],
) -> Volume:
    """Write the entries, and return a volume that serves only to delete the files. Collective."""
    comm, blocks, facts = order.comm, {}, {}
    for k, entry in enumerate(entries.values()):
        for key, value in entry.items():
            facts[f"{k}/{key}"] = value
            if key in (ROWS, SMALL_ROWS):
                blocks[str(k)] = block = order.to_block(value) if key == ROWS else value
                bounds = np.cumsum([0, *comm.allgather(len(block))])
                facts[f"{k}/{key}"] = np.append(bounds, block.shape[1])
    about = {"run": run, "ranks": comm.size, "warnings": list(warnings)}
    facts["about"] = json.dumps({**about, "version": slspg.__version__, "names": list(entries)})
    volume = Volume(folder, number, run, comm.size, [], {})
    on_each(comm, lambda: _stage(volume.rows_path(comm.rank), blocks))
    on_root(comm, lambda: _stage(volume.path, facts))
    before_publishing()
    on_each(comm, lambda: publish(volume.rows_path(comm.rank)))
    on_root(comm, lambda: publish(volume.path))
    return volume


def numbers_in(folder: Path) -> list[int]:
    """Return the numbers of the folder's volumes, in the order in which they were written."""
    stems = (path.stem.partition("-")[2] for path in folder.glob(PARTIAL.format("[0-9]*")))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def open_volume(folder: Path, number: int, comm: MPI.Intracomm) -> Volume | None:
    """Return the volume, or None if a file is damaged or is another version's. Collective."""

    def read_index() -> Volume | None:
        try:
            with np.load(folder / PARTIAL.format(f"{number:04d}")) as file:
                about = json.loads(str(file["about"]))
                index: dict[str, Entry] = {name: {} for name in about["names"]}
                for member in set(file) - {"about"}:
                    k, _, key = member.partition("/")
                    index[about["names"][int(k)]][key] = file[member]
        except _DAMAGE:
            return None
        if about["version"] != slspg.__version__:
            return None
        return Volume(folder, number, about["run"], about["ranks"], about["warnings"], index)

    if (volume := on_root(comm, read_index)) is None:
        return None
    own = map(volume.rows_path, range(comm.rank, volume.ranks, comm.size))
    return volume if all(comm.allgather(all(map(_is_intact, own)))) else None


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as file:
            return file.testzip() is None
    except _DAMAGE:
        return False
