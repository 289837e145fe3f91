"""What an error is compared with: each field's standard deviation, and its round-off.

A norm of all of u would let a large mean, or a field in large units, meet any tolerance alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel

EPSILON = float(np.finfo(float).eps)
# A block is squared 400 kB at a time, so that the temporary array stays in the cache.
_NUMBERS_IN_CACHE = 50_000

# A vector with a smaller fraction of its norm outside the earlier ones differs only by round-off.
_LEAST_INDEPENDENT_FRACTION = 1e-12


def row_squares(block: Array) -> Array:
    return np.asarray(np.einsum("ik,ik->i", block, block))


@dataclass(frozen=True)
class FieldNorms:
    """The norms ‖u‖²_f = Σ_i weights[f, i]·u_i² of each field f, over all the ranks' rows i."""

    comm: MPI.Intracomm
    weights: Array

    def squares(self, block: Array) -> Array:
        """Return ‖·‖²_f of each column, of shape (fields, columns)."""
        squares = np.zeros((len(self.weights), block.shape[1]))
        step = max(1, _NUMBERS_IN_CACHE // max(block.shape[1], 1))
        for first in range(0, len(block), step):
            rows = slice(first, first + step)
            squares += self.weights[:, rows] @ np.square(block[rows])
        return parallel.total(self.comm, squares)

    def __call__(self, block: Array) -> Array:
        """Return the Frobenius norm of each field's rows."""
        return np.sqrt(parallel.total(self.comm, self.weights @ row_squares(block)))


def round_off(
    pattern: Pattern, values: Array, solve: Callable[[Array], Array], solutions: Array
) -> Array:
    """Estimate how far rounding the entries of A can move each entry of solutions of Au = b.

    This estimates Skeel's bound ε·|A⁻¹|·|A|·|u|, which scales with each unknown's own unit.
    `values` is a single column, and the result has the shape of `solutions`.
    """
    sizes = np.abs(solutions)
    changes = np.hstack([pattern.times(np.abs(values), size[:, None]) for size in sizes.T])
    # Rounding has one sign on a uniform mesh, and any sign otherwise.
    signs = np.random.default_rng(pattern.comm.rank).choice([-1.0, 1.0], changes.shape)
    moves = np.abs(solve(np.hstack([changes, signs * changes])))
    alike, mixed = np.hsplit(moves, 2)
    return np.asarray(EPSILON * (alike + 4 * (mixed + sizes)))


def relative(errors: Array, wholes: Array | float) -> Array:
    """Return errors / wholes, where an error of 0 gives 0 even if its whole is 0."""
    with np.errstate(all="ignore"):
        return np.where(errors == 0, 0.0, errors / wholes)


def orthonormal(comm: MPI.Intracomm, vectors: Array) -> Array:
    """Orthonormalise the columns in their order by Gram–Schmidt, dropping dependent ones."""
    basis = vectors[:, :0]
    for vector in vectors.T:
        whole = parallel.total(comm, vector @ vector)
        for _ in range(2):
            vector = vector - basis @ parallel.total(comm, vector @ basis)
        left = parallel.total(comm, vector @ vector)
        if left > _LEAST_INDEPENDENT_FRACTION**2 * whole:
            basis = np.column_stack([basis, vector / np.sqrt(left)])
    return basis
