"""Values of the variables that carry names are matched by those, in any order."""

from collections import namedtuple

import numpy as np
import pytest

import slspg


class Table:
    """What a data span, with its `columns`, or a series, with its `index`, has for this."""

    def __init__(self, attribute, labels, values):
        self._labels, self._values = list(labels), np.array(values)
        setattr(self, attribute, self._labels)

    def __getitem__(self, label):
        return self._values[..., self._labels.index(label)]

    def __array__(self, dtype=None, copy=None):
        return self._values.astype(dtype)


def difference(**more):
    """The system whose solution and output are a − 2·b."""
    laws = {"a": slspg.law("normal"), "b": slspg.law("normal"), "c": slspg.law("normal")}
    terms = [(np.eye(1), 1.0)], [(np.ones(1), "a - 2 * b")]
    return slspg.from_matrices(*terms, laws=laws, outputs=[np.eye(1)], **more)


@pytest.fixture(scope="module")
def run():
    return slspg.solve(difference(), degree=1)


@pytest.mark.parametrize(
    "values",
    [
        Table("columns", "bca", [[1, 0, 5]]),
        Table("index", "bca", [1, 0, 5]),
        Table("columns", range(3), [[5, 1, 0]]),
        [Table("index", "bca", [1, 0, 5])],
        {"b": [1], "c": 0, "a": [5]},
        [{"b": 1, "c": 0, "a": 5}],
        np.array([(1, 0, 5)], dtype=[(name, float) for name in "bca"]),
        [namedtuple("Row", ["b", "c", "a"])(1, 0, 5)],
    ],
)
def test_columns_are_matched_by_name(run, values):
    assert run.outputs(values).ravel() == pytest.approx([3])
    assert run.expansion(values) == pytest.approx([3])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("ab", "give one for c"),
        ("abC", "'C' is none of the variables"),
        ("abcb", "b is given twice"),
    ],
)
def test_wrong_names_are_refused(run, labels, message):
    with pytest.raises(slspg.InputError, match=message):
        run.outputs(Table("columns", labels, np.ones((2, len(labels)))))


def test_a_correlation_matrix_is_matched_by_name():
    matrix = Table("columns", "cba", [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    output = slspg.solve(difference(correlation=matrix), degree=1).outputs[0]
    assert output.std**2 == pytest.approx(1 + 4 - 4 * 0.5)
