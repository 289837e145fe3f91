"""Bodies that touch without being joined are found, and sound meshes are left alone."""

import itertools

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import Delaunay

from slspg.forms.mesh.contact import unjoined_point
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.problem import MeshFile
from slspg.solvers.errors import AccuracyWarning

DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
# Factors for the coordinates, and shifts in units of the mesh's size.
FRAMES = [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e7), (1e-6, -1e5)]


def block(shape, count, lower=0, size=1):
    """A cube of `count` cells along each axis, or of the simplices that fill those."""
    dimension = DIMENSIONS[shape]
    grid = np.indices([count + 1] * dimension).reshape(dimension, -1).T
    steps = (count + 1) ** np.arange(dimension)[::-1]
    patterns = [CUBE[: 2**dimension, :dimension] @ steps]
    if shape in ("triangle", "tetra"):
        patterns = [np.cumsum([0, *order]) for order in itertools.permutations(steps)]
    firsts = np.flatnonzero((grid < count).all(axis=1))
    points = np.resize(lower, dimension) + size * grid / count
    return points, np.concatenate([firsts[:, None] + pattern for pattern in patterns])


def together(one, other):
    return np.vstack([one[0], other[0]]), np.vstack([one[1], other[1] + len(one[0])])


def glued(points, cells):
    points, rows = np.unique(points.round(12), axis=0, return_inverse=True)
    return points, rows.ravel()[cells]


def places(points, cells):
    """What is found in each frame, with the mesh turned, as a place in the mesh as it is given."""
    dimension = points.shape[1]
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dimension, dimension)))[0]
    for scale, shift in FRAMES:
        found = unjoined_point(scale * (points @ turn + shift), cells)
        yield found if found is None else turn @ (found / scale - shift)


@pytest.mark.parametrize("shape", DIMENSIONS)
@pytest.mark.parametrize(
    "other",
    [(3, [1, 0, 0]), (4, [1, 0, 0]), (5, [1, 0.13, 0.21]), (1, [1, 0.41, 0.47], 0.1)],
    ids=["matching", "finer", "shifted", "smaller than a cell"],
)
def test_bodies_that_touch(shape, other):
    for place in places(*together(block(shape, 3), block(shape, *other))):
        assert place[0] == pytest.approx(1)


@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "hexahedron"])
def test_hanging_nodes(shape):
    for place in places(*glued(*together(block(shape, 2), block(shape, 4, [1, 0, 0])))):
        assert place[0] == pytest.approx(1)


def test_faces_that_share_their_nodes_but_are_divided_in_two_ways():
    points, cells = block("tetra", 1, [1, 0, 0])
    points[:, 1] = 1 - points[:, 1]
    for place in places(*glued(*together(block("tetra", 1), (points, cells)))):
        assert place[0] == pytest.approx(1)


@pytest.mark.parametrize("shape", DIMENSIONS)
def test_a_body_inside_another(shape):
    for place in places(*together(block(shape, 9), block(shape, 1, 0.47, 0.05))):
        assert place == pytest.approx(0.495, abs=0.026)


@pytest.mark.parametrize("shape", DIMENSIONS)
def test_bodies_that_are_joined_or_apart(shape):
    joined = glued(*together(block(shape, 3), block(shape, 3, [1, 0, 0])))
    apart = together(block(shape, 3), block(shape, 4, [1 + 1e-4, 0, 0]))
    for mesh in (joined, apart):
        assert all(place is None for place in places(*mesh))


@pytest.mark.parametrize("shape", DIMENSIONS)
def test_a_thin_boundary_layer_is_sound(shape):
    points, cells = block(shape, 6)
    points[:, 0] **= 7
    assert all(place is None for place in places(points, cells))


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_irregular_mesh_with_holes_is_sound(dimension):
    random = np.random.default_rng(2)
    points = random.random((300, dimension))
    cells = Delaunay(points).simplices
    assert all(place is None for place in places(points, cells[random.random(len(cells)) < 0.8]))


@pytest.mark.parallel([1, 2])
def test_every_rank_is_warned(shared_tmp_path):
    points, cells = together(block("triangle", 2), block("triangle", 3, [1, 0.1]))
    if MPI.COMM_WORLD.rank == 0:
        ids = {key: [[1] * len(cells)] for key in ("gmsh:physical", "gmsh:geometrical")}
        mesh = meshio.Mesh(points, [("triangle", cells)], cell_data=ids)
        meshio.write(shared_tmp_path / "two.msh", mesh, "gmsh22")
    with pytest.warns(AccuracyWarning, match=r"not connected.* same place, near \(1, 0\.\d+\)"):
        make_domain(MeshFile(shared_tmp_path / "two.msh"), MPI.COMM_WORLD)
