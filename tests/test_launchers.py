"""The scripts that start slspg, with an existing Firedrake and with a stand-in installer."""

import configparser
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from packaging.version import Version

ROOT = Path(__file__).parents[1]
TESTED = ROOT / "run_scripts/stack/tested-versions.txt"
SETUP = "[options]\ninstall_requires =\n    numpy\n    {}\n[options.extras_require]\ntests =\n"


def run(*command, cwd=None):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)


def write_wheel(folder, name, version=1):
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", f"version = {version}")
        info = f"{name}-{version}.dist-info"
        fields = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        wheel.writestr(f"{info}/METADATA", fields)
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The launchers around a tiny package, with an empty cache and a folder for an index."""
    clone = tmp_path / "a clone é"
    shutil.copytree(ROOT / "run_scripts", clone / "run_scripts")
    (clone / "app").mkdir()
    (clone / "app/__init__.py").touch()
    # One write, so that the lines of two ranks do not mingle.
    (clone / "app/__main__.py").write_text("import sys, first; print(f'{__file__} {sys.argv[1:]}')")
    (clone / "setup.cfg").write_text(SETUP.format("first"))
    for name in ("first", "second"):
        write_wheel(tmp_path, name)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", tmp_path.as_uri())
    monkeypatch.setenv("SLSPG_CACHE", str(tmp_path / "a cache"))
    monkeypatch.setenv("SLSPG_PYTHON", sys.executable)
    for name in ("SLSPG_EXTRA", "SLSPG_STACK", "SLSPG_OLDEST"):
        monkeypatch.delenv(name, raising=False)
    return clone


def test_dependencies_are_installed_once_and_outside_the_users_environment(clone, tmp_path):
    link = tmp_path / "link"
    link.symlink_to(clone / "run_scripts/slspg")
    first = run("mpiexec", "-n", "2", "./link", "a b", cwd=tmp_path)
    assert first.stdout.count(f"{clone}/app/__main__.py ['a b']") == 2, first.stderr
    assert first.stderr.count("installing") == 1 and "numpy" not in first.stderr
    assert list((tmp_path / "a cache").glob("*/__pycache__/first.*.pyc"))
    assert run(link).stderr == ""
    assert "No module named 'first'" in run(sys.executable, "-c", "import first").stderr

    (clone / "setup.cfg").write_text(SETUP.format("second"))
    assert run(clone / "run_scripts/python", "-c", "import second").returncode == 0


def test_a_failed_install_can_be_run_again(clone, tmp_path):
    (clone / "setup.cfg").write_text(SETUP.format("third"))
    command = clone / "run_scripts/python", "-c", "import third"
    assert "could not install" in run(*command).stderr
    write_wheel(tmp_path, "third")
    assert run(*command).returncode == 0


def test_an_active_firedrake_is_used_without_a_build(clone, monkeypatch):
    monkeypatch.delenv("SLSPG_PYTHON")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    (clone / "run_scripts/stack/install.sh").write_text("exit 9")
    done = run(clone / "run_scripts/python", "-c", "import sys; print(sys.prefix)")
    assert done.stdout == f"{sys.prefix}\n"


def test_a_python_without_firedrake_is_refused(clone, monkeypatch):
    monkeypatch.setenv("SLSPG_PYTHON", "/no/such/python")
    done = run(clone / "run_scripts/slspg")
    assert done.returncode == 2 and "SLSPG_PYTHON=/no/such/python" in done.stderr


def test_the_build_does_not_see_the_mpi_job(clone, tmp_path, monkeypatch):
    monkeypatch.delenv("SLSPG_PYTHON")
    (tmp_path / "python3").symlink_to(shutil.which("false"))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (clone / "run_scripts/stack/install.sh").write_text("env > build.env; exit 9")
    assert run("mpiexec", "-n", "1", clone / "run_scripts/slspg", cwd=tmp_path).returncode == 9
    names = (tmp_path / "build.env").read_text().splitlines()
    assert not [name for name in names if name.startswith(("OMPI_", "PMIX_", "PMI_"))]


@pytest.fixture
def bare(clone, tmp_path, monkeypatch):
    """A machine with no Firedrake, no conda and no mpiexec, and the folder on its PATH."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name in [
        "bash",
        "cksum",
        "dirname",
        "flock",
        "getconf",
        "grep",
        "mkdir",
        "readlink",
        "rm",
        "sed",
        "tail",
        "uname",
    ]:
        (folder / name).symlink_to(shutil.which(name))
    monkeypatch.delenv("SLSPG_PYTHON")
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("SLSPG_CACHE", str(tmp_path / "cache"))
    return folder


def write_program(path, text):
    path.write_text(f"#!/usr/bin/env bash\n{text}")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("program", "choice", "route"),
    [("mamba", "", "conda"), ("mamba", "debian", "debian"), ("other", "", "debian")],
)
def test_the_route_follows_the_path_and_the_choice(
    program, choice, route, clone, bare, monkeypatch
):
    write_program(bare / program, "")
    monkeypatch.setenv("SLSPG_STACK", choice)
    (clone / "run_scripts/stack/install.sh").write_text('echo "$1"; exit 9')
    assert run(clone / "run_scripts/slspg").stderr == f"{route}\n"


def test_conda_is_asked_for_the_tested_versions_from_conda_forge_alone(clone, bare):
    write_program(bare / "conda", 'echo "$@"; exit 1')
    done = run(clone / "run_scripts/slspg")
    assert done.returncode == 1 and "run the command again" in done.stderr
    assert "--override-channels --channel conda-forge python=" in done.stderr
    numpy = re.search(r" numpy=(\S+)", done.stderr)[1]
    assert f'numpy=={numpy}; python_version >= "3.12"' in TESTED.read_text()


@pytest.mark.parametrize(
    ("choice", "message"),
    [("", "micromamba"), ("conda", "no micromamba"), ("spack", "neither conda nor debian")],
)
def test_a_route_that_is_closed_says_why(choice, message, clone, bare, monkeypatch):
    monkeypatch.setenv("SLSPG_STACK", choice)
    done = run(clone / "run_scripts/slspg")
    assert done.returncode and message in done.stderr


def test_the_stacks_own_mpiexec_starts_one_job(clone):
    script = "from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='')"
    done = run(clone / "run_scripts/mpiexec", "-n", "2", clone / "run_scripts/python", "-c", script)
    assert done.stdout == "22"


def test_the_oldest_versions_are_the_lower_bounds(clone, tmp_path, monkeypatch):
    write_wheel(tmp_path, "first", version=2)
    (clone / "setup.cfg").write_text(SETUP.format("first>=1"))
    command = clone / "run_scripts/python", "-c", "import first; print(first.version)"
    assert run(*command).stdout == "2\n"
    monkeypatch.setenv("SLSPG_OLDEST", "1")
    assert run(*command).stdout == "1\n"


def test_each_library_has_a_lower_bound_and_a_tested_version():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    for name, bound in (line.split(">=") for line in config["options"]["install_requires"].split()):
        tested = re.findall(rf"^{name}==([\d.]+)", TESTED.read_text(), re.MULTILINE)
        assert min(map(Version, tested)) >= Version(bound)


def test_import_rules_catch_each_layer(tmp_path):
    sources = {
        "solvers/chaos/a.py": "import numpy, math\nfrom .. import study",
        "solvers/b.py": "from petsc4py import PETSc\ndef f(): import firedrake",
        "forms/c.py": "import firedrake, slspg.solvers.b\nfrom slspg import batch",
    }
    for name, source in sources.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(source)
    done = run(sys.executable, ROOT / "run_scripts/import_rules.py", tmp_path)
    assert done.returncode == 1
    assert {line.split()[0] for line in done.stdout.splitlines()} == {f"{n}:2:" for n in sources}


@pytest.mark.parametrize(
    "sources",
    [
        {"a": "from slspg.solvers.b import f", "b": "if False:\n    from slspg.solvers import a"},
        {"p/a": "import slspg.solvers.q.c", "p/b": "", "q/c": "from slspg.solvers.p.b import f"},
    ],
    ids=["modules", "packages"],
)
def test_import_rules_catch_a_cycle(sources, tmp_path):
    for name, source in sources.items():
        path = tmp_path / f"solvers/{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    done = run(sys.executable, ROOT / "run_scripts/import_rules.py", tmp_path)
    assert done.returncode == 1 and "import each other" in done.stdout
