"""The compiled products against MATNEST and SciPy, and the factorisations against dense solves."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.linalg import kernels, matnest
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial import Spatial
from slspg.solvers.spatial.regularity import SingularError
from slspg.solvers.spatial.subdomains import SubdomainFactor

COMM = MPI.COMM_WORLD
SIZE = 61
BOUNDS = parallel.even_ranges(SIZE, COMM.size)
OWN = slice(*BOUNDS[COMM.rank : COMM.rank + 2])


def scattered(rows, columns, seed, density=0.08):
    generator = np.random.default_rng(seed)
    return generator.standard_normal((rows, columns)) * (
        generator.random((rows, columns)) < density
    )


def stack_of(matrices):
    return MatrixStack.of(COMM, BOUNDS, [sparse.csr_array(matrix[OWN]) for matrix in matrices])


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


def matrix_of(kind, seed):
    pattern = scattered(SIZE, SIZE, 0) != 0
    a = pattern * scattered(SIZE, SIZE, seed, 1)
    if kind == "nonsymmetric":
        return a + 9 * np.eye(SIZE)
    if kind == "zero diagonal":
        return 0.2 * a * (1 - np.eye(SIZE)) + 3 * np.roll(np.eye(SIZE), 1, axis=1)
    return a + a.T + np.diag(12 * (-1.0 if kind == "indefinite" else 1) ** np.arange(SIZE))


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "nonsymmetric", "zero diagonal"])
@pytest.mark.parametrize(("count", "columns"), [(1, 1), (1, 5), (1, 37), (2, 2), (11, 11)])
def test_spatial_solves_match_dense_ones(kind, count, columns):
    matrices = np.array([matrix_of(kind, seed) for seed in range(1, count + 1)])
    stack = stack_of(matrices)
    solver = Spatial(stack.pattern, stack.is_symmetric).solver(stack.values, 1e-13)
    assert stack.is_symmetric == kind.endswith("definite")
    assert solver.is_definite == (kind == "definite")
    assert solver.is_direct == (kind != "zero diagonal"), "only that one needs pivoting"
    b = scattered(SIZE, columns, 99, 1)
    for steps, a in {"N": matrices, "T": matrices.mT, "TN": matrices.mT @ matrices}.items():
        expected = np.linalg.solve(a, b.T[..., None])[..., 0].T
        assert solver.solve(b[OWN], steps=steps) == pytest.approx(expected[OWN], abs=1e-12)
    solver.destroy()


@pytest.mark.parallel([1, 2])
def test_a_singular_matrix_is_refused_on_every_rank():
    difference = np.diff(np.eye(SIZE), axis=0)
    stack = stack_of([difference.T @ difference])
    with pytest.raises(SingularError):
        Spatial(stack.pattern, True).solver(stack.values, 1e-13)


@pytest.mark.parallel([2, 3, 4])
@pytest.mark.parametrize("columns", [1, 6, 37])
@pytest.mark.parametrize("shift", [0.1, -1.1], ids=["definite", "indefinite"])
def test_a_mesh_is_solved_by_subdomains_if_it_is_definite(shift, columns):
    # Where a rank's rows end in the middle of a line, the interface has a corner.
    lines = [sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)) for n in (59, 5)]
    weights = sparse.kron(*lines).toarray() * np.random.default_rng(0).uniform(1, 2, (295, 295))
    weights += weights.T
    matrix = np.diag(weights.sum(axis=1) + shift) - weights
    bounds = parallel.even_ranges(len(matrix), COMM.size)
    own = slice(*bounds[COMM.rank : COMM.rank + 2])
    stack = MatrixStack.of(COMM, bounds, [sparse.csr_array(matrix[own])])
    solver = Spatial(stack.pattern, True).solver(stack.values, 1e-13)
    assert isinstance(solver._parts[0][1], SubdomainFactor) == (shift > 0)
    b = scattered(len(matrix), columns, 99, 1)
    once = np.linalg.solve(matrix, b)
    assert solver.solve(b[own]) == pytest.approx(once[own], abs=1e-10)
    in_place = b[own].copy()
    solver.solve(in_place, in_place, "TN")
    assert in_place == pytest.approx(np.linalg.solve(matrix, once)[own], abs=1e-9)
