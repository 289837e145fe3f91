"""Maps a coefficient at many samples to the entries of a matrix or a vector, with no assembly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.linalg.local_matrix import LocalMatrix
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.separation.coefficients import spatial_blocks
from slspg.solvers.model.system import Field, FieldTerm, FormulaField, PointEntries
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send


def field_columns(field: Field, points: Array) -> Array:
    """Return a coefficient with a row for each local spatial point and a column for each sample."""
    if not isinstance(field, FormulaField):
        return np.ascontiguousarray(field(points).T)
    columns = np.empty((field.n_points, len(points)))
    for first, block in spatial_blocks(field, len(points)):
        columns[first : first + block.n_points] = block(points).T
    return columns


class FieldMap:
    """A term's `entries`, as sparse maps from this rank's spatial points to all ranks' values.

    An entry's key is row·`width` + column, with this rank's rows counted from 0. `position` takes
    keys to their positions among this rank's `count` values. Every method is collective.
    """

    def __init__(
        self,
        model: AssembledSystem,
        term: FieldTerm[Any],
        entries: PointEntries,
        width: int,
        position: Callable[[Array], Array],
        count: int,
    ) -> None:
        self.term, self._comm = term, model.comm
        bounds, rank = model.bounds, model.comm.rank
        n_points, offset = term.field(model.centre).shape[1], bounds[rank] * width
        keys = entries.rows.astype(np.int64) * width + entries.columns
        nonzero, is_own = entries.values != 0, parallel.owners(bounds, entries.rows) == rank

        def matrix(rows: Array, some: Array, height: int) -> sparse.csr_array:
            where = rows, entries.quadrature_points[some]
            return sparse.csr_array((entries.values[some], where), (height, n_points))

        own = nonzero & is_own
        self._own = LocalMatrix(matrix(position(keys[own] - offset), own, count))
        # The rows of `_foreign` go to their `_owners`, and those that come here are `_arrivals`.
        foreign_keys, rows = np.unique(keys[nonzero & ~is_own], return_inverse=True)
        self._foreign = matrix(rows, nonzero & ~is_own, len(foreign_keys))
        self._owners = parallel.owners(bounds, foreign_keys // width)
        (arrived,) = send(self._comm, self._owners, [foreign_keys])
        self._arrivals = position(arrived - offset)

    def __call__(self, columns: Array, points: Array) -> Array:
        """Return the term's values, with a column for each sample, from its `field_columns`."""
        values = self._own @ columns
        (arrived,) = send(self._comm, self._owners, [self._foreign @ columns])
        np.add.at(values, self._arrivals, arrived)
        if self.term.factor != ONE:
            values *= self.term.factor(points)
        return values
