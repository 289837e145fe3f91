"""A sweep's checkpoint: it holds unfinished work, and saves it when an interruption says so."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from slspg.jobs.interruption import Interruption
from slspg.results.partial import Volume
from slspg.results.store import Store
from slspg.solvers.errors import AccuracyWarning
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint, Entry

# Lasting entries are saved, and leave memory, once a rank has about so many numbers of them.
_MOST_WAITING_NUMBERS = 1e7


class SavedWork(Checkpoint):
    """A checkpoint that is saved in volumes in the results folder.

    Each save adds a volume of the new lasting entries, and replaces the volume of the run's own.
    """

    def __init__(self, store: Store, interruption: Interruption) -> None:
        self._store, self._interruption = store, interruption
        volumes = store.open_partial()
        self._earlier = {name: v for v in volumes if v.run is None for name in v.index}
        self._last_read: dict[str, Entry] = {}
        self._waiting: dict[str, Entry] = {}
        self._waiting_numbers = 0.0
        self._run, self._of_runs = "", [volume for volume in volumes if volume.run is not None]
        self._run_entries: dict[str, Entry] = {}
        self._has_progressed = self._has_changed = self._is_iterating = False

    def begin(self, run: str) -> bool:
        """Turn to this run, and say whether an earlier job left a part of it."""
        self._run, self._run_entries, self._has_changed = run, {}, False
        own = [volume for volume in self._of_runs if volume.run == run]
        self._replace(own[-1] if own else None)
        for volume in self._of_runs:
            self._run_entries = self._store.read_partial(volume)
            # The work that gave them will be skipped.
            for message in volume.warnings:
                warnings.warn(message, AccuracyWarning, stacklevel=2)
        return bool(self._run_entries)

    def _replace(self, latest: Volume | None) -> None:
        for volume in self._of_runs:
            if volume is not latest:
                volume.delete(self._store.comm)
        self._of_runs = [latest] if latest else []

    def get(self, name: str) -> Entry | None:
        if name not in self._earlier:
            return self._run_entries.get(name)
        if name not in self._last_read:
            self._last_read = self._store.read_partial(self._earlier[name])
        return self._last_read[name]

    def listed(self, prefix: str) -> dict[str, Entry]:
        known = {
            name: volume.index[name] for name, volume in self._earlier.items()
        } | self._run_entries
        return {name: entry for name, entry in known.items() if name.startswith(prefix)}

    def put(
        self, name: str, entry: Entry, *, lasting: bool = False, is_progress: bool = True
    ) -> None:
        self._has_progressed |= is_progress
        if not lasting:
            self._run_entries[name], self._has_changed = entry, True
            return
        self._waiting[name] = entry
        # The count must be the same on every rank.
        height = self._store.system.n_x / self._store.comm.size
        self._waiting_numbers += sum(
            height * value.shape[1] if key == ROWS else np.size(value)
            for key, value in entry.items()
        )
        if is_progress and self._waiting_numbers > _MOST_WAITING_NUMBERS:
            self._save_lasting()

    def drop(self, is_spent: Callable[[str], bool]) -> None:
        self._run_entries = {
            name: entry for name, entry in self._run_entries.items() if not is_spent(name)
        }

    def poll(self) -> None:
        if not self._is_iterating:
            self._interruption.poll(self._save)

    def poll_with(self, name: str, make: Callable[[], Entry] | None) -> None:
        def save() -> None:
            if make is not None:
                self.put(name, make())
            self._save()
            if make is not None:
                del self._run_entries[name]

        self._interruption.poll(save)

    @contextmanager
    def iteration(self) -> Iterator[None]:
        before, self._is_iterating = self._is_iterating, True
        try:
            yield
        finally:
            self._is_iterating = before

    def _save_lasting(self) -> None:
        self._store.save_partial(None, self._waiting)
        self._waiting, self._waiting_numbers = {}, 0.0

    def _save(self) -> None:
        """Write the entries if there is progress, since a job script requeues on any new file."""
        if not self._has_progressed:
            return
        if self._waiting:
            self._save_lasting()
        if self._has_changed:
            self._replace(self._store.save_partial(self._run, self._run_entries))
        self._has_progressed = self._has_changed = False
