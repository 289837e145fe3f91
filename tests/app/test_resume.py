"""Whatever stops a run, nothing finished is lost and resuming gives the same answers."""

import errno
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import slspg
from slspg import sweep
from slspg.progress import Progress
from slspg.results.lock import claim
from slspg.results.reader import Results
from slspg.results.store import Store


class Crash(BaseException):
    pass


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing the report would take most of the time of these many runs."""
    monkeypatch.setattr(sweep, "write_report", lambda folder: None)


def assert_same_runs(folder, reference):
    found, expected = Results(folder), Results(reference)
    assert len(found.runs) == len(expected.runs)
    for ours, theirs in zip(found.runs, expected.runs, strict=True):
        assert ours.summary["method"] == theirs.summary["method"]
        u, v = ours.expansion(found.variables), theirs.expansion(expected.variables)
        assert u.basis.indices.tolist() == v.basis.indices.tolist()
        np.testing.assert_allclose(u.coefficients, v.coefficients, atol=1e-7 * abs(v.mean).max())


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def start(*words, ranks=1, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    line = [*launcher, sys.executable, "-m", "slspg", "run", *map(str, words)]
    return subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def signal_at_iteration(monkeypatch, number, count):
    def signalling(self, text, *_):
        if f"iteration {count}," in text:
            monkeypatch.setattr(Progress, "status", status)
            os.kill(os.getpid(), number)

    status = Progress.status
    monkeypatch.setattr(Progress, "status", signalling)


def test_kills_at_random_moments(springs, tmp_path, summary_of):
    settings = [f"basis.degree={list(range(1, 13))}"]
    reference = slspg.run(springs.case, settings, tmp_path / "reference")
    folder, chance, kept = tmp_path / "out", random.Random(6), []
    words = [springs.case, "--set", *settings, "--output", folder, "--resume", "--save-interval=0"]
    for _ in range(5):
        with start(*words, "--verbose") as job:
            for _ in range(chance.randint(2, 4)):
                job.stdout.readline()
            time.sleep(chance.uniform(0, 0.05))
            job.kill()
        runs = summary_of(folder)["runs"]
        assert runs[: len(kept)] == kept
        kept = runs
    assert 0 < len(kept) < 24
    assert slspg.load(folder).mean.shape == springs.shape.shape
    with start(*words[:-1], ranks=2) as job:
        log = job.communicate(timeout=200)[0]
    assert job.returncode == 0 and "\x1b" not in log and log.count("resuming") == 1
    assert summary_of(folder)["runs"][: len(kept)] == kept and summary_of(folder)["complete"]
    assert_same_runs(folder, reference)
    assert contents(folder).keys() == {*contents(reference), "index.html"}


def test_a_crash_before_each_renaming(springs, tmp_path, monkeypatch):
    settings = {"basis.degree": 2}
    reference = slspg.run(springs.case, settings, tmp_path / "reference")
    replace = Path.replace
    for fatal in range(100):
        calls = iter(range(100))

        def crashing(path, target, fatal=fatal, calls=calls):
            if next(calls) == fatal:
                raise Crash
            return replace(path, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", crashing)
            try:
                slspg.run(springs.case, settings, tmp_path / str(fatal))
                break
            except Crash:
                pass
        assert_same_runs(slspg.run(springs.case, settings, tmp_path / str(fatal), True), reference)
    assert 8 < fatal < 99


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_saves_the_iterate(command, springs, monkeypatch, summary_of, number):
    words = ["run", springs.case, "--set=basis.degree=14", "--set=solve.methods=residual"]
    assert command(*words, "--output=reference").status == 0
    iterations = summary_of(Path("reference"))["runs"][0]["iterations"]
    signal_at_iteration(monkeypatch, number, iterations - 3)
    stopped = command(*words, "--output=out")
    assert stopped.status == 1 and number.name in stopped.err and "--resume" in stopped.err
    assert signal.getsignal(number) == signal.SIG_DFL
    assert "from the saved work" in command(*words, "--output=out", "--resume").out
    assert summary_of(Path("out"))["runs"][0]["iterations"] < iterations
    assert_same_runs("out", "reference")


def test_the_iterate_of_an_earlier_version_resumes(command, springs, monkeypatch, summary_of):
    words = ["run", springs.case, "--set=basis.degree=14", "--set=solve.methods=residual"]
    assert command(*words, "--output=reference").status == 0
    signal_at_iteration(monkeypatch, signal.SIGUSR1, 1)
    assert command(*words, "--output=out").status == 1
    for path in Path("out").glob("partial-*"):
        path.unlink()
    shutil.copy(Path(__file__).parent / "data/iterate.h5", "out")
    assert "from the saved iterate" in command(*words, "--output=out", "--resume").out
    counts = [summary_of(Path(name))["runs"][0]["iterations"] for name in ("out", "reference")]
    assert counts[0] < counts[1] and not Path("out/iterate.h5").exists()
    assert_same_runs("out", "reference")


def test_sigterm_ends_work_that_never_polls():
    code = (
        "import signal, time; from mpi4py import MPI; from slspg.jobs import interruption\n"
        "interruption._GRACE_SECONDS = 0.1\n"
        "with interruption.Interruption(MPI.COMM_WORLD, 600, lambda: False):\n"
        "    signal.raise_signal(signal.SIGTERM); time.sleep(60)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=100)
    assert done.returncode == 1 and "SIGTERM in work that cannot be saved" in done.stderr


def test_an_iterate_on_a_mesh_resumes_on_other_ranks(command, strip, monkeypatch):
    settings = ["pde.diffusivity=1 + b * (x + y)", "basis.degree=4", "solve.preconditioner=mean"]
    words = [strip, *(f"--set={setting}" for setting in settings)]
    assert command("run", *words, "--output=reference").status == 0
    signal_at_iteration(monkeypatch, signal.SIGUSR1, 3)
    assert command("run", *words, "--output=out").status == 1
    with start(*words, "--output=out", "--resume", ranks=3) as job:
        assert "from the saved work" in job.communicate(timeout=300)[0]
    assert_same_runs("out", "reference")


def test_an_adaptive_run_resumes(springs, tmp_path, monkeypatch):
    settings = {"basis.tolerance": 1e-4}
    reference = slspg.run(springs.case, settings, tmp_path / "reference")
    save = Store.save_run

    def save_and_crash(*arguments):
        save(*arguments)
        raise Crash

    monkeypatch.setattr(Store, "save_run", save_and_crash)
    for _ in Results(reference).runs:
        with pytest.raises(Crash):
            slspg.run(springs.case, settings, tmp_path / "out", resume=True)
    assert_same_runs(slspg.run(springs.case, settings, tmp_path / "out", resume=True), reference)
    assert len(Results(reference).runs) > 4


def test_a_changed_problem_is_refused_but_a_moved_one_is_not(command, springs):
    words = ["--set=basis.degree=1", "--output=out", "--resume"]
    assert command("run", springs.case, *words).status == 0
    before = contents("out")
    done = command("run", springs.case, *words, "--set=variables.f.mean=4")
    assert done.status == 2 and "variables.f.mean was 3.0 and is now 4.0" in done.err
    Path("moved").mkdir()
    for name in ("springs.toml", "K.mtx", "b.mtx", "F.mtx"):
        shutil.copy(name, "moved")
    Path("K.mtx").write_text(Path("K.mtx").read_text().replace("-1", "-0.5"))
    done = command("run", springs.case, *words)
    assert done.status == 2 and "system.matrix[0].file: the contents" in done.err
    assert contents("out") == before
    assert command("run", "moved/springs.toml", *words, "--set=system.matrix.scale=2+k").status == 0
    assert contents("out")["summary.json"] == before["summary.json"]


def test_results_are_replaced_only_by_force_and_by_a_good_run(command, springs, summary_of):
    words = ["run", springs.case, "--output=out", "--set=basis.degree=1"]
    assert command(*words).status == 0
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    done = command(*words)
    assert done.status == 2 and "--force" in done.err
    assert command(*words, "--force", "--set=system.rhs.scale=log(k)").status == 2
    assert command(*words, "--force", "-ksp_max_it", "0").status == 1
    assert contents("out") == before
    assert command(*words, "--force", "--set=solve.methods=residual").status == 0
    assert len(Results("out").runs) == len(summary_of(Path("out"))["runs"]) == 1
    assert Path("out/notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(command, springs):
    with claim("out", "first"):
        done = command("run", springs.case, "--output=out", "--force")
    assert done.status == 2 and "another run is using 'out'" in done.err


def test_a_full_disk_leaves_the_last_good_state(command, springs, monkeypatch, summary_of):
    words = ["run", springs.case, "--set=basis.degree=[1, 30]", "--set=solve.methods=galerkin"]
    assert command(*words, "--output=reference").status == 0
    limits, save = resource.getrlimit(resource.RLIMIT_FSIZE), Store.save_run

    def save_with_little_room(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
        try:
            save(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "save_run", save_with_little_room)
        done = command(*words, "--output=out")
    assert done.status == 1 and "unmerged-0001.h5" in done.err
    assert len(summary_of(Path("out"))["runs"]) == 1 and slspg.load("out").basis.degree == 1
    assert not list(Path("out").glob(".*"))
    assert command(*words, "--output=out", "--resume").status == 0
    assert_same_runs("out", "reference")


@pytest.mark.parallel(2)
def test_a_write_that_fails_on_the_writer_fails_on_all(springs, shared_tmp_path, monkeypatch):
    world = MPI.COMM_WORLD
    case, folder = world.bcast(springs.case), shared_tmp_path / "out"
    slspg.run(case, {"basis.degree": 1}, folder)

    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if world.rank == 0:
        monkeypatch.setattr(os, "pwrite", no_room)
    with pytest.raises(OSError, match="No space left"):
        slspg.run(case, {"basis.degree": 2}, folder, force=True)
    assert slspg.load(folder).basis.degree == 1
