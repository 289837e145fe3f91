"""Where a space's nodes lie, an order of them that no partition changes, and cells between them."""

from itertools import permutations, product
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import optimize, spatial

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.cells import CUBE_CORNERS
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Geometry
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import levels

_VTK_NAMES = {
    "interval": "line", "triangle": "triangle", "quadrilateral": "quad",
    "tetrahedron": "tetra", "hexahedron": "hexahedron",
}  # fmt: skip
# Coordinates that differ by less than this fraction of the mesh's extent are equal. It is far above
# their round-off, and far below the size of a cell.
_SAME_COORDINATE_RTOL = 1e-9


def scalar_element(space: Any) -> Any:
    """Return the element of one component of a vector or tensor space, or else the space's own."""
    element = space.ufl_element()
    blocked = isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement)
    return element.sub_elements[0] if blocked else element


def is_nodal(space: Any) -> bool:
    """Return whether each node holds the function's value, with all its components, at a point."""
    element = scalar_element(space)
    return (
        element.family() in ("Lagrange", "Q", "Discontinuous Lagrange", "DQ")
        and element.variant() in (None, "spectral", "equispaced")
        and space.block_size == space.value_size
    )


def coordinates(mesh: Any, element: Any) -> Any:
    """Return x at the nodes of a scalar element of point values, as a function."""
    space = fd.VectorFunctionSpace(mesh, element, dim=mesh.geometric_dimension)
    return fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))


def bounding_box(comm: MPI.Intracomm, points: Array) -> tuple[Array, Array]:
    """Return the lower and upper corners of the box around all the ranks' points."""
    ends = points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)
    upper, lower = parallel.largest(comm, np.array(ends))
    return -lower, upper


def node_positions(space: Any) -> Array:
    """Return a row for each of this rank's dofs: its x, its field, and its cells' mean centre.

    The centre breaks ties in a discontinuous space, and serves as the x of a dof that is not a
    point value.
    """
    mesh, owned = space.mesh(), space.dof_dset.size
    width = mesh.geometric_dimension
    vertices = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, width)
    centres = vertices[mesh.coordinates.function_space().cell_node_list].mean(axis=1)
    total = np.zeros((space.dof_dset.total_size, width))
    np.add.at(total, space.cell_node_list, centres[:, None])
    count = np.bincount(space.cell_node_list.ravel(), minlength=len(total))
    near = locations = (total / np.maximum(count, 1)[:, None])[:owned]
    if is_nodal(space):
        locations = coordinates(mesh, scalar_element(space)).dat.data_ro.reshape(-1, width)
    if internals.cells_share_nodes(space):
        near = np.zeros_like(near)  # Nodes that cells share never tie.
    field = np.full((owned, 1), space.index or 0)
    return np.repeat(np.hstack([locations, field, near]), space.block_size, axis=0)


def sorted_numbers(positions: Array, comm: MPI.Intracomm) -> Array:
    """Return the position of each row of `node_positions`, when those of all ranks are sorted.

    They are sorted by z, then y, then x, and ties by the field and then the cells' centre.
    """
    width, count = positions.shape[1] // 2, len(positions)
    bounds = parallel.ranges(comm, count)
    locations, ties = positions.T[:width], positions.T[width:]
    numbers, n_distinct = np.zeros(count, dtype=np.int64), 1
    for column in (*locations[::-1], *ties):
        if n_distinct >= bounds[-1]:
            return numbers
        finer, n_finer = levels(comm, column, _round_off(column, comm))
        if n_finer > 1:
            numbers, n_distinct = levels(comm, numbers * n_finer + finer)
    # The components at a node keep their order.
    return levels(comm, numbers * bounds[-1] + bounds[comm.rank] + np.arange(count))[0]


def _round_off(values: Array, comm: MPI.Intracomm) -> float:
    """Return by how much coordinates that are meant to be equal may differ."""
    ends = np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)])
    ends = parallel.largest(comm, ends)
    return float(_SAME_COORDINATE_RTOL * ends.sum() + 1e-14 * np.abs(ends).max())


def reference_nodes(space: Any) -> Array:
    """Return the nodes of a Lagrange element on the reference cell, of shape (nodes, dimension)."""
    by_factor = internals.nodes_by_factor(scalar_element(space))
    return np.array([sum(parts, ()) for parts in product(*by_factor)])


def basis_values(space: Any, point: Array) -> Array:
    """Return the basis functions of a scalar Lagrange space at a point of the reference cell."""
    values: Array = np.ones(1)
    for factor in internals.basis_by_factor(scalar_element(space), point):
        values = np.kron(values, factor)
    return values


def linear_cells(space: Any, points: Array, cells: Array) -> Geometry:
    """Cut each cell, given by its nodes in the element's order, into linear ones."""
    cell, degree = space.mesh().ufl_cell(), space.ufl_element().degree()
    dimension, simplex = cell.topological_dimension, cell.is_simplex
    subcells = _lattice_cells(dimension, degree, simplex)
    lattice, corners = np.unique(subcells.reshape(-1, dimension), axis=0, return_inverse=True)
    # Nodes of high degree are not evenly spaced, but each stays near its lattice point.
    distances = spatial.distance.cdist(lattice / degree, reference_nodes(space), "sqeuclidean")
    node_at = optimize.linear_sum_assignment(distances)[1]
    cut = cells[:, node_at[corners]].reshape(-1, subcells.shape[1])
    if points.shape[1] == dimension:
        # Mirror each subcell whose edges at its first corner are left-handed.
        neighbours = ([1, 2, 3] if simplex else [1, 3, 4])[:dimension]
        inverted = np.linalg.det(points[cut[:, neighbours]] - points[cut[:, :1]]) < 0
        mirror = ([1, 0, 2, 3] if simplex else [1, 0, 3, 2, 5, 4, 7, 6])[: cut.shape[1]]
        cut[inverted] = cut[inverted][:, mirror]
    return Geometry(points, cut, _VTK_NAMES[cell.cellname], degree)


def _lattice_cells(dimension: int, degree: int, simplex: bool) -> Array:
    """Return the corners of the subcells of a reference cell, in units of 1/degree."""
    origins = np.array(list(product(range(degree), repeat=dimension)))
    if not simplex:
        return np.asarray(origins[:, None] + CUBE_CORNERS[: 2**dimension, :dimension])
    # Kuhn's cut of the cube restricts to the simplex s₁ ≥ s₂ ≥ s₃, with s_i = Σ_{j≥i} x_j.
    steps = np.eye(dimension, dtype=int)
    paths = [np.vstack([0 * steps[0], *path]).cumsum(axis=0) for path in permutations(steps)]
    sums = np.concatenate([origins[:, None] + path for path in paths])
    subcells = -np.diff(sums, axis=2, append=0)
    return np.asarray(subcells[(subcells >= 0).all(axis=(1, 2))])
