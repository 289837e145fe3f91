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
    """The run that `slspg.solve` returns.

    `warnings` has the messages from making the system and its distributions, and then those from
    the solve.
    """

    _system: ParameterizedSystem
    warnings: list[str] = field(default_factory=list)

    def save(self, folder: str | PathLike[str], *, force: bool = False) -> Path:
        """Write the run as a results folder, which `slspg.load` and `slspg evaluate` can read.

        The folder gets `result.h5`, `summary.json`, `runs.csv`, the report `index.html`, and VTK
        files if the problem has a mesh. Every MPI rank of the system must make the call.

        Args:
            folder: The path of the folder, which is made if it does not exist.
            force: Whether to replace results that the folder already holds. Other files in it are
                left alone.

        Returns:
            The path of the folder.

        Raises:
            InputError: The folder holds results and `force` is not set, another run is using it, or
                it cannot be made.
        """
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
