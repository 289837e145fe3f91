"""The sides and the geometry of cells of the first and second order, with nodes in Gmsh's order.

An array of nodes has the shape (cells, nodes, dimension), and a cell's corners come first. The
reference cell is the unit simplex or the unit cube.
"""

from functools import cache
from itertools import product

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
CUBE_CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
# The corners that each further node of a second-order cell lies between: edges, faces, the cell.
_BETWEEN = {
    (1, 2): "01",
    (2, 3): "01 12 20",
    (2, 4): "01 12 23 30 0123",
    (3, 4): "01 12 20 30 32 31",
    (3, 8): "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
}
# The counts of nodes of a simplex of the first and second order, by its dimension.
_SIMPLEX_NODES = {1: (2, 3), 2: (3, 6), 3: (4, 10)}
# Newton's method converges only linearly where a curved cell's Jacobian vanishes, as at the tip of
# a quarter-point element. There it gains a bit in each step.
_NEWTON_STEPS, _CURVED_NEWTON_STEPS = 8, 30
# Gmsh puts the nodes of a straight edge at its middle to about 1e-12 of its length.
_STRAIGHT_RTOL = 1e-9
# A parabola through three points of a quarter circle misses it by 4% of the arc's height.
_ARC_ERROR = 0.05


def outer_sides(cells: Array, dimension: int) -> tuple[Array, Array]:
    """Return the nodes of the sides that belong to one cell only, and that cell."""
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
    """Return the gradients of each cell's reference coordinates at its middle, as rows."""
    middle = np.full((1, corners.shape[2]), 0.5)
    _, gradients = shape_functions(middle, corners.shape[1])
    jacobians = corners.swapaxes(1, 2) @ gradients
    return _inverse(jacobians)


def is_simplex(count: int, dimension: int) -> bool:
    """Return whether a cell with `count` nodes is an interval, a triangle or a tetrahedron."""
    return count in _SIMPLEX_NODES[dimension]


def corner_count(count: int, dimension: int) -> int:
    return dimension + 1 if is_simplex(count, dimension) else 1 << dimension


@cache
def unit_nodes(count: int, dimension: int) -> Array:
    """Return the reference coordinates of the nodes of a cell that has `count` of them."""
    corners = CUBE_CORNERS[: 2**dimension, :dimension]
    if is_simplex(count, dimension):
        corners = np.eye(dimension + 1)[:, 1:]
    groups = _BETWEEN[dimension, len(corners)].split()
    middles = [corners[list(map(int, group))].mean(axis=0) for group in groups]
    return np.vstack([corners, *middles])[:count]


def bulges(nodes: Array) -> Array:
    """Return each cell's largest distance from a node to that node of the straight cell."""
    count, dimension = nodes.shape[1:]
    n_corners, nodes = corner_count(count, dimension), nodes - nodes[:, :1]
    weights, _ = shape_functions(unit_nodes(count, dimension), n_corners)
    return np.asarray(np.linalg.norm(nodes - weights @ nodes[:, :n_corners], axis=2).max(axis=1))


def are_straight(nodes: Array) -> bool:
    """Return whether the corners alone give the geometry of all these cells."""
    return bool((bulges(nodes) <= _STRAIGHT_RTOL * np.ptp(nodes, axis=1).max(axis=1)).all())


def surface_error(nodes: Array) -> Array:
    """Return how far each curved cell may lie from the smooth surface that it stands for."""
    return _ARC_ERROR * bulges(nodes)


def project(nodes: Array, points: Array) -> tuple[Array, Array]:
    """Project each point onto its cell: return reference coordinates, and the distance.

    The coordinates come from Newton's method on the map from the reference cell, kept inside that
    cell. So the distance is never too small, and is 0 for a point inside.
    """
    count, dimension = nodes.shape[1:]
    nodes, simplex = nodes - points[:, None], is_simplex(count, dimension)
    columns, middle = nodes.swapaxes(1, 2), unit_nodes(count, dimension).mean(axis=0)
    reference = np.tile(middle, (len(points), 1))
    steps = 1 if simplex else _NEWTON_STEPS
    if count > corner_count(count, dimension):
        steps = _CURVED_NEWTON_STEPS
    values, gradients = shape_functions(reference, count)
    for _ in range(steps):
        step = _inverse(columns @ gradients) @ columns @ values[..., None]
        reference = (reference - step[..., 0]).clip(0, 1)
        if simplex:
            reference /= reference.sum(axis=1, keepdims=True).clip(min=1)
        values, gradients = shape_functions(reference, count)
    return reference, np.linalg.norm(values[:, None] @ nodes, axis=(1, 2))


def shape_functions(reference: Array, count: int) -> tuple[Array, Array]:
    """Return the values and gradients of a `count`-node cell's shape functions at the points."""
    powers, coefficients = _polynomials(count, reference.shape[1])
    lowered = (powers[:, None] - np.eye(reference.shape[1], dtype=int)).clip(min=0)
    slopes = powers * _monomials(reference, lowered)
    return _monomials(reference, powers) @ coefficients, coefficients.T @ slopes


def _monomials(reference: Array, powers: Array) -> Array:
    """Evaluate at each point the monomial of each row of `powers`, whose entries are 0 to 2."""
    table = np.stack([np.ones_like(reference), reference, reference * reference], axis=2)
    return np.asarray(table[:, np.arange(reference.shape[1]), powers].prod(axis=-1))


@cache
def _polynomials(count: int, dimension: int) -> tuple[Array, Array]:
    """Return the powers of some monomials, and each shape function's coefficients as a column."""
    powers = np.array(list(product(range(3), repeat=dimension)))
    # The serendipity cells of 8 and 20 nodes have the monomials with at most one square.
    order = powers.sum(axis=1) if is_simplex(count, dimension) else (powers == 2).sum(axis=1)
    powers = powers[np.argsort(order, kind="stable")[:count]]
    # The coefficients are whole numbers, and rounding them makes the map exact at the nodes.
    return powers, np.rint(np.linalg.inv(_monomials(unit_nodes(count, dimension), powers)))


def _inverse(matrices: Array) -> Array:
    """Invert each matrix, or take the identity if it is singular, as at a straight corner."""
    regular = np.abs(np.linalg.det(matrices)) > 1e-200
    return np.linalg.inv(np.where(regular[:, None, None], matrices, np.eye(matrices.shape[1])))
