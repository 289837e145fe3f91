"""A sparse matrix on one rank, whose products with blocks are several times as fast as SciPy's."""

from functools import cached_property

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg import kernels


class LocalMatrix:
    def __init__(self, matrix: sparse.sparray) -> None:
        rows = sparse.csr_array(matrix)
        self.shape, self._rows = rows.shape, rows
        graph = kernels.Graph(
            kernels.int32(rows.indptr), kernels.int32(rows.indices), rows.shape[1]
        )
        self._record = kernels.Stack(graph, np.ascontiguousarray(rows.data[:, None], dtype=float))

    @cached_property
    def T(self) -> "LocalMatrix":
        return LocalMatrix(self._rows.T)

    def __matmul__(self, block: Array) -> Array:
        block, product = np.ascontiguousarray(block), np.empty((self.shape[0], block.shape[1]))
        kernels.rows(
            self._record, kernels.Rows(block, block[:0]), 0, len(product), product[:, None]
        )
        return product
