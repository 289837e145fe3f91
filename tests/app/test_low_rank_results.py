"""Runs of low rank are stored as factors, in format 4."""

import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import slspg
from slspg import sweep
from slspg.jobs.saved_work import SavedWork
from slspg.results.reader import Results
from slspg.solvers.runtime.checkpoint import SMALL_ROWS

# The results of the fixture `strip` with LOW, which are never to be written again.
STORED = Path(__file__).parent / "data" / "format-4"
LOW = {"solve.rank": "low"}


def assert_holds_the_closed_form(folder):
    u, x = slspg.load(folder), Results(folder).geometry.points[:12, 0]
    bump = x * (2 - x) / 2
    assert u.mixing is not None
    np.testing.assert_allclose(u.mean, 0.5 + 3 * bump, rtol=1e-8)
    np.testing.assert_allclose(u.variance, 1 / 12 + bump**2, rtol=1e-8)
    np.testing.assert_allclose(u.sobol()[0], bump**2 / u.variance, rtol=1e-8)
    np.testing.assert_allclose(u([3.5, 0.75]), 0.75 + 3.5 * bump, rtol=1e-8)
    np.testing.assert_allclose(u.outputs([[3.5, 0.75]]), [[2.5]], rtol=1e-8)


def test_the_format_still_opens():
    assert_holds_the_closed_form(STORED)


def test_a_run_is_stored_shown_and_drawn(command, strip):
    done = command("run", strip, "--set=solve.rank=low", "--output=out")
    assert done.status == 0 and "the rank is low, since the settings ask" in done.out
    assert_holds_the_closed_form("out")
    with h5py.File("out/result.h5") as file:
        assert file.attrs["format"] == 4 and "coefficients" not in file["runs/0000"]
    fields = meshio.read("out/galerkin.vtu")
    bump = fields.points[:, 0] * (2 - fields.points[:, 0]) / 2
    np.testing.assert_allclose(fields.point_data["std"] ** 2, 1 / 12 + bump**2)
    np.testing.assert_allclose(fields.point_data["sobol_total_b"], 1 / (1 + 12 * bump**2))


@pytest.mark.parallel([1, 2])
def test_a_stored_sweep_goes_on(strip, shared_tmp_path):
    case = MPI.COMM_WORLD.bcast(strip)
    if MPI.COMM_WORLD.rank == 0:
        with h5py.File(shutil.copy(STORED / "result.h5", shared_tmp_path), "r+") as file:
            del file["runs/0001"]
    MPI.COMM_WORLD.barrier()
    slspg.run(case, LOW, shared_tmp_path, resume=True)
    assert len(Results(shared_tmp_path).runs) == 2
    assert_holds_the_closed_form(shared_tmp_path)


class Crash(BaseException):
    pass


@pytest.mark.parametrize("basis", [{"basis.degree": 12}, {"basis.qoi_tolerance": 1e-7}])
def test_a_solve_goes_on_from_its_factored_iterate(springs, tmp_path, monkeypatch, basis):
    settings, polls = LOW | basis | {"solve.methods": ["galerkin"]}, iter(range(100))
    monkeypatch.setattr(sweep, "write_report", lambda folder: None)

    def crashing(self, name, make):
        if make and next(polls) == 4:
            self.put(name, piece := make())
            self._save()
            assert SMALL_ROWS in piece
            raise Crash

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(SavedWork, "poll_with", crashing)
        slspg.run(springs.case, settings, tmp_path / "out")
    assert list((tmp_path / "out").glob("partial-*"))
    u = slspg.load(slspg.run(springs.case, settings, tmp_path / "out", resume=True))
    np.testing.assert_allclose(u.mean, 3 * np.log(3) / 2 * springs.shape, rtol=1e-7)
