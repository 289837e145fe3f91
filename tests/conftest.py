"""Runs the tests of each rank count in one MPI job, and keeps random tests repeatable."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from mpi4py import MPI

WORLD = MPI.COMM_WORLD

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
# Other seeds and more examples, with --hypothesis-profile=explore.
settings.register_profile(
    "explore",
    derandomize=False,
    deadline=None,
    database=None,
    max_examples=1000,
    phases=[Phase.generate],
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption(
        "--list-ranks",
        type=Path,
        help="leave out the parallel tests, and write the rank counts they need to this file",
    )


def pytest_configure():
    # Starting MPI adds variables behind os.environ's back. A child that inherited them would take
    # itself for a part of this process's job, and mpiexec would refuse to start.
    if WORLD.size == 1:
        inherited = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout
        for name in {entry.partition(b"=")[0] for entry in inherited.split(b"\0")}:
            if name and name not in os.environb:
                os.unsetenv(name)


def pytest_collection_finish():
    # The form compilers make millions of small objects, and collecting them at the usual rate takes
    # a tenth of their time.
    gc.freeze()
    gc.set_threshold(20_000)


def ranks_of(item):
    """mpi-pytest marks every test `parallel[N]`."""
    sizes = (mark.name.removeprefix("parallel[").removesuffix("]") for mark in item.iter_markers())
    return next(int(size) for size in sizes if size.isdigit())


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    listing = config.getoption("--list-ranks")
    if listing:
        listing.write_text(" ".join(map(str, sorted({ranks_of(item) for item in items} - {1}))))
    if listing or WORLD.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if ranks_of(i) != WORLD.size])
        items[:] = [item for item in items if ranks_of(item) == WORLD.size]


def pytest_runtest_logreport(report):
    # Said at once, since the other ranks may now wait for this one until the time limit.
    if report.failed and WORLD.size > 1:
        last_lines = "\n".join(report.longreprtext.splitlines()[-12:])
        print(f"\nrank {WORLD.rank} failed {report.nodeid}\n{last_lines}", file=sys.stderr)


@pytest.fixture
def shared_tmp_path(tmp_path):
    """One temporary folder for all ranks."""
    return WORLD.bcast(tmp_path)
