"""Second-order Gmsh cells, whose geometry is quadratic.

Gmsh 4.15 saved the unit disc, ball and cylinder with Mesh.ElementOrder = 2, in formats 2.2 and 4.1,
as text and binary. Each file is named after the count of a cell's nodes, and has the group "rim".
"""

import math
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import slspg
from slspg.forms.mesh.contact import unjoined_point
from slspg.forms.mesh.curved import locate
from slspg.forms.mesh.geometry import basis_values
from slspg.forms.mesh.gmsh import read_gmsh
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.problem import MeshFile, RandomField
from slspg.forms.random_fields.karhunen_loeve import karhunen_loeve

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
MESHES, WORLD = Path(__file__).parent / "meshes", MPI.COMM_WORLD
DISC = f"""
mesh.file = "{MESHES / "disc-6.msh"}"
element.degree = 2
variables.f = {{ distribution = "uniform", lower = 2, upper = 6 }}
pde.source = "f"
boundary = [{{ ids = "rim", dirichlet = 0 }}]
basis.degree = 1
qoi = [
    {{ kind = "integral" }},
    {{ kind = "flux" }},
    {{ kind = "points", at = [[0.3, -0.4], [0.194, 0.971], [0.6, 0.8]] }},
]
"""


def area_within_parabolas(count):
    """That of the regular polygon in the unit circle, and Archimedes' 2/3 for each segment."""
    half = math.pi / count
    return count * math.sin(half) * (math.cos(half) + 4 / 3 * (1 - math.cos(half)))


def mesh_of(path):
    return make_domain(MeshFile(path), WORLD).mesh


def written(folder, points, kind, cells):
    if WORLD.rank == 0:
        points = np.array(points, dtype=float)
        tags = {name: [np.ones(len(cells))] for name in ("gmsh:physical", "gmsh:geometrical")}
        mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [(kind, cells)])
        mesh.cell_data = tags
        meshio.write(folder / "cells.msh", mesh, "gmsh22")
    return folder / "cells.msh"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "volume"),
    [
        ("disc-6", area_within_parabolas(16)),
        *((name, area_within_parabolas(8)) for name in ("disc-8", "disc-9")),
        *((name, area_within_parabolas(8)) for name in ("cylinder-20", "cylinder-27")),
        # Gmsh's own integral of its Jacobians, which is 0.9% below 4π/3.
        ("ball-10", 4.150977803948787),
    ],
)
def test_the_volume_and_the_points_of_a_curved_body(name, volume):
    mesh = mesh_of(MESHES / f"{name}.msh")
    assert fd.assemble(1 * fd.dx(domain=mesh, degree=5)) == pytest.approx(volume, rel=1e-10)

    points = np.random.default_rng(0).uniform(-1, 1, (60, mesh.geometric_dimension))
    across = points[:, :2] if "cylinder" in name else points
    points[:, 2:] = np.abs(points[:, 2:])
    across *= np.repeat([0.97, 1.05], [40, 20])[:, None] / np.linalg.norm(across, axis=1)[:, None]
    cells, reference = locate(mesh, points, 1e-8)
    assert (WORLD.allreduce(1 * (cells >= 0)) > 0).tolist() == [True] * 40 + [False] * 20
    space, nodes = mesh.coordinates.function_space(), mesh.coordinates.dat.data_ro_with_halos
    for k in np.flatnonzero(cells >= 0):
        image = basis_values(space, reference[k]) @ nodes[space.cell_node_list[cells[k]]]
        np.testing.assert_allclose(image, points[k], atol=1e-12)


@pytest.mark.parallel([1, 2])
def test_poisson_on_a_disc_from_the_file_to_the_results(shared_tmp_path):
    """u = f·(1 − r²)/4. Straight cells lose 5% of its integral, and miss the last two points."""
    if WORLD.rank == 0:
        (shared_tmp_path / "disc.toml").write_text(DISC)
    WORLD.barrier()
    folder = slspg.run(shared_tmp_path / "disc.toml", output=shared_tmp_path / "out")
    total, flux, *values = slspg.load(folder).outputs.mean
    assert total == pytest.approx(math.pi / 2, rel=5e-4)
    assert flux == pytest.approx(4 * area_within_parabolas(16), rel=1e-9)
    np.testing.assert_allclose(values, [0.75, 1 - 0.194**2 - 0.971**2, 0], atol=1e-3)
    fields = meshio.read(folder / "galerkin.vtu")
    radii = np.linalg.norm(fields.points, axis=1)
    assert np.isclose(radii, 1, rtol=1e-12).sum() == 32
    np.testing.assert_allclose(fields.point_data["mean"], 1 - radii**2, atol=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_random_field_on_a_cell_that_bulges_beyond_its_nodes(shared_tmp_path):
    """With a correlation length far above the cell's size, the first mode has all the variance."""
    corners, middles = [[0, 0], [1, 0], [0, 1]], [[0.5, 0], [1, 0.7], [0, 0.5]]
    mesh = mesh_of(written(shared_tmp_path, corners + middles, "triangle6", [range(6)]))
    modes = karhunen_loeve(mesh, RandomField("g", [0], "gaussian", 1e3))
    assert modes.eigenvalues[0] == pytest.approx(1 / 2 + 2 / 3 * 0.7, rel=1e-5)


def test_a_line_keeps_its_middle_node_unless_that_is_halfway(tmp_path):
    for middle, degree in ((0.25, 2), (0.5, 1)):
        mesh = mesh_of(written(tmp_path, [[0], [1], [middle]], "line3", [range(3)]))
        assert mesh.ufl_coordinate_element().degree() == degree
        x = fd.SpatialCoordinate(mesh)[0]
        assert fd.assemble(x * fd.dx(degree=3)) == pytest.approx(0.5)


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 0.5]]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("node", "cells", "cause"),
    [
        ([0.5, 0.9], [[0, 1, 2, 9, 5, 6]], "curved cell near .* is flat or tangled"),
        ([0.45, 0.55], [[0, 1, 2, 4, 5, 6], [0, 2, 3, 9, 7, 8]], "but not its curve"),
    ],
)
def test_broken_curved_cells_are_refused_on_every_rank(node, cells, cause, shared_tmp_path):
    with pytest.raises(slspg.InputError, match=f"mesh.file: .*{cause}"):
        mesh_of(written(shared_tmp_path, [*SQUARE, node], "triangle6", cells))


@pytest.mark.parametrize(("gap", "touches"), [(0.05, False), (0, True)])
def test_a_body_within_the_curve_of_another(gap, touches, tmp_path):
    """A straight cell points into the hollow side of a curved one, across that side's chord."""
    hollow = [[0, 0], [2, 0], [1, 2], [1, 0.2], [1.5, 1], [0.5, 1]]
    tip = np.array([[1, 0.2 - gap], [0.5, -1], [1.5, -1]])
    points = np.vstack([hollow, tip, (tip + np.roll(tip, -1, axis=0)) / 2])
    mesh = read_gmsh(written(tmp_path, points, "triangle6", np.arange(12).reshape(2, 6)))
    assert (unjoined_point(mesh.points, mesh.cells, mesh.curved) is not None) == touches
