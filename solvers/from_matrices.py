"""A parameterized system from a user's own matrices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.laws import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.runtime import parallel
from slspg.solvers.system import ParameterizedSystem, Term

Given = Sequence[tuple[Any, Formula, str]]


def _real(array: Any, key: str) -> Any:
    try:
        array = array if sparse.issparse(array) else np.asarray(array)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError("expected a real matrix or vector, from NumPy, SciPy or PETSc", key)
    return array


def shape_of(matrix: Any, key: str) -> tuple[int, int]:
    if isinstance(matrix, PETSc.Mat):
        height, width = matrix.getSize()
        return height, width
    if len(shape := _real(matrix, key).shape) != 2:
        raise InputError(f"expected a matrix, got an array of shape {shape}", key)
    return shape[0], shape[1]


def rows_of(matrix: Any, rows: Array, comm: MPI.Intracomm) -> sparse.csr_array:
    """Some rows of a matrix that is either whole on every rank or distributed by PETSc."""
    if not isinstance(matrix, PETSc.Mat):
        return sparse.csr_array(sparse.csr_array(matrix, dtype=float)[rows])
    with _as_aij(matrix) as aij:
        if aij.comm.size == 1:
            return sparse.csr_array(local_rows(aij)[rows])
        order = np.argsort(rows)
        wanted = PETSc.IS().createGeneral(rows[order].astype(PETSc.IntType), comm=comm)
        part = aij.createSubMatrix(wanted)
    found = local_rows(part)[np.argsort(order)]
    part.destroy()
    wanted.destroy()
    return sparse.csr_array(found)


@contextmanager
def _as_aij(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    if matrix.getType().endswith(("seqaij", "mpiaij")):
        yield matrix
        return
    converted = matrix.convert("aij", PETSc.Mat())
    try:
        yield converted
    finally:
        converted.destroy()


def vector_of(given: Any, key: str) -> Array:
    if isinstance(given, PETSc.Vec):
        return np.concatenate(given.comm.tompi4py().allgather(given.array_r.copy()))
    array = _real(_whole(given, key), key)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise InputError(f"expected a vector, got an array of shape {array.shape}", key)
    return np.ravel(array.toarray() if sparse.issparse(array) else array).astype(float)


def _whole(given: Any, key: str) -> Any:
    if isinstance(given, PETSc.Mat):
        if given.comm.size == 1:
            return rows_of(given, np.arange(given.getSize()[0]), MPI.COMM_SELF)
        with _as_aij(given) as aij:
            return sparse.vstack(given.comm.tompi4py().allgather(local_rows(aij)))
    return vector_of(given, key) if isinstance(given, PETSc.Vec) else _real(given, key)


def _fixed(value: Any) -> Any:
    return value


def _term(value: Any, scale: Formula, key: str, comm: MPI.Intracomm) -> Term[Any]:
    numbers = value.data if sparse.issparse(value) else value
    if not parallel.everywhere(comm, np.isfinite(numbers).all()):
        raise InputError("has an entry that is not finite", key)
    return Term(scale, partial(_fixed, value), key)


def own_rows(matrix: Any, size: int, comm: MPI.Intracomm) -> Array:
    """This rank's rows: those of the matrix if PETSc has distributed it, or else an even share."""
    if isinstance(matrix, PETSc.Mat) and matrix.comm.size > 1:
        return np.arange(*matrix.getOwnershipRange())
    return np.arange(*parallel.even_ranges(size, comm.size)[comm.rank : comm.rank + 2])


def output_terms(outputs: Given, size: int, own: Array, comm: MPI.Intracomm) -> list[Term[Any]]:
    """F(ξ) on the columns `own`, of `size`."""
    terms: list[Term[Any]] = []
    for given, scale, key in outputs:
        whole = _whole(given, key)
        whole = sparse.csc_array(whole.reshape(1, -1) if whole.ndim == 1 else whole, dtype=float)
        if whole.shape[1] != size:
            raise InputError(f"has {whole.shape[1]} columns, but A has {size} rows", key)
        if terms and whole.shape[0] != terms[0].assemble().shape[0]:
            raise InputError(f"has {whole.shape[0]} rows, unlike {outputs[0][2]}", key)
        terms.append(_term(whole[:, own], scale, key, comm))
    return terms


def system_from_matrices(
    variables: Variables,
    matrix: Given,
    rhs: Given,
    outputs: Given = (),
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> ParameterizedSystem:
    """A(ξ), b(ξ) and F(ξ) from triples of a fixed array, its scale, and its key for messages.

    The rows keep their order. They are shared out as those of the first term if PETSc has
    distributed it, and otherwise evenly.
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
        rows = rows_of(given, own, comm)
        rows.sum_duplicates()
        matrices.append(_term(rows, scale, key, comm))
    for given, scale, key in rhs:
        vector = vector_of(given, key)
        require(len(vector) == size, f"has {len(vector)} entries", key)
        loads.append(_term(vector[own], scale, key, comm))
    functionals = output_terms(outputs, size, own, comm)
    return ParameterizedSystem(comm, variables, len(own), matrices, loads, outputs=functionals)
