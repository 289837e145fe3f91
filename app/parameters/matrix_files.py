"""Reads matrices and vectors from files. Rank 0 reads a block at a time, and distributes it."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.parameters.matrix_formats import Entries, Header, open_matrix
from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.linalg.scattered import Scattered
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send
from slspg.text import reason

T = TypeVar("T")
_NO_ENTRIES = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)


def read_matrix(path: str, key: str, comm: MPI.Intracomm) -> Scattered:
    """Read a matrix with finite real entries.

    A vector is read as one column. This is collective.
    """

    def refusal(cause: str) -> InputError:
        return InputError(f"cannot read '{path}': {cause}", key)

    def on_first_rank(step: Callable[[], T]) -> T | None:
        with parallel.shared_errors(comm):
            try:
                return step() if comm.rank == 0 else None
            except (ValueError, OverflowError, OSError, EOFError, zlib.error) as error:
                raise refusal(reason(error)) from None

    parts: list[Sequence[Array]] = [_NO_ENTRIES]
    with ExitStack() as owned:
        header, blocks = on_first_rank(lambda: open_matrix(path, owned)) or (None, iter(()))
        while True:
            block = on_first_rank(lambda: _checked(next(blocks, None), header))
            if comm.bcast(block is None):
                break
            block = block or _NO_ENTRIES
            destinations = np.arange(len(block[0])) * comm.size // max(len(block[0]), 1)
            parts.append(send(comm, destinations, block))
    header = comm.bcast(header)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    del parts

    if header.symmetry != "general":
        if _lists_both_triangles(comm, rows, columns):
            cause = f"it is marked {header.symmetry}, but lists both triangles: mark it general"
            raise refusal(cause)
        beside, sign = rows != columns, -1 if header.symmetry == "skew-symmetric" else 1
        rows, columns = np.append(rows, columns[beside]), np.append(columns, rows[beside])
        values = np.append(values, sign * values[beside])
    matrix = Scattered(comm, sparse.coo_array((values, (rows, columns)), header.shape))
    if header.is_petsc and (shape := _triangular_shape(matrix)):
        header.remarks.append(
            f"holds a matrix that is {shape}, and is read as such. PETSc saves only half of a "
            "symmetric (SBAIJ) matrix, and does not mark the file: if this is one, convert it to "
            "AIJ with MatConvert before saving it. If it is meant to be triangular, a Matrix "
            "Market file gives no warning"
        )
    for remark in header.remarks:
        warnings.warn(f"{key}: '{path}' {remark}", AccuracyWarning, stacklevel=2)
    return matrix


def read_vector(path: str, key: str, comm: MPI.Intracomm) -> Scattered:
    """Read a matrix of one column or one row, and return it as a column."""
    matrix = read_matrix(path, key, comm)
    rows, columns = matrix.shape
    if 1 not in matrix.shape:
        raise InputError(f"'{path}' holds a {rows} × {columns} matrix, not a vector", key)
    return matrix if columns == 1 else matrix.T


def _checked(block: Entries | None, header: Header | None) -> Entries | None:
    """Return a block of entries, after checking that they are finite and within the matrix."""
    if block is None or header is None:
        return None
    (rows, columns, values), (height, width) = block, header.shape
    outside = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
    if outside.any():
        row, column = rows[outside][0] + 1, columns[outside][0] + 1
        raise ValueError(f"the entry ({row}, {column}) is out of bounds for {height} × {width}")
    if not np.isfinite(values).all():
        raise ValueError("an entry is not finite")
    return rows.astype(np.int32), columns.astype(np.int32), values


def _distinct_pairs(comm: MPI.Intracomm, first: Array, second: Array) -> int:
    """Count the different pairs of indices over all ranks."""
    pairs = np.unique(first.astype(np.int64) * 2**31 + second)
    (arrived,) = send(comm, (pairs >> 31) % comm.size, [pairs])
    return int(comm.allreduce(len(np.unique(arrived))))


def _lists_both_triangles(comm: MPI.Intracomm, rows: Array, columns: Array) -> bool:
    if parallel.everywhere(comm, (rows >= columns).all()):
        return False
    folded = _distinct_pairs(comm, np.maximum(rows, columns), np.minimum(rows, columns))
    return folded < _distinct_pairs(comm, rows, columns)


def _triangular_shape(matrix: Scattered) -> str | None:
    """Describe a square matrix with entries on only one side of its diagonal, or return None."""
    comm, stored, (height, width) = matrix.comm, matrix.entries, matrix.shape
    if height != width:
        return None

    def anywhere(flags: Array) -> bool:
        return not parallel.everywhere(comm, not flags.any())

    rows, columns, nonzero = stored.row, stored.col, stored.data != 0
    above, below = anywhere(nonzero & (rows < columns)), anywhere(nonzero & (rows > columns))
    if above != below:
        return f"{'upper' if above else 'lower'} triangular"
    # An SBAIJ matrix with a block size stores whole blocks, those on the diagonal too.
    size = int(parallel.largest(comm, (rows - columns).max(initial=0))) + 1
    count = comm.allreduce(stored.nnz)
    if not above or height % size or count % size**2:
        return None
    rows, columns = rows // size, columns // size
    if anywhere(rows > columns) or not anywhere(nonzero & (rows < columns)):
        return None
    is_whole = _distinct_pairs(comm, rows, columns) * size**2 == count
    return "block upper triangular" if is_whole else None
