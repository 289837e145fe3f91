"""The scripts that start slspg, with an existing Firedrake and with a stand-in installer."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SETUP = "[options]\ninstall_requires =\n    numpy\n    {}\n[options.extras_require]\ntests =\n"


def run(*command, cwd=None):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)


def write_wheel(folder, name):
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        info = f"{name}-1.dist-info"
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The launchers around a tiny package, with an empty cache and a folder for an index."""
    clone = tmp_path / "a clone é"
    shutil.copytree(ROOT / "run_scripts", clone / "run_scripts")
    (clone / "app").mkdir()
    (clone / "app/__init__.py").touch()
    (clone / "app/__main__.py").write_text("import sys, first; print(__file__, sys.argv[1:])")
    (clone / "setup.cfg").write_text(SETUP.format("first"))
    for name in ("first", "second"):
        write_wheel(tmp_path, name)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", tmp_path.as_uri())
    monkeypatch.setenv("SLSPG_CACHE", str(tmp_path / "a cache"))
    monkeypatch.setenv("SLSPG_PYTHON", sys.executable)
    monkeypatch.delenv("SLSPG_EXTRA", raising=False)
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
