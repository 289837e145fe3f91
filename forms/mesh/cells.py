"""The sides and the geometry of first-order cells, whose corners are in Gmsh's order.

An array of corners has the shape (cells, corners, dimension).
"""

import numpy as np

from slspg.solvers.arrays import Array

# The corners of each side, by the dimension of a cell and its count of corners.
_SIDES = {
    (1, 2): [[0], [1]],
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    (3, 8): [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
# The corners of the reference cube. The first four are those of the square.
_CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_NEWTON_STEPS = 8


def outer_sides(cells: Array, dimension: int) -> tuple[Array, Array]:
    """The nodes of the sides that belong to one cell only, and that cell."""
    sides = np.array(_SIDES[dimension, cells.shape[1]])
    # A sum of random numbers names a set of nodes in any order, and sorts faster than rows do.
    names = np.random.default_rng(0).integers(2**64, size=cells.max() + 1, dtype=np.uint64)[cells]
    keys = sum((names[:, corner] for corner in sides.T[1:]), names[:, sides[:, 0]]).ravel()
    order = np.argsort(keys)
    differs = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    occurs_once = differs[:-1] & differs[1:]
    owners, which = np.divmod(np.sort(order[occurs_once]), len(sides))
    return cells[owners[:, None], sides[which]], owners


def local_axes(corners: Array) -> Array:
    """The gradients of each cell's reference coordinates at its middle, as rows."""
    middle = np.full((1, corners.shape[2]), 0.5)
    _, gradients = _shape_functions(middle, corners.shape[1])
    jacobians = corners.swapaxes(1, 2) @ gradients
    return _inverse(jacobians)


def distance(corners: Array, points: Array) -> Array:
    """From each point to a place in its cell. It is never too small, and is 0 for one inside.

    The place comes from Newton's method on the map from the reference cell, kept inside that cell.
    """
    count, dimension = corners.shape[1:]
    corners, is_simplex = corners - points[:, None], count == dimension + 1
    columns, place = corners.swapaxes(1, 2), np.full(points.shape, 0.5)
    values, gradients = _shape_functions(place, count)
    for _ in range(1 if is_simplex else _NEWTON_STEPS):
        step = _inverse(columns @ gradients) @ columns @ values[..., None]
        place = (place - step[..., 0]).clip(0, 1)
        if is_simplex:
            place /= place.sum(axis=1, keepdims=True).clip(min=1)
        values, gradients = _shape_functions(place, count)
    return np.asarray(np.linalg.norm(values[:, None] @ corners, axis=(1, 2)))


def _shape_functions(places: Array, count: int) -> tuple[Array, Array]:
    """Their values and gradients at these reference coordinates, for cells of `count` corners."""
    dimension = places.shape[1]
    if count == dimension + 1:
        gradients = np.vstack([-np.ones(dimension), np.eye(dimension)])
        return np.column_stack([1 - places.sum(axis=1), places]), gradients
    cube = _CUBE[:count, :dimension]
    factors = np.where(cube, places[:, None], 1 - places[:, None])
    others = [np.delete(factors, axis, axis=2).prod(axis=2) for axis in range(dimension)]
    return factors.prod(axis=2), np.stack(others, axis=2) * (2 * cube - 1)


def _inverse(matrices: Array) -> Array:
    """The identity stands in where there is none, as at a quadrilateral's straight corner."""
    regular = np.abs(np.linalg.det(matrices)) > 1e-200
    return np.linalg.inv(np.where(regular[:, None, None], matrices, np.eye(matrices.shape[1])))
