"""A parameterized system from a user's own matrices."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.linalg.scattered import Scattered
from slspg.solvers.model.system import ParameterizedSystem, Term
from slspg.solvers.runtime import parallel

Given = Sequence[tuple[Any, Formula, str]]


def _real(array: Any, key: str) -> Any:
    try:
        array = array if sparse.issparse(array) else np.asarray(array)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError("expected a real matrix or vector, from NumPy, SciPy or PETSc", key)
    return array


def _as_array(given: Any, key: str) -> Any:
    """Return a NumPy or SciPy array if every rank has all of it, and otherwise a `Scattered`."""
    if isinstance(given, Scattered):
        return given
    if not isinstance(given, PETSc.Mat | PETSc.Vec):
        return _real(given, key)
    if isinstance(given, PETSc.Vec):
        own = given.array_r[:, None].copy()
    elif given.getType().endswith(("seqaij", "mpiaij")):
        own = local_rows(given)
    else:
        converted = given.convert("aij", PETSc.Mat())
        own = local_rows(converted)
        converted.destroy()
    return own if given.comm.size == 1 else Scattered.of_rows(given.comm.tompi4py(), own)


def shape_of(matrix: Any, key: str) -> tuple[int, int]:
    shape = matrix.getSize() if isinstance(matrix, PETSc.Mat) else _as_array(matrix, key).shape
    if len(shape) != 2:
        raise InputError(f"expected a matrix, got an array of shape {shape}", key)
    return shape[0], shape[1]


def rows_of(matrix: Any, rows: Array, key: str) -> sparse.csr_array:
    """Return this rank's rows of a user's matrix. Each row goes to just one rank. Collective."""
    if isinstance(array := _as_array(matrix, key), Scattered):
        return array.rows(rows)
    return sparse.csr_array(sparse.csr_array(array, dtype=float)[rows])


def columns_of(matrix: Any, columns: Array, size: int, key: str) -> sparse.csc_array:
    """Return this rank's columns of a user's matrix that acts on `size` unknowns.

    A vector counts as one row. The call is collective.
    """
    array = _as_array(matrix, key)
    if len(array.shape) == 1 or array.shape == (size, 1):
        array = column_of(array, key).T
    if (width := shape_of(array, key)[1]) != size:
        raise InputError(f"has {width} columns, but there are {size} free nodes (rows of A)", key)
    return rows_of(array.T, columns, key).T


def column_of(vector: Any, key: str) -> Any:
    """Return a user's vector as a matrix of one column."""
    array = _as_array(vector, key)
    if len(array.shape) < 2:
        return array.reshape(-1, 1)
    if len(array.shape) > 2 or 1 not in array.shape:
        raise InputError(f"expected a vector, got an array of shape {array.shape}", key)
    return array if array.shape[1] == 1 else array.T


def as_row_of(vector: Any, row: int, height: int, key: str) -> Any:
    """Return the matrix of this height whose only entries are the vector's, in this row."""
    if isinstance(column := column_of(vector, key), Scattered):
        return column.T.lowered(row, height)
    return sparse.eye_array(height, 1, k=-row) @ sparse.csr_array(column.T)


def entries_of(column: Any, rows: Array, key: str) -> Array:
    """Return this rank's entries of a column that `column_of` made."""
    found = column[rows] if isinstance(column, np.ndarray) else rows_of(column, rows, key).toarray()
    return np.asarray(found[:, 0], dtype=float)


def _fixed(value: Any) -> Any:
    return value


def _term(value: Any, scale: Formula, key: str, comm: MPI.Intracomm) -> Term[Any]:
    numbers = value.data if sparse.issparse(value) else value
    if not parallel.everywhere(comm, np.isfinite(numbers).all()):
        raise InputError("has an entry that is not finite", key)
    return Term(scale, partial(_fixed, value), key)


def own_rows(matrix: Any, size: int, comm: MPI.Intracomm) -> Array:
    """Return this rank's rows, as PETSc has distributed the matrix or else in an even split."""
    if isinstance(matrix, PETSc.Mat) and matrix.comm.size > 1:
        return np.arange(*matrix.getOwnershipRange())
    return np.arange(*parallel.even_ranges(size, comm.size)[comm.rank : comm.rank + 2])


def output_terms(outputs: Given, size: int, own: Array, comm: MPI.Intracomm) -> list[Term[Any]]:
    """Return the terms of F(ξ), which has `size` columns, on this rank's columns `own`."""
    terms: list[Term[Any]] = []
    for given, scale, key in outputs:
        columns = columns_of(given, own, size, key)
        if terms and columns.shape[0] != terms[0].assemble().shape[0]:
            raise InputError(f"has {columns.shape[0]} rows, unlike {outputs[0][2]}", key)
        terms.append(_term(columns, scale, key, comm))
    return terms


def system_from_matrices(
    variables: Variables,
    matrix: Given,
    rhs: Given,
    outputs: Given = (),
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> ParameterizedSystem:
    """Return the system with these terms of A(ξ), b(ξ) and F(ξ).

    Each term is a triple of a fixed array, its scale, and its key for messages. The rows keep their
    order. They are distributed like those of the first term if PETSc has distributed it, and
    otherwise evenly.
    """
    for name, given in (("matrix", matrix), ("rhs", rhs)):
        if not given:
            raise InputError("needs at least one term", f"system.{name}")
    first, _, first_key = matrix[0]
    size = shape_of(first, first_key)[0]
    if not size:
        raise InputError("has no rows", first_key)
    own = own_rows(first, size, comm)

    def require(matches: bool, found: str, key: str) -> None:
        if not matches:
            raise InputError(f"{found}, but A must be square and {first_key} has {size} rows", key)

    matrices, loads = [], []
    for given, scale, key in matrix:
        shape = shape_of(given, key)
        require(shape == (size, size), f"is {shape[0]} by {shape[1]}", key)
        rows = rows_of(given, own, key)
        rows.sum_duplicates()
        matrices.append(_term(rows, scale, key, comm))
    for given, scale, key in rhs:
        column = column_of(given, key)
        require(column.shape[0] == size, f"has {column.shape[0]} entries", key)
        loads.append(_term(entries_of(column, own, key), scale, key, comm))
    functionals = output_terms(outputs, size, own, comm)
    return ParameterizedSystem(comm, variables, len(own), matrices, loads, outputs=functionals)
