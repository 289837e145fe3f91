"""Files that Gmsh and meshio wrote, whole and damaged."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from at_a_point import NORMAL, XI, Sample, X, poisson
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from slspg.forms.gmsh import MeshFileError, read_gmsh
from slspg.forms.meshes import make_mesh
from slspg.forms.pde import build_system
from slspg.forms.problem import Boundary, Equation, MeshFile, Problem, Qoi
from slspg.solvers.chaos.common import InputError
from slspg.solvers.chaos.formula import ONE

PLATES = sorted((Path(__file__).parent / "meshes").glob("plate-*.msh"))
TEXT = (PLATES[0].parent / "plate-2.2.msh").read_text()
LEFT_AND_FLUX = [Boundary("dirichlet", ONE, [11]), Boundary("neumann", XI, [12])]


def integral_of_solution(path, boundaries=LEFT_AND_FLUX):
    """With these boundaries u = 1 + 3x, whose integral over a length of 2 is 8."""
    problem = Problem(MeshFile(path), NORMAL, Equation(), boundaries, qoi=Qoi("integral"))
    return Sample(build_system(problem), 3.0).outputs()[0]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.name)
def test_every_format_with_overlapping_and_missing_groups(path):
    assert integral_of_solution(path) == pytest.approx(8)
    assert integral_of_solution(path, [Boundary("dirichlet", 1 + XI * X, [20])]) == pytest.approx(8)
    everywhere_else = [Boundary("dirichlet", 1 + XI * X), LEFT_AND_FLUX[1]]
    assert integral_of_solution(path, everywhere_else) == pytest.approx(8)


def bar(name):
    """Two cells along x, with the faces at either end."""
    corners = {"line": [[0]], "quad": [[0, 0], [0, 1]]}.get(
        name, [[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]]
    )
    points = np.vstack([np.array(corners) + x * np.eye(len(corners[0]))[0] for x in (0, 0.7, 2)])
    left, middle, right = np.arange(len(points)).reshape(3, -1)
    step = -1 if name == "quad" else 1
    cells = [[*left, *middle[::step]], [*middle, *right[::step]]]
    side = {"line": "vertex", "quad": "line", "hexahedron": "quad"}[name]
    ids = {"gmsh:physical": [[11, 12], [1, 1]], "gmsh:geometrical": [[1, 2], [1, 1]]}
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    return meshio.Mesh(points, [(side, [left, right]), (name, cells)], cell_data=ids)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["line", "quad", "hexahedron"])
def test_other_cells_as_meshio_writes_them(name, shared_tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        meshio.write(shared_tmp_path / "bar.msh", bar(name), "gmsh22")
    assert integral_of_solution(shared_tmp_path / "bar.msh") == pytest.approx(8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(encoding, tmp_path):
    path = tmp_path / "la tôle.MSH"
    path.write_text(TEXT.replace("steel", "tôle"), encoding, newline="\r\n")
    assert integral_of_solution(path) == pytest.approx(8)


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.name)
def test_a_file_cut_anywhere_is_refused(path, tmp_path):
    content = path.read_bytes().rstrip()
    for length in range(0, len(content), 7):
        (tmp_path / "cut.msh").write_bytes(content[:length])
        with pytest.raises(MeshFileError):
            read_gmsh(tmp_path / "cut.msh")


@settings(max_examples=150)
@given(st.sampled_from(PLATES), st.integers(0, 3000), st.sampled_from(b"0139-. \nx\x00\xff"))
def test_a_changed_byte_gives_a_mesh_or_a_message(tmp_path_factory, path, where, byte):
    content, damaged = bytearray(path.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.msh"
    content[where % len(content)] = byte
    damaged.write_bytes(content)
    try:
        assert make_mesh(MeshFile(damaged), MPI.COMM_WORLD).num_cells() > 0
    except InputError as error:
        assert error.key == "mesh.file"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (TEXT[: len(TEXT) // 2], "cut off"),
        (TEXT.replace("2.2 0 8", "4 0 8"), "save it as 2.2 or 4.1"),
        (TEXT.replace("\n2 2 0 0\n", "\n99 2 0 0\n"), "node 2"),
        (TEXT.replace("\n2 2 0 0\n", "\n2 2 0 1\n"), "z or a later"),
        (TEXT.replace("\n1 0 0 0\n", "\n1 nan 0 0\n"), "not finite"),
        (TEXT.replace("\n1 1 2 13 1 1 5\n", "\n1 1 2 13 1 1 3\n"), "id 13 is no cell's side"),
        (TEXT.replace("\n1 1 2 13 1 1 5\n", "\n1 8 2 13 1 1 5 2\n"), "first-order"),
    ],
    ids=range(8),
)
def test_a_broken_file_is_an_input_error_on_every_rank(content, cause, shared_tmp_path):
    if content and MPI.COMM_WORLD.rank == 0:
        (shared_tmp_path / "broken.msh").write_text(content)
    with pytest.raises(InputError, match=f"mesh.file: .*broken.msh: .*{cause}"):
        build_system(poisson(MeshFile(shared_tmp_path / "broken.msh")))
