"""A PETSc that slspg cannot use is refused before anything is done."""

import numpy as np
import pytest
from petsc4py import PETSc

import slspg


@pytest.mark.parametrize(
    ("scalar", "cause"), [(np.complex128, "complex numbers"), (np.float32, "another precision")]
)
def test_petsc_must_have_real_doubles(scalar, cause, springs, command, monkeypatch, tmp_path):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    for start in (
        lambda: slspg.from_matrices(np.eye(2), np.ones(2), laws={}),
        lambda: slspg.from_forms(None, None, laws={}),
        lambda: slspg.from_file(springs.case),
    ):
        with pytest.raises(slspg.InputError, match=f"{cause}.*--with-scalar-type=real"):
            start()
    done = command("run", springs.case, "--output", tmp_path / "results")
    assert done.status == 2
    assert cause in done.err
    assert not (tmp_path / "results").exists()
