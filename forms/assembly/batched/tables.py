"""The basis functions and their derivatives at the quadrature points of each cell."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.arrays import Array
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch

# A component of the space's value, and the axes along which it is differentiated.
Derivative = tuple[tuple[int, ...], tuple[int, ...]]
# A part of a mixed space, and some of the dofs of its cells.
Dofs = tuple[int, tuple[int, ...]]


def parsed(leaf: Any) -> tuple[Any, Derivative]:
    """Split an expression such as grad(u)[0, 1] into what it differentiates, and how."""
    indices: tuple[int, ...] = ()
    if isinstance(leaf, ufl.classes.Indexed):
        leaf, indices = leaf.ufl_operands[0], tuple(map(int, leaf.ufl_operands[1]))
    while isinstance(leaf, ufl.classes.Grad):
        (leaf,) = leaf.ufl_operands
    rank = len(leaf.ufl_shape)
    return leaf, (indices[:rank], indices[rank:])


@dataclass(frozen=True, eq=False)
class Table:
    """One derivative of the basis functions, as `values` of cells × quadrature points × `dofs`.

    The other dofs add nothing to this derivative.
    """

    dofs: Dofs
    values: Array


class Tables:
    """Makes the `Table` of any derivative on some of this rank's `cells`. Collective.

    The tables are at the `nodes` of a `space` of point values, or at the points that a `mixing`
    makes of those, as in `SpatialPoints`. Firedrake's own interpolation gives them, so they hold
    for any element and any map of a cell.
    """

    def __init__(
        self, numbering: Numbering, space: Any, cells: Array, mixing: Array | None = None
    ) -> None:
        self.numbering, self._space, self._mixing = numbering, space, mixing
        self.nodes: Array = space.cell_node_list[cells]
        self._parts = [part.collapse() for part in numbering.function_space]
        nothing = np.empty(0, dtype=int)
        self._cell_dofs = [Numbering(part, nothing).cell_dofs()[cells] for part in self._parts]
        own = numbering.numbers(numbering.first + np.arange(numbering.size))
        self._numbers = [
            fetch(numbering.comm, own[numbering.fields_of_dofs() == k], dofs.ravel())
            .reshape(dofs.shape)
            .astype(np.int64)
            for k, dofs in enumerate(self._cell_dofs)
        ]
        self.table, self._interpolation = cache(self._table), cache(self._interpolate)

    def numbers(self, dofs: Dofs) -> Array:
        """Return the solvers' numbers of these dofs, with a row for each cell."""
        return np.asarray(self._numbers[dofs[0]][:, list(dofs[1])])

    def _interpolate(self, part: int, order: int) -> Any:
        """Return the matrix from a field's dofs to its derivatives of one order at the points."""
        expression, target = fd.TrialFunction(self._parts[part]), self._space
        for _ in range(order):
            expression = ufl.grad(expression)
        if shape := expression.ufl_shape:
            target = fd.TensorFunctionSpace(target.mesh(), target.ufl_element(), shape=shape)
        matrix = fd.assemble(fd.interpolate(expression, target), mat_type="aij").petscmat
        rows = local_rows(matrix)
        matrix.destroy()
        return rows

    def _table(self, derivative: Derivative) -> Table:
        (component, axes), space = derivative, self.numbering.function_space
        index = int(np.ravel_multi_index(component, space.value_shape)) if component else 0
        starts = np.cumsum([0, *(part.value_size for part in self._parts)])
        part = int(parallel.owners(starts, np.array(index)))
        shape = (
            self._parts[part].value_size,
            *[space.mesh().unique().geometric_dimension] * len(axes),
        )
        rows = self.nodes * np.prod(shape) + np.ravel_multi_index(
            (index - starts[part], *axes), shape
        )
        rows, columns = np.broadcast_arrays(rows[:, :, None], self._cell_dofs[part][:, None])
        matrix, values = self._interpolation(part, len(axes)), np.zeros(rows.shape)
        if rows.size:
            values[:] = matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
        values = values if self._mixing is None else self._mixing @ values
        sizes = parallel.largest(space.comm, np.abs(values).max(axis=(0, 1), initial=0.0))
        used = np.flatnonzero(sizes > 0)
        return Table((part, tuple(used.tolist())), np.ascontiguousarray(values[:, :, used]))

    def forget_matrices(self) -> None:
        self._interpolation.cache_clear()
