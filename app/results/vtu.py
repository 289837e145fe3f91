"""VTK's unstructured grids, written a slab at a time, so that no mesh need fit in memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from slspg.results.files import publish, slabs, write_at, writing
from slspg.solvers.arrays import Array
from slspg.solvers.system import Geometry

_CELL_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
_HEAD = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<UnstructuredGrid><Piece NumberOfPoints="{n_points}" NumberOfCells="{n_cells}">
<Points>{tags[0]}</Points>
<Cells>{tags[1]}{tags[2]}{tags[3]}</Cells>
<PointData>{fields}</PointData>
</Piece></UnstructuredGrid>
<AppendedData encoding="raw">_"""
_TAIL = b"\n</AppendedData>\n</VTKFile>\n"


def _mesh_slabs(geometry: Geometry) -> Iterator[dict[int, Array]]:
    """Slabs of the file's first four arrays, by their numbers."""
    for rows in slabs((len(geometry.points), 3)):
        points = geometry.points[rows]
        yield {0: np.pad(points, ((0, 0), (0, 3 - points.shape[1])))}
    for rows in slabs(geometry.cells.shape):
        cells = geometry.cells[rows]
        ends = cells.shape[1] * (rows.start + 1 + np.arange(len(cells)))
        yield {1: cells, 2: ends, 3: np.full(len(cells), _CELL_TYPES[geometry.cell_type])}


def write_vtu(
    path: Path, geometry: Geometry, names: Sequence[str], values: Iterable[Sequence[Array]]
) -> None:
    """`values` goes through the points in slabs, each with an array for each of the `names`."""
    n_points, n_cells = len(geometry.points), len(geometry.cells)
    arrays = [
        ("Points", "Float64", (n_points, 3)),
        ("connectivity", "Int64", (geometry.cells.size,)),
        ("offsets", "Int64", (n_cells,)),
        ("types", "UInt8", (n_cells,)),
        *((name, "Float64", (n_points,)) for name in names),
    ]
    sizes = [math.prod(shape) * np.dtype(_TYPES[kind]).itemsize for _, kind, shape in arrays]
    # Each array follows its size, which takes 8 bytes.
    offsets = np.cumsum([0, *(8 + size for size in sizes)])
    tags = [
        f'<DataArray Name={quoteattr(name)} type="{kind}" format="appended" offset="{offset}"'
        + (f' NumberOfComponents="{shape[1]}"/>' if shape[1:] else "/>")
        for (name, kind, shape), offset in zip(arrays, offsets, strict=False)
    ]
    head = _HEAD.format(n_points=n_points, n_cells=n_cells, tags=tags, fields="\n".join(tags[4:]))
    ends = len(start := head.encode()) + offsets

    with writing(path) as temporary, temporary.open("wb", buffering=0) as file:

        def append(number: int, data: bytes) -> None:
            write_at(file.fileno(), data, ends[number])
            ends[number] += len(data)

        write_at(file.fileno(), start, 0)
        for number, size in enumerate(sizes):
            append(number, size.to_bytes(8, "little"))
        fields = (dict(enumerate(slab, start=4)) for slab in values)
        for source in (_mesh_slabs(geometry), fields):
            for number, slab in (pair for some in source for pair in some.items()):
                append(number, slab.astype(_TYPES[arrays[number][1]]).tobytes())
        append(len(arrays), _TAIL)
        publish(path)
