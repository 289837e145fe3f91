"""Job scripts run under bash, with stand-ins for the scheduler and for `slspg run`."""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from slspg.jobs import batch
from slspg.results.layout import PARTIAL, UNMERGED_RUN
from slspg.solvers.errors import InputError

ROOT = Path(__file__).parents[2]
SCHEDULERS = ["slurm", "pbs"]
AWKWARD = "a b'c\"d $(touch made) `touch made`; é\\ *\r\n#SBATCH --nodes=9\n#PBS -q x"

# Records how it was called. With WAIT set, it stops only on SIGUSR1, as an unfinished run does,
# and then makes the file that SAVE names. With STUCK set, it does not stop.
FAKE_RUN = f"""#!{sys.executable}
import json, os, signal, sys, time
rank = os.environ.get("OMPI_COMM_WORLD_RANK", "0")
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
with open(f"rank-{{rank}}.json", "w") as file:
    json.dump({{"arguments": sys.argv[1:], "threads": os.environ["OMP_NUM_THREADS"]}}, file)
if "WAIT" in os.environ and signal.sigtimedwait([signal.SIGUSR1], 60):
    open(f"saved-{{rank}}", "w").close()
    if name := os.environ.get("SAVE"):
        os.makedirs("results/diffusion-1", exist_ok=True)
        open(f"results/diffusion-1/{{name}}", "w").close()
    time.sleep(60 if "STUCK" in os.environ else 0.2)
sys.exit(int(os.environ.get("STATUS", 0)))
"""


def executable(path, text):
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "my jobs é"
    folder.mkdir()
    executable(folder / "fake run", FAKE_RUN)
    executable(folder / "scontrol", '#!/bin/sh\necho "$@" >> scontrol.log\n')
    monkeypatch.chdir(folder)
    monkeypatch.setenv("SLSPG_LAUNCHER", str(folder / "fake run"))
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    # With only this variable, Open MPI would look for the rest of a Slurm allocation.
    monkeypatch.setenv("OMPI_MCA_ras", "^slurm")
    monkeypatch.setenv("OMPI_MCA_plm", "^slurm")
    return folder


def script(scheduler, *flags, case="diffusion-1", memory=lambda settings: 0, petsc=()):
    parser = argparse.ArgumentParser()
    parser.add_argument("case")
    parser.add_argument("--set", action="append")
    batch.add_arguments(parser)
    arguments = parser.parse_args([case, "--scheduler", scheduler, "--ranks", "2", *flags])
    return batch.job_script(arguments, memory, petsc)


def start(text, **variables):
    Path("job").write_text(text)
    environment = os.environ | variables
    return subprocess.Popen(["bash", "job"], env=environment, stdout=subprocess.PIPE, text=True)


def finish(job):
    output, _ = job.communicate(timeout=100)
    return job.returncode, output


def wait_for_ranks():
    deadline = time.monotonic() + 60
    while len(list(Path().glob("rank-*.json"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def call(rank=0):
    return json.loads(Path(f"rank-{rank}.json").read_text())


def directives(text):
    return [line for line in text.splitlines() if line.startswith(("#SBATCH", "#PBS"))]


def test_slurm_directives():
    flags = "--time", "1-02:00:30", "--queue", "short", "--account", "uq"
    lines = directives(script("slurm", *flags, memory=lambda settings: 1600 * 2**20))
    for expected in [
        "--ntasks=2",
        "--cpus-per-task=1",
        "--mem-per-cpu=1600M",
        "--time=26:00:30",
        "--signal=B:USR1@300",
        "--requeue",
        "--open-mode=append",
        "--partition=short",
        "--account=uq",
        "--job-name=diffusion-1",
    ]:
        assert f"#SBATCH {expected}" in lines


def test_pbs_directives():
    lines = directives(script("PBS", "--queue", "short", memory=lambda settings: 1600 * 2**20))
    assert "#PBS -l select=2:ncpus=1:mpiprocs=1:ompthreads=1:mem=1600mb" in lines
    assert {"#PBS -l walltime=01:00:00", "#PBS -r y", "#PBS -q short"} <= set(lines)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("text", [AWKWARD, AWKWARD.partition("\r")[0]])
def test_users_text_stays_text(scheduler, text, folder):
    Path(f"{text}.toml").touch()
    flags = "--set", f"pde.source={text}", "--name", text, "--output", text
    job = script(scheduler, *flags, case=f"{text}.toml", petsc=["-log_view", text])
    assert len(directives(job)) == len(directives(script(scheduler)))
    assert not set("".join(directives(job))) & set("$`'\";*\\")
    assert finish(start(job, OMP_NUM_THREADS="8"))[0] == 0
    arguments = [
        *("run", f"{folder}/{text}.toml", f"--set=pde.source={text}", "-log_view", text),
        *(f"--output={folder}/{text}", "--resume"),
    ]
    assert call(0) == call(1) == {"arguments": arguments, "threads": "1"}
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("scheduler", "index", "directive"),
    [
        ("slurm", "SLURM_ARRAY_TASK_ID", "#SBATCH --array=0-2"),
        ("pbs", "PBS_ARRAY_INDEX", "#PBS -J 0-2"),
    ],
)
def test_each_task_of_an_array_has_its_value_and_folder(scheduler, index, directive, folder):
    sizes = {f"mesh.cells=[{n}, {n}]": n * 2**23 for n in (4, 16, 8)}
    job = script(
        scheduler, "--sweep", "mesh.cells=[4,4],[16,16],[8,8]", memory=lambda s: sizes[s[0]]
    )
    assert directive in directives(job)
    assert "=680" in "".join(directives(job)), "memory is that of the largest task"
    assert finish(start(job, **{index: "2"}))[0] == 0
    assert call()["arguments"][2:4] == [
        "--set=mesh.cells=[8, 8]",
        f"--output={folder}/results/diffusion-1/2-8_8",
    ]


@pytest.mark.parametrize(
    ("listed", "values"),
    [
        ("1,2.5", ["1", "2.5"]),
        ("[1, 2]", ["1", "2"]),
        ("mean, kronecker", ["mean", "kronecker"]),
        ('"max(x, y)", "1"', ['"max(x, y)"', '"1"']),
    ],
)
def test_ways_to_list_a_sweep(listed, values):
    seen = []
    script("slurm", "--sweep", f"k={listed}", memory=lambda settings: seen.extend(settings) or 0)
    assert seen == [f"k={value}" for value in values]


def requeued():
    log = Path("scontrol.log")
    return log.read_text().removeprefix("requeue ").strip() if log.exists() else None


@pytest.mark.parametrize(
    ("sent", "variables", "expected"),
    [
        (signal.SIGUSR1, {}, "77"),
        (signal.SIGUSR1, {"SAVE": UNMERGED_RUN.format("0000")}, "77"),
        (signal.SIGUSR1, {"SLURM_ARRAY_JOB_ID": "77", "SLURM_ARRAY_TASK_ID": "2"}, "77_2"),
        (signal.SIGUSR1, {"SAVE": ""}, None),
        (signal.SIGUSR1, {"STATUS": "0"}, None),
        (signal.SIGUSR1, {"SLURM_RESTART_COUNT": "20"}, None),
        (signal.SIGTERM, {}, None),
    ],
)
def test_slurm_requeues_only_a_warned_job_that_has_saved_more(sent, variables, expected):
    Path("results/diffusion-1").mkdir(parents=True)
    Path("results/diffusion-1", PARTIAL.format("0001")).touch()
    variables = {"STATUS": "1", "SAVE": PARTIAL.format("0002")} | variables
    job = start(script("slurm"), WAIT="1", **variables)
    wait_for_ranks()
    job.send_signal(sent)
    status, output = finish(job)
    assert status == int(variables["STATUS"]) and requeued() == expected
    assert Path("saved-0").exists() and Path("saved-1").exists()
    assert ("nothing new saved" in output) == (not variables["SAVE"])


def test_ranks_that_cannot_stop_are_ended_in_time():
    job = start(script("slurm", "--time", "00:00:04"), WAIT="1", STUCK="1")
    wait_for_ranks()
    job.send_signal(signal.SIGUSR1)
    status, output = finish(job)
    assert status == 1 and "cannot be saved" in output and "nothing new saved" in output
    assert requeued() is None


def test_a_failed_run_is_not_requeued():
    assert finish(start(script("slurm"), STATUS="1"))[0] == 1
    assert not Path("scontrol.log").exists()


def test_a_pbs_job_warns_its_ranks_by_its_own_clock():
    status, output = finish(
        start(
            script("pbs", "--time", "00:00:08"),
            WAIT="1",
            STATUS="1",
            SAVE=UNMERGED_RUN.format("0000"),
        )
    )
    assert status == 1 and "Submit this script again" in output
    assert Path("saved-0").exists() and Path("saved-1").exists()


def test_another_launcher():
    executable(Path("srun"), '#!/bin/sh\necho "$1 $2 $3"\nshift 3\nexec "$@"\n')
    job = start(script("slurm", "--launcher", "srun --mpi=pmix"), SLURM_NTASKS="64")
    assert finish(job) == (0, "--mpi=pmix -n 64\n")


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--ranks", "0"),
        ("--time", "90"),
        ("--time", "00:00:00"),
        ("--queue", "a\n#SBATCH --nodes=9"),
        ("--account", "a b"),
        ("--sweep", "basis.degree"),
        ("--sweep", "basis.degree=3"),
        ("--launcher", "'"),
    ],
)
def test_bad_flags_are_named(flag, value):
    with pytest.raises(InputError) as error:
        script("slurm", flag, value)
    assert error.value.key == flag


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_the_ready_examples_are_what_the_command_prints(scheduler):
    command = ["run_scripts/slspg", "run", "run_scripts/cluster/scaling.toml"]
    job = batch.Job(scheduler, "example", 2, 3600, 1500, ["mpiexec"], command, "results/example")
    assert (ROOT / f"run_scripts/cluster/example.{scheduler}").read_text() == batch.render(job)
