"""The blocks of a MATNEST, formed explicitly from a Kronecker operator."""

from functools import cache

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.linalg.pattern import petsc_matrix

NestBlocks = list[list[PETSc.Mat | None]]


def _by_mode(operator: KroneckerSum) -> list[sparse.csc_array]:
    """Return for each input mode i the matrix of the G_l[i, j], with row l and column j."""
    coupling = sparse.csr_array(operator.coupling)
    return [coupling[mode :: operator.n_in].tocsc() for mode in range(operator.n_in)]


def _reached(weights: sparse.csc_array) -> Array:
    """Return the output modes in which some term has a weight."""
    return np.flatnonzero(np.diff(weights.indptr))


def product_blocks(operator: KroneckerSum) -> NestBlocks:
    """Form the blocks (j, i) = Σ_l G_l[i, j]·A_l. A zero block off the diagonal is None."""
    stack, size = operator.stack, operator.n_in
    blocks: NestBlocks = [[None] * size for _ in range(size)]
    for i, weights in enumerate(_by_mode(operator)):
        for j in np.union1d(_reached(weights), [i]):
            by_term = weights[:, [j]].toarray()[:, 0]
            blocks[j][i] = stack.pattern.to_petsc(stack.values @ by_term)
    return blocks


def normal_blocks(operator: KroneckerSum) -> NestBlocks:
    """Form the blocks (i, j) = Σ_k B_kiᵀ·B_kj, with B_ki = Σ_l G_l[i, k]·A_l."""
    stack, pattern, size = operator.stack, operator.stack.pattern, operator.n_in
    by_mode = _by_mode(operator)
    reached = [_reached(weights) for weights in by_mode]

    def column(mode: int, rows: tuple[int, ...]) -> PETSc.Mat:
        """Return the B_ki with i = `mode` and k in `rows`, one above the other on each rank."""
        weights = by_mode[mode][:, list(rows)].toarray()
        values = weights.T @ stack.values.T
        row_lengths = np.tile(np.diff(pattern.pointers), len(rows))
        pointers = np.append(0, np.cumsum(row_lengths))
        columns = np.tile(pattern.columns, len(rows))
        return petsc_matrix(stack.comm, pointers, columns, values.ravel(), pattern.halo.n_own)

    # Dense couplings reach every k, so that the same columns are needed again and again.
    build = column if sparse.issparse(operator.coupling) else cache(column)
    blocks: NestBlocks = [[None] * size for _ in range(size)]
    for i in range(size):
        for j in range(i, size):
            common = tuple(np.intersect1d(reached[i], reached[j]).tolist())
            if not common:
                continue
            block = build(i, common).transposeMatMult(build(j, common))
            blocks[i][j] = block
            if j != i:
                blocks[j][i] = block.transpose(PETSc.Mat())
    return blocks
