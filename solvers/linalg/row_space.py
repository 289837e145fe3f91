"""An orthonormal basis for the rows of some distributed matrices, such as the terms of F(ξ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.dense import dense
from slspg.solvers.runtime import parallel

# The rows have unit norm, so a singular value below this fraction of the largest marks rows that
# are dependent but for round-off.
_RANK_TOLERANCE = 1e-10
# The rows are made dense for the QR factorisation, and may take 2.4 GB on a rank.
_MOST_DENSE_NUMBERS = 3e8


@dataclass(frozen=True)
class RowSpace:
    """The factorisation F_k = output_rows[k]·Qᵀ, where Q has orthonormal columns.

    `vectors` holds this rank's rows of Q.
    """

    comm: MPI.Intracomm
    vectors: Array
    output_rows: Array

    @classmethod
    def of(cls, comm: MPI.Intracomm, matrices: list[Any]) -> "RowSpace":
        count = len(matrices) * matrices[0].shape[0]
        if count * parallel.longest(comm, max(count, matrices[0].shape[1])) > _MOST_DENSE_NUMBERS:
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
        """Return Qᵀ times the columns. Collective."""
        return parallel.total(self.comm, self.vectors.T @ columns)
