"""The least-squares problem of the method `goal`, which lives in the row space of F(ξ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.separated import dense

_RANK_TOLERANCE = 1e-10
_MOST_DENSE_WORK = 2e11
_MOST_NUMBERS = 3e8


@dataclass(frozen=True)
class RowSpace:
    """F_k = output_rows[k]·Qᵀ, for a Q with orthonormal columns. `vectors` is our rows of Q."""

    comm: MPI.Intracomm
    vectors: Array
    output_rows: Array

    @classmethod
    def of(cls, comm: MPI.Intracomm, matrices: list[Any]) -> "RowSpace":
        count = len(matrices) * matrices[0].shape[0]
        if count * parallel.longest(comm, max(count, matrices[0].shape[1])) > _MOST_NUMBERS:
            raise InputError(f"{count} rows of outputs are too many for memory with 'goal'", "qoi")
        rows = np.vstack([dense(matrix) for matrix in matrices])
        norms = np.sqrt(np.maximum(parallel.total(comm, np.square(rows).sum(axis=1)), 1e-300))
        # A QR factorisation of the ranks' triangles keeps the digits that FFᵀ would lose.
        own, triangle = np.linalg.qr(rows.T / norms)
        triangles = comm.allgather(triangle)
        left, singular, right = comm.bcast(
            linalg.svd(np.vstack(triangles), full_matrices=False) if comm.rank == 0 else None
        )
        kept = singular > _RANK_TOLERANCE * singular.max(initial=0.0)
        first = sum(map(len, triangles[: comm.rank]))
        output_rows = norms[:, None] * right[kept].T * singular[kept]
        vectors = own @ left[first : first + len(triangle), kept]
        return cls(comm, vectors, output_rows.reshape(len(matrices), matrices[0].shape[0], -1))

    def coordinates(self, columns: Array) -> Array:
        """Qᵀ times the columns."""
        return parallel.total(self.comm, self.vectors.T @ columns)


def least_correction(output_rows: Array, coupling: Array, defects: Array) -> Array:
    """The smallest Y that minimises ‖Σ_k output_rows[k]·(Y·coupling[k] − defects[k])‖."""
    if len(output_rows) == 1:
        # The mixture has full column rank, so the outputs decouple.
        return np.asarray(linalg.lstsq(coupling[0].T, defects[0].T, cond=1e-14)[0].T)
    shape = output_rows.shape[2], coupling.shape[1]
    target = np.einsum("kor,krn->on", output_rows, defects)
    if target.size * np.prod(shape) * min(target.size, np.prod(shape)) <= _MOST_DENSE_WORK:
        matrix = np.einsum("kor,kin->onri", output_rows, coupling, optimize=True).reshape(
            target.size, -1
        )
        return np.asarray(
            linalg.lstsq(matrix, target.ravel(), cond=_RANK_TOLERANCE)[0].reshape(shape)
        )
    operator = LinearOperator(
        (target.size, np.prod(shape)),
        matvec=lambda y: (output_rows @ y.reshape(shape) @ coupling).sum(axis=0).ravel(),
        rmatvec=lambda r: (
            (output_rows.mT @ r.reshape(target.shape) @ coupling.mT).sum(axis=0).ravel()
        ),
    )
    solution, stop, steps = lsqr(
        operator, target.ravel(), atol=1e-11, btol=1e-11, conlim=0, iter_lim=50_000
    )[:3]
    if stop > 5:
        raise ConvergenceError(f"the normal equations of 'goal' did not converge in {steps} steps")
    return np.asarray(solution.reshape(shape))
