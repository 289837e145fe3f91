"""Names stay text in every file that is written, and warnings stay on record."""

import csv
import re
import warnings
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from scipy import stats

import slspg
from slspg.results.vtu import write_vtu
from slspg.solvers.model.system import Geometry

NAMES = {
    "=1+1": "'=1+1",
    " -y flux": "' -y flux",
    "a;@SUM(1)": "a;'@SUM(1)",
    "\beta\rho": r"\beta\rho",
    "\x1b[2J\0<b>": r"\x1b[2J\x00<b>",
    "x-y, σ": "x-y, σ",
}


def test_names_in_a_table_and_in_the_report(command, tmp_path):
    laws, outputs = {"k\0": stats.uniform(1, 1)}, dict.fromkeys(NAMES, np.ones(1))
    system = slspg.from_matrices(
        np.eye(1), (np.ones(1), lambda k: k[0]), laws=laws, outputs=outputs
    )
    folder = slspg.solve(system, degree=1).save(tmp_path / "out")
    (tmp_path / "points.csv").write_text("1.5\n")
    header, row = csv.reader(command("evaluate", folder, "points.csv").out.splitlines())
    assert header == list(NAMES.values()) and float(row[0]) == pytest.approx(1.5)
    assert slspg.load(folder).outputs.names == list(NAMES)
    page = (folder / "index.html").read_text()
    assert r"<h3>\beta\rho</h3>" in page and not re.search(r"[\0-\t\v-\x1f]", page)


def test_names_in_a_vtu_file(tmp_path):
    line = Geometry(np.array([[0.0], [1.0]]), np.array([[0, 1]]), "line", 1)
    names = {"\beta\nu": r"\beta\nu", "<\"'&\uffff\udc80": "<\"'&\\uffff\\udc80", "σ": "σ"}
    write_vtu(tmp_path / "u.vtu", line, dict.fromkeys(names, 1), [np.ones((3, 2))])
    fields = ET.parse(tmp_path / "u.vtu").find(".//PointData")
    assert [field.get("Name") for field in fields] == list(names.values())


@pytest.mark.parametrize(("action", "shown"), [("ignore", 0), ("always", 1), ("default", 1)])
def test_a_run_keeps_its_warnings_and_those_of_its_laws(action, shown, tmp_path):
    (tmp_path / "f.csv").write_text("f\n1\n2\n3.5\n-999\n-999\n")
    with warnings.catch_warnings(record=True, action=action) as caught:
        laws = {"k": stats.uniform(0.01, 1), "f": slspg.law("data", file=tmp_path / "f.csv")}
        system = slspg.from_matrices((np.eye(1), "k"), (np.ones(1), "f"), laws=laws)
        first, second = (slspg.solve(system, degree=1) for _ in range(2))
    assert "-999" in first.warnings[0] and len(first.warnings) > 1
    assert second.warnings == first.warnings
    assert sum("-999" in str(warning.message) for warning in caught) == shown


def test_a_filter_still_turns_a_warning_into_an_error(springs):
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"qoi\.seed"):
        warnings.filterwarnings("error", module=r"slspg\.parameters")
        slspg.from_file(springs.case, {"qoi.seed": 1})


@pytest.mark.filterwarnings("ignore")
def test_ignored_warnings_reach_the_log_and_the_files(command, springs, summary_of, tmp_path):
    done = command("run", springs.case, "--set=qoi.seed=1", "--set=basis.degree=1", "--output=out")
    assert done.err.count("qoi.seed has no effect") == 1
    run = slspg.solve(slspg.from_file(springs.case, {"qoi.seed": 1}), degree=1)
    for folder in (tmp_path / "out", run.save(tmp_path / "saved")):
        assert "qoi.seed" in summary_of(folder)["warnings"][0]
        assert "qoi.seed has no effect" in (folder / "index.html").read_text()
