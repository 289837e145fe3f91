"""Writes VTK unstructured grids a block of rows at a time, so that no mesh need fit in memory."""

import base64
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np

from slspg.results.files import publish, slabs, writing
from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Geometry
from slspg.text import visible

_CELL_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
# This is the size of the compressed blocks that VTK's own writer uses by default.
_BLOCK_BYTES = 2**15
_HEAD = """<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian" \
compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{}" NumberOfCells="{}">
"""
_TAIL = b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


class _DataArray:
    """One array of a VTK file.

    Its compressed blocks wait in the file `scratch`, since their sizes must be written before them.
    """

    def __init__(self, scratch: IO[bytes], name: str, kind: str, components: int = 1) -> None:
        self._scratch, self._type, self._rest = scratch, _TYPES[kind], b""
        self._blocks: list[tuple[int, int]] = []
        width = f' NumberOfComponents="{components}"' if components > 1 else ""
        label = quoteattr(visible(name))
        self._tag = f'<DataArray type="{kind}" Name={label}{width} format="binary">\n'

    def _compress(self, block: bytes) -> None:
        start = self._scratch.seek(0, 2)
        self._blocks.append((start, self._scratch.write(zlib.compress(block, level=1))))

    def extend(self, values: Array) -> None:
        data = self._rest + values.astype(self._type).tobytes()
        # The last block is kept back, even if it is full.
        starts = range(0, max(len(data), 1), _BLOCK_BYTES)
        for start in starts[:-1]:
            self._compress(data[start : start + _BLOCK_BYTES])
        self._rest = data[starts[-1] :]

    def encoded(self) -> Iterator[bytes]:
        """Yield the bytes of the XML element. All the values must have been added."""
        self._compress(self._rest)
        sizes = [len(self._blocks), _BLOCK_BYTES, len(self._rest), *(n for _, n in self._blocks)]
        yield self._tag.encode() + base64.b64encode(np.array(sizes, "<u4").tobytes())
        rest = b""
        for start, size in self._blocks:
            self._scratch.seek(start)
            data = rest + self._scratch.read(size)
            whole = len(data) // 3 * 3  # Base64 would pad any other length.
            yield base64.b64encode(data[:whole])
            rest = data[whole:]
        yield base64.b64encode(rest) + b"\n</DataArray>\n"


def _mesh(scratch: IO[bytes], geometry: Geometry) -> dict[str, list[_DataArray]]:
    points = _DataArray(scratch, "Points", "Float64", components=3)
    for rows in slabs((len(geometry.points), 3)):
        points.extend(np.pad(geometry.points[rows], ((0, 0), (0, 3 - geometry.points.shape[1]))))
    corners, ends = (_DataArray(scratch, name, "Int64") for name in ("connectivity", "offsets"))
    types = _DataArray(scratch, "types", "UInt8")
    for rows in slabs(geometry.cells.shape):
        corners.extend(geometry.cells[rows])
        ends.extend(geometry.cells.shape[1] * (1 + np.arange(rows.start, rows.stop)))
        types.extend(np.full(rows.stop - rows.start, _CELL_TYPES[geometry.cell_type]))
    return {"Points": [points], "Cells": [corners, ends, types]}


def write_vtu(
    path: Path, geometry: Geometry, widths: Mapping[str, int], values: Iterable[Sequence[Array]]
) -> None:
    """Write a mesh with its point data.

    `widths` has the number of components of each field. Each item of `values` covers the next block
    of points, and has an array for each field.
    """
    with writing(path) as temporary, tempfile.TemporaryFile(dir=path.parent) as scratch:
        fields = [_DataArray(scratch, name, "Float64", width) for name, width in widths.items()]
        for slab in values:
            for field, part in zip(fields, slab, strict=True):
                field.extend(part)
        with temporary.open("wb") as file:
            file.write(_HEAD.format(len(geometry.points), len(geometry.cells)).encode())
            for section, arrays in (_mesh(scratch, geometry) | {"PointData": fields}).items():
                file.write(f"<{section}>\n".encode())
                for array in arrays:
                    file.writelines(array.encoded())
                file.write(f"</{section}>\n".encode())
            file.write(_TAIL)
        publish(path)
