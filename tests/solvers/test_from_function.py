"""A user's own code as the system, against closed forms."""

import subprocess
import sys

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import slspg

STEPS = sparse.csr_array(np.eye(6) - np.eye(6, k=-1))
LAWS = {"k": [slspg.law("uniform", lower=1, upper=2)] * 6}
ONE = {"w": slspg.law("uniform", lower=-1, upper=1)}


def layers(k):
    """A unit flux through layers in series: the last unknown is Σ 1/k."""
    return STEPS.T @ sparse.diags_array(k) @ STEPS, np.eye(6)[-1]


def in_petsc(k):
    matrix, load = layers(k)
    made = PETSc.Mat().createAIJ(matrix.shape, nnz=3)
    made.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    vector = made.createVecLeft()
    for row in range(*made.getOwnershipRange()):
        made[row, :], vector[row] = matrix.toarray()[row], load[row]
    made.assemble()
    vector.assemble()
    return made, vector


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral", "goal"])
def test_layers_in_series(method):
    system = slspg.from_function(layers, laws=LAWS, outputs=np.eye(6)[-1:])
    outputs = slspg.solve(system, method, degree=3).expansion.outputs
    assert outputs.mean[0] == pytest.approx(6 * np.log(2), rel=3e-4)
    assert outputs.std[0] == pytest.approx(np.sqrt(6 * (0.5 - np.log(2) ** 2)), rel=3e-3)


@pytest.mark.parallel([1, 2])
def test_petsc_objects_give_the_same():
    stds = [
        slspg.solve(
            slspg.from_function(f, laws=LAWS, outputs=np.eye(6)), degree=2
        ).expansion.outputs.std
        for f in (layers, in_petsc)
    ]
    assert stds[1] == pytest.approx(stds[0], rel=1e-6)


def test_one_variable_converges_spectrally_and_a_pattern_may_turn_with_the_wind():
    def upwind(values):
        (w,) = values
        matrix = 2 * sparse.eye_array(2) + w * sparse.eye_array(2, k=1 if w > 0.99 else -1)
        return matrix * (2 + w), np.ones(2)

    expansion = slspg.solve(slspg.from_function(upwind, laws=ONE), degree=8, check=0).expansion
    assert expansion([0.0]) == pytest.approx([0.25, 0.25], abs=0.02)
    smooth = slspg.from_function(lambda w: (np.eye(1) * (2 + w), np.ones(1)), laws=ONE)
    assert slspg.solve(smooth, degree=14).expansion.mean[0] == pytest.approx(
        np.log(3) / 2, rel=1e-9
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        (lambda: (np.eye(4), np.ones(4)), "A is 4 by 4, and not square of size 3"),
        (lambda: (np.eye(3), np.ones(2)), "b has 2 entries, but A has 3 rows"),
        (lambda: (np.diag([1, 1, np.nan]), np.ones(3)), "A has an entry that is not finite"),
        (lambda: np.eye(3), "it returned ndarray, and not a pair"),
        (lambda: 1 / 0, "it raised ZeroDivisionError"),
        (lambda: (np.ones((3, 3)), np.ones(3)), "A has an entry that it lacks at typical samples"),
    ],
)
def test_a_fault_in_the_function_is_named_with_its_point(spoilt, cause):
    def assemble(values):
        return spoilt() if values[0] > 0.99 else (np.eye(3), np.ones(3))

    with pytest.raises(slspg.InputError, match=rf"assemble: at w = 0\.99\d+, {cause}"):
        slspg.solve(slspg.from_function(assemble, laws=ONE), degree=6)


def test_it_needs_no_firedrake():
    script = (
        "import sys, numpy, slspg; sys.modules['firedrake'] = None;"
        "laws = {'k': slspg.law('normal')};"
        "system = slspg.from_function(lambda k: (numpy.eye(1), k), laws=laws);"
        "print(slspg.solve(system, degree=1).expansion.std[0])"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(1)
