"""`slspg paper` at three low degrees, and its verdicts on data made to be right or wrong."""

import csv
import re
from pathlib import Path

import pytest

from slspg.paper import experiments, write_paper
from slspg.paper.claims import Judge
from slspg.paper.data import TARGETS, Data, Point
from slspg.progress import Progress
from slspg.solvers.errors import InputError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "_TIMING_ROUNDS", 1)
        write_paper(folder, Progress(), {"basis.degree": [0, 1, 2]})
    return folder


def rows(folder, figure, **wanted):
    (path,) = folder.glob(f"figure-{figure}-*.csv")
    with path.open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def test_nine_figures_in_three_formats_and_nothing_from_outside(folder):
    links = set(re.findall(r'(?:href|src)="([^#"][^"]*)"', (folder / "index.html").read_text()))
    assert len(links) == 27
    assert links | {"index.html"} == {path.name for path in folder.iterdir()}
    assert all(path.read_bytes().startswith(b"%PDF") for path in folder.glob("*.pdf"))


def test_the_tables_hold_the_reference_errors(folder):
    (row,) = rows(folder, 1, method="galerkin", degree="1", measure="eta_A")
    assert float(row["error"]) == pytest.approx(0.15764721, rel=1e-4)
    (row,) = rows(folder, 1, method="goal", degree="0", measure="eta_Q")
    assert float(row["error"]) == pytest.approx(0.62407213, rel=1e-4)
    analytic, quadrature = rows(folder, 9, method="residual", degree="2", measure="eta_r")
    assert "analytic" in analytic["experiment"] and quadrature["on_front"] == "0"
    assert float(analytic["error"]) == pytest.approx(float(quadrature["error"]), rel=1e-4)
    assert {row["measure"] for row in rows(folder, 8)} == {"eta_r", "eta_e", "eta_Q"}


def test_the_front_in_the_table_is_the_runs_that_none_beats(folder):
    table = rows(folder, 2, measure="eta_e")
    runs = [(float(row["seconds"]), float(row["error"])) for row in table]
    for row, (seconds, error) in zip(table, runs, strict=True):
        beaten = any(s < seconds and e <= error for s, e in runs)
        assert row["on_front"] == str(int(not beaten))


def test_the_page_gives_the_constants_and_honest_verdicts(folder):
    page = (folder / "index.html").read_text()
    assert "σ_max(A) = 26.43" in page and "σ_min(A) = 0.486" in page and "inferred" in page

    def verdict(words):
        return re.search(f"{words}.*?>(held|did not hold)<", page, re.DOTALL)[1]

    assert verdict("each method is the best in its own measure") == "held"
    assert verdict("The stability constants are those printed") == "held"
    # In the reference values too, pseudospectral's residual rises from degree 0 to 1.
    assert verdict("All methods but goal are monotone") == "did not hold"


def test_the_report_of_a_run_is_not_replaced(tmp_path):
    (tmp_path / "result.h5").touch()
    with pytest.raises(InputError, match="holds the results of a run"):
        write_paper(tmp_path, Progress())


def judge(**sweeps):
    """Of sweeps given as (seconds, error) at each degree. Other methods are slow and wrong."""
    data = {
        ("case", method): [
            Point(degree, {"eta_e": error}, seconds)
            for degree, (seconds, error) in enumerate(sweeps.get(method, [(99, 9)] * 3))
        ]
        for method in TARGETS
    }
    return Judge(Data(data, None, 1), "case")


@pytest.mark.parametrize(
    ("errors", "monotone", "converges"),
    [
        ([1, 0.1, 0.01], True, True),
        ([1, 0.1, 0.09], True, False),
        ([9, 0.1, 0.1], True, False),
        ([1, 2, 0.01], False, True),
        ([0.1, 2, 0.5], False, False),
        ([1, 1e-20, 1e-16], True, True),
    ],
)
def test_monotone_and_converging_are_told_apart(errors, monotone, converges):
    made = judge(goal=[(1, error) for error in errors])
    assert made.monotone("goal", "eta_e")[0] == monotone
    assert made.converges("goal", "eta_e")[0] == converges


def test_verdicts_on_times_follow_the_data():
    made = judge(galerkin=[(1, 0.5), (2, 0.4), (9, 0.3)], goal=[(3, 0.6), (4, 0.2), (5, 0.25)])
    assert made.leads("galerkin", "eta_e")[0] and not made.leads("goal", "eta_e")[0]
    assert made.ends_front("goal", "eta_e")[0] and not made.ends_front("galerkin", "eta_e")[0]
    assert made.faster("galerkin", "goal", up_to=1)[0] and not made.faster("galerkin", "goal")[0]
    assert made.at_most("goal", ["residual"], "eta_e")[0]
    assert not made.at_most("goal", ["galerkin"], "eta_e")[0]


def test_the_snippet_in_the_manual(capsys):
    manual = (Path(__file__).parents[2] / "docs/paper.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {})
    printed = capsys.readouterr().out
    assert "σ_max(A) = 26.43" in printed and "\n4.229" in printed
