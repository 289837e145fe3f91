"""From Firedrake's degrees of freedom to the solvers' numbers: free nodes, then prescribed ones."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from slspg.forms.mesh.geometry import linear_cells, node_positions, sorted_numbers
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Geometry
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, send


def owned_values(function: Any) -> Array:
    """Return this rank's entries of a function or cofunction, in the order of a matrix's rows."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


class Numbering:
    """The `Space` of a Firedrake function space, of which this rank sets `prescribed_dofs`.

    A *dof* is a position in `owned_values`, and a *global dof* counts those of earlier ranks too.
    This rank has `size` dofs, from the global dof `first` on, and `free` lists those that are not
    prescribed. A *number* is the solvers': 0 to n_x − 1 for the free nodes of all ranks, and from
    n_x on for the prescribed ones.
    """

    # Whether some nodes copy others, so that the rows of a matrix must be `folded`.
    has_copies = False

    def __init__(self, function_space: Any, prescribed_dofs: Array) -> None:
        self.function_space = function_space
        self.comm = function_space.comm
        self.size = sum(part.dof_dset.size * part.block_size for part in function_space)
        self.first: int = self.comm.exscan(self.size) or 0
        self.prescribed_dofs = np.unique(prescribed_dofs)
        self.free = np.setdiff1d(np.arange(self.size), self.prescribed_dofs, assume_unique=True)
        self.n_prescribed = len(self.prescribed_dofs)
        self.n_x: int = self.comm.allreduce(len(self.free))
        self.n_nodes: int = self.comm.allreduce(self.size)

    def by_dof(self, free: Array, prescribed: Array) -> Array:
        """Return the rows of the free and of the prescribed nodes, in the order of the dofs."""
        values = np.empty((self.size, *free.shape[1:]), np.result_type(free, prescribed))
        values[self.free], values[self.prescribed_dofs] = free, prescribed
        return values

    def numbers(self, global_dofs: Array) -> Array:
        """Return the solvers' number of each global dof. Collective."""
        first_free = self.comm.exscan(len(self.free)) or 0
        own = self.by_dof(
            first_free + np.arange(len(self.free)),
            self.n_x + self.first - first_free + np.arange(self.n_prescribed),
        )
        return fetch(self.comm, own, global_dofs.ravel()).reshape(global_dofs.shape)

    def cell_dofs(self) -> Array:
        """Return a row of global dofs for each of this rank's cells, if the space is not mixed."""
        space = self.function_space
        by_node = space.dof_dset.lgmap.indices.reshape(-1, space.block_size)
        nodes = space.cell_node_list[: space.mesh().cell_set.size]
        return np.asarray(by_node[nodes].reshape(len(nodes), nodes.shape[1] * space.block_size))

    def folded(self, rows: Any) -> sparse.csr_array:
        """Add each periodic copy's row to its original's, in a matrix with a row per dof."""
        return sparse.csr_array(rows)

    def complete(self, free: Array, prescribed: Array) -> tuple[Array, Array]:
        """Fill in the values of the periodic copies, in each column."""
        return free, prescribed

    def free_part(self, values: Array) -> Array:
        return np.asarray(values[self.free])

    def prescribed_part(self, values: Array) -> Array:
        return np.asarray(values[self.prescribed_dofs])

    def output_columns(self, rows: Any) -> sparse.csr_array:
        """Make rows over this rank's dofs a term of F: free nodes first, then prescribed ones."""
        column = self.by_dof(*np.split(np.arange(self.size), [len(self.free)]))
        entries = sparse.coo_array(rows)
        return sparse.csr_array(
            (entries.data, (entries.row, column[entries.col])), shape=entries.shape
        )

    def fields_of_dofs(self) -> Array:
        """Return the part of a mixed space that each dof belongs to."""
        sizes = [part.dof_dset.size * part.block_size for part in self.function_space]
        return np.repeat(np.arange(len(sizes)), sizes)

    def field_numbers(self) -> Array:
        return np.asarray(self.fields_of_dofs()[self.free])

    def assign(self, function: Any, free: Array, prescribed: Array) -> None:
        with function.dat.vec_wo as vector:
            vector.array[:] = self.by_dof(free, prescribed)

    def to_field(self, free: Array, prescribed: Array, name: str) -> Any:
        function = fd.Function(self.function_space, name=name)
        self.assign(function, free, prescribed)
        return function

    def ordering(self) -> tuple[Array, Array]:
        return self._ordering

    @cached_property
    def _ordering(self) -> tuple[Array, Array]:
        positions = np.concatenate([node_positions(part) for part in self.function_space])
        free = sorted_numbers(positions[self.free], self.comm)
        prescribed = sorted_numbers(positions[self.prescribed_dofs], self.comm)
        return free, prescribed

    def geometry(self) -> Geometry:
        """Return this rank's rows of the mesh through the nodes of a scalar Lagrange space."""
        space, (free, prescribed) = self.function_space, self.ordering()
        numbers = self.by_dof(free, self.n_x + prescribed)
        locations = node_positions(space)[:, : space.mesh().geometric_dimension]
        dofs = self.cell_dofs()
        used, cells = np.unique(dofs, return_inverse=True)
        local = linear_cells(space, fetch(self.comm, locations, used), cells.reshape(dofs.shape))
        cells = fetch(self.comm, numbers, used)[local.cells]

        # Cells go with their lowest node, and are sorted, so that no partition changes their order.
        bounds = parallel.even_ranges(self.n_nodes, self.comm.size)
        (cells,) = send(self.comm, parallel.owners(bounds, cells.min(axis=1)), [cells])
        numbers, locations = send(self.comm, parallel.owners(bounds, numbers), [numbers, locations])
        cells = cells[np.lexsort(np.sort(cells, axis=1).T[::-1])]
        return replace(local, points=locations[np.argsort(numbers)], cells=cells)
