import csv
import io
import math
import os
import pty
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from slspg.cases import NAMES
from slspg.progress import Progress

STORED = Path(__file__).parent / "data" / "format-1"


def without(modules, *words, **options):
    """Run the command in a Python that cannot import these modules."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({modules!r}));"
        "from slspg.__main__ import main; sys.exit(main())"
    )
    line = [sys.executable, "-c", code, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=200, **options)


def test_run_prints_a_table_and_writes_the_closed_form(command, springs, summary_of):
    done = command("run", springs.case)
    assert (done.status, done.err) == (0, "")
    runs = summary_of(Path("results/springs"))["runs"]
    pairs = [(method, degree) for method in ("galerkin", "residual") for degree in (2, 6, 14)]
    assert [(run["method"], run["degree"]) for run in runs] == pairs
    mean = 3 * math.log(3) / 2
    for run in (runs[2], runs[5]):
        np.testing.assert_allclose(run["qoi"]["mean"], mean * springs.shape[[0, 5]], rtol=1e-8)
        expected = (10 / 3 - mean**2) * springs.shape @ springs.shape
        assert run["variance_sum"] == pytest.approx(expected, rel=1e-7)
    table = [line.split() for line in done.out.splitlines()]
    assert any(
        row[:2] == ["galerkin", "2"] and f"{runs[0]['errors']['eta_r']:.3e}" in row for row in table
    )
    rows = list(csv.DictReader(io.StringIO(Path("results/springs/runs.csv").read_text())))
    assert [float(row["mean_l2"]) for row in rows] == [run["mean_l2"] for run in runs]

    Path("points.csv").write_text("f;k\n2;0,5\n-1;0\n")
    lines = command("evaluate", "results/springs", "points.csv").out.splitlines()
    assert lines[0] == "q[0],q[1]"
    expected = np.outer([2 / 2.5, -1 / 2], springs.shape[[0, 5]])
    np.testing.assert_allclose(np.loadtxt(lines[1:], delimiter=","), expected, rtol=1e-6)


def test_a_long_sweep_fits_on_a_screen_and_ends_with_the_answer(command, springs, summary_of):
    words = ["run", springs.case, "--set=basis.degree=[4, 5, 6, 8, 7]", "--set=solve.errors=all"]
    lines = command(*words, "--output=out").out.splitlines()
    runs = summary_of(Path("out"))["runs"]
    rows = [line.split() for line in lines if line.startswith(("galerkin ", "residual "))]
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert [row[:2] for row in rows] == [["galerkin", "8"], ["residual", "8"]]
    assert float(rows[1][4]) == pytest.approx(runs[8]["errors"]["eta_r"], rel=1e-2)
    assert lines[-4].startswith("    ") and lines[-1].endswith("out/index.html")
    table = command(*words, "--output=out", "--resume", "--verbose").out
    assert all(f"{run['errors']['eta_e']:.3e}" in table for run in runs) and "iterations" in table


def test_a_log_names_the_runs_that_end_after_a_long_silence(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("slspg.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    progress = Progress(True)
    for clock.now in (1.0, 2.0, 60.0, 61.0):
        progress.step(f"run at {clock.now}")
    clock.now = 200.0
    progress.status("iteration 7")
    assert capsys.readouterr().out == "run at 60.0\n... iteration 7\n"


def test_the_resolved_file_repeats_the_run_in_a_new_folder(command, springs, summary_of):
    settings = ["--set", "basis.degree=2", "--set", "variables.f.mean=-4"]
    assert command("run", "-ksp_converged_reason", springs.case.name, *settings).status == 0
    assert command("run", springs.case, "--set", "basis.degree=1").status == 0
    assert command("run", "results/springs/resolved.toml").status == 0
    first, other, again = (
        summary_of(Path("results", name))["runs"][0]["qoi"]["mean"]
        for name in ("springs", "springs.2", "resolved")
    )
    assert again == first and first[0] < 0 < other[0]
    record = tomllib.loads(Path("results/springs/resolved.toml").read_text())["provenance"]
    assert "-ksp_converged_reason" in record["petsc_options"]
    assert record["numpy"] == np.__version__


def test_evaluate_gives_the_solution_where_there_are_no_outputs(command, springs):
    text = springs.case.read_text().replace('[qoi]\nkind = "matrix"\nfile = "F.mtx"', "")
    springs.case.write_text(text.replace('"2 + k"', "2"))
    assert command("run", springs.case, "--set", "basis.degree=1", "--output", "out").status == 0
    Path("points.csv").write_text("k,f\n0,4\n")
    lines = command("evaluate", "out", "points.csv").out.splitlines()
    np.testing.assert_allclose(np.loadtxt(lines[1:], delimiter=","), 2 * springs.shape)


def test_a_solve_that_does_not_converge_is_no_result(command, springs):
    done = command("run", springs.case, "--output", "out", "-ksp_max_it", "1")
    assert done.status == 1 and len(done.err.splitlines()) == 1
    assert "springs.toml: galerkin, degree 2" in done.err
    assert not Path("out").exists()


def test_a_warning_is_shown_once_and_kept(command, springs, summary_of):
    done = command("run", springs.case, "--set=qoi.seed=1", "--set=basis.degree=1", "-ksp_typo")
    assert done.err.count("qoi.seed has no effect") == 1 and "-ksp_typo" in done.err
    assert "qoi.seed" in summary_of(Path("results/springs"))["warnings"][0]


def test_check_and_cases(command):
    assert [line.split()[0] for line in command("cases").out.splitlines()] == list(NAMES)
    Path("case.toml").write_text(command("cases", "diffusion-2").out)
    done = command("check", "case.toml")
    assert done.status == 0 and "n_x = 225, n_psi = 21" in done.out and " MB" in done.out
    assert not Path("results").exists()


def test_the_light_commands_need_no_stack(tmp_path):
    (tmp_path / "points.csv").write_text("f,b\n1,0.5\n")
    expected = {
        ("--help",): "examples:",
        ("--version",): "firedrake 20",
        ("cases",): "diffusion-1",
        ("evaluate", STORED, tmp_path / "points.csv"): "q[0]",
    }
    for words, text in expected.items():
        done = without(["firedrake", "petsc4py", "mpi4py"], *words)
        assert done.returncode == 0 and text in done.stdout, done.stderr


@pytest.mark.parametrize("missing", ["firedrake", "petsc4py"])
def test_a_missing_stack_says_how_to_get_it(missing, tmp_path):
    done = without([missing], "run", "diffusion-1", cwd=tmp_path)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    assert "firedrakeproject.org" in done.stderr and "run_scripts/slspg" in done.stderr


def test_matrices_need_no_firedrake_and_petsc_gets_its_options(springs, tmp_path):
    options = ["-log_view", "-ksp_view", "-ksp_divtol", "-2", "-ksp_max_it", "77"]
    done = without(
        ["firedrake"], "run", *options, springs.case, "--set=basis.degree=3", cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "maximum iterations=77" in done.stdout and "KSPSolve" in done.stdout
    assert "\x1b" not in done.stdout


def test_a_terminal_gets_live_progress(springs, tmp_path):
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "slspg", "run", springs.case, "--set=basis.degree=1"]
    shown = b""
    with subprocess.Popen(line, stdout=theirs, cwd=tmp_path, env={**os.environ, "TERM": "xterm"}):
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
            while True:
                shown += terminal.read(4096)
    assert b"\x1b[2K" in shown and b"residual, degree 1" in shown and b"results are in" in shown
