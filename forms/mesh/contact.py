"""Finds where parts of a mesh touch or overlap without sharing their nodes and sides.

In a sound mesh a node of the boundary lies only in the cells whose corner it is, and the middle
of an outer side only in that side's cell. Doubled nodes, hanging nodes, faces that are divided in
two ways and bodies that overlap all put such a point in another cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slspg.forms.mesh.cells import (
    local_axes,
    outer_sides,
    project,
    shape_functions,
    surface_error,
    unit_nodes,
)
from slspg.solvers.arrays import Array

# A gap below this fraction of the thickness of the cells on both sides counts as contact. It is
# above the rounding of a file's coordinates, and far below any gap that the mesh resolves.
_LEAST_RELATIVE_GAP = 1e-6
# Cells are searched in batches, to bound the memory for their pairs with points.
_CELLS_AT_ONCE = 4096
# Cells that meet more boxes than this on average are slender and slanted.
_MANY_BOXES = 6


@dataclass(frozen=True, eq=False)
class _Probes:
    """Points of the boundary, with the thickness of the thinnest cell at each.

    Each is a node or the middle of a cell's side, and has -1 for the one that it is not. `on_curve`
    is where it lies once the cells are curved.
    """

    points: Array
    on_curve: Array
    thickness: Array
    node: Array
    cell: Array

    def subset(self, rows: Array) -> "_Probes":
        return _Probes(*(values[rows] for values in vars(self).values()))


def unjoined_point(points: Array, cells: Array, curved: Array | None = None) -> Array | None:
    """Return a point where cells meet without being connected, if there is one.

    Where the straight cells meet, the `curved` ones must too, since chords may cross a narrow gap.
    """
    sides, owners = outer_sides(cells, points.shape[1])
    if not len(sides):
        return None
    origin, extent = points.min(axis=0), np.ptp(points, axis=0).max()
    # Far from the origin, a node on a slanted side misses it by the rounding of its coordinates.
    rounding = 8 * np.finfo(float).eps * np.abs(points).max() / extent
    points = (points - origin) / extent
    curved = None if curved is None else (curved - origin) / extent
    probes = _probes(points, cells, curved, sides, owners)
    found = _trespasser(probes, points, cells, curved, np.unique(owners), rounding)
    if found is None and len(nodes := _one_node_of_each_surface(sides, len(points))) > 1:
        # A body may lie wholly inside another, far from that one's outer cells.
        few = probes.subset(np.isin(probes.node, nodes))
        found = _trespasser(few, points, cells, curved, np.arange(len(cells)), rounding)
    return None if found is None else np.asarray(origin + extent * found)


def _thickness(axes: Array) -> Array:
    """Return 1/‖J⁻¹‖ in the Frobenius norm, which is about each cell's least width."""
    return np.asarray(1 / np.linalg.norm(axes, axis=(1, 2)))


def _probes(
    points: Array, cells: Array, curved: Array | None, sides: Array, owners: Array
) -> _Probes:
    is_outer, thinnest = np.zeros(len(points), dtype=bool), np.full(len(points), np.inf)
    is_outer[sides] = True
    near = cells[is_outer[cells].any(axis=1)]
    for first in range(0, len(near), _CELLS_AT_ONCE):
        part = near[first : first + _CELLS_AT_ONCE]
        thickness = _thickness(local_axes(points[part]))
        np.minimum.at(thinnest, part.ravel(), thickness.repeat(part.shape[1]))
    nodes = np.flatnonzero(is_outer)
    middles = on_curve = points[sides].mean(axis=1)
    if curved is not None:
        is_on_side = (cells[owners, :, None] == sides[:, None]).any(axis=2)
        reference = is_on_side @ unit_nodes(cells.shape[1], points.shape[1]) / sides.shape[1]
        weights, _ = shape_functions(reference, curved.shape[1])
        on_curve = np.einsum("sn,snk->sk", weights, curved[owners])
    return _Probes(
        points=np.concatenate([points[nodes], middles]),
        on_curve=np.concatenate([points[nodes], on_curve]),
        thickness=np.concatenate([thinnest[nodes], thinnest[sides].min(axis=1)]),
        node=np.concatenate([nodes, np.full(len(sides), -1)]),
        cell=np.concatenate([np.full(len(nodes), -1), owners]),
    )


def _one_node_of_each_surface(sides: Array, n_nodes: int) -> Array:
    links = sides[:, 0].repeat(sides.shape[1]), sides.ravel()
    graph = sparse.coo_array((np.ones(sides.size), links), shape=(n_nodes, n_nodes))
    _, surface_of_node = connected_components(graph, directed=False)
    _, first_sides = np.unique(surface_of_node[sides[:, 0]], return_index=True)
    return np.asarray(sides[first_sides, 0])


def _trespasser(
    probes: _Probes,
    points: Array,
    cells: Array,
    curved: Array | None,
    chosen: Array,
    rounding: float,
) -> Array | None:
    """Return a probe that lies in one of the `chosen` cells, and does not belong to it."""
    tree = _BoxTree(probes.points)
    for first in range(0, len(chosen), _CELLS_AT_ONCE):
        part = chosen[first : first + _CELLS_AT_ONCE]
        corners = points[cells[part]]
        axes = local_axes(corners)
        thickness = _thickness(axes)
        cell, probe = tree.near(corners, axes, _LEAST_RELATIVE_GAP * thickness + rounding)
        foreign = (cells[part[cell]] != probes.node[probe, None]).all(axis=1)
        foreign &= part[cell] != probes.cell[probe]
        cell, probe = cell[foreign], probe[foreign]
        gap = _LEAST_RELATIVE_GAP * np.minimum(thickness[cell], probes.thickness[probe]) + rounding
        inside = project(corners[cell], probes.points[probe])[1] <= gap
        if curved is not None:
            nodes, probe, gap = curved[part[cell[inside]]], probe[inside], gap[inside]
            inside = project(nodes, probes.on_curve[probe])[1] <= gap + surface_error(nodes)
        if inside.any():
            return np.asarray(probes.on_curve[probe[inside].min()])
    return None


class _BoxTree:
    """Points in nested boxes: box k of a level holds the boxes 2k and 2k + 1 of the next.

    SciPy's tree searches in balls, and the ball around a slender cell holds too many points.
    """

    def __init__(self, points: Array) -> None:
        depth = max((len(points) - 1).bit_length(), 1)
        # Some points are taken twice, to fill the last level.
        order = np.arange(2**depth) * len(points) // 2**depth
        by_axis = np.ascontiguousarray(points.T)
        for level in range(depth - 1):
            order = order.reshape(2**level, -1)
            members = by_axis.take(order, axis=1)
            widest = members[np.ptp(members, axis=2).argmax(axis=0), np.arange(len(order))]
            order = np.take_along_axis(order, widest.argpartition(order.shape[1] // 2), axis=1)
        self._order = order.ravel()
        lower = upper = by_axis.take(self._order, axis=1)
        self._levels: list[tuple[Array, Array]] = []
        for _ in range(depth):
            self._levels.insert(0, (lower, upper))
            lower = np.minimum(lower[:, ::2], lower[:, 1::2])
            upper = np.maximum(upper[:, ::2], upper[:, 1::2])

    def near(self, corners: Array, axes: Array, margin: Array) -> tuple[Array, Array]:
        """Return pairs of a cell and a point, which include all within the cell's margin."""
        least, most = corners.min(axis=1).T - margin, corners.max(axis=1).T + margin
        cell, box = np.arange(len(corners)), np.zeros(len(corners), dtype=int)
        for level, (lower, upper) in enumerate(self._levels, start=1):
            cell, box = cell.repeat(2), (2 * box[:, None] + np.arange(2)).ravel()
            meets = np.ones(len(cell), dtype=bool)
            for k in range(len(lower)):
                meets &= (lower[k][box] <= most[k][cell]) & (upper[k][box] >= least[k][cell])
            cell, box = cell[meets], box[meets]
            if len(cell) > _MANY_BOXES * len(corners) or level == len(self._levels):
                for normal, low, high in _slabs(corners, axes, margin):
                    one, other = lower[:, box].T * normal[cell], upper[:, box].T * normal[cell]
                    meets = np.minimum(one, other).sum(axis=1) <= high[cell]
                    meets &= np.maximum(one, other).sum(axis=1) >= low[cell]
                    cell, box = cell[meets], box[meets]
        return cell, self._order[box]


def _slabs(corners: Array, axes: Array, margin: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the direction of each of the cells' own axes, and each cell's range along it."""
    for axis in axes.swapaxes(0, 1):
        normal = axis / np.linalg.norm(axis, axis=1, keepdims=True)
        heights = np.einsum("nck,nk->cn", corners, normal)
        yield normal, heights.min(axis=0) - margin, heights.max(axis=0) + margin
