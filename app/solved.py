"""A run from Python, which can save itself as a results folder."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

from slspg.arguments import require
from slspg.collective import on_root
from slspg.report import write_report
from slspg.results.lock import claim
from slspg.results.store import Store
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.study.run import Run
from slspg.stack import off_the_tape


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolvedRun(Run):
    """`warnings` are those that the solve gave, after those of making its system and laws."""

    _system: ParameterizedSystem
    warnings: list[str] = field(default_factory=list)

    def save(self, folder: str | PathLike[str], *, force: bool = False) -> Path:
        """Write the result with its report. `force` replaces earlier ones. Collective."""
        require(folder, str | PathLike, "the path of a folder", "folder")
        comm = self._system.comm
        try:
            with off_the_tape(), self._system.as_read(), ExitStack() as held:
                path = on_root(comm, lambda: held.enter_context(claim(folder, "")))
                store = Store(path, None, self.warnings, comm)
                if not force and on_root(comm, store.own_files):
                    cause = f"'{path}' already holds results: pass force=True, or another folder"
                    raise InputError(cause)
                store.system = self._system
                store.save_run(self.expansion, self.summary(), self._frames)
                store.finish()
                on_root(comm, lambda: write_report(path))
        except InputError as error:
            raise InputError(error.cause, "folder") from None
        return path
