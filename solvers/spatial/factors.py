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

from slspg.solvers import kernels
from slspg.solvers.chaos.common import Array
from slspg.solvers.events import logged
from slspg.solvers.stack import petsc_matrix

LANES = 4
_PANEL_WIDTH = 4
_MOST_COLUMNS_IN_A_PASS = 32
_NONE = np.zeros(0, dtype=int)


def _ordering(graph: sparse.csr_array) -> Array:
    matrix = petsc_matrix(MPI.COMM_SELF, graph.indptr, graph.indices, graph.data, graph.shape[0])
    order = kernels.int32(matrix.getOrdering("nd")[0].getIndices().copy())
    matrix.destroy()
    return order


class Analysis:
    """The ordering and the panels of the factors. `entries` is their size, if at most `most`.

    The rows listed in `border` come last, in that order, and are not eliminated.
    """

    @logged("Analyse")
    def __init__(self, pointers: Array, columns: Array, most: int, border: Array = _NONE) -> None:
        self.n = n = len(pointers) - 1
        self.pointers, self.columns = pointers, columns
        # The values are the entries' places, so that SciPy's permutations carry them along.
        places = sparse.csr_array((np.arange(1, len(columns) + 1), columns, pointers), (n, n))
        mirrored = places.T.tocsr()
        whole = np.array_equal(mirrored.indptr, pointers) and np.array_equal(
            mirrored.indices, columns
        )
        graph = places if whole else (places + mirrored).tocsr()
        inner = np.delete(np.arange(n), border)
        self.n_inner = len(inner)
        order = _ordering(graph[inner][:, inner] if len(border) else graph)
        self.order = kernels.int32(np.append(inner[order], border))
        self._position = np.empty(n, dtype=np.int32)
        self._position[self.order] = np.arange(n)
        self._places = places
        by_column = self._ordered(mirrored)
        self.by_column = kernels.Record(*by_column)
        self._graph = by_column[:2] if whole else self._ordered(graph)[:2]
        self._parent, self._counts, seen = np.empty((3, n), dtype=np.int32)
        self.entries = n + kernels.call(
            "count_columns", n, *self._graph, most, self._parent, self._counts, seen
        )

    def _ordered(self, places: sparse.csr_array) -> tuple[Array, Array, Array]:
        rows = places[self.order]
        return (
            kernels.int32(rows.indptr),
            self._position[rows.indices],
            kernels.int32(rows.data - 1),
        )

    @cached_property
    def by_row(self) -> kernels.Record:
        return kernels.Record(*self._ordered(self._places))

    @cached_property
    def diagonal_places(self) -> Array:
        """Each ordered row's diagonal entry in the values, or −1."""
        return np.asarray(self._places.diagonal()[self.order] - 1)

    @cached_property
    def panels(self) -> tuple[kernels.Record, int, int, int]:
        """The kernels' record, with the number of panels, of stored values, and the most rows."""
        parent, below, column = self._parent, self._counts, np.arange(self.n)
        alike = np.append(False, (parent[:-1] == column[1:]) & (below[:-1] == below[1:] + 1))
        alike[self.n_inner : self.n_inner + 1] = False
        starts = (column - np.maximum.accumulate(np.where(alike, 0, column))) % _PANEL_WIDTH == 0
        first = kernels.int32(np.append(np.flatnonzero(starts), self.n))
        panel_of = kernels.int32(np.cumsum(starts) - 1)
        heights = below[first[:-1]].astype(np.int64) + 1
        row_start = np.append(0, np.cumsum(heights))
        value_start = np.append(0, np.cumsum(heights * np.diff(first)))
        rows = np.empty(row_start[-1], dtype=np.int32)
        above, seen = panel_of[parent[first[1:] - 1]], np.empty(len(heights), dtype=np.int32)
        kernels.call(
            "list_rows", self.n, *self._graph, panel_of, above, row_start.copy(), rows, seen
        )
        counts = len(heights), int(starts[: self.n_inner].sum())
        record = kernels.Record(first, rows, panel_of, self.order, row_start, value_start, *counts)
        return record, len(heights), int(value_start[-1]), int(heights.max())

    @cached_property
    def work(self) -> Array:
        return kernels.aligned(self.n * _MOST_COLUMNS_IN_A_PASS)


class Factor:
    """L·D·Uᵀ of one matrix, or of up to `LANES` matrices, from a column of values for each.

    One symmetric matrix may have a border. `schur` is then the lower triangle of its complement.
    """

    @logged("Factorise")
    def __init__(self, analysis: Analysis, values: Array, symmetric: bool) -> None:
        self.analysis, self.count = analysis, values.shape[1]
        lanes = 1 if self.count == 1 else LANES
        self._kind = "one" if lanes == 1 else "four"
        if self.count < lanes or values.strides[1] != values.itemsize:
            values = np.take(values, np.arange(lanes), axis=1, mode="clip")
        panels, n_panels, size, height = analysis.panels
        lower = kernels.aligned(size * lanes)
        upper = lower if symmetric else kernels.aligned(size * lanes)
        pivots = kernels.aligned(analysis.n * lanes).reshape(-1, lanes)
        self._arrays = lower, upper, pivots
        self.schur = np.zeros((analysis.n - analysis.n_inner,) * 2)
        self._halfway = np.zeros(0)
        kernels.call(
            f"factorise_{self._kind}",
            *(panels, analysis.by_column, analysis.by_column if symmetric else analysis.by_row),
            *(values, values.strides[0] // values.itemsize, *self._arrays, self.schur),
            np.empty(analysis.n + 3 * n_panels, dtype=np.int32),
            kernels.aligned(8 * height * lanes),
        )
        # Only a positive definite matrix is sure to be factorised stably without pivoting.
        diagonal = np.abs(values[analysis.diagonal_places[: analysis.n_inner]])
        self.is_definite = symmetric and bool((pivots[: analysis.n_inner] > 1e-9 * diagonal).all())

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve in turn with A for each N in `steps` and with Aᵀ for each T. `x` may be `b`.

        Both are slices of columns of C-ordered arrays of the same width.
        """
        self._call(steps, b, x, _NONE, self.analysis.work)

    def solve_with_border(self, b: Array, x: Array, on_border: Callable[[Array], Array]) -> None:
        """`on_border` takes the other rows' share of the border's right-hand side to its solution.

        The border's rows of `b` are not read, and those of `x` are not written.
        """
        if len(self._halfway) < (size := self.analysis.n * (b.shape[1] + kernels.WIDEST_VECTOR)):
            self._halfway = kernels.aligned(size)
        border = np.empty((self.analysis.n - self.analysis.n_inner, b.shape[1]))
        self._call("F", b, x, border, self._halfway)
        self._call("B", b, x, np.ascontiguousarray(on_border(border)), self._halfway)

    def _call(self, steps: str, b: Array, x: Array, border: Array, work: Array) -> None:
        assert b.strides[0] == x.strides[0] or len(b) == 1
        letters = np.frombuffer(steps.encode() + b"\0", dtype=np.uint8)
        kernels.call(
            f"solve_{self._kind}",
            *(self.analysis.panels[0], *self._arrays, letters),
            *(b, x, b.strides[0] // b.itemsize, b.shape[1], border, work),
        )

    def destroy(self) -> None:
        del self._arrays, self._halfway
