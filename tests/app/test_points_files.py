import pytest

from slspg import AccuracyWarning, InputError, law
from slspg.cli.points import read_points
from slspg.solvers.chaos.laws.variables import Variables

TWO = Variables(["xi[0]", "é"], [law("normal"), law("lognormal")])
ONE = Variables(["k"], [law("uniform", upper=2)])


@pytest.fixture
def read(tmp_path):
    def reading(text, variables=TWO, encoding="utf-8"):
        (tmp_path / "points.csv").write_bytes(text.encode(encoding))
        return read_points(tmp_path / "points.csv", variables).tolist()

    return reading


@pytest.mark.parametrize(
    "text",
    [
        "xi[0],é\n-0.5,1.25\n2,1500.5\n",
        "é,xi[0]\r\n1.25,-0.5\r\n1500.5,2",
        "xi[0];é\n-0,5;1,25\n2;1.500,5\n",
        "sep=;\nxi[0];é\n–0,5;1,25\n2;1\u00a0500,5\n",
        "Points for é, by me\n\n,\nXI_0 , É,\n\n-5E-1, +1.25,\n,,\n2,1500.5,\n\n",
        'id,xi[0],note,é\na,"-0,5","x;y","1,25"\nb,2,,"1500,5"\n',
        "xi[0]\té\n-0.5\t1.25\nxi[0]\té\n2\t1,500.5\n",
        "# xi[0] é\n-0.5 1.25\n2   1500.5\n",
        "-0.5,1.25\n2,1500.5\n",
        "-0,5;1,25\n2;1500,5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_forms_of_one_table(read, text, encoding):
    assert read(text, encoding=encoding) == [[-0.5, 1.25], [2, 1500.5]]


@pytest.mark.parametrize("text", ["k\n0,5\n1,125\n", "Title\nk\n0.5\n1.125\n", ".5\n1.125\n"])
def test_a_lone_column(read, text):
    assert read(text, ONE) == [[0.5], [1.125]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("xi[0],e\n1,2\n", "no column for é"),
        ("", "no column"),
        ("1,2,3\n", "no column"),
        ("xi[0],é,é\n1,2,3\n", "two columns for 'é'"),
        ("xi[0],é\n1,2\n3\n", "line 3, column 'é'"),
        ("xi[0],é\n1,nan\n", "line 2, column 'é'"),
        ("xi[0],é\n0,5,1,5\n", "line 2 has more values"),
        ("xi[0];é\n0,5;1.500\n", "decimal or thousands"),
        ('xi[0],é\n1,"1,500"\n', "decimal or thousands"),
        ("xi[0],é\n1,-2\n", "line 2: é.* cannot be -2"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=f"points.csv: .*{cause}"):
        read(text)


def test_extrapolation_is_announced(read):
    with pytest.warns(AccuracyWarning, match="line 3: k = 2.5 is outside"):
        assert read("k\n2\n2.5\n", ONE) == [[2], [2.5]]
