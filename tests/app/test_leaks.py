"""In parallel, petsc4py only sets aside an object that Python drops, and its memory stays taken."""

import gc
import re
from collections import Counter

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import slspg
from slspg import sweep
from slspg.progress import Progress

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel(2)


@pytest.fixture
def set_aside(capfd, monkeypatch):
    """Counts the objects that wait to be destroyed, by their types, as PETSc itself lists them."""

    def count():
        capfd.readouterr()
        PETSc.garbage_view(WORLD)
        listing = WORLD.bcast(capfd.readouterr().out)
        assert "PETSc garbage" in listing
        return Counter(re.findall(r"^\|\s*\d+ \| (\w+)", listing, re.MULTILINE))

    gc.collect()
    PETSc.garbage_cleanup(WORLD)
    monkeypatch.setattr(PETSc, "garbage_cleanup", lambda comm: None)
    return count


@pytest.mark.parametrize("operator", ["kronecker", "nest"])
def test_solves_and_saves_drop_no_vector_or_matrix(
    operator, springs, shared_tmp_path, monkeypatch, set_aside
):
    monkeypatch.setattr(sweep, "write_report", lambda folder: None)
    settings = {"basis.degree": 3, "solve.operator": operator}
    case, folder = WORLD.bcast(springs.case), shared_tmp_path / "out"
    sweep.run_sweep(case, settings, folder, False, False, WORLD, Progress(), save_interval=0.0)
    # Matrices share the forests of their halos, so only those are left to PETSc.
    assert set(set_aside()) <= {"PetscSF"}


def test_a_weighting_and_a_users_matrix_leave_nothing(set_aside):
    given = PETSc.Mat().createDense((6, 6), comm=WORLD)
    given.setUp()
    given.assemble()
    given.shift(2.0)
    system = slspg.from_matrices((given, "1 + k"), np.ones(6), laws={"k": slspg.law("uniform")})
    singular = slspg.Weighting(matrix=sparse.eye_array(5, 6))
    slspg.solve(system, method="weighted", degree=1, weighting=singular, check=0)
    assert set(set_aside()) <= {"PetscSF"}
