"""Sparse factorisations on one rank, with one ordering and analysis for all matrices of a pattern.

The libraries behind PETSc solve for a few columns of one matrix at a time. These kernels keep the
modes contiguous and work on all of them, or on four different matrices, in each pass.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.pattern import petsc_matrix
from slspg.solvers.runtime.timing import logged
from slspg.solvers.spatial.regularity import Inertia

_NONE = np.zeros(0, dtype=int)
# A pivot below this fraction of its diagonal entry may be the round-off of a singular matrix.
_LEAST_PIVOT = 1e-7


def _ordering(graph: sparse.csr_array) -> Array:
    """Return the rows in the order in which to eliminate them, by PETSc's nested dissection."""
    matrix = petsc_matrix(MPI.COMM_SELF, graph.indptr, graph.indices, graph.data, graph.shape[0])
    order = kernels.int32(matrix.getOrdering("nd")[0].getIndices().copy())
    matrix.destroy()
    return order


class Analysis:
    """The ordering and the panels of the factors. `entries` is their size, if at most `most`.

    The pattern is n × n, in CSR form. The factors have the pattern of the Cholesky factor of
    A + Aᵀ, whose row i is the matrix's `order[i]`. The rows listed in `border` come last, in that
    order, and are not eliminated.
    """

    @logged("Analyse")
    def __init__(self, pointers: Array, columns: Array, most: int, border: Array = _NONE) -> None:
        self.n = n = len(pointers) - 1
        # The values are the entries' positions, so that SciPy's permutations carry them along.
        positions = sparse.csr_array((np.arange(1, len(columns) + 1), columns, pointers), (n, n))
        mirrored = positions.T.tocsr()
        same_lengths = np.array_equal(mirrored.indptr, pointers)
        is_symmetric = same_lengths and np.array_equal(mirrored.indices, columns)
        graph = positions if is_symmetric else (positions + mirrored).tocsr()
        inner = np.delete(np.arange(n), border)
        self.n_inner = len(inner)
        order = _ordering(graph[inner][:, inner] if len(border) else graph)
        self.order = kernels.int32(np.append(inner[order], border))
        self._position = np.empty(n, dtype=np.int32)
        self._position[self.order] = np.arange(n)
        self._positions = positions
        column_graph, column_positions = self._ordered(mirrored)
        self.by_column = kernels.Entries(column_graph, column_positions, len(columns))
        self._graph = column_graph if is_symmetric else self._ordered(graph)[0]
        below_diagonal, self._parent, self._counts = kernels.count_columns(self._graph, most)
        self.entries = n + below_diagonal
        # Those of a Cholesky factorisation, in floating point.
        self.operations = float(np.square(self._counts, dtype=float).sum())

    def _ordered(self, positions: sparse.csr_array) -> tuple[kernels.Graph, Array]:
        """Return the pattern permuted to `order`, and each entry's position in the values."""
        rows = positions[self.order]
        graph = kernels.Graph(kernels.int32(rows.indptr), self._position[rows.indices], self.n)
        return graph, kernels.int32(rows.data - 1)

    @cached_property
    def by_row(self) -> kernels.Entries:
        return kernels.Entries(*self._ordered(self._positions), self._positions.nnz)

    @cached_property
    def diagonal_positions(self) -> Array:
        """The position in the values of each ordered row's diagonal entry, or −1."""
        return np.asarray(self._positions.diagonal()[self.order] - 1)

    @cached_property
    def panels(self) -> kernels.Panels:
        return kernels.Panels(self._graph, self.order, self.n_inner, (self._parent, self._counts))


class Factor:
    """The factors L·D·Uᵀ of one matrix, or of up to `kernels.LANES`, given as columns of values.

    Nothing is pivoted. That is sure to be stable only if `is_sound`: the matrices are then positive
    definite, and far from singular. One symmetric matrix may have a border, and `schur` is then the
    lower triangle of its complement. `inertia` is that of the first matrix.
    """

    description = "the compiled factorisation"
    is_exact = is_direct = is_linear = True

    @logged("Factorise")
    def __init__(self, analysis: Analysis, values: Array, symmetric: bool) -> None:
        count = values.shape[1]
        lanes = 1 if count == 1 else kernels.LANES
        if count < lanes or values.strides[1] != values.itemsize:
            # The kernel needs adjacent columns, and the last matrix fills the spare lanes.
            values = np.take(values, np.arange(lanes), axis=1, mode="clip")
        by_row = None if symmetric else analysis.by_row
        self._factors = kernels.Factors(analysis.panels, analysis.by_column, by_row, values)
        self.schur = self._factors.schur
        pivots = self._factors.pivots[: analysis.n_inner, :count]
        self.inertia = Inertia(int((pivots[:, 0] < 0).sum()), is_exact=symmetric)
        self.is_definite = symmetric and bool((pivots > 0).all())
        self.is_sound = False
        if self.is_definite:
            diagonal = values[analysis.diagonal_positions[: analysis.n_inner], :count]
            self.is_sound = bool((pivots > _LEAST_PIVOT * diagonal).all())

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve as `ColumnSolver.solve` does. With several matrices, column k uses matrix k."""
        self._factors.solve(b, x, steps)

    def solve_with_border(self, b: Array, x: Array, on_border: Callable[[Array], Array]) -> None:
        """Compute x_I = A_II⁻¹·(b_I − A_IB·x_B), for the inner rows I and the border B.

        `on_border` takes −A_BI·A_II⁻¹·b_I (border × columns) to x_B. The border's rows of `b` are
        not read, and those of `x` are not written.
        """
        border = np.empty((len(self.schur), b.shape[1]))
        self._factors.half_solve("F", b, x, border)
        self._factors.half_solve("B", b, x, np.ascontiguousarray(on_border(border)))

    def destroy(self) -> None:
        del self._factors
