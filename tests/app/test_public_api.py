import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import slspg

K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(5, 5)).tocsr()
SHAPE = np.linalg.solve(K.toarray(), np.ones(5))
UNIFORM = slspg.law("uniform", lower=1, upper=3)


def test_every_public_name_exists():
    assert all(callable(getattr(slspg, name)) for name in slspg.__all__)
    assert not hasattr(slspg, "solver")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("matrix", "laws"),
    [
        ((K, "k"), {"k": UNIFORM}),
        ([K, (K, "k[1] - 1")], {"k": [slspg.law("normal"), UNIFORM]}),
        ([(K.toarray(), lambda values: values[0] - 0.5), (K, 0.5)], {"k": UNIFORM}),
    ],
)
def test_each_way_to_give_terms(matrix, laws):
    system = slspg.from_matrices(matrix, np.ones(5), laws=laws, outputs=np.eye(5))
    mean = slspg.solve(system, "Residual", degree=12).expansion.outputs.mean
    np.testing.assert_allclose(mean, math.log(3) / 2 * SHAPE, rtol=1e-7)


def test_a_tolerance_and_a_weighting_by_expression():
    system = slspg.from_matrices((K, "k"), [1, 1, 1, 1, 1], laws={"k": UNIFORM}, comm=MPI.COMM_SELF)
    assert slspg.solve(system, tolerance=1e-5).summary()["error_estimate"] <= 1e-5
    # With M = 1/k the best constant is the mean of u.
    run = slspg.solve(system, "weighted", degree=0, weighting=slspg.Weighting(scale="1 / k"))
    np.testing.assert_allclose(run.expansion.mean, math.log(3) / 2 * SHAPE, rtol=1e-8)


def test_from_file_takes_python_values(strip):
    system = slspg.from_file(strip, {"mesh.cells": (4, np.int64(3)), "variables.f.mean": 5})
    expansion = slspg.solve(system, degree=1).expansion
    assert expansion.mean.dat.data_ro.max() == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "galerkn"}, "did you mean 'galerkin'"),
        ({"precondtioner": "mean"}, "did you mean 'preconditioner'"),
        ({"degree": 2, "tolerance": 0.1}, "not both"),
        ({"method": "weighted"}, "needs a slspg.Weighting"),
        ({"degree": [1, 2]}, "one run"),
        ({"method": "goal"}, "output|qoi"),
    ],
)
def test_bad_arguments(arguments, message):
    system = slspg.from_matrices((K, "k"), np.ones(5), laws={"k": UNIFORM})
    with pytest.raises(slspg.InputError, match=message):
        slspg.solve(system, **arguments)
