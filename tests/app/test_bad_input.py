"""Bad input gets exit status 2 and one line that names the file, the key and the cause."""

import re
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io

from slspg.solvers.runtime.memory import _control_group_limit


def assert_refused(done, pattern):
    assert done.status == 2, done.err
    assert re.fullmatch(f"slspg: error: .*{pattern}.*\n", done.err), done.err
    assert not list(Path().glob("results/*"))


@pytest.mark.parametrize(
    ("settings", "pattern"),
    [
        (["pde.sorce=1"], "pde.sorce: unknown key; did you mean 'source'"),
        (["solver.rtol=1e-3"], "solver: unknown key; did you mean 'solve'"),
        (["variables.f.sdt=1"], "variables.f.sdt: .*did you mean 'std'"),
        (["variables.f.distribution=nromal"], "variables.f.distribution: .*'normal'"),
        (["solve.methods=[galerkin, residuel]"], r"solve.methods\[1\]: .*'residual'"),
        (["pde.source=ff"], "pde.source: unknown name 'ff'"),
        (["pde.source=z"], "pde.source: .*the mesh is 2-D"),
        (["qoi.scale=x"], "qoi.scale: .*not on space"),
        (["constants.f=1"], "variables.f: .*constants.f"),
        (["boundary.ids=[1, 7]"], r"boundary\[0\].ids: unknown boundary id 7"),
        (["mesh.cells=[4, 2.5]"], r"mesh.cells\[1\]: expected a whole number"),
        (["mesh.cells=[4, 0]"], r"mesh.cells\[1\]: must be greater"),
        (["mesh.upper=[2, -1]"], "mesh.upper: must be greater"),
        (["basis.degree=true"], "basis.degree: expected a number"),
        (["basis.degree=-1"], "basis.degree: must be greater"),
        (["basis.weights=[1, 2, 3]"], "basis.weights: expected 2"),
        (["basis.degree=2", "basis.tolerance=0.1"], "basis.tolerance: .*not both"),
        (["variables.f.std=0"], "variables.f.std: must be positive"),
        (["pde.diffusivity=b - 0.5"], "pde.diffusivity: .*positive"),
        (["pde.diffusivity=x - 1"], "pde.diffusivity: .*positive"),
        (["pde.source=1 / 0"], "pde.source: .*finite"),
        (["pde.source=log(f - 3)"], "pde.source: .*finite"),
        (["pde.source=sqrt(x - 1)"], "pde.source: .*finite"),
        (['variables.f={distribution="t", df=3}'], "variables.*moments"),
        (["boundary.neumann=1"], "boundary: .*singular"),
        (["mesh.cells=[1000000, 1000000]"], "mesh.cells: .*too large for memory"),
        (["variables.more.count=200", "basis.degree=8"], "basis.degree: .*memory"),
        (["mesh.file=absent.msh"], "mesh.file: there is no file"),
        (["basis"], "--set: expected KEY=VALUE"),
    ],
)
def test_settings(command, strip, settings, pattern):
    words = [f"--set={setting}" for setting in settings]
    assert_refused(command("run", strip, *words), f"strip.toml: {pattern}")


@pytest.mark.parametrize(
    ("words", "pattern"),
    [
        (["run", "difusion-1"], "did you mean 'diffusion-1'"),
        (["rnu"], "did you mean 'run'"),
        (["run"], "CASE_OR_FILE"),
        (["run", "diffusion-1", "--ouput", "a"], "did you mean '--output'"),
        (["run", "diffusion-1", "-resume"], "two dashes"),
        (["run", "springs.toml", "--output", "K.mtx"], "--output: cannot write"),
        (["run", "springs.toml", "-ksp_type", "nonsense"], "nonsense"),
        (["run", "springs.toml", "--output", "", "--force"], "--output: is empty"),
        (["evaluate", ".", "points.csv"], "holds no results"),
        (["cases", "heat"], "no bundled case"),
    ],
)
def test_arguments(command, springs, words, pattern):
    assert_refused(command(*words), pattern)


def test_a_syntax_error_has_its_line(command):
    Path("case.toml").write_text("[mesh]\ncells = [4, 4]\nshape = triangle\n")
    assert_refused(command("check", "case.toml"), "case.toml: syntax error: .*line 3")
    Path("case.toml").write_text("[mesh]\ncells = [4, 4")
    assert_refused(command("check", "case.toml"), "case.toml: syntax error: .*line 2")


@pytest.mark.parametrize(("name", "key"), [("K", "system"), ("b", "system.rhs"), ("F", "qoi")])
def test_mismatched_matrices(command, springs, name, key):
    io.mmwrite(f"{name}.mtx", np.ones((1, 5)))
    assert_refused(command("run", springs.case), f"springs.toml: {key}.*5")


def test_a_cut_off_mesh(command, strip):
    Path("cut.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1")
    assert_refused(command("run", strip, "--set", "mesh.file=cut.msh"), "mesh.file: .*cut.msh")


def test_a_far_tail_that_is_not_positive_is_a_warning(command, strip):
    done = command("check", strip, "--set", "pde.diffusivity=f + 5")
    assert done.status == 0
    assert re.fullmatch("slspg: warning: .*pde.diffusivity.*probability.*\n", done.err)


def test_ulimit_is_honoured(strip):
    done = subprocess.run(
        [sys.executable, "-m", "slspg", "check", strip, "--set", "mesh.cells=[3000, 3000]"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2),
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 2 and "have 3 GB" in done.stderr


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/job/step", "job", "memory.max"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_parent_control_group_counts(tmp_path, line, folder, name):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / name).write_text("5000\n")
    (tmp_path / folder / "step" / name).write_text("max\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    assert _control_group_limit(tmp_path / "cgroup", tmp_path) == 5000


def on_two_ranks(*words, cwd):
    line = ["mpiexec", "-n", "2", sys.executable, *words]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, cwd=cwd)
    assert "Traceback" not in done.stderr
    return done.returncode, [text for text in done.stderr.splitlines() if "slspg: " in text]


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("--set=pde.sorce=1", "unknown key"),
        ("--set=pde.diffusivity=-1 if x > 1.7 and y > 0.8 else 1", "positive"),
        ("--output=strip.toml", "cannot write"),
        ("--sett", "unexpected argument"),
    ],
)
def test_two_ranks_give_one_message(strip, word, cause):
    status, messages = on_two_ranks("-m", "slspg", "run", strip, word, cwd=strip.parent)
    assert status == 2 and len(messages) == 1 and cause in messages[0]


def test_an_error_on_one_rank_ends_them_all(tmp_path):
    code = (
        "import sys; from mpi4py import MPI; from slspg.cli import failure\n"
        "failure._PATIENCE_SECONDS = 0.2\n"
        "world = MPI.COMM_WORLD\n"
        "sys.exit(failure.exit_status(lambda: world.allreduce(1 / (1 - world.rank))))"
    )
    status, messages = on_two_ranks("-c", code, cwd=tmp_path)
    assert status == 1 and len(messages) == 1 and "on rank 1" in messages[0]
