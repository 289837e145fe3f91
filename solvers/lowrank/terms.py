"""Products of the terms A_l with tall, thin blocks, on only the rows and columns that each has."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.local_matrix import LocalMatrix
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel


@dataclass(frozen=True)
class _Term:
    """One A_l, on only the `rows` in which this rank has entries of it.

    `inner` acts on these of the rank's own `columns`, and `outer` on the ghost columns.
    """

    rows: Array | slice
    columns: Array | slice
    inner: LocalMatrix
    outer: sparse.csr_array


def _selection(used: Array) -> Array | slice:
    """Return the indices of the used rows, or all rows if picking would cost more than it saves."""
    return slice(None) if used.sum() > len(used) / 2 else np.flatnonzero(used)


def _rows(block: Array, some: Array | slice) -> Array:
    """Return these rows of a block whose columns are contiguous."""
    return block[some] if isinstance(some, slice) else np.take(block.T, some, axis=1).T


def _compact(stack: MatrixStack, values: Array) -> _Term:
    pattern, n_own, entries = stack.pattern, stack.pattern.halo.n_own, np.flatnonzero(values)
    csr = values[entries], pattern.halo.columns[entries], np.searchsorted(entries, pattern.pointers)
    matrix = sparse.csr_array(csr, (pattern.n_rows, pattern.graph.n_columns))
    rows = _selection(np.diff(matrix.indptr) > 0)
    columns = _selection(np.bincount(matrix.indices, minlength=n_own)[:n_own] > 0)
    # SciPy would copy the matrix even to take all of it.
    matrix = matrix if isinstance(rows, slice) else matrix[rows]
    if not stack.pattern.halo.n_ghost and isinstance(columns, slice):
        return _Term(rows, columns, LocalMatrix(matrix), sparse.csr_array((matrix.shape[0], 0)))
    return _Term(rows, columns, LocalMatrix(matrix[:, :n_own][:, columns]), matrix[:, n_own:])


class CompactTerms:
    """The L terms of a stack. One that lives on a small part of the mesh costs only that part."""

    def __init__(self, stack: MatrixStack) -> None:
        self.pattern = stack.pattern
        self._terms = [_compact(stack, np.ascontiguousarray(values)) for values in stack.values.T]

    @property
    def overlap(self) -> float:
        """The average number of terms in a row. Reading it is collective."""
        counts = [sum(term.inner.shape[0] for term in self._terms), self.pattern.n_rows]
        used, whole = parallel.total(self.pattern.comm, np.array(counts))
        return float(used / whole)

    def combined(self, block: Array, weights: Array) -> Array:
        """Return Σ_l A_l·block·weights[l], for weights of the shape (L, r, k)."""
        ghosts = self.pattern.halo.fetch(block)
        result = np.zeros((self.pattern.n_rows, weights.shape[2]))
        for term, mixture in zip(self._terms, weights, strict=True):
            image = term.inner @ (_rows(block, term.columns) @ mixture)
            if term.outer.nnz:
                image += term.outer @ (ghosts @ mixture)
            result[term.rows] += image
        return result

    def between(self, left: Array, right: Array, transposed: bool = False) -> Array:
        """Return each leftᵀ·A_l·right, or leftᵀ·A_lᵀ·right, on every rank.

        `right` should be thin.
        """
        ghosts = self.pattern.halo.fetch(left if transposed else right)
        products = np.empty((len(self._terms), left.shape[1], right.shape[1]))
        for term, product in zip(self._terms, products, strict=True):
            if transposed:
                tests = right[term.rows]
                product[:] = _rows(left, term.columns).T @ (term.inner.T @ tests)
            else:
                tests = _rows(left, term.rows)
                product[:] = tests.T @ (term.inner @ right[term.columns])
            if term.outer.nnz:
                part = (term.outer.T @ tests).T @ ghosts
                product += part.T if transposed else part
        return parallel.total(self.pattern.comm, products)
