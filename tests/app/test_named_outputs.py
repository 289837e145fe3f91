"""Outputs keep their names, their limits and their own modes in a result, which has format 5."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import slspg

DATA = Path(__file__).parent / "data"
# The results of CASE, which are never to be written again.
CASE, STORED = DATA / "named-outputs.toml", DATA / "format-5"


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_result_holds_the_closed_forms(is_stored, tmp_path):
    folder = STORED if is_stored else slspg.run(CASE, output=tmp_path / "out")
    with h5py.File(folder / "result.h5") as file:
        assert (file.attrs["format"], file.attrs["variables_format"]) == (5, 1)
    outputs, f = slspg.load(folder).outputs, np.array([1.2, 2.9])
    assert (outputs.names, outputs.labels.limits) == (["loss", "energy"], {"loss": 2.5})
    # The slopes in the four cells are ±f/8 and ±3f/8.
    np.testing.assert_allclose(outputs(f[:, None]), np.column_stack([f, 5 / 64 * f**2]), rtol=1e-9)
