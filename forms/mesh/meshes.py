"""Meshes from a box or a Gmsh file."""

import warnings
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from slspg.forms import firedrake_internals as internals
from slspg.forms.firedrake_internals import CELL_IDS, FACET_IDS
from slspg.forms.mesh.contact import unjoined_point
from slspg.forms.mesh.curved import are_upright, curve
from slspg.forms.mesh.domain import PERIODIC, Domain
from slspg.forms.mesh.gmsh import GmshMesh, MeshFileError, read_gmsh
from slspg.forms.mesh.periodic import Motion, periodic_links
from slspg.forms.problem import Box, MeshFile
from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError

_SHAPES = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
# For each corner of a quadrilateral or hexahedron, the ends of its edges in a right-handed order.
_NEIGHBOURS = {
    (2, 4): [[1, 3], [2, 0], [3, 1], [0, 2]],
    (3, 8): [
        [1, 3, 4],
        [2, 0, 5],
        [3, 1, 6],
        [0, 2, 7],
        [7, 5, 0],
        [4, 6, 1],
        [5, 7, 2],
        [6, 4, 3],
    ],
}


def make_domain(source: Box | MeshFile, comm: MPI.Intracomm) -> Domain:
    """Return the Firedrake mesh, partitioned over `comm`.

    A fault in a file is raised on every rank.
    """
    if isinstance(source, Box):
        return Domain(_box(source, comm))
    return _from_file(source, comm)


def _box(box: Box, comm: MPI.Intracomm) -> Any:
    dimension = len(box.cells)
    if dimension not in _SHAPES or not len(box.lower) == len(box.upper) == dimension:
        raise InputError("lower, upper and cells need 1 to 3 entries each, and as many", "mesh")
    shapes = _SHAPES[dimension]
    if box.shape not in (None, *shapes):
        raise InputError(
            f"a {dimension}-D box has cells of shape {' or '.join(shapes)}", "mesh.shape"
        )
    default = box.shape in (None, shapes[0])
    if dimension == 1:
        mesh = fd.UnitIntervalMesh(*box.cells, comm=comm)
    elif dimension == 2:
        mesh = fd.UnitSquareMesh(*box.cells, quadrilateral=default, comm=comm)
    else:
        mesh = fd.UnitCubeMesh(*box.cells, hexahedral=default, comm=comm)
    unit = mesh.coordinates.dat.data_with_halos
    unit[:] = (1 - unit) * np.array(box.lower) + unit * np.array(box.upper)
    return mesh


def _from_file(source: MeshFile, comm: MPI.Intracomm) -> Domain:
    def on_first_rank(step: Any) -> Any:
        result, fault = None, None
        try:
            result = step() if comm.rank == 0 else None
        except MeshFileError as error:
            fault = f"cannot read the mesh {source.path}: {error}"
        if fault := comm.bcast(fault):
            raise InputError(fault, "mesh.file")
        return result

    read = on_first_rank(lambda: _checked(read_gmsh(source.path)))
    cells = points = dimension = None
    if read:
        cells, points, dimension = read.cells, read.points, read.points.shape[1]
        if cells.shape[1] == 8:
            # PETSc lists a hexahedron's bottom face the other way round.
            cells = cells[:, [0, 3, 2, 1, 4, 5, 6, 7]]
    plex = internals.plex_from_cells(comm.bcast(dimension), cells, points, comm, "gmsh")
    for name in (CELL_IDS, FACET_IDS, PERIODIC):
        plex.createLabel(name)
    motions = on_first_rank(lambda: _label(plex, read))
    groups = comm.bcast(read and (read.names, *_small_groups(read), motions))
    messages = on_first_rank(lambda: list(_warnings_about(read)))
    for message in comm.bcast(messages):
        warnings.warn(f"mesh.file: {source.path} {message}", AccuracyWarning, stacklevel=2)
    mesh = fd.Mesh(plex, comm=comm)
    if comm.bcast(read and read.curved is not None):
        mesh, gap = curve(mesh, read and read.curved)
        on_first_rank(lambda: _require_no_gap(gap, read))
    return Domain(mesh, *groups)


def _require_no_gap(gap: Array | None, mesh: GmshMesh) -> None:
    if gap is not None:
        where = _formatted(gap, mesh)
        raise MeshFileError(f"cells share the corners of a side near {where}, but not its curve")


def _small_groups(mesh: GmshMesh) -> tuple[dict[int, Array], set[int]]:
    """Return the `points` and the `strays` of a `Domain`."""
    groups = mesh.small_groups.items()
    points = {
        number: mesh.points[nodes] for (level, number), nodes in groups if len(nodes) and not level
    }
    strays = {
        number
        for (_, number), nodes in groups
        if len(np.setdiff1d(nodes, mesh.facets[mesh.facet_ids == number]))
    }
    return points, strays


def _warnings_about(mesh: GmshMesh) -> Iterator[str]:
    """Yield the warnings about a mesh that can nevertheless be used."""
    if mesh.unused:
        yield (
            f"has sections that are not used: {', '.join(mesh.unused)}. Only the mesh and its "
            "physical groups are read, and the coefficients come from the parameter file"
        )
    if (point := unjoined_point(mesh.points, mesh.cells, mesh.curved)) is not None:
        yield (
            "has cells that are not connected, though they are in the same place, near "
            f"{_formatted(point, mesh)}. They do not share their nodes or sides there, so nothing "
            "flows between them. Unless that is meant as a crack, join the bodies in Gmsh with "
            "Coherence or BooleanFragments, and mesh them again"
        )


def _formatted(point: Array, mesh: GmshMesh) -> str:
    """Format a point to a millionth of the mesh's size, however far it is from the origin."""
    size = np.ptp(mesh.points, axis=0).max()
    decimals = 6 - int(np.log10(size)) if 0 < size < np.inf else 0
    return f"({', '.join(f'{round(x, decimals) + 0.0:.15g}' for x in point.tolist())})"


def _checked(mesh: GmshMesh) -> GmshMesh:
    """Return the mesh, or raise if a cell's Jacobian vanishes at all corners or changes sign."""
    if mesh.curved is not None:
        for nodes in mesh.curved[~are_upright(mesh.curved)][:1]:
            raise MeshFileError(
                f"the curved cell near {_formatted(nodes.mean(axis=0), mesh)} is flat or tangled: "
                "refine the mesh there, or set Mesh.HighOrderOptimize in Gmsh"
            )
        return mesh
    corners, dimension = mesh.points[mesh.cells], mesh.points.shape[1]
    neighbours = _NEIGHBOURS.get((dimension, corners.shape[1]), [list(range(1, dimension + 1))])
    edges = corners[:, neighbours] - corners[:, : len(neighbours), None]
    with np.errstate(all="ignore"):
        volumes = np.linalg.det(edges) / np.linalg.norm(edges, axis=-1).prod(axis=-1)
    # Three corners of a quadrilateral may lie on a line, but it must not fold over.
    upright = volumes * np.sign(volumes.sum(axis=1, keepdims=True))
    sound = (upright.max(axis=1) > 1e-13) & (upright.min(axis=1) > -1e-9)
    if not sound.all():
        where = _formatted(corners[~sound][0].mean(axis=0), mesh)
        raise MeshFileError(f"the cell near {where} is flat or tangled")
    return mesh


def _label(plex: Any, mesh: GmshMesh) -> list[Motion | None]:
    """Put the file's ids and periodic links on the DMPlex, and give the links' motions."""
    facets = range(*plex.getHeightStratum(1))
    if any(plex.getSupportSize(facet) > 2 for facet in facets):
        raise MeshFileError("more than two cells share a side")
    first_vertex = plex.getDepthStratum(0)[0]

    def mark(label: str, nodes: Array, value: int, what: str) -> None:
        vertices = (nodes + first_vertex).tolist()
        found = vertices if len(vertices) == 1 else plex.getFullJoin(vertices).tolist()
        if len(found) != 1 or found[0] not in facets:
            raise MeshFileError(f"an element {what} is no cell's side")
        plex.setLabelValue(label, found[0], value)

    for nodes, physical in zip(mesh.facets, mesh.facet_ids, strict=True):
        mark(FACET_IDS, nodes, physical, f"with the boundary id {physical}")
    for physical, cells in mesh.regions.items():
        for cell in cells.tolist():
            plex.setLabelValue(CELL_IDS, cell, physical)
    links = periodic_links(mesh)
    for value, side in enumerate(side for one, other, _ in links for side in (one, other)):
        for nodes in side:
            mark(PERIODIC, nodes, value, "that $Periodic refers to")
    return [motion for *_, motion in links]
