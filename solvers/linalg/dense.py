"""Small dense arrays that every rank holds whole."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from slspg.solvers.arrays import Array


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def triangle(matrix: Array) -> Array:
    """Return R of a QR factorisation, which has the same Gram matrix and no more rows."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def add_product(total: Array, left: Array, right: Array) -> None:
    """Add left·right to the C-ordered `total` with no temporary array. All have one type."""
    if total.size and len(right):
        gemm = linalg.get_blas_funcs("gemm", (total,))
        # BLAS takes Fortran's order, in which each C-ordered array is its own transpose.
        first, is_transposed = (right, True) if right.flags.f_contiguous else (right.T, False)
        gemm(1.0, first, left.T, 1.0, total.T, trans_a=is_transposed, overwrite_c=True)


def spd_inverse(matrix: Array) -> Array:
    """Return the inverse of a symmetric matrix, with its eigenvalues made safely positive."""
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    scaled = matrix * scales * scales[:, None]
    factor, failed = linalg.lapack.dpotrf(scaled)
    if not failed and linalg.lapack.dpocon(factor, linalg.norm(scaled, 1))[0] > 1e-12:
        # This is ten times as fast as the eigenvalues.
        upper = linalg.lapack.dpotri(factor)[0]
        return np.asarray((upper + np.triu(upper, 1).T) * scales * scales[:, None])
    values, vectors = linalg.eigh(scaled)
    values = np.maximum(np.abs(values), 1e-14 * values.max())
    root = scales[:, None] * vectors / np.sqrt(values)
    return np.asarray(root @ root.T)


def ratio(error: float, whole: float) -> float | None:
    """Return the relative error error/whole. If `whole` is 0, it is 0 for no error, else None."""
    if whole > 0:
        return float(max(error, 0.0) / whole)
    return 0.0 if error == 0 else None
