"""Distributed sparse matrices that share one pattern, stored entry by entry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.pattern import Pattern, local_rows
from slspg.solvers.linalg.scaling import Scaling, equilibrate, is_symmetric
from slspg.solvers.runtime import parallel

# Rows are taken in blocks whose intermediate results stay in the second-level cache.
_BLOCK_NUMBERS = 60_000


def _on_one_pattern(matrices: Sequence[sparse.csr_array]) -> tuple[Array, Array, list[Array]]:
    """Return the CSR pointers and columns of the union pattern, and each matrix's values."""
    first = matrices[0]
    if first.has_canonical_format and all(
        np.array_equal(m.indptr, first.indptr) and np.array_equal(m.indices, first.indices)
        for m in matrices[1:]
    ):
        return first.indptr, first.indices, [m.data for m in matrices]
    height, width = first.shape
    # An entry's key is its position in the dense matrix, row after row.
    keys = [np.repeat(np.arange(height) * width, np.diff(m.indptr)) + m.indices for m in matrices]
    union = np.unique(np.concatenate(keys))
    values = [
        np.bincount(np.searchsorted(union, key), weights=m.data, minlength=len(union))
        for key, m in zip(keys, matrices, strict=True)
    ]
    pointers = np.searchsorted(union, np.arange(height + 1) * width)
    columns = union % max(width, 1)
    return pointers, columns, values


class MatrixStack:
    """L distributed sparse matrices A_l on one pattern, such as the terms of A(ξ) = Σ θ_l·A_l.

    The L values of an entry are contiguous, so a product reads the pattern, and each row of X, once
    for all the matrices. Blocks X have this rank's rows, and all products are collective.

    Attributes:
        pattern: This rank's rows of the common sparsity pattern.
        values: Shape (entries, L), with a row for each of this rank's entries.
        record: The stack as the C kernels take it.
    """

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.comm = pattern, pattern.comm
        self.values = np.ascontiguousarray(values, dtype=float)
        self.record = kernels.Stack(pattern.graph, self.values)

    @classmethod
    def of(
        cls, comm: MPI.Intracomm, bounds: Array, matrices: Sequence[sparse.csr_array]
    ) -> MatrixStack:
        """Stack some matrices on the union of their patterns. Collective.

        Args:
            comm: The communicator.
            bounds: Rank r owns the columns from bounds[r] up to bounds[r + 1]. Columns from
                bounds[-1] on are left out.
            matrices: This rank's rows of each matrix, with global column numbers.
        """
        pointers, columns, data = _on_one_pattern(matrices)
        kept = np.flatnonzero(columns < bounds[-1])
        values = np.empty((len(kept), len(data)))
        size = max(1024, _BLOCK_NUMBERS // len(data))
        for first in range(0, len(kept), size):
            run = slice(first, first + size)
            values[run] = np.array([entries[kept[run]] for entries in data]).T
        if len(kept) < len(columns):
            pointers = np.searchsorted(kept, pointers)
        return cls(Pattern(comm, bounds, pointers, columns[kept]), values)

    def __len__(self) -> int:
        return int(self.values.shape[1])

    def mixed(self, weights: Array) -> MatrixStack:
        """Return the stack of the Σ_l weights[l, k]·A_l, which inherits known symmetry."""
        stack = MatrixStack(self.pattern, self.values @ weights)
        if self.is_symmetric:
            stack.is_symmetric = True
        return stack

    def block(self, width: int) -> int:
        """Return how many rows to take at a time, when each gives `width` numbers."""
        return max(32, _BLOCK_NUMBERS // max(width, 1))

    def products(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Yield runs of rows of all the A_l·X, of shape (rows, L, columns), in one reused array."""
        x = np.ascontiguousarray(x)
        block = self.block(len(self) * x.shape[1])
        work = np.empty((min(block, self.pattern.n_rows), len(self), x.shape[1]))
        for rows, first, last in self.pattern.sweep(x, block):
            kernels.rows(self.record, rows, first, last, work[: last - first])
            yield slice(first, last), work[: last - first]

    def times(self, x: Array) -> Array:
        """Return A·X, for a stack of one matrix."""
        result = np.empty((self.pattern.n_rows, x.shape[1]))
        for rows, products in self.products(x):
            result[rows] = products[:, 0]
        return result

    def each_times(self, x: Array, transposed: bool = False) -> Array:
        """Multiply column k of X by A_k, or by A_kᵀ. A single matrix serves all the columns."""
        pattern, halo, x = self.pattern, self.pattern.halo, np.ascontiguousarray(x)
        if transposed:
            result, ghosts = (np.zeros((n, x.shape[1])) for n in (halo.n_own, halo.n_ghost))
            if len(self) == 1:
                kernels.rows_adjoint(
                    self.record, x[:, None], 0, len(x), kernels.Rows(result, ghosts)
                )
            else:
                kernels.pointwise_adjoint(self.record, x, kernels.Rows(result, ghosts))
            halo.add_back(ghosts, result)
            return result
        if len(self) == 1:
            return self.times(x)
        result = np.empty((pattern.n_rows, x.shape[1]))
        for rows, first, last in pattern.sweep(x, max(pattern.n_rows, 1)):
            kernels.pointwise(self.record, rows, first, last, result[first:last])
        return result

    def each_normal_times(self, x: Array) -> Array:
        """Multiply column k of X by A_kᵀ·A_k, in one pass over the matrices."""
        pattern, halo, x = self.pattern, self.pattern.halo, np.ascontiguousarray(x)
        result, ghosts = (np.zeros((n, x.shape[1])) for n in (halo.n_own, halo.n_ghost))
        for rows, first, last in pattern.sweep(x, max(pattern.n_rows, 1)):
            kernels.pointwise_normal(self.record, rows, first, last, kernels.Rows(result, ghosts))
        halo.add_back(ghosts, result)
        return result

    def each_product(self, other: MatrixStack, transposed: bool = False) -> MatrixStack:
        """Return the A_k·B_k, or the A_kᵀ·B_k, for the B_k of `other`. One A may serve them all."""
        products = []
        for k, values in enumerate(other.values.T):
            left = self.pattern.to_petsc(self.values[:, k % len(self)])
            right = other.pattern.to_petsc(values)
            product = left.transposeMatMult(right) if transposed else left.matMult(right)
            products.append(local_rows(product))
            for matrix in (left, right, product):
                matrix.destroy()
        return MatrixStack.of(self.comm, other.pattern.bounds, products)

    def at(self, weights: Array, x: Array) -> Array:
        """Multiply column k of X by Σ_l weights[k, l]·A_l."""
        result = np.empty((self.pattern.n_rows, x.shape[1]))
        by_term = np.ascontiguousarray(np.broadcast_to(weights, (x.shape[1], len(self))).T)
        for rows, products in self.products(x):
            np.einsum("ilk,lk->ik", products, by_term, out=result[rows])
        return result

    def _sizes(self, weights: Array) -> Array:
        """Return the entries of Σ_l |weights[l]·A_l|."""
        sizes = np.empty(len(self.values))
        for run in self._runs():
            sizes[run] = np.abs(self.values[run]) @ np.abs(weights)
        return sizes

    def scaling(self, weights: Array) -> Scaling:
        """Return the equilibration of Σ_l |weights[l]·A_l|, for square matrices."""
        return equilibrate(self.pattern, self._sizes(weights)[:, None])

    def row_projection(self) -> sparse.csr_array:
        """Return the map from the values of any A on the pattern to a scale s_i for each row.

        The scale brings s_i times row i of this square matrix nearest to row i of A, in a norm that
        does not depend on the units.
        """
        pattern, values = self.pattern, self.values[:, 0]
        direction = values * np.square(self.scaling(np.ones(1)).of_entries(pattern))
        squares = np.bincount(pattern.rows, direction * values, pattern.n_rows)
        direction /= np.maximum(squares, 1e-300)[pattern.rows]
        csr = direction, np.arange(len(values)), pattern.pointers
        return sparse.csr_array(csr, (pattern.n_rows, len(values)))

    def gram(self, scaling: Scaling | None) -> Array:
        """Return the L × L Frobenius products ⟨A_l, A_k⟩ of the scaled matrices."""
        gram = np.zeros((len(self), len(self)))
        scales = scaling.of_entries(self.pattern) if scaling else np.ones(len(self.values))
        for run in self._runs():
            scaled = self.values[run] * scales[run, None]
            gram += scaled.T @ scaled
        return parallel.total(self.comm, gram)

    def _runs(self) -> Iterator[slice]:
        """Split the entries into runs whose values stay in the cache."""
        size = max(1024, _BLOCK_NUMBERS // len(self))
        return (slice(first, first + size) for first in range(0, len(self.values), size))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether every term is symmetric, whatever the units of its rows and columns."""
        if not self.pattern.is_square:
            return False
        return is_symmetric(self.pattern, self.values, sizes=self._sizes(np.ones(len(self))))
