"""Gmsh files of format 2.2 and 4.1, in text or binary, as checked arrays.

PETSc's reader can crash on a damaged file. meshio's keeps only one physical group of an entity,
and refuses a file in which some entities have none.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from slspg.solvers.chaos.common import Array

# Gmsh's number for a first-order element, with its dimension and its count of nodes.
_ELEMENTS = {15: (0, 1), 1: (1, 2), 2: (2, 3), 3: (2, 4), 4: (3, 4), 5: (3, 8)}
# An element type, a physical id for each element (0 for none), and a row of nodes for each.
Block = tuple[int, Array, Array]


class MeshFileError(ValueError):
    """What is wrong with a mesh file."""


@dataclass(frozen=True, eq=False)
class GmshMesh:
    """`cells` and `facets` are rows of `points`. A facet is listed once for each of its ids."""

    points: Array
    cells: Array
    facets: Array
    facet_ids: Array


class _Section:
    """The numbers between $Name and $EndName, read in order."""

    def __init__(self, content: bytes, name: str, byte_order: str | None) -> None:
        start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), content)
        if not start:
            raise MeshFileError(f"it has no ${name} section, so it may be cut off")
        end = content.find(b"$End" + name.encode(), start.end())
        if end < 0:
            raise MeshFileError(f"it is cut off: ${name} has no $End{name}")
        self._name, self._order, self._at = name, byte_order, 0
        self._bytes = content[start.end() : end]
        try:
            self._numbers = np.array([] if byte_order else self._bytes.split(), dtype=float)
        except ValueError:
            raise MeshFileError(f"${name} holds something that is not a number") from None

    def take(self, count: int, kind: str) -> Array:
        """`count` numbers, which a binary file stores with the NumPy type `kind`."""
        if not self._order:
            values = self._numbers[self._advance(count, len(self._numbers))]
            return values if kind == "f8" else self._whole(values)
        part = self._bytes[self._advance(count * int(kind[1]), len(self._bytes))]
        return np.frombuffer(part, self._order + kind).astype(float if kind == "f8" else int)

    def ints(self, count: int, kind: str = "i4") -> list[int]:
        return [int(value) for value in self.take(count, kind)]

    def leading_count(self) -> int:
        """Format 2.2 starts a section with a line of text, even in binary."""
        if not self._order:
            return self.ints(1)[0]
        line = re.match(rb"(\d{1,18})\s*?\n", self._bytes)
        if not line:
            raise MeshFileError(f"${self._name} does not start with a count")
        self._at = line.end()
        return int(line[1])

    def tagged_points(self, count: int) -> tuple[Array, Array]:
        if not self._order:
            rows = self.take(4 * count, "f8").reshape(count, 4)
            return self._whole(rows[:, 0]), rows[:, 1:]
        part = self._bytes[self._advance(28 * count, len(self._bytes))]
        rows = np.frombuffer(part, [("tag", self._order + "i4"), ("x", self._order + "f8", 3)])
        return rows["tag"].astype(int), rows["x"].astype(float)

    def rest(self) -> Array:
        """All the integers that are left."""
        left = (len(self._bytes) - self._at) // 4 if self._order else len(self._numbers) - self._at
        return self.take(left, "i4")

    def finish(self) -> None:
        if self._bytes[self._at :].strip() if self._order else self._at < len(self._numbers):
            raise MeshFileError(f"${self._name} holds more than its counts announce")

    def _advance(self, count: int, limit: int) -> slice:
        if not 0 <= count <= limit - self._at:
            raise MeshFileError(f"${self._name} holds less than its counts announce")
        self._at += count
        return slice(self._at - count, self._at)

    def _whole(self, values: Array) -> Array:
        if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise MeshFileError(f"${self._name} has a fraction where a whole number belongs")
        return values.astype(int)


def read_gmsh(path: Path) -> GmshMesh:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MeshFileError(error.strerror) from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+\d+\s*?\n(....)", content, re.DOTALL)
    if not header:
        raise MeshFileError("it does not start with $MeshFormat, as a Gmsh mesh does")
    version = header[1].decode(errors="replace")
    order = None if header[2] == b"0" else "<" if header[3][0] else ">"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise MeshFileError(f"it has format {version[:10]}: save it as 2.2 or 4.1")
    if b"$PartitionedEntities" in content:
        raise MeshFileError("it is partitioned: save it whole")
    nodes, elements = (_Section(content, name, order) for name in ("Nodes", "Elements"))
    if version == "4.1":
        groups = _groups(_Section(content, "Entities", order)) if b"$Entities" in content else {}
        tags, points = _nodes_41(nodes)
        blocks = list(_elements_41(elements, groups))
    else:
        tags, points = nodes.tagged_points(nodes.leading_count())
        blocks = list(_elements_22(elements, binary=order is not None))
    nodes.finish()
    elements.finish()
    return _joined(tags, points, [block for block in blocks if len(block[1])])


def _node_count(kind: int) -> int:
    if kind not in _ELEMENTS:
        raise MeshFileError(
            f"it has elements of Gmsh type {kind}, and only first-order lines, triangles, "
            "quadrilaterals, tetrahedra and hexahedra are supported"
        )
    return _ELEMENTS[kind][1]


def _groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    """The physical ids of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(section.ints(4, "i8")):
        for _ in range(count):
            (tag,) = section.ints(1)
            section.take(6 if dimension else 3, "f8")
            groups[dimension, tag] = [abs(i) for i in section.ints(section.ints(1, "i8")[0])]
            if dimension:
                section.ints(section.ints(1, "i8")[0])
    return groups


def _nodes_41(section: _Section) -> tuple[Array, Array]:
    tags, points = [np.empty(0, dtype=int)], [np.empty((0, 3))]
    for _ in range(section.ints(4, "i8")[0]):
        dimension, _, parametric = section.ints(3)
        (count,) = section.ints(1, "i8")
        tags.append(section.take(count, "i8"))
        width = 3 + (min(abs(dimension), 3) if parametric else 0)
        points.append(section.take(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(section: _Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.ints(4, "i8")[0]):
        dimension, entity, kind = section.ints(3)
        (count,), width = section.ints(1, "i8"), 1 + _node_count(kind)
        nodes = section.take(count * width, "i8").reshape(count, width)[:, 1:]
        for physical in groups.get((dimension, entity)) or [0]:
            yield kind, np.full(count, physical), nodes


def _elements_22(section: _Section, binary: bool) -> Iterator[Block]:
    count, numbers, at = section.leading_count(), section.rest().tolist(), 0
    rows: dict[int, list[list[int]]] = {}
    while at + 3 <= len(numbers):
        kind, run, n_tags = (
            numbers[at : at + 3] if binary else (numbers[at + 1], 1, numbers[at + 2])
        )
        at, before = at + 3, int(binary)
        width = before + n_tags + _node_count(kind)
        if n_tags < 0 or not 0 <= run * width <= len(numbers) - at:
            raise MeshFileError("$Elements holds less than its counts announce")
        for _ in range(run):
            physical = numbers[at + before] if n_tags else 0
            rows.setdefault(kind, []).append(
                [physical, *numbers[at + before + n_tags : at + width]]
            )
            at += width
    if at < len(numbers) or sum(map(len, rows.values())) != count:
        raise MeshFileError(f"$Elements does not hold the {count} elements that it announces")
    for kind, listed in rows.items():
        table = np.array(listed)
        yield kind, table[:, 0], table[:, 1:]


def _joined(tags: Array, points: Array, blocks: list[Block]) -> GmshMesh:
    dimension = max((_ELEMENTS[kind][0] for kind, _, _ in blocks), default=0)
    if not dimension:
        raise MeshFileError("it has no cells")
    kinds = {kind for kind, _, _ in blocks if _ELEMENTS[kind][0] == dimension}
    if len(kinds) > 1:
        raise MeshFileError("it mixes cells of different shapes")
    cells = np.concatenate([nodes for kind, _, nodes in blocks if kind in kinds])
    # A cell is listed once for each of its physical groups.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used = np.unique(cells)
    if len(missing := np.setdiff1d(used, tags)):
        raise MeshFileError(f"a cell has the node {missing[0]}, which $Nodes does not list")
    if len(np.unique(tags)) < len(tags):
        raise MeshFileError("two nodes have the same number")
    order = np.argsort(tags)
    points = points[order[np.searchsorted(tags[order], used)]]
    if not np.isfinite(points).all():
        raise MeshFileError("a node's coordinates are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        raise MeshFileError(
            f"its cells are {dimension}-dimensional, but {'xyz'[dimension:][0]} or a later "
            "coordinate varies: is the domain itself in a physical group?"
        )
    width = 4 if kinds == {5} else dimension
    sides = [block for block in blocks if _ELEMENTS[block[0]] == (dimension - 1, width)]
    ids = np.concatenate([np.empty(0, dtype=int), *(block[1] for block in sides)])
    facets = np.concatenate([np.empty((0, width), dtype=int), *(block[2] for block in sides)])
    facets, ids = facets[ids > 0], ids[ids > 0]
    if not np.isin(facets, used).all() or (ids >= 2**30).any():
        raise MeshFileError("a boundary element is not a side of any cell, or its id is too large")
    cells, facets = np.searchsorted(used, cells), np.searchsorted(used, facets)
    return GmshMesh(points[:, :dimension], cells, facets, ids)
