"""The wheel holds the whole package, and runs away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {"app": "slspg", "forms": "slspg/forms", "solvers": "slspg/solvers"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A copy of the source, and the wheel from it."""
    source = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in (file for file in ROOT.iterdir() if file.is_file()):
        shutil.copy(file, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, timeout=120)
    (wheel,) = source.glob("dist/*.whl")
    return source, zipfile.ZipFile(wheel)


def test_the_wheel_holds_every_source_and_data_file(built):
    source, wheel = built
    expected = {
        f"{package}/{file.relative_to(source / folder)}"
        for folder, package in FOLDERS.items()
        for file in (source / folder).rglob("*")
        if file.is_file()
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_runs_a_bundled_case_without_the_checkout(built, tmp_path):
    built[1].extractall(tmp_path / "site")
    paths = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    paths = [str(tmp_path / "site"), *(p for p in paths if p and not Path(p).is_relative_to(ROOT))]
    command = ["-m", "slspg", "run", "diffusion-1", "--set", "basis.degree=0", "--output", "out"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    subprocess.run(
        [sys.executable, *command], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    galerkin = json.loads((tmp_path / "out/summary.json").read_text())["runs"][0]
    assert galerkin["errors"]["eta_A"] == pytest.approx(0.50523144, rel=1e-4)
    assert (tmp_path / "out/index.html").exists()
