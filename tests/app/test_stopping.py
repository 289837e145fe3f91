"""Every long phase stops on a signal and keeps its work, so short jobs add up to a long one."""

import os
import signal
import subprocess
import sys
import warnings
from collections import Counter
from itertools import count, cycle
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import io, sparse

from slspg import sweep
from slspg.jobs import saved_work
from slspg.jobs.interruption import Stopped
from slspg.jobs.saved_work import SavedWork
from slspg.progress import Progress
from slspg.results.reader import Results
from slspg.results.store import Store
from slspg.solvers.errors import AccuracyWarning
from slspg.solvers.lowrank import separated
from slspg.solvers.lowrank.sketches import DefectSketch, SampleSketch
from slspg.solvers.methods import solve
from slspg.solvers.model.batch import Sampler
from slspg.solvers.points import stated, termwise
from slspg.solvers.points.evaluator import Evaluator
from slspg.solvers.study import plan

WORLD = MPI.COMM_WORLD
SIZE = 60
# A chain of springs, of which each variable stiffens some.
CHAIN = """
[variables.k]
distribution = "uniform"
lower = -1
upper = 1
count = {count}

[[system.rhs]]
file = "b.mtx"

[[system.rhs]]
file = "b.mtx"
scale = "k[0] / 4"

[[system.matrix]]
file = "K.mtx"
{terms}
[qoi]
kind = "matrix"
file = "F.mtx"
"""
TERM = '\n[[system.matrix]]\nfile = "K{0}.mtx"\nscale = "{1} * k[{0}]"\n'


def chain(folder, n_variables, strength):
    if WORLD.rank == 0:
        stretch = sparse.eye_array(SIZE + 1, SIZE) - sparse.eye_array(SIZE + 1, SIZE, k=-1)
        arrays = {
            "K": stretch.T @ stretch + sparse.eye_array(SIZE) / 20,
            "F": np.eye(SIZE)[[7, 40]],
        }
        for m in range(n_variables):
            shape = np.cos(0.1 * (m + 1) ** 1.5 * np.arange(SIZE + 1)) / (m + 1)
            arrays[f"K{m}"] = stretch.T @ sparse.diags_array(shape) @ stretch
        arrays["b"] = np.random.default_rng(0).random((SIZE, 1))
        for name, array in arrays.items():
            io.mmwrite(folder / f"{name}.mtx", array)
        terms = "".join(TERM.format(m, strength) for m in range(n_variables))
        (folder / "chain.toml").write_text(CHAIN.format(count=n_variables, terms=terms))
    WORLD.barrier()
    return folder / "chain.toml"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(sweep, "write_report", lambda folder: None)


@pytest.fixture
def work(monkeypatch):
    """Counts the costly work that is really done, apart from what the checkpoint is told."""
    done = Counter()

    def counted(owner, method, name, size=lambda *_: 1):
        original = getattr(owner, method)

        def counting(*arguments):
            result = original(*arguments)
            done[name] += size(*arguments)
            return result

        monkeypatch.setattr(owner, method, counting)

    counted(termwise.TermwiseSolver, "_solve", "points", lambda _, at, sizes: len(at))
    counted(Evaluator, "_solve", "samples", lambda _, samples: len(samples))
    counted(stated, "solve_snapshot", "checks")
    counted(SampleSketch, "__call__", "rounds")
    counted(DefectSketch, "__call__", "rounds")
    counted(solve, "_steady", "solves", lambda method, *_: method.is_coupled)
    return done


def run(case, settings, folder, comm=MPI.COMM_SELF):
    return sweep.run_sweep(case, settings, folder, True, False, comm, Progress())


def signal_after(patch, pieces, iterations=6, rank=0):
    """A job that has time for so many pieces of new work, or for so many iterations of a solve."""
    put, poll_with, left, steps = SavedWork.put, SavedWork.poll_with, count(pieces, -1), count(1)

    def putting(self, name, piece, **options):
        put(self, name, piece, **options)
        if options.get("is_progress", True) and next(left) == 1 and WORLD.rank == rank:
            signal.raise_signal(signal.SIGUSR1)

    def polling(self, name, make):
        if make and next(steps) == iterations and WORLD.rank == rank:
            signal.raise_signal(signal.SIGUSR1)
        poll_with(self, name, make)

    patch.setattr(SavedWork, "put", putting)
    patch.setattr(SavedWork, "poll_with", polling)


def in_short_jobs(case, settings, folder, pieces, sizes=(1,)):
    """The number of jobs that it takes, which have these numbers of ranks in turn."""
    for jobs, size in zip(range(1, 200), cycle(sizes)):
        stop = None
        with pytest.MonkeyPatch.context() as patch:
            signal_after(patch, pieces, rank=size - 1)
            try:
                if WORLD.rank < size:
                    run(case, settings, folder, WORLD if size > 1 else MPI.COMM_SELF)
            except Stopped as stopped:
                stop = str(stopped)
        if (stop := WORLD.bcast(stop)) is None:
            return jobs
        assert "What was finished is saved" in stop
    raise AssertionError("the jobs do not get to the end")


def assert_same_numbers(folder, reference, tolerance):
    found, expected = Results(folder), Results(reference)
    for ours, theirs in zip(found.runs, expected.runs, strict=True):
        u, v = ours.expansion(found.variables), theirs.expansion(expected.variables)
        assert u.basis.indices.tolist() == v.basis.indices.tolist()
        assert abs(u.coefficients - v.coefficients).max() <= tolerance * abs(v.mean).max()
        for key in ("errors", "standard_errors", "error_estimate", "qoi_estimate", "rank"):
            wanted = pytest.approx(theirs.summary.get(key, 0), rel=1e4 * tolerance, abs=1e-20)
            assert ours.summary.get(key, 0) == wanted
        checks = [run.summary["check"]["solution"] for run in (ours, theirs)]
        assert checks[0] == pytest.approx(checks[1], rel=1e4 * tolerance)
    assert sorted(os.listdir(folder)) == sorted(os.listdir(reference))


def settings_of(method, *more):
    basis = [] if any("tolerance" in setting for setting in more) else ["basis.degree=2"]
    return [f"solve.methods={method}", "solve.check=2", *basis, *more]


ALL, LOW = "solve.errors=all", "solve.rank=low"
SAMPLED = "solve.expectations=sampled", "solve.rtol=1e-11"
ADJOINTS = "solve.minimiser=minimum-norm"
# Variables, their strength, settings, the pieces that a job has time for, and the work to look for.
PHASES = {
    "interpolant": (1, 0.8, settings_of("pseudospectral", ALL), 4, "points"),
    "adjoints": (2, 0.1, settings_of("goal", ADJOINTS), 3, "points"),
    "sparse grid": (4, 0.01, settings_of("pseudospectral"), 3, "points"),
    "samples": (4, 0.3, settings_of("goal", ALL, *SAMPLED), 5, "samples"),
    "errors": (4, 0.3, settings_of("galerkin", ALL), 25, "points"),
    "low rank": (4, 0.3, settings_of("galerkin", LOW), 4, "rounds"),
    "duals": (3, 0.3, settings_of("galerkin", "basis.qoi_tolerance=3e-2"), 4, "solves"),
    "adaptive, low rank": (2, 0.1, settings_of("goal", LOW, "basis.tolerance=1e-2"), 7, "rounds"),
    "adaptive, sampled": (
        2,
        0.2,
        settings_of("galerkin", "basis.tolerance=2e-2", *SAMPLED),
        9,
        "solves",
    ),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("phase", PHASES)
def test_short_jobs_on_any_ranks_do_the_work_of_a_long_one_once(phase, shared_tmp_path, work):
    n_variables, strength, settings, pieces, kind = PHASES[phase]
    case, folder = chain(shared_tmp_path, n_variables, strength), shared_tmp_path / "out"
    reference = run(case, settings, shared_tmp_path / "reference", WORLD)
    once = work.copy()
    work.clear()
    assert in_short_jobs(case, settings, folder, pieces, sizes=(2, 1)) > 2
    # Rank 0 has been in every job. The far points of the spot check depend on the ranks.
    done = WORLD.bcast(work)
    assert once[kind] and done.pop("checks") <= once.pop("checks") + 2 and done == once
    assert_same_numbers(folder, reference, 1e-9)


def test_solves_that_memory_cannot_hold_are_kept_as_sums(tmp_path, monkeypatch, work):
    monkeypatch.setattr(termwise, "REMEMBERED_NUMBERS", 20 * SIZE)
    monkeypatch.setattr(saved_work, "_MOST_WAITING_NUMBERS", 4 * SIZE)
    case, settings = chain(tmp_path, 2, 0.1), settings_of("goal", ALL)
    reference = run(case, settings, tmp_path / "reference")
    once = work.copy()
    work.clear()
    assert in_short_jobs(case, settings, tmp_path / "out", 3) > 2 and work == once
    assert_same_numbers(tmp_path / "out", reference, 1e-12)


def test_a_rank_that_was_too_high_is_not_tried_again(tmp_path, monkeypatch, work):
    monkeypatch.setattr(plan, "_LOW_RANK_NODES", 0)
    monkeypatch.setattr(separated.SeparatedRank, "_most_rank", lambda self: 1)
    case, settings = chain(tmp_path, 3, 0.3), settings_of("galerkin", "basis.qoi_tolerance=0.1")
    reference = run(case, settings, tmp_path / "reference")
    rounds = work.pop("rounds")
    assert in_short_jobs(case, settings, tmp_path / "out", 3) > 2 and work["rounds"] == rounds > 0
    assert_same_numbers(tmp_path / "out", reference, 1e-9)


def stop_once(case, settings, folder, pieces):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Stopped):
        signal_after(patch, pieces, iterations=0)
        run(case, settings, folder)


def signal_in(patch, owner, method):
    original = getattr(owner, method)

    def signalling(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return original(*arguments)

    patch.setattr(owner, method, signalling)


def test_assembly_stops_and_leaves_no_sign_of_progress(tmp_path, monkeypatch, work):
    case, settings = chain(tmp_path, 4, 0.3), settings_of("galerkin", ALL, *SAMPLED)
    stop_once(case, settings, tmp_path / "out", 2)
    before = sorted(os.listdir(tmp_path / "out"))
    work.clear()
    signal_in(monkeypatch, Sampler, "__init__")
    with pytest.raises(Stopped, match="nothing new saved"):
        run(case, settings, tmp_path / "out")
    assert sorted(os.listdir(tmp_path / "out")) == before and not work


@pytest.mark.parametrize("name", ["partial-0001.npz", "partial-rows-0001-0.npz"])
def test_damaged_work_is_done_again(name, tmp_path):
    case, settings = chain(tmp_path, 1, 0.3), settings_of("pseudospectral")
    stop_once(case, settings, tmp_path / "out", 2)
    content = bytearray((tmp_path / "out" / name).read_bytes())
    content[200] ^= 1
    (tmp_path / "out" / name).write_bytes(content)
    with pytest.warns(RuntimeWarning, match="is damaged"):
        run(case, settings, tmp_path / "out")
    assert_same_numbers(tmp_path / "out", run(case, settings, tmp_path / "reference"), 1e-12)


@pytest.mark.filterwarnings("default::slspg.AccuracyWarning")
def test_a_finished_solve_keeps_its_warning(tmp_path, monkeypatch, summary_of):
    case, settings = chain(tmp_path, 1, 0.1), settings_of("galerkin")
    steady = solve._steady

    def warning(*arguments):
        warnings.warn("a doubt", AccuracyWarning, stacklevel=1)
        return steady(*arguments)

    monkeypatch.setattr(solve, "_steady", warning)
    stop_once(case, settings, tmp_path / "out", 1)
    monkeypatch.setattr(solve, "_steady", None)
    assert summary_of(run(case, settings, tmp_path / "out"))["warnings"] == ["a doubt"]


def test_a_signal_in_the_last_merge_lets_the_job_finish(command, springs, monkeypatch, summary_of):
    signal_in(monkeypatch, Store, "finish")
    assert command("run", springs.case, "--set=basis.degree=1", "--output=out").status == 0
    assert summary_of(Path("out"))["complete"]


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_while_the_stack_loads_is_not_lost(number, springs, tmp_path):
    code = (
        "import os, sys; from slspg.__main__ import main\n"
        "def hook(event, arguments):\n"
        "    if event == 'import' and arguments[0] == 'numpy':\n"
        f"        os.kill(os.getpid(), {int(number)})\n"
        "sys.addaudithook(hook); sys.exit(main())"
    )
    words = [sys.executable, "-c", code, "run", springs.case, "--output", tmp_path / "out"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1 and f"stopped by {number.name}, with nothing new" in done.stderr


IN_TIME = """
[variables.a]
distribution = "uniform"
lower = -1
upper = 1
[mesh]
cells = [8]
[pde]
diffusivity = "(2 + a) * (1 + u**2)"
source = 3
[[boundary]]
dirichlet = "a * t / 4"
[qoi]
kind = "integral"
[time]
end = 0.2
steps = 6
"""


@pytest.mark.parallel(2)
@pytest.mark.parametrize("rank", ["full", "low"])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_short_jobs_finish_an_adaptive_run_in_time(method, rank, shared_tmp_path):
    if WORLD.rank == 0:
        (shared_tmp_path / "case.toml").write_text(IN_TIME)
    WORLD.barrier()
    case, folder = shared_tmp_path / "case.toml", shared_tmp_path / "out"
    settings = settings_of(method, "basis.tolerance=1e-2", f"solve.rank={rank}")
    reference = run(case, settings, shared_tmp_path / "reference", WORLD)
    assert in_short_jobs(case, settings, folder, 25, sizes=(2, 1)) > 2
    # A resumed stage has a newer Jacobian, and so another error within its tolerance.
    assert_same_numbers(folder, reference, 1e-5)
