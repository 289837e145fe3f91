"""Matrices and vectors in Matrix Market or PETSc binary files, plain or gzipped."""

import gzip
import io
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.text import PLAIN_CHARACTERS, decode, read_bytes, reason, shorten

_PETSC_VECTOR, _PETSC_MATRIX = 1211214, 1211216
_PETSC_OBJECTS = {_PETSC_VECTOR: "a vector", _PETSC_MATRIX: "a matrix", 1211218: "an index set"}
_REAL = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?"
_BANNER = re.compile(
    r"\s*%+ ?matrixmarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+(real|double|integer|"
    r"unsigned-integer|pattern|complex)[ \t]+(general|symmetric|skew-symmetric|hermitian)\b",
    re.IGNORECASE,
)


def read_matrix(path: str, key: str) -> Any:
    """A SciPy sparse array or a NumPy array, with finite real entries."""
    data = read_bytes(Path(path), key)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
        if not data:
            raise ValueError("it is empty")
        for integer in (np.dtype(">i4"), np.dtype(">i8")):
            if int.from_bytes(data[: integer.itemsize]) in (_PETSC_VECTOR, _PETSC_MATRIX):
                matrix, doubts = _petsc_binary(data, integer)
                break
        else:
            matrix, doubts = _matrix_market(decode(data)), []
        if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
            raise ValueError("an entry is not finite")
    except (ValueError, OverflowError, OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read '{path}': {reason(error)}", key) from None
    for doubt in doubts:
        warnings.warn(f"{key}: '{path}' {doubt}", AccuracyWarning, stacklevel=2)
    return matrix


def read_vector(path: str, key: str) -> Array:
    """A matrix of one column or one row, as a vector."""
    matrix = read_matrix(path, key)
    if matrix.ndim == 2 and 1 not in matrix.shape:
        rows, columns = matrix.shape
        raise InputError(f"'{path}' holds a {rows} × {columns} matrix, not a vector", key)
    return np.ravel(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _petsc_binary(data: bytes, integer: np.dtype[Any]) -> tuple[Any, list[str]]:
    """The first object, and the reasons to doubt that it is what the user means.

    PETSc's own loader is collective, and is tied to the index width that it was built with.
    """
    position = 0

    def take(count: int, kind: Any = ">f8") -> Array:
        nonlocal position
        start, position = position, position + count * np.dtype(kind).itemsize
        if count < 0 or position > len(data):
            raise ValueError("the PETSc binary file is cut off, or is not of double precision")
        values: Array = np.frombuffer(data, kind, count, start)
        return values.astype(values.dtype.newbyteorder("="))

    kind, rows = map(int, take(2, integer))
    if kind == _PETSC_VECTOR:
        result: Any = take(rows)
    else:
        columns, entries = map(int, take(2, integer))
        if entries == -1:
            result = take(rows * columns).reshape(rows, columns)
        else:
            starts = np.append(0, np.cumsum(take(rows, integer)))
            indices = take(entries, integer)
            result = sparse.csr_array((take(entries), indices, starts), shape=(rows, columns))
            result.check_format()
    doubts = []
    if following := data[position : position + integer.itemsize]:
        if not (further := _PETSC_OBJECTS.get(int.from_bytes(following))):
            raise ValueError("its entries are not real numbers of double precision")
        doubts.append(
            f"holds {further} after its first object, and only the first is read: save each "
            "in a file of its own"
        )
    if shape := _triangular_shape(result):
        doubts.append(
            f"holds a matrix that is {shape}, and is read as such. PETSc saves only half of a "
            "symmetric (SBAIJ) matrix, and does not mark the file: if this is one, convert it to "
            "AIJ with MatConvert before saving it. If it is meant to be triangular, a Matrix "
            "Market file gives no warning"
        )
    return result, doubts


def _triangular_shape(matrix: Any) -> str | None:
    """In words, for a square matrix with entries on just one side of its diagonal."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return None
    stored = sparse.coo_array(matrix)
    rows, columns, nonzero = stored.row, stored.col, stored.data != 0
    above, below = (nonzero & (rows < columns)).any(), (nonzero & (rows > columns)).any()
    if above != below:
        return f"{'upper' if above else 'lower'} triangular"
    # An SBAIJ matrix with a block size stores whole blocks, those on the diagonal too.
    size = int((rows - columns).max(initial=0)) + 1
    if not above or matrix.shape[0] % size or stored.nnz % size**2:
        return None
    rows, columns = rows // size, columns // size
    if (rows > columns).any() or not (nonzero & (rows < columns)).any():
        return None
    blocks = np.unique(rows.astype(np.int64) * matrix.shape[0] + columns)
    return "block upper triangular" if len(blocks) * size**2 == stored.nnz else None


def _matrix_market(text: str) -> Any:
    """SciPy reads `1,5` as 1 and passes over extra columns, so each line is checked first."""
    text = text if text.isascii() else text.translate(PLAIN_CHARACTERS)
    while not (banner := _BANNER.match(text)) and re.match(r"\s*%.*\n", text):
        text = re.sub(r"%.*", "", text, count=1)
    if not banner:
        raise ValueError(
            "it is neither a PETSc binary file nor a Matrix Market file, "
            "whose first line is like '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    text = re.sub(r"%.*", "", text)
    indices = 2 if layout == "coordinate" else 0
    size = re.match(rf"\s*(\d+(?:[ \t]+\d+){{{1 + indices // 2}}})[ \t]*(?=\n|$)", text)
    if not size:
        raise ValueError("the line with the matrix's size is missing or wrong")
    rows, columns, *listed = map(int, size[1].split())
    numbers = [r"\d++"] * indices + [_REAL] * {"pattern": 0, "complex": 2}.get(field, 1)
    entry = r"[ \t]++".join(numbers)
    if bad := re.compile(rf"\n(?![ \t]*+(?:{entry})?[ \t]*+$)(.*)", re.M).search(text, size.end()):
        line = text.count("\n", 0, bad.start(1)) + 1
        raise ValueError(
            f"line {line}: expected {len(numbers)} finite number(s), with a decimal point, "
            f"got '{shorten(bad[1])}'"
        )
    body = re.sub(r"\n\s*", "\n", text[size.end() :] + "\n").translate({43: "", 68: "e", 100: "e"})
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = listed[0] if listed else rows * columns if symmetry == "general" else triangle
    if (found := body.count("\n") - 1) != expected:
        cut = "; it may be cut off" if found < expected else ""
        raise ValueError(f"its header promises {expected} entries, but it has {found}{cut}")
    if not 0 < min(rows, columns) <= max(rows, columns) < 2**31:
        raise ValueError(f"a matrix cannot be {rows} × {columns}")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"a {rows} × {columns} matrix cannot be {symmetry}")
    field = field if field in ("pattern", "complex") else "real"
    # SciPy's line numbers are those of the file when the lines before the entries are kept.
    padding = "%\n" * max(text.count("\n", 0, size.end()) - 1, 0)
    header = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{padding}{size[1]}"
    matrix = scipy_io.mmread(io.BytesIO((header + body).encode()))
    if listed and symmetry != "general":
        _require_one_triangle(matrix.row[:found], matrix.col[:found], rows, symmetry)
    if field == "complex" and abs(matrix.imag).max() > 0:
        raise ValueError("it has complex entries, and only real systems are solved")
    return sparse.coo_array(matrix.real) if listed else np.ascontiguousarray(matrix.real)


def _require_one_triangle(rows: Array, columns: Array, size: int, symmetry: str) -> None:
    below = (rows.astype(np.int64) * size + columns)[rows > columns]
    above = (columns.astype(np.int64) * size + rows)[rows < columns]
    if len(above) and np.isin(above, below).any():
        raise ValueError(f"it is marked {symmetry}, but lists both triangles: mark it general")
