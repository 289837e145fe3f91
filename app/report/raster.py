"""Interpolates nodal values at pixels.

Cells with no pixel are skipped, so large meshes are quick.
"""

from collections.abc import Sequence

import numpy as np

from slspg.results.files import slabs
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Geometry

# Each kind of cell is split into these simplices, in VTK's numbering of its corners.
_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
}
# This many pairs of a simplex and a pixel are tested at once, which takes a few megabytes.
_CANDIDATES_AT_A_TIME = 30_000


def dimension(geometry: Geometry) -> int:
    return len(_SIMPLICES[geometry.cell_type][0]) - 1


def sample(geometry: Geometry, values: Array, axes: Sequence[Array]) -> Array:
    """Interpolate each column of `values` on the grid of the sorted `axes`, with NaN off the mesh.

    An axis with one entry gives a slice. The result has the grid's shape, and then an axis for the
    columns.
    """
    points, splitting = geometry.points[:, : len(axes)], _SIMPLICES[geometry.cell_type]
    grid = np.full((*map(len, axes), values.shape[1]), np.nan)
    for rows in slabs((*geometry.cells.shape, len(axes))):
        cells = geometry.cells[rows]
        cells = cells[_boxes(points, cells, axes)[1].all(axis=0)]
        simplices = cells[:, splitting].reshape(-1, len(axes) + 1)
        batches = (
            np.cumsum(_boxes(points, simplices, axes)[1].prod(axis=0)) // _CANDIDATES_AT_A_TIME
        )
        for batch in np.split(simplices, np.flatnonzero(np.diff(batches)) + 1):
            _paint(grid, axes, points, batch, values)
    return grid


def _paint(
    grid: Array, axes: Sequence[Array], points: Array, simplices: Array, values: Array
) -> None:
    """Fill in the grid points that lie in these simplices."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    solid = np.linalg.det(edges) != 0
    simplices, to_weights = simplices[solid], np.linalg.inv(edges[solid])

    # One candidate for each simplex and each grid point in the box around it.
    firsts, counts = _boxes(points, simplices, axes)
    sizes = counts.prod(axis=0)
    owner = np.repeat(np.arange(len(simplices)), sizes)
    position = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    indices = []
    for first, count in zip(firsts, counts, strict=True):
        position, offset = np.divmod(position, count[owner])
        indices.append(first[owner] + offset)

    at = np.column_stack([axis[index] for axis, index in zip(axes, indices, strict=True)])
    weights = np.einsum("pi,pij->pj", at - points[simplices[owner, 0]], to_weights[owner])
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = (weights > -1e-9).all(axis=1)
    grid[tuple(index[inside] for index in indices)] = np.einsum(
        "pc,pcv->pv", weights[inside], values[simplices[owner[inside]]]
    )


def _boxes(points: Array, cells: Array, axes: Sequence[Array]) -> tuple[Array, Array]:
    """Return the first grid line within each cell's extent along each axis, and their count."""
    firsts, ends = [], []
    for axis, coordinates in zip(axes, points.T, strict=True):
        corners = coordinates[cells.T]
        firsts.append(np.searchsorted(axis, corners.min(axis=0), "left"))
        ends.append(np.searchsorted(axis, corners.max(axis=0), "right"))
    return np.array(firsts), np.subtract(ends, firsts)
