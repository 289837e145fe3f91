"""Installs what setup.cfg asks for and this Python lacks, into a folder of its own.

Usage: dependencies.py SETUP_CFG FOLDER EXTRA PINS, where EXTRA may be empty. PINS is a file of
constraints for pip, or "oldest" for the lower bounds of `install_requires`. The environment is left
as it is, and FOLDER appears only once it is complete.
"""

import configparser
import contextlib
import fcntl
import json
import subprocess
import sys
import tempfile
from importlib import metadata, util
from pathlib import Path

# Firedrake was compiled against these, so no other version may hide them.
COMPILED_AGAINST = ("numpy", "scipy", "h5py", "mpi4py", "petsc4py")


def read_requirements(setup: Path, extra: str) -> list[str]:
    config = configparser.ConfigParser()
    config.read(setup, encoding="utf-8")
    lines = config["options"]["install_requires"].splitlines()
    if extra:
        extras = config["options.extras_require"]
        if extra not in extras:
            sys.exit(f"slspg: there is no extra '{extra}'. Choose from: {', '.join(extras)}")
        lines += extras[extra].splitlines()
    return [line for line in lines if line]


def pip_command() -> list[str]:
    if util.find_spec("pip"):
        return [sys.executable, "-P", "-m", "pip"]
    # Some tools make environments without pip, but Python carries a copy that runs from its wheel.
    if ensurepip := util.find_spec("ensurepip"):
        for wheel in Path(ensurepip.origin).parent.glob("_bundled/pip-*.whl"):
            return [sys.executable, str(wheel / "pip")]
    sys.exit(f"slspg: {sys.executable} has no pip. Install pip there and run the command again.")


def pip_install(*arguments: object) -> None:
    command = [*pip_command(), "install", "--quiet", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(
            f"{done.stderr[-2000:]}slspg: pip could not install slspg's dependencies. Run the "
            "command again where the package index can be reached, such as on a login node."
        )


def read_constraints(setup: Path, pins: str) -> list[str]:
    if pins == "oldest":
        bounds = [line.replace(">=", "==") for line in read_requirements(setup, "")]
        # Later ones warn of the calls that an old Matplotlib makes, and tests look for warnings.
        return [*bounds, "pyparsing<3.3"]
    installed = {}
    for name in COMPILED_AGAINST:
        with contextlib.suppress(metadata.PackageNotFoundError):
            installed[name] = f"{name}=={metadata.version(name)}"
    lines = Path(pins).read_text(encoding="utf-8").splitlines()
    # A stack that was built before a version was pinned keeps the one that it has.
    return [*(line for line in lines if line.split("==")[0] not in installed), *installed.values()]


def find_missing(requirements: list[str], pins: list[str], scratch: Path) -> list[str]:
    """What pip would add to this environment, as name==version."""
    constraints, report = scratch / "constraints.txt", scratch / "report.json"
    constraints.write_text("\n".join(pins))
    pip_install("--dry-run", "--report", report, "--constraint", constraints, *requirements)
    planned = json.loads(report.read_text(encoding="utf-8"))["install"]
    return ["{name}=={version}".format_map(item["metadata"]) for item in planned]


def install(requirements: list[str], pins: list[str], folder: Path) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(folder.parent / "packages.lock", "w") as lock:
        # Under mpiexec every rank arrives here: one installs, and the others wait for it.
        with contextlib.suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.flock(lock, fcntl.LOCK_EX)
        if folder.exists():
            return
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            target = Path(scratch) / "packages"
            target.mkdir()
            if missing := find_missing(requirements, pins, Path(scratch)):
                names = ", ".join(pin.partition("==")[0] for pin in missing)
                print(f"slspg: installing into {folder} (under a minute): {names}", flush=True)
                pip_install("--no-deps", "--compile", "--no-user", "--target", target, *missing)
            if not folder.exists():
                target.rename(folder)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"slspg: Python 3.11 or later is needed, and {sys.executable} is older.")
    try:
        setup, folder, extra, pins = sys.argv[1:]
        requirements = read_requirements(Path(setup), extra)
        install(requirements, read_constraints(Path(setup), pins), Path(folder))
    except OSError as error:
        sys.exit(f"slspg: {error}. Set SLSPG_CACHE to a folder that you can write to.")
