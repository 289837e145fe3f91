"""From Firedrake's degrees of freedom to the solvers' numbers: free nodes, then prescribed ones."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from scipy import sparse

from slspg.forms.mesh.geometry import is_nodal, linear_cells, node_positions, sorted_numbers
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.system import Geometry


def owned_values(function: Any) -> Array:
    """This rank's entries of a function or cofunction, in the order of a matrix's rows."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


class Numbering:
    """The `Space` of a Firedrake function space, of which this rank sets `prescribed_dofs`.

    A *dof* is a position in `owned_values`, and a *global dof* counts those of earlier ranks too.
    This rank has `size` dofs, from the global dof `first` on, and `free` lists those that are not
    prescribed. A *number* is the solvers': 0 to n_x − 1 for the free nodes of all ranks, and from
    n_x on for the prescribed ones.
    """

    def __init__(self, function_space: Any, prescribed_dofs: Array) -> None:
        self.function_space = function_space
        self.comm = function_space.comm
        self.size = sum(part.dof_dset.size * part.block_size for part in function_space)
        self.first: int = self.comm.exscan(self.size) or 0
        self.prescribed_dofs = np.unique(prescribed_dofs)
        self.free = np.setdiff1d(np.arange(self.size), self.prescribed_dofs, assume_unique=True)
        self._all_prescribed = np.concatenate(
            self.comm.allgather(self.first + self.prescribed_dofs)
        )
        start = int(np.searchsorted(self._all_prescribed, self.first))
        # Where this rank's prescribed dofs are among those of all ranks.
        self._share = slice(start, start + len(self.prescribed_dofs))
        self.n_prescribed = len(self._all_prescribed)
        self.n_x: int = self.comm.allreduce(len(self.free))

    def numbers(self, global_dofs: Array) -> Array:
        """The solvers' number of each global dof."""
        before = np.searchsorted(self._all_prescribed, global_dofs)  # Prescribed ones before it.
        is_prescribed = np.append(self._all_prescribed, -1)[before] == global_dofs
        return np.where(is_prescribed, self.n_x + before, global_dofs - before)

    def cell_dofs(self) -> Array:
        """A row of global dofs for each of this rank's cells, in a space that is not mixed."""
        space = self.function_space
        by_node = space.dof_dset.lgmap.indices.reshape(-1, space.block_size)
        nodes = space.cell_node_list[: space.mesh().cell_set.size]
        return np.asarray(by_node[nodes].reshape(len(nodes), nodes.shape[1] * space.block_size))

    def free_part(self, values: Array) -> Array:
        return np.asarray(values[self.free])

    def prescribed_part(self, values: Array) -> Array:
        """All ranks' values at the prescribed dofs."""
        return np.concatenate(self.comm.allgather(values[self.prescribed_dofs]))

    def output_columns(self, rows: Any) -> sparse.csr_array:
        """Rows over this rank's dofs as a term of F: its free nodes, then all prescribed ones.

        Each node counts on its owner.
        """
        column = np.empty(self.size, dtype=int)
        column[self.free] = np.arange(len(self.free))
        column[self.prescribed_dofs] = len(self.free) + np.arange(
            self._share.start, self._share.stop
        )
        entries = sparse.coo_array(rows)
        shape = entries.shape[0], len(self.free) + self.n_prescribed
        return sparse.csr_array((entries.data, (entries.row, column[entries.col])), shape=shape)

    def field_numbers(self) -> Array:
        sizes = [part.dof_dset.size * part.block_size for part in self.function_space]
        return np.asarray(np.repeat(np.arange(len(sizes)), sizes)[self.free])

    def to_field(self, free: Array, prescribed: Array, name: str) -> Any:
        values = np.empty(self.size)
        values[self.free] = free
        values[self.prescribed_dofs] = prescribed[self._share]
        function = fd.Function(self.function_space, name=name)
        with function.dat.vec_wo as vector:
            vector.array[:] = values
        return function

    def ordering(self) -> tuple[Array, Array]:
        return self._ordering

    @cached_property
    def _ordering(self) -> tuple[Array, Array]:
        positions = np.concatenate([node_positions(part) for part in self.function_space])
        free = sorted_numbers(positions[self.free], self.comm)
        prescribed = sorted_numbers(positions[self.prescribed_dofs], self.comm)
        return free, np.concatenate(self.comm.allgather(prescribed))

    def geometry(self) -> Geometry | None:
        space = self.function_space
        if space.value_shape or not is_nodal(space) or space.mesh().extruded:
            raise InputError("only a scalar Lagrange space has a mesh through its nodes")
        free, prescribed = self.ordering()
        own = np.empty(self.size, dtype=int)
        own[self.free] = free
        own[self.prescribed_dofs] = self.n_x + prescribed[self._share]
        places = node_positions(space)[:, : space.mesh().geometric_dimension]
        shares = self.comm.gather((own, places, self.cell_dofs()))
        if shares is None:
            return None
        numbers, places, cells = map(np.concatenate, zip(*shares, strict=True))
        return linear_cells(space, places[np.argsort(numbers)], numbers[cells])
