"""Gmsh files of format 2.2 and 4.1, in text or binary, as checked arrays.

PETSc's reader can crash on a damaged file. meshio's keeps only one physical group of an entity,
and refuses a file in which some entities have none.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slspg.forms.mesh.cells import are_straight
from slspg.forms.mesh.gmsh_sections import MeshFileError, Section, sections
from slspg.solvers.arrays import Array

__all__ = ["GmshMesh", "MeshFileError", "PeriodicPart", "read_gmsh"]

# Gmsh's number for an element, with its dimension and its counts of corners and of nodes.
_ELEMENTS = {
    15: (0, 1, 1),
    1: (1, 2, 2), 8: (1, 2, 3),
    2: (2, 3, 3), 9: (2, 3, 6),
    3: (2, 4, 4), 16: (2, 4, 8), 10: (2, 4, 9),
    4: (3, 4, 4), 11: (3, 4, 10),
    5: (3, 8, 8), 17: (3, 8, 20), 12: (3, 8, 27),
}  # fmt: skip
_REFUSED = {
    "PartitionedEntities": "it is partitioned ($PartitionedEntities): save it whole",
    "GhostElements": "it is partitioned ($GhostElements): save it whole",
    "ParametricNodes": "it has $ParametricNodes: save it with Mesh.SaveParametric = 0, or as 4.1",
}
# Shapes for meshing again, and the basis of data sections: neither bears on the problem.
_HARMLESS = ("Parametrizations", "InterpolationScheme")
_PASTED = "it may be two files pasted together. Merge them in Gmsh, and save the result"
# PETSc's labels hold 32-bit ids, and this leaves room for the new ids of `sides`.
_LARGEST_ID = 2**30

# The physical ids of each entity, by its dimension and tag.
Groups = dict[tuple[int, int], list[int]]


@dataclass(frozen=True, eq=False)
class PeriodicPart:
    """One of the two entities of a link in $Periodic, with such facets as the file has for it."""

    dimension: int
    nodes: Array
    facets: Array


@dataclass(frozen=True, eq=False)
class GmshMesh:
    """The mesh of a Gmsh file, as arrays.

    `cells` and `facets` are rows of `points`. A facet is listed once for each of its ids.

    `regions` has the cells of each physical id. `small_groups` has the nodes of each group of fewer
    dimensions than a facet, by its dimension and id. `names` has ids by dimension and name.
    `unused` names the sections that say something which is not read.

    `points` are the cells' corners alone. If any cell is curved, `curved` has the coordinates of
    all the nodes of every cell, in the shape (cells, nodes, dimension).
    """

    points: Array
    cells: Array
    facets: Array
    facet_ids: Array
    regions: dict[int, Array]
    small_groups: dict[tuple[int, int], Array]
    names: dict[tuple[int, str], int]
    periodic: list[PeriodicPart]
    unused: list[str]
    curved: Array | None


@dataclass(frozen=True, eq=False)
class _Block:
    """Elements of one type. Each has a number, an entity, a physical id or 0, and nodes."""

    kind: int
    numbers: Array
    entities: Array
    ids: Array
    nodes: Array
    # In format 4.1 the ids are those of this entity, which may be described later in the file.
    owner: tuple[int, int] | None = None

    @property
    def dimension(self) -> int:
        return _ELEMENTS[self.kind][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : _ELEMENTS[self.kind][1]]

    def for_each_group(self, groups: Groups) -> list["_Block"]:
        ids = groups.get(self.owner, []) if self.owner else []
        return [replace(self, ids=np.full(len(self.ids), physical)) for physical in ids] or [self]


def read_gmsh(path: Path) -> GmshMesh:
    """Read the mesh in a file. Whatever is wrong with it is raised as a `MeshFileError`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MeshFileError(error.strerror) from None
    nodes: list[tuple[Array, Array]] = []
    elements: list[list[_Block]] = []
    linked: list[tuple[int, int, Array]] = []
    groups: Groups = {}
    unused: list[str] = []
    names: dict[tuple[int, str], int] = {}
    for section in sections(content):
        if section.is_empty or section.name in _HARMLESS:
            continue
        if section.name in _REFUSED:
            raise MeshFileError(_REFUSED[section.name])
        if section.name == "Nodes":
            nodes.append(_nodes_41(section) if section.is_41 else _nodes_22(section))
        elif section.name == "Elements":
            elements.append(list(_elements_41(section) if section.is_41 else _elements_22(section)))
        elif section.name == "Entities" and section.is_41:
            _add_groups(section, groups)
        elif section.name == "PhysicalNames":
            names |= section.names()
        elif section.name == "Periodic":
            linked += _linked_entities(section)
        elif f"${section.name}" not in unused:
            unused.append(f"${section.name}")
    for name, found in (("Nodes", nodes), ("Elements", elements)):
        if not found:
            raise MeshFileError(f"it has no ${name} section, so it may be cut off")
    return _joined(*_all_nodes(nodes), _all_elements(elements, groups), linked, names, unused)


def _node_count(kind: int) -> int:
    if kind not in _ELEMENTS:
        raise MeshFileError(
            f"it has elements of Gmsh type {kind}, and only lines, triangles, quadrilaterals, "
            "tetrahedra and hexahedra of the first or second order are supported"
        )
    return _ELEMENTS[kind][2]


def _add_groups(section: Section, groups: Groups) -> None:
    for dimension, count in enumerate(section.ints(4, "size")):
        for _ in range(count):
            (tag,) = section.ints(1)
            section.take(6 if dimension else 3, "f8")
            # A sign gives an orientation.
            ids = sorted({abs(physical) for physical in section.ints(section.count())})
            if dimension:
                section.ints(section.count())
            if groups.setdefault((dimension, tag), ids) != ids:
                entity = ("point", "curve", "surface", "volume")[dimension]
                raise MeshFileError(
                    f"$Entities gives the {entity} {tag} two lists of physical groups: {_PASTED}"
                )


def _nodes_22(section: Section) -> tuple[Array, Array]:
    return section.tagged_points(section.leading_count())


def _nodes_41(section: Section) -> tuple[Array, Array]:
    tags, points = [np.empty(0, dtype=int)], [np.empty((0, 3))]
    for _ in range(section.ints(4, "size")[0]):
        dimension, _, parametric = section.ints(3)
        count = section.count()
        tags.append(section.take(count, "size"))
        width = 3 + (min(abs(dimension), 3) if parametric else 0)
        points.append(section.take(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(section: Section) -> Iterator[_Block]:
    for _ in range(section.ints(4, "size")[0]):
        dimension, entity, kind = section.ints(3)
        count, width = section.count(), 1 + _node_count(kind)
        rows = section.take(count * width, "size").reshape(count, width)
        entities, ids = np.full(count, entity), np.full(count, 0)
        if count:
            yield _Block(kind, rows[:, 0], entities, ids, rows[:, 1:], (dimension, entity))


def _elements_22(section: Section) -> Iterator[_Block]:
    """Read format 2.2's elements, with a header per run in binary and per line in text."""
    count, numbers, at = section.leading_count(), section.ahead(), 0
    listed, left = numbers.tolist(), count
    # For each type and count of tags, where each element has its number, and its first tag.
    offsets: dict[tuple[int, int], tuple[list[int], list[int]]] = {}
    while left > 0 and at + 3 <= len(listed):
        if section.is_binary:
            kind, run, n_tags = listed[at : at + 3]
            at, before = at + 3, 1
        else:
            kind, n_tags = listed[at + 1 : at + 3]
            run, before = 1, 3
        width = before + n_tags + _node_count(kind)
        if n_tags < 0 or not 0 <= run * width <= len(listed) - at:
            raise MeshFileError("$Elements holds less than its counts announce")
        starts, first_tags = offsets.setdefault((kind, n_tags), ([], []))
        for _ in range(run):
            starts.append(at)
            first_tags.append(at + before)
            at += width
        left -= run
    if left:
        raise MeshFileError(f"$Elements does not hold the {count} elements that it announces")
    numbers = section.take(at, "i4")
    for (kind, n_tags), (starts, first_tags) in offsets.items():
        if starts:
            tags = np.array(first_tags)
            ids, entities = (numbers[tags + k] if k < n_tags else 0 * tags for k in (0, 1))
            nodes = numbers[tags[:, None] + n_tags + np.arange(_node_count(kind))]
            yield _Block(kind, numbers[starts], entities, np.abs(ids), nodes)


def _linked_entities(section: Section) -> Iterator[tuple[int, int, Array]]:
    """Yield the dimension, the tag and the nodes of both entities of each periodic link."""
    for _ in range(section.count()):
        dimension, *entities = section.ints(3)
        if section.is_41:
            section.take(section.count(), "f8")
        pairs = section.take(2 * section.count(), "size").reshape(-1, 2)
        for entity, nodes in zip(entities, pairs.T, strict=True):
            yield dimension, abs(entity), nodes


def _all_nodes(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the sorted node numbers and their points. An identical node may be repeated."""
    tags, points = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    distinct, first, position = np.unique(tags, return_index=True, return_inverse=True)
    again = np.flatnonzero(first[position] != np.arange(len(tags)))
    moved = again[(points[again] != points[first[position[again]]]).any(axis=1)]
    if len(moved):
        cause = f"$Nodes gives two nodes the same number, {tags[moved[0]]}"
        raise MeshFileError(f"{cause}: {_PASTED}" if len(parts) > 1 else cause)
    return distinct, points[first]


def _all_elements(parts: list[list[_Block]], groups: Groups) -> list[_Block]:
    """Return the blocks of all sections, with their ids. A later section may repeat an element."""
    blocks: list[_Block] = []
    for part in parts:
        later = [copy for block in part for copy in block.for_each_group(groups)]
        if blocks and later:
            _require_agreement(blocks, later)
        blocks += later
    return blocks


def _require_agreement(earlier: list[_Block], later: list[_Block]) -> None:
    def described(blocks: list[_Block], numbers: Array) -> set[tuple[int, ...]]:
        return {
            (number, block.kind, physical, *sorted(nodes))
            for block in blocks
            for chosen in [np.isin(block.numbers, numbers)]
            for number, physical, *nodes in np.column_stack(
                [block.numbers[chosen], block.ids[chosen], block.nodes[chosen]]
            ).tolist()
        }

    old, new = (np.concatenate([block.numbers for block in part]) for part in (earlier, later))
    common = np.intersect1d(old, new)
    if changed := described(later, common) - described(earlier, common):
        raise MeshFileError(
            f"two $Elements sections differ about the element {min(changed)[0]}: {_PASTED}"
        )


def _joined(
    tags: Array,
    points: Array,
    blocks: list[_Block],
    linked: list[tuple[int, int, Array]],
    names: dict[tuple[int, str], int],
    unused: list[str],
) -> GmshMesh:
    """Make the mesh from the elements of the highest dimension, and the nodes that they use."""
    dimension = max((block.dimension for block in blocks), default=0)
    if not dimension:
        raise MeshFileError("it has no cells")
    kinds = {block.kind for block in blocks if block.dimension == dimension}
    if len(kinds) > 1:
        counts = " and ".join(str(_node_count(kind)) for kind in sorted(kinds))
        raise MeshFileError(f"it mixes cells of different shapes or orders, with {counts} nodes")
    _, n_corners, n_nodes = _ELEMENTS[min(kinds)]
    if n_nodes == n_corners and any(block.nodes.size > block.corners.size for block in blocks):
        raise MeshFileError("it has second-order sides or edges on first-order cells")
    cells = np.concatenate([block.nodes for block in blocks if block.kind in kinds])
    # A cell is listed once for each of its physical groups.
    cell_ids = np.concatenate([block.ids for block in blocks if block.kind in kinds])
    _, first_listings, copies = np.unique(
        np.sort(cells[:, :n_corners], axis=1), axis=0, return_index=True, return_inverse=True
    )
    cells = cells[np.sort(first_listings)]
    listed = np.argsort(np.argsort(first_listings))[copies.ravel()]
    physicals = np.unique(cell_ids[(cell_ids > 0) & (cell_ids < _LARGEST_ID)]).tolist()
    regions = {physical: np.unique(listed[cell_ids == physical]) for physical in physicals}
    nodes = np.unique(cells)
    if len(missing := np.setdiff1d(nodes, tags)):
        raise MeshFileError(f"a cell has the node {missing[0]}, which $Nodes does not list")
    points = _in_dimension(points[np.searchsorted(tags, nodes)], dimension)
    curved = points[np.searchsorted(nodes, cells)] if n_nodes > n_corners else None
    if curved is not None and are_straight(curved):
        curved = None
    cells = cells[:, :n_corners]
    used = np.unique(cells)
    points = points[np.searchsorted(nodes, used)]

    def rows_of(nodes: Array) -> Array:
        """Convert node numbers to rows of `points`, dropping elements with a node of no cell."""
        rows = np.searchsorted(used, nodes).clip(max=len(used) - 1)
        return np.asarray(rows[(used[rows] == nodes).all(axis=1)])

    corners_of_side = 4 if n_corners == 8 else dimension
    facets, ids, entities = _facets(blocks, used, dimension, corners_of_side)
    periodic = [
        PeriodicPart(
            level,
            rows_of(nodes[:, None])[:, 0],
            rows_of(facets[(entities == entity) & (level == dimension - 1)]),
        )
        for level, entity, nodes in linked
    ]
    small_groups = {
        (level, physical): rows_of(nodes[:, None])[:, 0]
        for level in range(dimension - 1)
        for physical, nodes in _nodes_by_id([b for b in blocks if b.dimension == level])
    }
    cells, facets = np.searchsorted(used, cells), rows_of(facets[ids > 0])
    return GmshMesh(
        points, cells, facets, ids[ids > 0], regions, small_groups, names, periodic, unused, curved
    )


def _in_dimension(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise MeshFileError("a node's coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        raise MeshFileError(
            f"its cells are {dimension}-dimensional, but {'xyz'[dimension:][0]} or a later "
            "coordinate varies: is the domain itself in a physical group?"
        )
    return points[:, :dimension]


def _facets(
    blocks: list[_Block], used: Array, dimension: int, width: int
) -> tuple[Array, Array, Array]:
    """Return the nodes, ids and entities of the elements that have the shape of a cell's side."""
    sides = [block for block in blocks if block.dimension == dimension - 1]
    for block in sides:
        fits = np.isin(block.corners, used).all(axis=1) & (block.corners.shape[1] == width)
        if len(stray := block.ids[~fits & (block.ids > 0)]):
            raise MeshFileError(f"an element with the boundary id {stray[0]} is no cell's side")
        if block.ids.max() >= _LARGEST_ID:
            raise MeshFileError(f"the boundary id {block.ids.max()} is too large")
    sides = [block for block in sides if block.corners.shape[1] == width]
    none = np.empty((0, width), dtype=int)
    return (
        np.concatenate([none, *(block.corners for block in sides)]),
        np.concatenate([none[:, 0], *(block.ids for block in sides)]),
        np.concatenate([none[:, 0], *(block.entities for block in sides)]),
    )


def _nodes_by_id(blocks: list[_Block]) -> Iterator[tuple[int, Array]]:
    none = np.empty(0, dtype=int)
    ids = np.concatenate([none, *(block.ids.repeat(block.nodes.shape[1]) for block in blocks)])
    nodes = np.concatenate([none, *(block.nodes.ravel() for block in blocks)])
    for physical in np.unique(ids[(ids > 0) & (ids < _LARGEST_ID)]).tolist():
        yield physical, np.unique(nodes[ids == physical])
