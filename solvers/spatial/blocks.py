"""A matrix as PETSc's preconditioners want it: in whole blocks, and with its near-null space."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.pattern import Pattern, petsc_matrix
from slspg.solvers.runtime import parallel


def block_matrix(pattern: Pattern, values: Array, layout: Layout) -> PETSc.Mat:
    """Return A with a row and column for each slot. A prescribed slot has only a diagonal."""
    if parallel.everywhere(pattern.comm, layout.is_free.all()):
        matrix = pattern.to_petsc(values)
    else:
        matrix = _padded(pattern, values, layout)
    if layout.has_blocks:
        matrix.setBlockSize(layout.fields[0].block_size)
    if modes := near_null_space(pattern.comm, layout, range(len(layout.fields))):
        matrix.setNearNullSpace(modes)
        modes.destroy()
    return matrix


def _padded(pattern: Pattern, values: Array, layout: Layout) -> PETSc.Mat:
    comm, size = pattern.comm, len(layout.is_free)
    bounds = parallel.ranges(comm, size)
    free, prescribed = np.flatnonzero(layout.is_free), np.flatnonzero(~layout.is_free)
    slots = bounds[comm.rank] + free
    slots = np.append(slots, pattern.halo.fetch(slots[:, None])).astype(int)

    # Any other number than one of the node's own would bring a unit into the coarse matrices.
    diagonal = np.zeros(size)
    diagonal[free] = np.abs(pattern.diagonal(values))
    for number, field in enumerate(layout.fields):
        nodes = np.flatnonzero(layout.numbers == number).reshape(-1, field.block_size)
        diagonal[nodes] = diagonal[nodes].max(axis=1, keepdims=True)
    diagonal[diagonal == 0] = 1

    rows = np.append(free[pattern.rows], prescribed)
    columns = np.append(slots[pattern.halo.columns], bounds[comm.rank] + prescribed)
    entries = np.append(values, diagonal[prescribed])
    padded = sparse.csr_array((entries, (rows, columns)), (size, bounds[-1]))
    return petsc_matrix(comm, padded.indptr, padded.indices, padded.data, size)


def near_null_space(
    comm: MPI.Intracomm, layout: Layout, fields: Sequence[int]
) -> PETSc.NullSpace | None:
    """Return the near-null space of these fields on their slots, or None if they have none."""
    numbers, vectors = layout.numbers[np.isin(layout.numbers, fields)], []
    for number in fields:
        for mode in layout.fields[number].modes.T:
            vector = PETSc.Vec().createMPI((len(numbers), None), comm=comm)
            vector.array[numbers == number] = mode
            vectors.append(vector)
    space = PETSc.NullSpace().create(vectors=vectors, comm=comm) if vectors else None
    for vector in vectors:
        vector.destroy()
    return space
