"""A job is given the memory that it will ask for, and is told first if PETSc cannot number it."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from mpi4py import MPI

import slspg
from slspg.jobs import job
from slspg.solvers.study import memory_estimate

SCALING = str(Path(__file__).parents[2] / "run_scripts/cluster/scaling.toml")
CUBE = ["mesh.lower=[0,0,0]", "mesh.upper=[1,1,1]"]
COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("settings", "ranks"),
    [([*CUBE, "mesh.cells=[56,56,56]"], 3), (["mesh.cells=[1024,1024]"], 16),
     (["mesh.cells=[2048,2048]"], 64)],
)  # fmt: skip
def test_a_job_script_asks_for_what_its_run_will_need(command, monkeypatch, settings, ranks):
    monkeypatch.setattr(job, "_MOST_PLANNED_NODES", 2000)
    flags = [f"--set={setting}" for setting in settings]
    script = command("batch", SCALING, "--scheduler=slurm", f"--ranks={ranks}", *flags).out
    granted = int(re.search(r"--mem-per-cpu=(\d+)M", script)[1]) * 2**20

    # The run's own check, on the true mesh, whose matrix has 3 entries for each node on an axis.
    inner = [int(cells) - 1 for cells in re.findall(r"\d+", settings[-1])]
    n_x = inner[0] ** len(inner)
    small = f"mesh.cells={[4] * len(inner)}"
    run = job.Job(job.read_problem(SCALING, [*settings, small], COMM), COMM)
    needed = run.memory(memory_estimate.Size(n_x, 3 ** len(inner) * n_x, ranks, granted))
    assert needed < ranks * granted < 4 * needed


def test_the_estimate_grows_with_the_ranks_that_copy_a_factor():
    run = job.Job(job.read_problem(SCALING, ["mesh.cells=[4,4]"], COMM), COMM)
    size = memory_estimate.Size(n_x=10**6, entries=9e6, ranks=1, memory=8e9)
    assert run.memory(replace(size, ranks=9)) - run.memory(size) > 8 * 700e6


@pytest.mark.parametrize("words", [["check"], ["batch", "--scheduler=pbs", "--ranks=999"]])
def test_too_many_unknowns_are_refused_before_the_mesh_is_made(command, monkeypatch, words):
    monkeypatch.setattr(job, "_MOST_PLANNED_NODES", 2000)
    monkeypatch.setattr(memory_estimate, "MOST_INDEX", 2**31 - 1)
    done = command(*words, SCALING, "--set=mesh.cells=[8192,8192]", "--set=solve.rank=full")
    assert done.status == 2
    assert re.search("35 modes .*32-bit.*--with-64-bit-indices", " ".join(done.err.split()))


def test_too_many_unknowns_take_a_low_rank_or_are_refused(monkeypatch):
    system = slspg.from_file(SCALING, ["mesh.cells=[12,12]"])
    full = slspg.solve(system, degree=3).summary()
    monkeypatch.setattr(memory_estimate, "MOST_INDEX", 121 * 35 - 1)
    low = slspg.solve(system, degree=3).summary()
    assert (low["route"]["rank"], low["mean_l2"]) == ("low", pytest.approx(full["mean_l2"]))
    with pytest.raises(slspg.InputError, match=r"121 nodes times 35 modes .*64-bit"):
        slspg.solve(system, degree=3, expectations="sampled")
