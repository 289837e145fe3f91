"""Small problems with known answers, and the command run within the test's own process."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import io, sparse

from slspg.__main__ import main

SIZE = 12
# A = (2 + k)·K and b = f·1, so u = f / (2 + k) times a fixed vector.
SPRINGS = """
[variables.k]
distribution = "uniform"
lower = -1
upper = 1

[variables.f]
distribution = "normal"
mean = 3

[[system.matrix]]
file = "K.mtx"
scale = "2 + k"

[[system.rhs]]
file = "b.mtx"
scale = "f"

[qoi]
kind = "matrix"
file = "F.mtx"

[basis]
degree = [2, 6, 14]

[solve]
methods = ["galerkin", "residual"]
preconditioner = "mean"
"""
# The nodal values of u = b + f·x(2 − x)/2 are exact, on a mesh that tells x from y.
STRIP = """
[mesh]
upper = [2, 1]
cells = [4, 3]

[variables.f]
mean = 3

[variables.b]
distribution = "uniform"

[pde]
source = "f"

[[boundary]]
ids = [1, 2]
dirichlet = "b"

[qoi]
kind = "points"
at = [[1, 0.4]]

[basis]
degree = [1, 2]
"""


@pytest.fixture
def springs(tmp_path):
    """`case` is the parameter file, `shape` the fixed vector, and `outputs` the matrix F."""
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
    load, outputs = np.arange(1.0, SIZE + 1), np.eye(SIZE)[[0, 5]]
    for name, array in {"K": stiffness, "b": load[:, None], "F": outputs}.items():
        io.mmwrite(tmp_path / f"{name}.mtx", array)
    (tmp_path / "springs.toml").write_text(SPRINGS)
    shape = np.linalg.solve(stiffness.toarray(), load)
    return SimpleNamespace(case=tmp_path / "springs.toml", shape=shape, outputs=outputs)


@pytest.fixture
def strip(tmp_path):
    (tmp_path / "strip.toml").write_text(STRIP)
    return tmp_path / "strip.toml"


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `slspg WORDS` in a scratch folder, and takes its PETSc options away afterwards."""
    from petsc4py import PETSc

    monkeypatch.chdir(tmp_path)

    def run(*words):
        database = PETSc.Options()
        before = set(database.getAll())
        status = main([str(word) for word in words])
        for name in set(database.getAll()) - before:
            database.delValue(name)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def summary_of():
    return lambda folder: json.loads((folder / "summary.json").read_text())
