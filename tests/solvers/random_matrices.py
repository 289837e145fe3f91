"""Small random matrices, and this rank's rows of them."""

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel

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


def matrix_of(kind, seed):
    pattern = scattered(SIZE, SIZE, 0) != 0
    a = pattern * scattered(SIZE, SIZE, seed, 1)
    if kind == "nonsymmetric":
        return a + 9 * np.eye(SIZE)
    if kind == "zero diagonal":
        return 0.2 * a * (1 - np.eye(SIZE)) + 3 * np.roll(np.eye(SIZE), 1, axis=1)
    return a + a.T + np.diag(12 * (-1.0 if kind == "indefinite" else 1) ** np.arange(SIZE))
