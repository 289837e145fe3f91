"""SciPy's log-type laws are expanded in ξ in format 1, and in log(ξ − loc) in format 2."""

import math
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

import slspg
from slspg.results.reader import Results

# The results of CASE, which are never to be written again. Version 0.1.0 wrote those of format 1.
DATA = Path(__file__).parent / "data"
CASE = DATA / "log-laws.toml"
STORED = {1: DATA / "format-1-log-laws", 2: DATA / "format-2"}
F, B = stats.lognorm(0.25, 1, 2), stats.loguniform(0.5, 2)


def assert_holds_the_closed_form(folder):
    u, x = slspg.load(folder), Results(folder).geometry.points[:12, 0]
    bump = x * (2 - x) / 2
    np.testing.assert_allclose(u.mean, B.mean() + F.mean() * bump, rtol=1e-8)
    np.testing.assert_allclose(u.variance, B.var() + F.var() * bump**2, rtol=1e-8)
    np.testing.assert_allclose(u([3.5, 0.75]), 0.75 + 3.5 * bump, rtol=1e-7)
    np.testing.assert_allclose(u.outputs([[3.5, 0.75]]), [[1.75 * 2.5]], rtol=1e-7)
    expected = (1 + B.mean()) * (B.mean() + F.mean() / 2) + B.var()
    np.testing.assert_allclose(u.outputs.mean, [expected], rtol=1e-8)


def without_the_last_run(stored, folder):
    if MPI.COMM_WORLD.rank == 0:
        with h5py.File(shutil.copy(stored / "result.h5", folder), "r+") as file:
            del file["runs/0001"]
    MPI.COMM_WORLD.barrier()
    return folder


@pytest.mark.parametrize("number", STORED)
def test_each_format_still_opens(number):
    assert Results(STORED[number]).format == number
    assert_holds_the_closed_form(STORED[number])


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("always:the resumed runs keep")
@pytest.mark.parametrize("number", STORED)
def test_a_sweep_goes_on_in_the_coordinates_that_it_began_in(number, shared_tmp_path, summary_of):
    folder = without_the_last_run(STORED[number], shared_tmp_path)
    slspg.run(CASE, output=folder, resume=True)
    assert Results(folder).format == number
    expected = slspg.load(STORED[number]).coefficients
    np.testing.assert_allclose(slspg.load(folder).coefficients, expected, atol=1e-8)
    assert_holds_the_closed_form(folder)
    assert ("in its logarithm" in str(summary_of(folder).get("warnings"))) == (number == 1)


def test_results_that_are_replaced_move_to_the_logarithm(tmp_path):
    folder = slspg.run(CASE, output=without_the_last_run(STORED[1], tmp_path), force=True)
    with h5py.File(folder / "result.h5") as file:
        assert file.attrs["format"] == 2
        np.testing.assert_allclose(file["variables/shift"], [math.log(2), math.log(0.5)])
        np.testing.assert_allclose(file["variables/scale"], [0.25, math.log(4)])
    assert_holds_the_closed_form(folder)


@pytest.mark.parametrize(
    ("table", "number"),
    [
        ('distribution = "lognormal"', 1),
        ('distribution = "lognorm"\ns = 0.5\nscale = 2', 1),
        ('distribution = "weibull_min"\nc = 2', 1),
        ('distribution = "lognorm"\ns = 0.5\nloc = -1', 2),
        ('distribution = "gibrat"', 2),
        ('distribution = "reciprocal"\na = 1\nb = 9', 2),
    ],
)
def test_format_2_is_written_only_where_format_1_would_be_misread(springs, tmp_path, table, number):
    text = springs.case.read_text().replace('distribution = "normal"\nmean = 3', table)
    springs.case.write_text(text)
    folder = slspg.run(springs.case, {"basis.degree": 1}, tmp_path / "out")
    assert Results(folder).format == number


def test_format_6_holds_a_law_with_no_name(tmp_path):
    """2u = h for a histogram h, whose mean is 1.7."""
    law = stats.rv_histogram(([1, 4], [0, 1, 3]), density=False)
    system = slspg.from_matrices(
        [2 * np.eye(1)], [(np.ones(1), "h")], laws={"h": law}, outputs=[np.eye(1)]
    )
    for folder in (DATA / "format-6", slspg.solve(system, degree=2).save(tmp_path / "new")):
        u = slspg.load(folder)
        assert Results(folder).format == 6
        assert (u.mean[0], u.variance[0]) == pytest.approx((1.7 / 2, law.var() / 4))
        assert u.outputs([[2.5]])[0] == pytest.approx([1.25])
