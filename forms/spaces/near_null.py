"""The `Layout` of a function space: its blocks, its fields and their near-null spaces."""

from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms.mesh.geometry import scalar_element
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.arrays import Array
from slspg.solvers.linalg.layout import FieldLayout, Layout
from slspg.solvers.linalg.norms import orthonormal


def layout_of(numbering: Numbering, given: Array) -> Layout:
    """Return the layout of a space, with the near-null space of each of its fields.

    A field takes that from the `given` vectors (dofs × k), unless all of them are zero in it.
    """
    is_free = np.zeros(numbering.size, dtype=bool)
    is_free[numbering.free] = True
    fields, free_slots, first = [], [], 0
    for part in numbering.function_space:
        dofs = slice(first, first + part.dof_dset.size * part.block_size)
        free, first = is_free[dofs], dofs.stop
        is_slot = np.repeat(free.reshape(-1, part.block_size).any(axis=1), part.block_size)
        modes = orthonormal(numbering.comm, (given[dofs] * free[:, None])[is_slot])
        if not modes.shape[1]:
            modes = orthonormal(numbering.comm, (_usual_modes(part) * free[:, None])[is_slot])
        fields.append(FieldLayout(part.name, part.block_size, modes))
        free_slots.append(free[is_slot])
    numbers = np.repeat(np.arange(len(fields)), list(map(len, free_slots)))
    return Layout(tuple(fields), numbers, np.concatenate(free_slots))


def _usual_modes(space: Any) -> Array:
    """Return a constant for each component, as columns over this rank's dofs.

    A vector with a component for each coordinate also gets the rotations x_i·e_j − x_j·e_i.
    """
    mesh, size = space.mesh(), space.block_size
    constants = np.tile(np.eye(size), (space.dof_dset.size, 1))
    if not (space.value_shape == (size,) and size == mesh.geometric_dimension > 1):
        return constants
    # The coefficients of 1 and x, which are values at nodes only for some elements.
    linear = fd.Function(fd.VectorFunctionSpace(mesh, scalar_element(space), dim=1 + size))
    try:
        linear.interpolate(fd.as_vector([1, *fd.SpatialCoordinate(mesh)]))
    except NotImplementedError:
        return constants
    one, *x = linear.dat.data_ro.T
    e = np.eye(size)
    turns = [np.kron(x[i], e[j]) - np.kron(x[j], e[i]) for i, j in combinations(range(size), 2)]
    return np.column_stack([np.kron(one[:, None], e), *turns])
