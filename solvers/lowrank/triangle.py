"""The triangle T of [A_1·Q, …, A_L·Q, b_1, …, b_J] = (orthonormal columns)·T.

Every residual b − A·Q·y is a combination of those columns, so T gives its norm exactly, in a few
rows. A Gram matrix would lose half of the digits.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.equations.kronecker import KroneckerExpectations
from slspg.solvers.linalg.dense import triangle

# The products A_l·Q are formed for so many rows at a time, so that they are never held whole.
_ROWS_AT_A_TIME = 4096


def _merged(*blocks: Array) -> Array:
    stacked = np.vstack(blocks)
    return triangle(stacked) if len(stacked) > stacked.shape[1] else stacked


def _row_blocks(
    expectations: KroneckerExpectations, vectors: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of rows, each with only the terms that it has, after those terms' numbers."""
    stack, loads = expectations.matrices.stack, expectations.loads
    pattern, every = stack.pattern, np.arange(len(stack))
    if expectations.inverse_weight is not None:
        images = np.empty((pattern.n_rows, len(stack), vectors.shape[1]))
        for run, products in stack.products(vectors):
            images[run] = products
        whole = np.hstack([images.reshape(len(loads), len(stack) * vectors.shape[1]), loads])
        yield every, expectations.weigh(whole, "N")
        return

    extended = np.vstack([vectors, pattern.halo.fetch(vectors)])
    csr = np.arange(1, len(stack.values) + 1), pattern.halo.columns, pattern.pointers
    positions = sparse.csr_array(csr, (pattern.n_rows, len(extended)))
    has_term = np.array([np.bincount(pattern.rows, v != 0, len(loads)) > 0 for v in stack.values.T])
    order = np.lexsort(has_term)
    for first in range(0, len(order), _ROWS_AT_A_TIME):
        rows = order[first : first + _ROWS_AT_A_TIME]
        terms, part = every[has_term[:, rows].any(axis=1)], positions[rows]
        values = stack.values[part.data - 1].T[terms]
        matrices = [sparse.csr_array((v, part.indices, part.indptr), part.shape) for v in values]
        yield terms, np.hstack([*(matrix @ extended for matrix in matrices), loads[rows]])


def residual_triangle(expectations: KroneckerExpectations, vectors: Array) -> tuple[Array, Array]:
    """Return T on every rank, as the blocks of the terms (L × m × r) and the block of the loads."""
    n_terms, rank = len(expectations.matrices.stack), vectors.shape[1]
    width = n_terms * rank + expectations.loads.shape[1]
    by_terms: dict[tuple[int, ...], Array] = {}
    for terms, block in _row_blocks(expectations, vectors):
        key = tuple(terms.tolist())
        by_terms[key] = _merged(by_terms.get(key, block[:0]), block)

    own = np.zeros((0, width))
    for key, block in by_terms.items():
        columns = (rank * np.array(key, dtype=int)[:, None] + np.arange(rank)).ravel()
        wide = np.zeros((len(block), width))
        wide[:, np.append(columns, np.arange(n_terms * rank, width))] = block
        own = _merged(own, wide) if len(own) > 2 * width else np.vstack([own, wide])
    whole = expectations.model.comm.allreduce(_merged(own), op=_merged)
    of_terms, of_loads = np.hsplit(whole, [n_terms * rank])
    return of_terms.reshape(len(whole), n_terms, rank).swapaxes(0, 1), of_loads
