"""Distributed sparse matrices that share one pattern, stored entry by entry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers import kernels, parallel
from slspg.solvers.chaos.common import Array

# Rows are taken in blocks whose intermediate results stay in the second-level cache.
_BLOCK_NUMBERS = 60_000


class Pattern:
    """This rank's rows in CSR form, with global columns that are shared out by `bounds`."""

    def __init__(self, comm: MPI.Intracomm, bounds: Array, pointers: Array, columns: Array) -> None:
        self.comm, self.bounds = comm, bounds
        self.pointers, self.columns = kernels.int32(pointers), kernels.int32(columns)
        self.n_rows = len(pointers) - 1
        self.halo = parallel.Halo(comm, bounds, self.columns)
        self.is_square = parallel.everywhere(comm, self.n_rows == self.halo.n_own)

    @cached_property
    def rows(self) -> Array:
        """The local row of each entry."""
        return np.repeat(np.arange(self.n_rows, dtype=np.int32), np.diff(self.pointers))

    @cached_property
    def interior(self) -> tuple[int, int]:
        """The longest run of rows that need no other rank."""
        entries = np.flatnonzero(self.halo.columns >= self.halo.n_own)
        stops = np.concatenate([[-1], parallel.owners(self.pointers, entries), [self.n_rows]])
        longest = np.diff(stops).argmax()
        return int(stops[longest] + 1), int(stops[longest + 1])

    def matches(self, other: Pattern) -> bool:
        same = np.array_equal(self.pointers, other.pointers)
        return parallel.everywhere(self.comm, same and np.array_equal(self.columns, other.columns))

    def diagonal(self, values: Array) -> Array:
        on_diagonal = self.halo.columns == self.rows
        return np.bincount(self.rows[on_diagonal], values[on_diagonal], self.n_rows)

    def to_petsc(self, values: Array) -> PETSc.Mat:
        return petsc_matrix(self.comm, self.pointers, self.columns, values, self.halo.n_own)

    def rows_of(self, own: Array, ghosts: Array) -> kernels.Record:
        return kernels.Record(own, ghosts, self.halo.n_own, own.shape[1])

    def sweep(self, x: Array, block: int) -> Iterator[tuple[kernels.Record, int, int]]:
        """`x` with its ghosts, and ranges of rows. Interior rows come while the ghosts travel."""
        ghosts, requests = self.halo.begin(x)
        rows = self.rows_of(x, ghosts)
        first, last = self.interior
        for start, stop in ((first, last), (0, first), (last, self.n_rows)):
            for row in range(start, stop, block):
                yield rows, row, min(row + block, stop)
            MPI.Request.Waitall(requests)


def petsc_matrix(
    comm: MPI.Intracomm, pointers: Array, columns: Array, values: Array, n_own: int
) -> PETSc.Mat:
    """An AIJ matrix from local rows, of which this rank owns `n_own` columns."""
    csr = pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.array(values)
    return PETSc.Mat().createAIJ(((len(pointers) - 1, None), (n_own, None)), csr=csr, comm=comm)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape)


def _on_one_pattern(matrices: Sequence[sparse.csr_array]) -> tuple[Array, Array, list[Array]]:
    first = matrices[0]
    if first.has_canonical_format and all(
        np.array_equal(m.indptr, first.indptr) and np.array_equal(m.indices, first.indices)
        for m in matrices[1:]
    ):
        return first.indptr, first.indices, [m.data for m in matrices]
    height, width = first.shape
    keys = [np.repeat(np.arange(height) * width, np.diff(m.indptr)) + m.indices for m in matrices]
    union = np.unique(np.concatenate(keys))
    values = [
        np.bincount(np.searchsorted(union, key), m.data, len(union))
        for key, m in zip(keys, matrices, strict=True)
    ]
    return np.searchsorted(union, np.arange(height + 1) * width), union % max(width, 1), values


class MatrixStack:
    """The matrices A_l. `values` has a row for each entry and a column for each l."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.comm = pattern, pattern.comm
        self.values = np.ascontiguousarray(values, dtype=float)
        self.record = kernels.Record(pattern.pointers, pattern.halo.columns, self.values, len(self))

    @classmethod
    def of(
        cls, comm: MPI.Intracomm, bounds: Array, matrices: Sequence[sparse.csr_array]
    ) -> MatrixStack:
        """From each matrix's local rows. Columns from `bounds[-1]` on are left out."""
        pointers, columns, data = _on_one_pattern(matrices)
        kept = np.flatnonzero(columns < bounds[-1])
        values, size = np.empty((len(kept), len(data))), max(1024, _BLOCK_NUMBERS // len(data))
        for first in range(0, len(kept), size):
            run = slice(first, first + size)
            values[run] = np.array([entries[kept[run]] for entries in data]).T
        pointers = pointers if len(kept) == len(columns) else np.searchsorted(kept, pointers)
        return cls(Pattern(comm, bounds, pointers, columns[kept]), values)

    def __len__(self) -> int:
        return int(self.values.shape[1])

    def block(self, width: int) -> int:
        """How many rows to take at a time, when each gives `width` numbers."""
        return max(32, _BLOCK_NUMBERS // max(width, 1))

    def products(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows of all the A_l·x, of shape (rows, L, n). Each overwrites the last."""
        x = np.ascontiguousarray(x)
        block = self.block(len(self) * x.shape[1])
        work = np.empty((min(block, self.pattern.n_rows), len(self), x.shape[1]))
        for rows, first, last in self.pattern.sweep(x, block):
            kernels.call("rows", self.record, rows, first, last, work)
            yield slice(first, last), work[: last - first]

    def times(self, x: Array) -> Array:
        """A·x, for a stack of one matrix."""
        result = np.empty((self.pattern.n_rows, x.shape[1]))
        for rows, products in self.products(x):
            result[rows] = products[:, 0]
        return result

    def at(self, weights: Array, x: Array) -> Array:
        """Column k is Σ_l weights[k, l]·A_l times column k of x."""
        result = np.empty((self.pattern.n_rows, x.shape[1]))
        by_term = np.ascontiguousarray(np.broadcast_to(weights, (x.shape[1], len(self))).T)
        for rows, products in self.products(x):
            np.einsum("ilk,lk->ik", products, by_term, out=result[rows])
        return result

    @cached_property
    def gram(self) -> Array:
        """The Frobenius products ⟨A_l, A_k⟩."""
        return parallel.total(self.comm, self.values.T @ self.values)

    def norms(self, weights: Array) -> Array:
        """‖Σ_l weights[k, l]·A_l‖ in the Frobenius norm, for each k."""
        with np.errstate(all="ignore"):
            bound = np.maximum(np.abs(weights) @ np.sqrt(np.diag(self.gram)), 1e-300)
            unit = weights / bound[:, None]
            return np.asarray(bound * np.sqrt(np.maximum((unit @ self.gram * unit).sum(1), 1e-15)))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether xᵀAy = yᵀAx for random vectors and a random mixture of the terms."""
        if not self.pattern.is_square:
            return False
        sizes = np.sqrt(np.einsum("pl,pl->l", self.values, self.values))
        sizes = np.maximum(parallel.largest(self.comm, sizes), 1e-300)
        mixture = np.random.default_rng(0).uniform(1, 2, len(self)) / sizes
        x = np.random.default_rng(self.comm.rank).standard_normal((self.pattern.n_rows, 2))
        mixed = MatrixStack(self.pattern, (self.values @ mixture)[:, None])
        pairs = parallel.total(self.comm, x.T @ mixed.times(x))
        return bool(abs(pairs[0, 1] - pairs[1, 0]) <= 1e-12 * np.sqrt(len(self) * self.comm.size))
