"""The compiled products against MATNEST and dense sums, and the checks on their arguments."""

import numpy as np
import pytest
from petsc4py import PETSc
from random_matrices import COMM, OWN, SIZE, matrix_of, scattered, stack_of
from scipy import sparse

from slspg.solvers.linalg import kernels, matnest
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.spatial import Spatial


def nest_product(blocks, x):
    matrix = PETSc.Mat().createNest(blocks, comm=COMM)
    source, target = (
        PETSc.Vec().createWithArray(flat, size=(x.size, None), comm=COMM)
        for flat in (x.flatten("F"), np.empty(x.size))
    )
    matrix.mult(source, target)
    return target.array_r.reshape(x.shape[::-1]).T.copy()


# The widths fall on each side of the vector lengths, and the term counts on those of the tiles.
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("modes", "terms"), [(1, 1), (3, 2), (4, 3), (7, 4), (13, 5), (27, 11)])
def test_products_match_matnest_and_dense_sums(modes, terms, kind):
    matrices = [scattered(SIZE, SIZE, seed) for seed in range(terms)]
    couplings = [scattered(modes, modes, seed, 0.2) + np.eye(modes) for seed in range(terms)]
    operator = KroneckerSum(stack_of(matrices), kind(np.vstack(couplings)))
    x = scattered(SIZE, modes, 99, 1)
    y = sum(a @ x @ g for a, g in zip(matrices, couplings, strict=True))
    normal = sum(a.T @ y @ g.T for a, g in zip(matrices, couplings, strict=True))

    assert operator.apply(x[OWN]) == pytest.approx(y[OWN], abs=1e-11)
    found = operator.adjoint(operator.blocks(x[OWN]), np.empty_like(x[OWN]))
    assert found == pytest.approx(normal[OWN], abs=1e-9)
    assert nest_product(matnest.product_blocks(operator), x[OWN]) == pytest.approx(
        y[OWN], abs=1e-11
    )
    if modes < 10:
        assert nest_product(matnest.normal_blocks(operator), x[OWN]) == pytest.approx(
            found, abs=1e-9
        )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x[:, :2].copy(),
        lambda x: x[:-1],
        lambda x: x.astype(np.float32),
        np.asfortranarray,
        lambda x: np.broadcast_to(x, x.shape),
    ],
    ids=["narrow", "short", "single", "transposed", "read-only"],
)
def test_a_kernel_never_writes_to_an_array_that_does_not_fit(spoil):
    matrix = matrix_of("definite", 1)
    stack, x = stack_of([matrix]), np.ones((SIZE, 3))
    operator = KroneckerSum(stack, sparse.eye_array(3, format="csr"))
    solver = Spatial(stack.pattern, True).solver(stack.values, None)
    for write in (operator.apply, solver.solve):
        with pytest.raises(kernels.KernelError):
            write(x, spoil(np.zeros_like(x)))
    with pytest.raises(kernels.KernelError):
        operator.adjoint([(slice(0, SIZE), x)], spoil(np.zeros_like(x)), add=True)


def test_a_stray_index_is_refused():
    with pytest.raises(kernels.KernelError, match="stray"):
        kernels.Graph(kernels.int32([0, 1]), kernels.int32([-1]), 3)
