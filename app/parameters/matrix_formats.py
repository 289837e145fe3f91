"""Reads Matrix Market and PETSc binary files, gzipped or not, a block at a time."""

import gzip
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.text import PLAIN_CHARACTERS, decoded_lines, shorten

# Blocks of 4 MiB keep the memory of rank 0 small, and the overhead of Python per block negligible.
_BYTES_AT_A_TIME = 2**22
_PETSC_VECTOR, _PETSC_MATRIX = 1211214, 1211216
_PETSC_OBJECTS = {_PETSC_VECTOR: "a vector", _PETSC_MATRIX: "a matrix", 1211218: "an index set"}
_REAL = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
_BANNER = re.compile(
    r"\s*%+ ?matrixmarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+(real|double|integer|"
    r"unsigned-integer|pattern|complex)[ \t]+(general|symmetric|skew-symmetric|hermitian)\b",
    re.IGNORECASE,
)

# The rows, the columns and the values of some entries.
Entries = tuple[Array, Array, Array]


@dataclass
class Header:
    """What a file says about its matrix. A file with a `symmetry` lists only one triangle.

    `remarks` deserve a warning, and are added as the file is read.
    """

    shape: tuple[int, int]
    symmetry: str = "general"
    is_petsc: bool = False
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        rows, columns = self.shape
        if not 0 < min(rows, columns) <= max(rows, columns) < 2**31:
            raise ValueError(f"a matrix cannot be {rows} × {columns}")
        if self.symmetry != "general" and rows != columns:
            raise ValueError(f"a {rows} × {columns} matrix cannot be {self.symmetry}")


def open_matrix(path: str, owned: ExitStack) -> tuple[Header, Iterator[Entries]]:
    """Return the file's header, and an iterator over blocks of its entries.

    A vector is a matrix of one column. A fault in the file raises `ValueError`.
    """
    with Path(path).open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    # A sparse PETSc matrix is read at three offsets at once.
    files = [owned.enter_context(opener(path, "rb")) for _ in range(3)]
    if not (start := files[1].read(8)):
        raise ValueError("it is empty")
    for integer in (np.dtype(">i4"), np.dtype(">i8")):
        if int.from_bytes(start[: integer.itemsize]) in (_PETSC_VECTOR, _PETSC_MATRIX):
            return _petsc_binary(files, integer)
    return _matrix_market(decoded_lines(iter(partial(files[0].read, _BYTES_AT_A_TIME), b"")))


def _take(file: Any, count: int, kind: Any = ">f8") -> Array:
    """Read `count` numbers of this type from a PETSc binary file."""
    size, data = count * np.dtype(kind).itemsize, bytearray()
    # A damaged count may be huge, so memory is taken only as the data arrive.
    while len(data) < size and (more := file.read(min(size - len(data), _BYTES_AT_A_TIME))):
        data += more
    if len(data) != size:
        raise ValueError("the PETSc binary file is cut off, or is not of double precision")
    values: Array = np.frombuffer(data, kind)
    return values.astype(values.dtype.newbyteorder("="))


def _petsc_binary(files: list[Any], integer: np.dtype[Any]) -> tuple[Header, Iterator[Entries]]:
    """Read the first object of a PETSc binary file.

    PETSc's own loader is not used, since it reads only the index width that it was built with.
    """
    file, index_file, length_file = files
    kind, rows = map(int, _take(file, 2, integer))
    columns, count = (1, -1) if kind == _PETSC_VECTOR else map(int, _take(file, 2, integer))
    header, step = Header((rows, columns), is_petsc=True), _BYTES_AT_A_TIME // 8

    def dense() -> Iterator[Entries]:
        for first in range(0, rows * columns, step):
            values = _take(file, min(step, rows * columns - first))
            (kept,) = np.nonzero(values)
            yield *np.divmod(first + kept, columns), values[kept]

    def by_rows() -> Iterator[Entries]:
        length_file.seek(4 * integer.itemsize)
        index_file.seek((4 + rows) * integer.itemsize)
        file.seek((4 + rows + max(count, 0)) * integer.itemsize)
        height, found = max(step * rows // max(count, rows), 1), 0
        for first in range(0, rows, height):
            lengths = _take(length_file, min(height, rows - first), integer)
            found += (size := int(lengths.sum()))
            if lengths.min() < 0 or found > count:
                break
            indices, values = _take(index_file, size, integer), _take(file, size)
            yield first + np.repeat(np.arange(len(lengths)), lengths), indices, values
        if found != count or lengths.min() < 0:
            raise ValueError("the lengths of its rows do not add up to its entries")

    def entries() -> Iterator[Entries]:
        yield from dense() if count == -1 else by_rows()
        if following := file.read(integer.itemsize):
            if not (further := _PETSC_OBJECTS.get(int.from_bytes(following))):
                raise ValueError("its entries are not real numbers of double precision")
            header.remarks.append(
                f"holds {further} after its first object, and only the first is read: save each "
                "in a file of its own"
            )

    return header, entries()


def _matrix_market(blocks: Iterator[str]) -> tuple[Header, Iterator[Entries]]:
    blocks = (text if text.isascii() else text.translate(PLAIN_CHARACTERS) for text in blocks)
    text = ""
    while not re.search(r"^[ \t]*[^%\s]", text, re.M) and (more := next(blocks, None)) is not None:
        text += more
    while not (banner := _BANNER.match(text)) and re.match(r"\s*%.*\n", text):
        text = re.sub(r"%.*", "", text, count=1)
    if not banner:
        raise ValueError(
            "it is neither a PETSc binary file nor a Matrix Market file, "
            "whose first line is like '%%MatrixMarket matrix coordinate real general'"
        )
    layout, kind, symmetry = (word.lower() for word in banner.groups())
    text, n_indices = re.sub(r"%.*", "", text), 2 if layout == "coordinate" else 0
    size = re.match(rf"\s*(\d+(?:[ \t]+\d+){{{1 + n_indices // 2}}})[ \t]*(?=\n|$)", text)
    if not size or (kind == "pattern" and not n_indices):
        raise ValueError("the line with the matrix's size is missing or wrong")
    rows, columns, *listed = map(int, size[1].split())
    header = Header((rows, columns), symmetry)
    skipped = int(symmetry == "skew-symmetric")  # The diagonal is not listed.
    triangle = (rows - skipped) * (rows - skipped + 1) // 2
    expected = listed[0] if listed else rows * columns if symmetry == "general" else triangle
    numbers = [r"\d++"] * n_indices + [_REAL] * {"pattern": 0, "complex": 2}.get(kind, 1)
    body = itertools.chain([text[size.end() :]], blocks)

    def positions(table: Array, first: int) -> tuple[Array, Array]:
        if listed:
            row, column = table[:, :2].clip(0, 2**31).astype(int).T - 1
            return row, column
        counted = first + np.arange(len(table))  # An array is listed column by column.
        if symmetry == "general":
            return counted % rows, counted // rows
        starts = np.append(0, np.cumsum(np.arange(rows - skipped, 0, -1)))
        column = np.searchsorted(starts, counted, side="right") - 1
        return counted - starts[column] + column + skipped, column

    def entries() -> Iterator[Entries]:
        found = 0
        for table in _tables(body, numbers, first_line=text.count("\n", 0, size.end()) + 1):
            found += len(table)
            if kind == "complex" and table[:, -1].any():
                raise ValueError("it has complex entries, and only real systems are solved")
            if found <= expected:
                values = np.ones(len(table)) if kind == "pattern" else table[:, n_indices]
                row, column = positions(table, found - len(table))
                kept = (values != 0) | bool(listed)
                yield row[kept], column[kept], values[kept]
        if found != expected:
            cut = "; it may be cut off" if found < expected else ""
            raise ValueError(f"its header promises {expected} entries, but it has {found}{cut}")

    return header, entries()


def _tables(blocks: Iterator[str], numbers: list[str], first_line: int) -> Iterator[Array]:
    """Yield an array for each block of text, with a row for each line that is not blank.

    `numbers` has the pattern of each column. SciPy's reader is not used, since it takes `1,5` for 1
    and ignores extra columns.
    """
    entry = r"[ \t]++".join(numbers)
    wrong_line = re.compile(rf"^(?![ \t]*+(?:{entry})?[ \t]*+$)(.*)", re.M)
    for block in blocks:
        text = re.sub(r"%.*", "", block)
        if bad := wrong_line.search(text):
            line = first_line + text.count("\n", 0, bad.start())
            raise ValueError(
                f"line {line}: expected {len(numbers)} finite number(s), with a decimal point, "
                f"got '{shorten(bad[1])}'"
            )
        first_line += text.count("\n")
        if text.strip():
            yield np.loadtxt(io.StringIO(text.replace("d", "e").replace("D", "e")), ndmin=2)
