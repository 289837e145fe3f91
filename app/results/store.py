"""Fills a results folder as a sweep goes on. Every method is collective."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slspg.collective import on_each, on_root
from slspg.parameters.schema import Parameters
from slspg.results import exports, partial, writer
from slspg.results.files import publish
from slspg.results.identity import changes, identify
from slspg.results.layout import ITERATE, RESULT, UNMERGED_RUN, own_files, unmerged_files
from slspg.results.reader import Results, StoredRun, runs_in
from slspg.results.rows import StoredOrder
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import Frame, ParameterizedSystem
from slspg.solvers.runtime.checkpoint import Entry
from slspg.solvers.surrogate.expansion import Expansion
from slspg.stack import petsc_options, versions

if TYPE_CHECKING:
    from mpi4py import MPI


class Store:
    """A results folder that the caller has locked.

    The caller sets `system` before anything is saved or read. Nothing that was in the folder is
    touched until the first new work is safely on disk, and `has_saved` says whether that has
    happened.
    """

    system: ParameterizedSystem

    def __init__(
        self,
        folder: Path,
        parameters: Parameters | None,
        warnings: Sequence[str],
        comm: MPI.Intracomm,
    ) -> None:
        self.folder = folder
        self.comm = comm
        self.runs: list[StoredRun] = []
        self.earlier: Results | None = None
        self._warnings = warnings
        self._problem = on_root(comm, lambda: identify(parameters))
        self._provenance = {"ranks": comm.size, "petsc_options": petsc_options(), **versions()}
        self._notes: dict[str, Any] = {}
        self._begun = self.has_saved = False
        self._last_volume = 0

    def open(self, resume: bool, force: bool) -> None:
        """Load the earlier runs of the same problem, or check that none would be lost."""
        self.earlier = earlier = on_root(self.comm, lambda: self._earlier(resume, force))
        if earlier is not None:
            self.runs, self._notes, self._begun = earlier.runs, earlier.notes, True

    def own_files(self) -> list[Path]:
        found = (sorted(self.folder.glob(pattern), reverse=True) for pattern in own_files())
        return [path for paths in found for path in paths]

    def _earlier(self, resume: bool, force: bool) -> Results | None:
        present = self.own_files()
        if force or not present:
            return None
        if not resume or self.folder / RESULT not in present:
            going_on = "--resume to go on with them, " if self.folder / RESULT in present else ""
            raise InputError(
                f"'{self.folder}' already holds results ({present[0].name}). "
                f"Use {going_on}--force to replace them, or another folder",
                "--output",
            )
        results = Results(self.folder)
        if changed := changes(results.problem, self._problem):
            raise InputError(
                f"the problem has changed since '{self.folder}' was written: {'; '.join(changed)}. "
                "Use another folder, or --force to replace its results",
                "--resume",
            )
        return results

    @cached_property
    def _order(self) -> StoredOrder:
        return StoredOrder(self.system)

    def save_run(
        self, expansion: Expansion, summary: dict[str, Any], frames: Sequence[Frame] = ()
    ) -> None:
        name = f"{int(self.runs[-1].name) + 1 if self.runs else 0:04d}"
        path = self.folder / UNMERGED_RUN.format(name)
        writer.write_run(path, name, expansion, summary, self._warnings, self._order, frames)
        self._make_room()
        on_root(self.comm, lambda: publish(path))
        self.has_saved = True
        self.runs.append(StoredRun(path, name, writer.strict(summary), list(self._warnings)))
        on_root(self.comm, lambda: (self.folder / ITERATE).unlink(missing_ok=True))
        self.write_summary()

    def save_partial(self, run: str | None, entries: Mapping[str, Entry]) -> partial.Volume:
        """Save the checkpoint entries of one run, or with None those that all runs share."""
        self._last_volume += 1
        volume = partial.write_volume(
            self.folder,
            self._last_volume,
            run,
            entries,
            self._warnings,
            self._order,
            self._make_room,
        )
        self.has_saved = True
        return volume

    def open_partial(self) -> list[partial.Volume]:
        """Return the volumes that earlier jobs left, in the order in which they were written."""
        numbers = on_root(self.comm, lambda: partial.numbers_in(self.folder) if self._begun else [])
        self._last_volume = max(numbers, default=0)
        volumes = [partial.open_volume(self.folder, number, self.comm) for number in numbers]
        if None in volumes:
            warnings.warn(
                f"some unfinished work in '{self.folder}' is damaged, or was saved by another "
                "version of slspg, and is done again",
                RuntimeWarning,
                stacklevel=2,
            )
        return [volume for volume in volumes if volume is not None]

    def read_partial(self, volume: partial.Volume) -> dict[str, Entry]:
        return volume.read(self._order)

    def _make_room(self) -> None:
        if not self._begun:
            self._begin()

    def _begin(self) -> None:
        path = self.folder / RESULT
        writer.write_header(path, self._order, self._problem, self._provenance)

        def replace_what_was_there() -> None:
            for old in self.own_files():
                old.unlink()
            publish(path)
            exports.write_resolved(self.folder, self._problem["parameters"], self._provenance)

        on_root(self.comm, replace_what_was_there)
        self._notes, self._begun = writer.strict(self.system.notes), True

    def iterate(self, method: str, degree: int) -> Expansion | None:
        """Return the iterate that an earlier version of slspg saved for this run, if any."""
        path = self.folder / ITERATE
        saved = on_root(self.comm, lambda: runs_in(path) if self._begun and path.exists() else [])
        if saved and saved[0].summary == {"method": method, "degree": degree}:
            return self.distributed(saved[0])
        return None

    def distributed(self, run: StoredRun) -> Expansion:
        """Return a stored expansion on the system's partition, whichever partition wrote it."""
        order = self._order
        on_root(self.comm, run.verify)
        blocks = order.block, order.prescribed.block
        stored = on_each(self.comm, lambda: run.rows(self.system.variables, *blocks))
        own, prescribed = (
            order.from_block(stored.columns),
            order.prescribed.from_block(stored.prescribed),
        )
        return replace(
            stored, columns=own, prescribed=prescribed, space=self.system.space, varies=None
        )

    def write_summary(self, complete: bool = False) -> None:
        earlier = (message for run in self.runs for message in run.warnings)
        facts = {"notes": self._notes, "warnings": list(dict.fromkeys([*earlier, *self._warnings]))}
        on_root(
            self.comm,
            lambda: exports.write_summary(
                self.folder,
                [run.summary for run in self.runs],
                ranks=self.comm.size,
                complete=complete,
                **{key: value for key, value in facts.items() if value},
            ),
        )

    def finish(self) -> None:
        """Merge the runs into the one result file, and write the files beside it."""

        def merge_and_export() -> None:
            results = Results(self.folder)
            if any(run.path != results.path for run in results.runs):
                writer.write_merged(results)
                publish(results.path)
            for pattern in unmerged_files():
                for path in list(self.folder.glob(pattern)):
                    path.unlink(missing_ok=True)
            exports.write_resolved(self.folder, self._problem["parameters"], results.provenance)
            exports.write_fields(Results(self.folder))

        on_root(self.comm, merge_and_export)
        self.write_summary(complete=True)
