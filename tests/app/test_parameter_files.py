import tomllib
import unicodedata
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from slspg import InputError
from slspg.cases import NAMES, case_text
from slspg.parameters import schema
from slspg.parameters.document import read_parameters, validate
from slspg.parameters.problem import Problem

CLEAN = case_text("convection-diffusion")


@pytest.mark.parametrize("name", NAMES)
def test_a_resolved_file_resolves_to_itself(name):
    resolved = read_parameters(name).resolved()
    assert validate(tomllib.loads(tomli_w.dumps(resolved)), Path()).resolved() == resolved


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, line_end):
    text = CLEAN.replace('"streamline"', '"StreamLine"').replace('"goal"', '" GOAL"')
    text = text.replace("separable-exponential", "Separable Exponential")
    path = tmp_path / "café crème.toml"
    path.write_bytes(f"{text}[constants]\n'é' = 2 # €\n".replace("\n", line_end).encode(encoding))
    expected = read_parameters("convection-diffusion", {"constants.é": 2})
    assert read_parameters(path).resolved() == expected.resolved()


def test_text_pasted_from_a_page_and_saved_by_two_editors(tmp_path):
    text = CLEAN.replace(" = ", "\u00a0= ").replace('"xi"', "“xi”").replace("[-1,", "[−1,")
    (tmp_path / "case.toml").write_bytes(text.encode() + "# café".encode("cp1252"))
    assert read_parameters(tmp_path / "case.toml") == read_parameters("convection-diffusion")


def test_paths_are_relative_to_the_file_however_they_are_spelled(springs):
    target = springs.case.parent / "mes données" / "é.mtx"
    target.parent.mkdir()
    target.touch()
    written = unicodedata.normalize("NFD", "mes données\\é.mtx")
    assert read_parameters(springs.case, {"qoi.file": written}).qoi[0].file == str(target)


def test_set():
    given = read_parameters(
        "diffusion-1",
        [
            "constants.c=0.25",
            "fields.g.correlation_length=2*c",
            "pde.source=1 if x == 0 else 2",
            "solve.methods=[Residual, goal]",
            "basis.tolerance=1e-3",
            "boundary.dirichlet=x",
            "boundary[1].neumann=1",
            "boundary.1.ids=2",
            "mesh.cells=8",
            "weighting.matrix=jacobi",
        ],
    ).resolved()
    assert given["fields"]["g"]["correlation_length"] == 0.5
    assert given["pde"]["source"] == "1 if x == 0 else 2"
    assert given["solve"]["methods"] == ["residual", "goal"]
    assert given["basis"]["tolerance"] == 1e-3 and "degree" not in given["basis"]
    assert given["boundary"] == [{"dirichlet": "x"}, {"neumann": 1, "ids": [2]}]
    assert given["mesh"]["cells"] == [8, 8]
    assert given["weighting"] == {"matrix": "jacobi", "scale": 1}


def test_a_key_of_another_kind_is_dropped_with_a_warning():
    with pytest.warns(UserWarning, match="qoi.count has no effect"):
        given = read_parameters("diffusion-1", ["qoi.kind=integral"]).resolved()
    assert given["qoi"] == {"kind": "integral", "scale": "xi", "weight": 1}


TABLES = [table for table in vars(schema).values() if hasattr(table, "model_fields")]
WORDS = sorted({key for table in TABLES for key in table.model_fields} | {"xi", "g", "x", "0", ""})
KEYS = st.sampled_from(
    [
        *schema.Parameters.model_fields,
        *(f"{t.__name__.lower()}.{key}" for t in TABLES for key in t.model_fields),
        *(f"fields.g.{key}" for key in schema.RandomField.model_fields),
        *(f"variables.xi.{key}" for key in ("distribution", "count", "std", "mean", "lower")),
        "constants.c",
    ]
) | st.lists(st.sampled_from(WORDS), min_size=1, max_size=4).map(".".join)
VALUES = st.recursive(
    st.one_of(
        st.integers(-2, 5),
        st.integers(),
        st.floats(allow_subnormal=False),
        st.booleans(),
        st.dates(),
        st.text(),
    )
    | st.sampled_from([*WORDS, "matern", "points", "beta", "triangle", "1/0", 10**400]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(WORDS), inner),
    max_leaves=5,
)


def assert_accepted_or_explained(source, overrides=None):
    try:
        assert len(Problem(read_parameters(source, overrides)).variables) >= 1
    except InputError as error:
        assert error.cause and "\n" not in str(error)


@pytest.mark.filterwarnings("ignore:.*has no effect")
@settings(max_examples=600)
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_values_are_accepted_or_explained(overrides):
    assert_accepted_or_explained("convection-diffusion", overrides)


@given(st.integers(0, len(CLEAN)), st.integers(0, 60), st.binary(max_size=6))
def test_any_damage_is_accepted_or_explained(tmp_path_factory, start, length, filling):
    path, data = tmp_path_factory.getbasetemp() / "damaged.toml", CLEAN.encode()
    path.write_bytes(data[:start] + filling + data[start + length :])
    assert_accepted_or_explained(path)
