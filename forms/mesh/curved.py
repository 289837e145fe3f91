"""Meshes with quadratic coordinates: making them from second-order cells, and finding points."""

from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from scipy import spatial

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.cells import (
    bulges,
    corner_count,
    is_simplex,
    project,
    shape_functions,
    surface_error,
    unit_nodes,
)
from slspg.forms.mesh.geometry import reference_nodes, scalar_element
from slspg.solvers.arrays import Array

# The Jacobian's determinant has a degree of at most 5 along an axis, which 7 points resolve.
_LATTICE_STEPS = 6
# This many hexahedra have 25 MB of Jacobians on that lattice.
_CELLS_AT_ONCE = 1024
# Two cells' nodes are the same within this fraction of a cell, as a file of 8 digits gives them.
_SAME_NODE_RTOL = 1e-6
# No point of a cell is further from the straight cell than the Lebesgue constant times its nodes
# are. The largest constant is 5, that of the hexahedron of 20 nodes.
_LEBESGUE_CONSTANT = 5


def are_upright(nodes: Array) -> Array:
    """Return whether each second-order cell's Jacobian keeps one sign on a lattice of points."""
    count, dimension = nodes.shape[1:]
    steps = np.array(list(product(range(_LATTICE_STEPS + 1), repeat=dimension)))
    if is_simplex(count, dimension):
        steps = steps[steps.sum(axis=1) <= _LATTICE_STEPS]
    _, gradients = shape_functions(steps / _LATTICE_STEPS, count)
    found = []
    for part in np.split(nodes, range(_CELLS_AT_ONCE, len(nodes), _CELLS_AT_ONCE)):
        jacobians = np.einsum("cnx,pnr->cprx", part - part[:, :1], gradients, optimize=True)
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(jacobians, axis=3).max(axis=1)
            volumes = np.linalg.det(jacobians / lengths[:, None, :, None])
        # It may vanish at a point, as at the tip of a quarter-point element.
        upright = volumes * np.sign(volumes.sum(axis=1, keepdims=True))
        found.append((upright.max(axis=1) > 1e-13) & (upright.min(axis=1) > -_SAME_NODE_RTOL))
    return np.concatenate(found)


def curve(mesh: Any, all_nodes: Array | None) -> tuple[Any, Array | None]:
    """Give a straight mesh quadratic coordinates. Return it, and any node its cells disagree on.

    Rank 0 alone gives `all_nodes`, the second-order cells whose corners made the mesh. Collective.
    """
    corners, dimension = _nodes_of(mesh.coordinates), mesh.geometric_dimension
    nodes = _with_these_corners(corners, all_nodes, mesh.comm)
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    rows, n_corners = _cell_nodes(coordinates.function_space()), corners.shape[1]
    blend, _ = shape_functions(unit_nodes(rows.shape[1], dimension), n_corners)
    # Firedrake turns and mirrors each cell, which the order of its corners shows.
    is_same = (corners[:, :, None] == nodes[:, None, :n_corners]).all(axis=3)
    orders, order_of_cell = np.unique(is_same.argmax(axis=2), axis=0, return_inverse=True)
    values = np.empty((*rows.shape, dimension))
    for k, order in enumerate(orders):
        in_file_cell = blend @ unit_nodes(n_corners, dimension)[order]
        alike = order_of_cell.ravel() == k
        values[alike] = shape_functions(in_file_cell, nodes.shape[1])[0] @ nodes[alike]
    shared = coordinates.dat.data_with_halos.reshape(-1, dimension)
    shared[rows] = values
    sizes = np.ptp(values, axis=1).max(axis=1, keepdims=True)
    differs = np.abs(shared[rows] - values).max(axis=2) > _SAME_NODE_RTOL * sizes
    gaps = mesh.comm.allreduce(values[differs][:1].tolist())
    return fd.Mesh(coordinates), np.array(gaps[0]) if gaps else None


def _with_these_corners(corners: Array, all_nodes: Array | None, comm: Any) -> Array:
    """Fetch this rank's cells from rank 0 by their corners, as the partition renumbers them."""

    def keys(cells: Array) -> Array:
        size = corners.shape[1] * corners.shape[2]
        return np.sort(cells[:, : corners.shape[1]], axis=1).reshape(len(cells), size)

    asked, answers = comm.gather(keys(corners)), None
    if all_nodes is not None:
        tree = spatial.KDTree(keys(all_nodes))
        answers = [all_nodes[tree.query(part)[1]] for part in asked]
    return np.asarray(comm.scatter(answers))


def _cell_nodes(space: Any) -> Array:
    """Return a row of nodes for each of this rank's cells, in Gmsh's order on Firedrake's cell."""
    own = reference_nodes(space)
    columns = spatial.distance.cdist(unit_nodes(*own.shape), own).argmin(axis=1)
    return np.asarray(space.cell_node_list[:, columns])


def _nodes_of(coordinates: Any) -> Array:
    space = coordinates.function_space()
    values = coordinates.dat.data_ro_with_halos.reshape(-1, space.value_size)
    return np.asarray(values[_cell_nodes(space)])


def _is_quadratic(mesh: Any) -> bool:
    if mesh.extruded or mesh.geometric_dimension != mesh.topological_dimension:
        return False
    element = scalar_element(mesh.coordinates.function_space())
    return element.family() in ("Lagrange", "Q") and element.degree() == 2


def locate(mesh: Any, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return this rank's cell of each point, or −1, and its reference coordinates. Collective.

    `tolerance` is a fraction of a cell. A point of a curved boundary counts as inside, although the
    cells only approximate that boundary. Firedrake's own search fails on curved hexahedra, and
    takes the last iterate of Newton's method even where that has not converged.
    """
    if not _is_quadratic(mesh):
        return internals.locate(mesh, points, tolerance)
    nodes = _nodes_of(mesh.coordinates)
    slack = surface_error(nodes) + tolerance * np.ptp(nodes, axis=1).max(axis=1)
    corners = nodes[:, : corner_count(*nodes.shape[1:])]
    reach = (_LEBESGUE_CONSTANT * bulges(nodes) + slack)[:, None]
    lower, upper = corners.min(axis=1) - reach, corners.max(axis=1) + reach
    near = [np.flatnonzero(((lower <= x) & (x <= upper)).all(axis=1)) for x in points]
    cell, point = np.concatenate(near), np.repeat(np.arange(len(points)), list(map(len, near)))
    reference, distance = project(nodes[cell], points[point])
    distance[distance > slack[cell]] = np.inf
    least = np.full(len(points), np.inf)
    np.minimum.at(least, point, distance)
    least = np.min(mesh.comm.allgather(least), axis=0)
    nearest = np.isfinite(distance) & (distance == least[point])
    cells, found = np.full(len(points), -1), np.zeros(points.shape)
    _, first = np.unique(point[nearest], return_index=True)
    chosen = np.flatnonzero(nearest)[first]
    cells[point[chosen]], found[point[chosen]] = cell[chosen], reference[chosen]
    return cells, found
