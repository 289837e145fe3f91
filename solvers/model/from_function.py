"""A parameterized system from a user's own code, which assembles A and b at one sample."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.chaos.formulas.probe import typical_points
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.model.from_matrices import (
    Given,
    column_of,
    entries_of,
    output_terms,
    own_rows,
    rows_of,
    shape_of,
)
from slspg.solvers.model.system import (
    MOST_BATCH_NUMBERS,
    MOST_BATCH_POINTS,
    FieldTerm,
    ParameterizedSystem,
    SampledField,
    Snapshot,
)
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send

_KEY = "assemble"
# The pattern is the union over so many samples, since an entry may vanish at some. Each costs a
# call of the user's function.
_PATTERN_SAMPLES = 12


class _Function:
    """The user's function, with its results checked, and cut to this rank's rows."""

    def __init__(
        self, assemble: Callable[[Array], Any], variables: Variables, comm: MPI.Intracomm
    ) -> None:
        self._assemble, self._variables, self._comm = assemble, variables, comm
        self.size = 0
        self.rows = np.zeros(0, dtype=int)

    def refusal(self, cause: str, point: Array) -> InputError:
        return InputError(f"at {self._variables.describe(point)}, {cause}", _KEY)

    def _pair(self, point: Array) -> tuple[Any, Any]:
        try:
            result = self._assemble(self._variables.physical(point))
        except Exception as error:
            raise self.refusal(f"it raised {type(error).__name__}: {error}", point) from error
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise self.refusal(f"it returned {type(result).__name__}, and not a pair (A, b)", point)
        return result[0], result[1]

    def _rows(self, matrix: Any, load: Any) -> tuple[sparse.csr_array, Array]:
        shape = shape_of(matrix, "A")
        if not self.size:
            self.size, self.rows = shape[0], own_rows(matrix, shape[0], self._comm)
        if shape != (self.size, self.size) or not self.size:
            raise InputError(
                f"is {shape[0]} by {shape[1]}, and not square of size {self.size}", "A"
            )
        if (column := column_of(load, "b")).shape[0] != self.size:
            raise InputError(f"has {column.shape[0]} entries, but A has {self.size} rows", "b")
        rows, vector = rows_of(matrix, self.rows, "A"), entries_of(column, self.rows, "b")
        rows.sum_duplicates()
        for name, values in {"A": rows.data, "b": vector}.items():
            if not np.isfinite(values).all():
                raise InputError("has an entry that is not finite", name)
        return rows, vector

    def __call__(self, point: Array) -> tuple[sparse.csr_array, Array]:
        with parallel.shared_errors(self._comm):
            pair = self._pair(point)
        with parallel.shared_errors(self._comm):
            try:
                return self._rows(*pair)
            except InputError as error:
                raise self.refusal(f"{error.key} {error.cause}", point) from None


class _Entries:
    """The entries of A and b as vectors, with those of A on one fixed pattern.

    The pattern is the union of A's patterns at some samples, and of their transposes. One call
    gives both A and b, so the results of the last batch of samples are kept.
    """

    def __init__(self, function: _Function, variables: Variables, comm: MPI.Intracomm) -> None:
        self._function, self._comm = function, comm
        points = typical_points(variables)[:_PATTERN_SAMPLES]
        keys = np.unique(np.concatenate([self._keys_of(function(point)[0]) for point in points]))
        # An upwind scheme takes its neighbours from either side.
        bounds, (rows, columns) = (
            parallel.ranges(comm, len(function.rows)),
            np.divmod(keys, function.size),
        )
        mirrored = send(comm, parallel.owners(bounds, columns), [columns, rows + bounds[comm.rank]])
        self._keys = np.union1d(
            keys, (mirrored[0] - bounds[comm.rank]) * function.size + mirrored[1]
        )
        numbers = parallel.longest(comm, len(self._keys))
        self._room = int(np.clip(MOST_BATCH_NUMBERS // numbers, 16, MOST_BATCH_POINTS))
        self._kept: dict[bytes, tuple[Array, Array]] = {}

    def _keys_of(self, matrix: sparse.csr_array) -> Array:
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return np.asarray(rows * matrix.shape[1] + matrix.indices)

    def part(self, index: int, point: Array) -> Array:
        """Return A's values (index 0) or b (index 1) at one sample."""
        if (name := point.tobytes()) not in self._kept:
            matrix, load = self._function(point)
            matrix.eliminate_zeros()
            keys = self._keys_of(matrix)
            positions = np.searchsorted(self._keys, keys)
            if not parallel.everywhere(
                self._comm, (np.append(self._keys, -1)[positions] == keys).all()
            ):
                cause = (
                    "A has an entry that it lacks at typical samples. Store zeros there explicitly"
                )
                raise self._function.refusal(cause, point)
            if len(self._kept) >= self._room:
                del self._kept[next(iter(self._kept))]
            self._kept[name] = np.bincount(positions, matrix.data, len(self._keys)), load
        return self._kept[name][index]

    def matrix(self, values: Array) -> sparse.csr_array:
        shape = len(self._function.rows), self._function.size
        return sparse.csr_array((values, np.divmod(self._keys, shape[1])), shape)


def system_from_function(
    assemble: Callable[[Array], Any], variables: Variables, outputs: Given, comm: MPI.Intracomm
) -> ParameterizedSystem:
    """Return the system whose A and b `assemble` gives, from the array of the variables' values.

    Every rank makes each call of `assemble`.
    """
    if not callable(assemble):
        raise InputError("expected a function that takes the values and returns A and b", _KEY)
    function = _Function(assemble, variables, comm)
    entries, every = _Entries(function, variables, comm), frozenset(range(len(variables)))

    def snapshot(point: Array) -> Snapshot:
        return Snapshot(entries.matrix(entries.part(0, point)), entries.part(1, point), np.zeros(0))

    return ParameterizedSystem(
        comm,
        variables,
        len(function.rows),
        matrix=[
            FieldTerm(ONE, SampledField(partial(entries.part, 0), every), entries.matrix, _KEY)
        ],
        load=[FieldTerm(ONE, SampledField(partial(entries.part, 1), every), np.array, _KEY)],
        outputs=output_terms(outputs, function.size, function.rows, comm),
        snapshot=snapshot,
        is_opaque=True,
    )
