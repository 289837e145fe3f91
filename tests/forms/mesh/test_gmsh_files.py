"""Files that Gmsh and meshio wrote, whole and damaged."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from at_a_point import NORMAL, XI, Sample, X, poisson
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from slspg.forms.mesh.gmsh import MeshFileError, read_gmsh
from slspg.forms.mesh.meshes import make_domain
from slspg.forms.pde.weak_form import build_system
from slspg.forms.problem import Boundary, Equation, MeshFile, Problem, Qoi
from slspg.solvers.chaos.formulas.formula import ONE, ZERO
from slspg.solvers.errors import AccuracyWarning, InputError

PLATES = sorted((Path(__file__).parent / "meshes").glob("plate-*.msh"))
PERIODIC = sorted(PLATES[0].parent.glob("periodic-*.msh"))
TEXT = (PLATES[0].parent / "plate-2.2.msh").read_text()
TEXT_41 = (PLATES[0].parent / "plate-4.1.msh").read_text()
LEFT_AND_FLUX = [Boundary("dirichlet", ONE, [11]), Boundary("neumann", XI, [12])]


def integral_of_solution(path, boundaries=LEFT_AND_FLUX):
    """With these boundaries u = 1 + 3x, whose integral over a length of 2 is 8."""
    problem = Problem(MeshFile(path), NORMAL, Equation(), boundaries, qoi=[Qoi("integral")])
    return Sample(build_system(problem), 3.0).outputs()[0]


@pytest.mark.parallel([1, 3])
@pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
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


@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(encoding, newline, tmp_path):
    path = tmp_path / "la tôle.MSH"
    path.write_text(TEXT.replace("steel", "tôle"), encoding, newline=newline)
    assert integral_of_solution(path) == pytest.approx(8)


@pytest.mark.parametrize("version", ["2", "2.200000", "2.20000005", "2,2", "4.10", "4.100000e+00"])
def test_a_version_is_a_number(version, tmp_path):
    text = TEXT_41 if version[0] == "4" else TEXT
    (tmp_path / "plate.msh").write_text(re.sub(r"\S+ 0 8", f"{version} 0 8", text, count=1))
    assert np.ptp(read_gmsh(tmp_path / "plate.msh").points, axis=0).tolist() == [2, 1]


@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.name)
def test_a_file_cut_anywhere_is_refused(path, tmp_path):
    content = path.read_bytes().rstrip()
    for length in range(0, len(content), 7):
        (tmp_path / "cut.msh").write_bytes(content[:length])
        with pytest.raises(MeshFileError):
            read_gmsh(tmp_path / "cut.msh")


@pytest.mark.filterwarnings("ignore::slspg.AccuracyWarning")
@settings(max_examples=150)
@given(
    st.sampled_from(PLATES + PERIODIC), st.integers(0, 3200), st.sampled_from(b"0139-. \nx\x00\xff")
)
def test_a_changed_byte_gives_a_mesh_or_a_message(tmp_path_factory, path, where, byte):
    content, damaged = bytearray(path.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.msh"
    content[where % len(content)] = byte
    damaged.write_bytes(content)
    try:
        assert make_domain(MeshFile(damaged), MPI.COMM_WORLD).mesh.num_cells() > 0
    except InputError as error:
        assert error.key == "mesh.file"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("", "empty"),
        (TEXT[: len(TEXT) // 2], "cut off"),
        (TEXT.replace("2.2 0 8", "4 0 8"), "save it as 2.2 or 4.1"),
        (TEXT.replace("\n2 2 0 0\n", "\n99 2 0 0\n"), "node 2"),
        (TEXT.replace("\n2 2 0 0\n", "\n2 2 0 1\n"), "z or a later"),
        (TEXT.replace("\n1 0 0 0\n", "\n1 nan 0 0\n"), "not finite"),
        (TEXT.replace("\n1 1 2 13 1 1 5\n", "\n1 1 2 13 1 1 3\n"), "id 13 is no cell's side"),
        (TEXT.replace("\n1 1 2 13 1 1 5\n", "\n1 8 2 13 1 1 5 2\n"), "on first-order cells"),
        (TEXT.replace("\n1 1 2 13 1 1 5\n", "\n1 26 2 13 1 1 5 2 3\n"), "type 26"),
        (TEXT + TEXT.replace("\n2 2 0 0\n", "\n2 3 0 0\n"), "same number, 2: .*pasted"),
        (TEXT + TEXT.replace("\n1 1 2 13 ", "\n1 1 2 14 "), "differ about the element 1"),
        (TEXT_41 + TEXT_41.replace(" 1 13 2 ", " 1 14 2 "), "curve 1 two lists"),
        (TEXT + "57 1 2 13 1 1 5\n", "numbers after .EndElements"),
        (TEXT + "$PartitionedEntities\n2\n$EndPartitionedEntities\n", "PartitionedEntities"),
    ],
    ids=range(15),
)
def test_a_broken_file_is_an_input_error_on_every_rank(content, cause, shared_tmp_path):
    if content is not None and MPI.COMM_WORLD.rank == 0:
        (shared_tmp_path / "broken.msh").write_text(content)
    with pytest.raises(InputError, match=f"mesh.file: .*broken.msh: .*{cause}"):
        build_system(poisson(MeshFile(shared_tmp_path / "broken.msh")))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("path", PERIODIC, ids=lambda path: path.name)
def test_periodic_sides_may_both_have_conditions_of_their_own(path):
    with pytest.raises(InputError, match=r"mesh.file: .*\$Periodic .*\(ids 12, 20\)"):
        integral_of_solution(path, [Boundary("dirichlet", ZERO, [11, 13])])
    for boundaries in (LEFT_AND_FLUX, [Boundary("dirichlet", 1 + XI * X)]):
        with pytest.warns(AccuracyWarning, match=r"\$Periodic section is not used"):
            assert integral_of_solution(path, boundaries) == pytest.approx(8)


@pytest.mark.parametrize("pairs", ["0", "2 2 1 3 4"], ids=["no nodes", "only the ends"])
def test_a_periodic_link_that_leaves_out_nodes(pairs, tmp_path):
    path = tmp_path / "periodic.msh"
    path.write_text(f"{TEXT}$Periodic\n1\n1 2 4\n{pairs}\n$EndPeriodic\n")
    with pytest.raises(InputError, match=r"\$Periodic .*\(ids 12, 20\)"):
        integral_of_solution(path, LEFT_AND_FLUX[:1])


@pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
def test_sections_that_say_nothing(tmp_path):
    comment = "$Comments\n$Nodes\n$Periodic\nends at $EndComments\n$EndComments\n"
    (tmp_path / "plain.msh").write_text(f"{comment}{TEXT}$Periodic\n0\n$EndPeriodic\n")
    assert integral_of_solution(tmp_path / "plain.msh") == pytest.approx(8)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_mesh_in_several_sections(version, binary, tmp_path):
    """Each cell of the bar comes with its own $Nodes and $Elements, and one node is in both."""

    def numbers(*groups):
        if binary:
            return b"".join(np.array(values, kind).tobytes() for kind, values in groups)
        return " ".join(str(value) for _, values in groups for value in values).encode() + b"\n"

    def section(name, *body):
        return b"$%b\n%b\n$End%b\n" % (name, b"".join(body), name)

    mark = numbers(("i4", [1])) if binary else b""
    content = section(b"MeshFormat", f"{version} {binary:d} 8\n".encode(), mark)
    for cell in (1, 2):
        tags, points = [cell, cell + 1], [[cell**2, 0, 0], [(cell + 1) ** 2, 0, 0]]
        if version == "2.2":
            rows = (numbers(("i4", [t]), ("f8", x)) for t, x in zip(tags, points, strict=True))
            head = [1, 1, 0, cell] if binary else [cell, 1, 0]
            content += section(b"Nodes", b"2\n", *rows)
            content += section(b"Elements", b"1\n", numbers(("i4", head + tags)))
        else:
            nodes = ("i8", [1, 2, *tags]), ("i4", [1, cell, 0]), ("i8", [2, *tags])
            head = ("i8", [1, 1, cell, cell]), ("i4", [1, cell, 1])
            content += section(b"Nodes", numbers(*nodes, ("f8", np.ravel(points))))
            content += section(b"Elements", numbers(*head, ("i8", [1, cell, *tags])))
    (tmp_path / "parts.msh").write_bytes(content)
    mesh = read_gmsh(tmp_path / "parts.msh")
    assert mesh.points[mesh.cells, 0].tolist() == [[1, 4], [4, 9]]


@pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
@pytest.mark.parametrize("path", PLATES, ids=lambda path: path.name)
def test_a_mesh_saved_twice_counts_once(path, tmp_path):
    (tmp_path / "twice.msh").write_bytes(2 * path.read_bytes())
    assert integral_of_solution(tmp_path / "twice.msh") == pytest.approx(8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("binary", [False, True])
def test_data_sections_are_named_in_a_warning(binary, shared_tmp_path):
    mesh = bar("quad")
    mesh.point_data["pressure"], mesh.cell_data["k"] = mesh.points[:, 0], [np.ones(2)] * 2
    if MPI.COMM_WORLD.rank == 0:
        meshio.write(shared_tmp_path / "data.msh", mesh, "gmsh22", binary=binary)
    with pytest.warns(AccuracyWarning, match=re.escape("not used: $NodeData, $ElementData.")):
        assert integral_of_solution(shared_tmp_path / "data.msh") == pytest.approx(8)


@pytest.mark.parallel([1, 2])
def test_a_condition_on_a_group_of_points(shared_tmp_path):
    path, points = shared_tmp_path / "points.msh", "57 15 2 30 1 1\n58 15 2 11 3 3"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(f"{TEXT}$Elements\n2\n{points}\n$EndElements\n")
    assert integral_of_solution(path, [Boundary("dirichlet", ONE, [30])]) == pytest.approx(2)
    with pytest.warns(AccuracyWarning, match="11 names a physical group of points"):
        assert integral_of_solution(path) == pytest.approx(8)
