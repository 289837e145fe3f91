"""The pattern of a distributed sparse matrix, and simple products on it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from slspg.solvers.arrays import Array
from slspg.solvers.linalg import kernels
from slspg.solvers.runtime import parallel


class Pattern:
    """This rank's rows in CSR form, with global columns that are shared out by `bounds`.

    `halo` numbers the columns locally, and `graph` is the pattern in those numbers for the kernels.
    A matrix on the pattern is an array of values, with a row for each entry.
    """

    def __init__(self, comm: MPI.Intracomm, bounds: Array, pointers: Array, columns: Array) -> None:
        self.comm, self.bounds = comm, bounds
        self.pointers, self.columns = kernels.int32(pointers), kernels.int32(columns)
        self.n_rows = len(pointers) - 1
        self.halo = parallel.Halo(comm, bounds, self.columns)
        width = self.halo.n_own + self.halo.n_ghost
        self.graph = kernels.Graph(self.pointers, self.halo.columns, width)
        self.is_square = parallel.everywhere(comm, self.n_rows == self.halo.n_own)

    @cached_property
    def rows(self) -> Array:
        """The local row of each entry."""
        return np.repeat(np.arange(self.n_rows, dtype=np.int32), np.diff(self.pointers))

    @cached_property
    def interior(self) -> tuple[int, int]:
        """The longest run of rows that need no other rank."""
        ghost_entries = np.flatnonzero(self.halo.columns >= self.halo.n_own)
        rows_with_ghosts = parallel.owners(self.pointers, ghost_entries)
        stops = np.concatenate([[-1], rows_with_ghosts, [self.n_rows]])
        longest = np.diff(stops).argmax()
        return int(stops[longest] + 1), int(stops[longest + 1])

    def matches(self, other: Pattern) -> bool:
        same = np.array_equal(self.pointers, other.pointers)
        return parallel.everywhere(self.comm, same and np.array_equal(self.columns, other.columns))

    @cached_property
    def _on_diagonal(self) -> Array:
        return np.flatnonzero(self.halo.columns == self.rows)

    def diagonal(self, values: Array) -> Array:
        """Return the diagonal of the matrix with these values, or one for each of their columns."""
        diagonal = np.zeros((self.n_rows, *values.shape[1:]))
        diagonal[self.rows[self._on_diagonal]] = values[self._on_diagonal]
        return diagonal

    def times(self, values: Array, x: Array, transposed: bool = False) -> Array:
        """Multiply column k of x by A_k or A_kᵀ, where A_k has column k of `values`.

        A single column of `x` serves all the matrices. This is for set-up, and not for iterations.
        """
        x, halo, count = np.ascontiguousarray(x), self.halo, values.shape[1]
        if not transposed:
            x = np.vstack([x, halo.fetch(x)])
        if x.shape[1] == 1 < count:
            product: Array = self._shared_by_all(x[:, 0], transposed) @ values
        else:
            shape = self.n_rows, self.graph.n_columns
            matrix = sparse.csr_array((values[:, 0], halo.columns, self.pointers), shape)
            matrix = matrix.T if transposed else matrix
            product = np.empty((matrix.shape[0], count))
            for k in range(count):
                matrix.data = np.ascontiguousarray(values[:, k])
                product[:, k] = matrix @ x[:, k]
        if not transposed:
            return product
        halo.add_back(product[halo.n_own :], product[: halo.n_own])
        return product[: halo.n_own]

    def _shared_by_all(self, x: Array, transposed: bool) -> sparse.sparray:
        """Return the matrix that takes the values of any A to A·x, or to Aᵀ·x."""
        columns, entries = self.halo.columns, np.arange(len(self.columns) + 1, dtype=np.int32)
        if transposed:
            shape = self.graph.n_columns, len(columns)
            return sparse.csc_array((x[self.rows], columns, entries), shape)
        return sparse.csr_array(
            (x[columns], entries[:-1], self.pointers), (self.n_rows, len(columns))
        )

    def components(self, linked: Array) -> Array:
        """Label each own and ghost row by its connected component under the `linked` entries.

        Each rank finds its local components, and their least row numbers then propagate until none
        changes.
        """
        halo, size, rank = self.halo, self.graph.n_columns, self.comm.rank
        rows, columns = self.rows[linked], halo.columns[linked]
        graph = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size))
        n_components, component_of = csgraph.connected_components(graph, directed=False)
        own_labels = np.arange(self.bounds[rank], self.bounds[rank + 1], dtype=float)
        while True:
            labels = np.append(own_labels, halo.fetch(own_labels[:, None]))
            least = np.full(n_components, np.inf)
            np.minimum.at(least, component_of, labels)
            lowered = least[component_of[: halo.n_own]]
            if parallel.everywhere(self.comm, (lowered == own_labels).all()):
                return labels
            own_labels = lowered

    def to_petsc(self, values: Array) -> PETSc.Mat:
        return petsc_matrix(self.comm, self.pointers, self.columns, values, self.halo.n_own)

    def sweep(self, x: Array, block: int) -> Iterator[tuple[kernels.Rows, int, int]]:
        """Yield `x` with its ghosts, and a range of rows.

        Interior rows come while ghosts travel.
        """

        def blocks(start: int, stop: int) -> list[tuple[int, int]]:
            return [(row, min(row + block, stop)) for row in range(start, stop, block)]

        start, stop = self.interior
        with self.halo.fetching(x) as ghosts:
            rows = kernels.Rows(x, ghosts)
            for first, last in blocks(start, stop):
                yield rows, first, last
        for first, last in blocks(0, start) + blocks(stop, self.n_rows):
            yield rows, first, last


def petsc_matrix(
    comm: MPI.Intracomm, pointers: Array, columns: Array, values: Array, n_own: int
) -> PETSc.Mat:
    """Make an AIJ matrix from this rank's CSR rows. The rank owns `n_own` of the columns."""
    csr = pointers.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.array(values)
    local_and_global_sizes = (len(pointers) - 1, None), (n_own, None)
    return PETSc.Mat().createAIJ(local_and_global_sizes, csr=csr, comm=comm)


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    pointers, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, pointers), shape=shape)
