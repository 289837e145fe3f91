"""Starts PETSc and Firedrake, checks their versions, and says how to get them."""

from __future__ import annotations

import os
import platform
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module, metadata
from typing import TYPE_CHECKING

import slspg
from slspg.solvers.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

# The first and the last series of Firedrake releases on which the tests have been run.
OLDEST_FIREDRAKE, NEWEST_FIREDRAKE = (2026, 4), (2026, 10)
_PACKAGES = ("firedrake", "petsc4py", "mpi4py", "numpy", "scipy", "h5py")
# PETSc reads options with these prefixes only as it ends, so they look unused until then.
_READ_AT_EXIT = ("-log_", "-options_", "-memory_", "-malloc_", "-objects_", "-citations")
# The launchers of Open MPI, of MPICH and its relatives, and of MVAPICH put their rank count here.
_RANK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_HOW = (
    "From a clone of slspg, `run_scripts/slspg` builds the whole stack and runs with it. "
    "Or follow https://www.firedrakeproject.org/install.html and install slspg in that environment"
)


class MissingStackError(ImportError):
    """Firedrake, petsc4py or mpi4py is needed, and cannot be imported."""

    def __init__(self, need: str, error: ImportError) -> None:
        super().__init__(f"{need}, which this Python cannot import ({error}). {_HOW}")


def start_petsc(options: Sequence[str] | None = None) -> MPI.Intracomm:
    """Start MPI and PETSc, and return the world communicator.

    `options` are PETSc's command-line words, and default to the script's arguments. If PETSc is
    already running, they are added to its options database.
    """
    try:
        from mpi4py import MPI

        # At exit PETSc would list a script's own arguments as mistakes. The user's choice wins.
        given = sys.argv[1:] if options is None else options
        import_module("petsc4py").init(["slspg", "-options_left", "0", *given])
        from petsc4py import PETSc
    except ImportError as error:
        raise MissingStackError("solving needs Firedrake's petsc4py and mpi4py", error) from None
    _require_real_doubles()
    _require_one_job(MPI.COMM_WORLD.size)
    if threading.current_thread() is threading.main_thread():
        # PETSc would report these as a crash: a closed pipe, a lost terminal, a time limit.
        for number in (signal.SIGPIPE, signal.SIGHUP, signal.SIGTERM):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)
    database = PETSc.Options()
    for name, value in pair_options(options or ()):
        database.setValue(name, value)
    return MPI.COMM_WORLD


@cache  # One warning is enough.
def _require_one_job(size: int) -> None:
    """Refuse processes that the launcher of another MPI has started as separate one-rank jobs."""

    def count(name: str) -> int:
        return int(value) if (value := os.environ.get(name, "")).isdigit() else 1

    if size > 1:
        return
    cause = (
        "processes were started, but MPI did not join them, so each would solve the whole problem"
    )
    # Slurm also starts tasks that are meant to be independent, so they are not refused.
    if (tasks := count("SLURM_STEP_NUM_TASKS")) > 1:
        remedy = "If they are meant as one job, give srun the --mpi= of this MPI, such as pmix"
        warnings.warn(f"{tasks} {cause}. {remedy}", stacklevel=1)
    elif (ranks := max(map(count, _RANK_COUNTS))) > 1:
        raise InputError(
            f"{ranks} {cause}. The launcher belongs to another MPI than this Python's mpi4py. "
            "Use the mpiexec of that MPI, which from a clone of slspg is `run_scripts/mpiexec`"
        )


def off_the_tape() -> AbstractContextManager[None]:
    """Return a context in which an active tape of `firedrake.adjoint` records nothing.

    A stochastic solve has no adjoint there, and its assemblies would fill the user's tape.
    """
    adjoint = sys.modules.get("pyadjoint")
    return adjoint.stop_annotating() if adjoint else nullcontext()


def is_petsc_option(word: str) -> bool:
    """Return whether a word names a PETSc option: `-ksp_view` does, `--set` and `-1` do not."""
    return len(word) > 2 and word[0] == "-" and word[1].isalpha() and word != "-inf"


def pair_options(words: Sequence[str]) -> list[tuple[str, str | None]]:
    """Return each PETSc option with its value, if it has one."""
    following = [None if is_petsc_option(word) else word for word in words[1:]]
    return [
        pair for pair in zip(words, [*following, None], strict=False) if is_petsc_option(pair[0])
    ]


def petsc_options() -> list[str]:
    """Return the options database, as a command line would give it."""
    from petsc4py import PETSc

    pairs = sorted(pair for pair in PETSc.Options().getAll().items() if pair[0] != "options_left")
    return [word for name, value in pairs for word in (f"-{name}", value) if word]


def unused_options(words: Sequence[str]) -> list[str]:
    """Return the options among these words that nothing has read, and so may be mistyped."""
    from petsc4py import PETSc

    names = (name for name, _ in pair_options(words) if not name.startswith(_READ_AT_EXIT))
    # Before 3.26, petsc4py finds no name that has its dash.
    return [name for name in names if not PETSc.Options().used(name[1:])]


def require_firedrake() -> None:
    """Check Firedrake's version and import it, which is collective."""
    # An old release may not even import, so its version is read first.
    _check_firedrake_version(_version("firedrake"))
    try:
        with warnings.catch_warnings():
            # PETSc already has the options that this warning fears are lost.
            warnings.filterwarnings("ignore", "Calling petsctools.init")
            import_module("firedrake")
    except ImportError as error:
        raise MissingStackError("a problem on a mesh needs Firedrake", error) from None
    _require_real_doubles()


@cache  # One warning is enough.
def _check_firedrake_version(version: str) -> None:
    """Refuse a release that is known to fail, and warn of any other outside the tested range."""
    number = re.match(r"(\d+)\.([1-9]\d*)", version)
    if number is None:  # There is no Firedrake, or its version says nothing.
        return
    series = int(number[1]), int(number[2])
    if OLDEST_FIREDRAKE <= series <= NEWEST_FIREDRAKE:
        return
    supported = "slspg supports Firedrake {}.{} to {}.{}".format(
        *OLDEST_FIREDRAKE, *NEWEST_FIREDRAKE
    )
    remedy = (
        "activate a supported one, or name its Python in SLSPG_PYTHON for `run_scripts/slspg`. "
        "With this one deactivated and SLSPG_PYTHON unset, that script builds its own"
    )
    # A development checkout can be far ahead of the number that it was installed under.
    if series < OLDEST_FIREDRAKE and "dev" not in version:
        raise InputError(f"Firedrake {version} is too old: {supported}. Please {remedy}")
    warnings.warn(
        f"Firedrake {version} is untested: {supported}. If something fails, {remedy}", stacklevel=1
    )


def _require_real_doubles() -> None:
    """Refuse a PETSc whose scalars are not real doubles, as the kernels and result files assume."""
    import numpy as np
    from petsc4py import PETSc

    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        kind = "complex numbers" if scalar.kind == "c" else "another precision"
        raise InputError(
            f"this PETSc is built for {kind} ({scalar.name}), and slspg needs real numbers of "
            "double precision. Use a PETSc configured with --with-scalar-type=real "
            "--with-precision=double, and a Firedrake built on it. From a clone of slspg, "
            "`run_scripts/slspg` builds both where it finds no other Firedrake"
        )


def versions() -> dict[str, str]:
    """Return the versions of slspg and of what it runs on, found without importing any of it."""
    found = {"slspg": slspg.__version__, "python": platform.python_version()}
    return found | {package: _version(package) for package in _PACKAGES}


def _version(package: str) -> str:
    try:
        return metadata.version(package) or "unknown"
    except metadata.PackageNotFoundError:
        return "not installed"
