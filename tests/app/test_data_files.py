"""Columns of measurements as programs and loggers save them, and their missing values."""

import numpy as np
import pytest

import slspg
from slspg.tables.missing_values import likely_markers

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
NOTES = "# a note\n" * 600 + '#  flow   Annual peak, "in cfs\n' + "# a note\n" * 600
RANDOM = np.random.default_rng(0)
MEASURED = {
    "narrow": RANDOM.normal(1450, 50, 60),
    "both signs": RANDOM.normal(3, 8, 60).round(1),
    "few": RANDOM.uniform(1, 2, 6),
    "counts": RANDOM.poisson(2, 60).astype(float),
    "often zero": RANDOM.gamma(2, 5, 60) * (RANDOM.random(60) < 0.4),
}
GENUINE = {
    **MEASURED,
    "on and off": [0, 1] * 20,
    "signs": [-1, 1, 1, 1] * 10,
    "levels": [1, 2, 5, 10, 1000] * 8,
    "decades": np.repeat(10.0 ** np.arange(-18, -6), 4),
    "zero or far from it": np.append(np.zeros(20), MEASURED["narrow"]),
    "clipped": RANDOM.normal(95, 5, 200).clip(max=99.9),
    "heavy tail": RANDOM.lognormal(0, 3, 300).round(),
}


@pytest.fixture
def read(tmp_path):
    def reading(text, column="flow", **more):
        (tmp_path / "table.csv").write_text(text)
        return slspg.law("data", file=tmp_path / "table.csv", column=column, **more).parameters

    return lambda *given, **more: reading(*given, **more)["values"]


@pytest.mark.parametrize(
    "text",
    [
        '"","site","flow"\n"1","a",NA\n"2","b",980\n"3","c",1450.5\n',
        '"site" "flow"\n"1" "a b" 980\n"2" "c" 1450.5\n"3" "d" NA\n',
        "  depth   flow\n0  3.5   980.0\n1  4.5  1450.5\n2  5.5 NaN\n",
        "site,flow\na,#N/A\nb,980\nc,null\nd,1450.5\ne,-\n",
        NOTES + "site\tflow\n5s\t8s\na\t980\n# a gap\nb\t1450.5\n",
        '"TOA5","CR1000","1234"\n"TS","RECORD","flow"\n"TS","RN","l/s"\n"","","Avg"\n'
        '"2024-01-01 10:00",1,980\n"2024-01-01 10:10",2,"NAN"\n"2024-01-01 10:20",3,1450.5\n',
        'Place,"Golden "\n39.7,-105.2\nflow,cfs\ndepth,flow\n1,980\n2,1450.5\n',
        "flow\ndepth,flow\n1,980\n2,1450.5\n",
        "Peak flow data\nday time,flow\n1 2 3,980\n1 3 4,1450.5\n",
        "% time flow\n1 980\n2 1450.5\n",
        "time (s) flow (l/s) depth\n1 980 5\n2 1450.5 6\n",
        'site,"Flow\n(m3/s)"\na,980\nb,1450.5\n',
        "flow,site\nm3/s,\n980,a\n1450.5,b\nSource: the survey of 2024\n",
        'note,flow\n"5 inch,980\nplain,1450.5\n',
        'note,flow\n",980\n",1450.5\n',
        'site,flow\na,980 m³/s\nb,"1,450.5 m³/s"\n',
        'site,flow\na,$980.00\nb,"$1,450.50"\n',
        "site;flow\na;980 kg m-2\nb;1.450,5 kg m-2\n",
        "flag,flow\n!,980\n#one note\n#no1,1450.5\n",
        "| site | flow |\n|---|---:|\n| a | 980 |\n| b | 1450.5 |\n",
        "flow,site\n1/s,\n980,a\n1450.5,b\n",
    ],
    ids=range(21),
)
def test_a_named_column(read, text):
    assert read(text) == [980, 1450.5]


@pytest.mark.parametrize("label", ["Std Dev", "Standard deviation", "Summe"])
def test_a_summary_row_is_no_measurement(read, label):
    with pytest.raises(slspg.InputError, match="no measurement"):
        read(f"site,flow\na,980\nb,1450.5\n{label},333\n")


@pytest.mark.parametrize(
    "text",
    [
        "strength\n980 kPa\n1450kPa\n",
        "980 kPa\n1450 kPa\n",
        "2024 survey\n12 specimens\nstrength, kPa\nNA\n980\n1450\n",
        "28-day strength\n[kPa]\n980,\n1 450,\n",
        'strength\n980.0\n"1,450"\n',
        ",strength\n0,980\n1,1450\n",
        ",0\n0,980\n1,1450\n",
        '"x"\n"1" 980\n"2" 1450\n',
    ],
)
def test_a_lone_column(read, text):
    assert read(text, None) == [980, 1450]


@pytest.mark.parametrize(
    ("text", "values", "remark"),
    [
        ("s\n1450 kPa\n1620 kPa\n1380\n", [1380, 1450, 1620], "line 4 has '1380'.* same unit"),
        ("s\n1450 kPa\n1380\n", [1380, 1450], "same unit"),
        ("28 days\n1450\n1380\n", [1380, 1450], "line 1 is taken as the heading"),
        ('s\n"1,450"\n980\n', [980, 1450], "to separate thousands"),
        ("s\n1,450\n1,625\n", [1.45, 1.625], "as a decimal mark"),
        ("s\n1.450\n980\n", [1.45, 980], "as a decimal mark"),
        ("cost\nUSD 1450\n6\n7\n", [6, 7], "line 2 is taken as the heading: 'USD 1450'"),
        ("s\n5%\n7%\n", [5, 7], "read as written"),
        ("0\n1.5\n2.5\n", [0, 1.5, 2.5], "pandas"),
    ],
)
def test_a_reading_that_is_not_certain_is_announced(read, text, values, remark):
    with pytest.warns(slspg.AccuracyWarning, match=remark):
        assert read(text, None) == values


def test_naming_the_only_column_does_not_change_its_reading(read):
    with pytest.warns(slspg.AccuracyWarning, match="to separate thousands"):
        assert read('flow\n"1,450"\n"1,620"\n') == [1450, 1620]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("s\n1.45 MPa\n1620 kPa\n", None, "line 2 has '1.45 MPa' and line 3 .* one unit"),
        ("s\n5k\n4000\n", None, "one unit"),
        ("s\n<5\n7\n8\n", None, "line 2, column 's'"),
        ("s\nca. 5\n7\n8\n", "s", "line 2, column 's'"),
        ("s\n1450 kPa\nfailed\n7\n8\n9 kPa\n", None, "line 3, .*`missing`"),
        ("s\n2x10^3\n3x10^3\n", None, "single column of numbers"),
        ("s\n2\n(3)\n", "s", "minus sign"),
        ("a b\n1 200\n2 300\n", None, "single column"),
        ("a s b\n1 2 3\n4   6\n", "s", "line 3 has 2 value"),
        ("a,s\n1,2,3\n2,3,4\n", "s", "line 2 has more values"),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, column, cause):
    with pytest.raises(slspg.InputError, match=cause):
        read(text, column)


@pytest.mark.parametrize("unit", [1, 1e-12, 0.3048, 6894.76])
def test_markers_are_found_in_any_unit_and_genuine_values_are_not(unit):
    for name, values in MEASURED.items():
        for markers in ([-9900], [99999], [1e30], [-9999, -8888], [-99999, 99999]):
            column = unit * np.append(values, np.repeat(markers, len(values) // 3))
            assert set(likely_markers(column)) == {unit * marker for marker in markers}, name
    for name, values in GENUINE.items():
        assert not likely_markers(unit * np.array(values)), name


def test_a_customary_marker_is_found_within_the_range():
    flows = np.random.default_rng(1).lognormal(9, 1, 30)
    assert flows.max() > 9999 and likely_markers(np.append(flows, [9999] * 10)) == {9999: 10}


def test_a_marker_is_named_until_it_is_declared(read):
    text = "flow\n" + "".join(f"{k}\n" for k in (5, -999.900024, 7.5, 6, 4, -999.900024, 8, 9))
    with pytest.warns(slspg.AccuracyWarning, match=r"2 of the 8 rows .*'flow' hold -999\.9"):
        assert read(text)[0] == -999.900024
    assert read(text, missing=[])[0] == -999.900024
    assert read(f"{text}BDL\n", missing=[-999.9, "bdl"]) == [4, 5, 6, 7.5, 8, 9]


def test_a_parameter_file_declares_markers(springs, tmp_path):
    (tmp_path / "f.csv").write_text("f\n1\n-9900\n2\n6\n-9900\n")
    table = {"distribution": "data", "file": "f.csv", "missing": -9900}
    changes = {"variables.f": table, "system.matrix.scale": 1, "basis.degree": 1}
    folder = slspg.run(springs.case, changes, tmp_path / "out")
    again = slspg.run(folder / "resolved.toml", output=folder, resume=True)
    np.testing.assert_allclose(slspg.load(again).mean, 3 * springs.shape)
