"""Correlations, data and truncations, from parameter files and forms to stored results."""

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

DATA = Path(__file__).parent / "data"
# The results of CASE, which are never to be written again.
CASE, STORED = DATA / "stated-inputs.toml", DATA / "format-3"
B = stats.rv_discrete(values=([0, 1, 2, 3, 5, 8, 13], np.array([1, 2, 3, 4, 3, 2, 1]) / 16))
# Cov(f, g) = ρ·sigma·E[f]·std(g) for a lognormal f and a normal g.
SOURCE_VARIANCE = 0.09 + 0.25 + 2 * -0.6 * math.sqrt(math.log(1.01)) * 3 * 0.5


def assert_holds_the_closed_form(folder):
    u, x = slspg.load(folder), Results(folder).geometry.points[:12, 0]
    bump = x * (2 - x) / 2
    assert Results(folder).format == 3
    np.testing.assert_allclose(u.mean, B.mean() + 0.75 + 4 * bump, rtol=1e-8)
    np.testing.assert_allclose(u.variance, B.var() + 1 / 48 + SOURCE_VARIANCE * bump**2, rtol=1e-8)
    np.testing.assert_allclose(u([3.2, 5, 0.8, 0.6]), 5.6 + 4 * bump, rtol=1e-7)


def test_format_3_still_opens():
    assert_holds_the_closed_form(STORED)


@pytest.mark.parallel([1, 2])
def test_a_sweep_in_format_3_is_resumed(shared_tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        with h5py.File(shutil.copy(STORED / "result.h5", shared_tmp_path), "r+") as file:
            del file["runs/0001"]
    MPI.COMM_WORLD.barrier()
    assert_holds_the_closed_form(slspg.run(CASE, output=shared_tmp_path, resume=True))
    with pytest.raises(slspg.InputError, match=r"correlation\[0\].matrix was"):
        changes = {"correlation.matrix": [[1, 0.1], [0.1, 1]]}
        slspg.run(CASE, changes, shared_tmp_path, resume=True)


def test_the_commands_work_in_the_users_variables(command, tmp_path):
    assert command("run", CASE, "--output", "out").status == 0
    assert "The variables f, g are correlated" in (tmp_path / "out/index.html").read_text()
    assert command("run", "out/resolved.toml", "--output", "again").status == 0
    assert_holds_the_closed_form(tmp_path / "again")
    (tmp_path / "points.csv").write_text("b,c,f,g\n5,0.6,3.2,0.8\n")
    assert float(command("evaluate", "out", "points.csv").out.split()[1]) == pytest.approx(7.6)


def test_a_correlated_variable_has_no_score_at_the_end_of_its_range(command, springs, tmp_path):
    table = {"variables": ["k", "f"], "matrix": [[1, 0.5], [0.5, 1]]}
    changes = {"correlation": [table], "basis.degree": 2, "solve.check": 0}
    folder = slspg.run(springs.case, changes, tmp_path / "out")
    (tmp_path / "points.csv").write_text("k,f\n0,3\n1,3\n")
    assert "line 3: k is correlated" in command("evaluate", folder, "points.csv").err


@pytest.mark.parametrize(
    "table",
    [
        {"distribution": "lognormal", "mean": 3, "std": 1},
        {"distribution": "gamma", "shape": 2, "truncate": [1, math.inf]},
        {"distribution": "data", "values": [1, 2]},
    ],
)
def test_each_new_kind_of_law_is_stored_in_format_3(springs, tmp_path, table):
    changes = {"variables.f": table, "basis.degree": 1, "solve.check": 0}
    results = Results(slspg.run(springs.case, changes, tmp_path / "out"))
    stated = slspg.law(table["distribution"], **dict(list(table.items())[1:]))
    assert results.format == 3
    assert results.variables.laws[1].mean == stated.mean


def test_results_hold_the_values_of_a_file(springs, tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("Site survey\r\n\r\nsite;Load F\r\nA;1,5\r\nB;\r\nC;2,5\r\nD;2,5\r\nE;7\r\n")
    table = {"distribution": "data", "file": "loads.csv", "column": "load_f"}
    changes = {"variables.f": table, "system.matrix.scale": 1, "basis.degree": 2}
    folder = slspg.run(springs.case, changes, tmp_path / "out")
    path.write_text("load_f\n1\n2\n3\n")
    with pytest.raises(slspg.InputError, match=r"variables\.f\.file: the contents"):
        slspg.run(springs.case, changes, folder, resume=True)
    path.unlink()
    np.testing.assert_allclose(slspg.load(folder).std, np.std([1.5, 2.5, 2.5, 7]) * springs.shape)


@pytest.mark.parametrize("text", ["1\n2\n6\n", "k (m/s)\n1\n2\n6\n", "Survey\n\nk\n1,0\n2,0\n6\n"])
def test_a_lone_column_needs_no_name(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    assert slspg.law("data", file=tmp_path / "k.csv").mean == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("a,b\n1,2\n3,4\n", None, "`column` must be"),
        ("1,2\n3,4\n", None, "`column` must be"),
        ("a,b\n1,2\n3,4\n", "c", "no column for c"),
        ("a\n1\nbroken\n", "a", "line 3, column 'a': expected a finite number"),
        ("a\n", "a", "at least two"),
        ("site,a\nA,1\nB,2\nTotal:,3\n", "a", "line 4 is labelled"),
    ],
)
def test_a_file_that_gives_no_values_is_refused(tmp_path, text, column, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(slspg.InputError, match=f"file: .*{message}"):
        slspg.law("data", file=tmp_path / "k.csv", column=column)


def test_tables_of_correlations_name_copies_or_whole_variables(springs):
    pair = [[1, 0.5], [0.5, 1]]
    tables = [{"variables": "f", "matrix": pair}, {"variables": ["z[1]", "k"], "matrix": pair}]
    changes = {"variables.f.count": 2, "variables.z.count": 2, "system.rhs.scale": "f[0]"}
    variables = slspg.from_file(springs.case, {**changes, "correlation": tables}).variables
    assert np.argwhere(np.triu(variables.copula.matrix, 1)).tolist() == [[0, 4], [1, 2]]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["k", "ff"], "variables: unknown variable 'ff'"),
        (["k", "k"], "variables: 'k' is named twice"),
        (["k"], "variables: needs at least two"),
        (["k", "f"], "matrix: must be symmetric"),
    ],
)
def test_a_wrong_table_of_correlations_is_refused(springs, names, message):
    table = {"variables": names, "matrix": [[1, 0.5], [0, 1]]}
    with pytest.raises(slspg.InputError, match=rf"correlation\[0\]\.{message}"):
        slspg.from_file(springs.case, {"correlation": [table]})
