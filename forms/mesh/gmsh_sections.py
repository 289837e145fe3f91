"""The sections of a Gmsh file, in order, and the numbers in them.

Each section is passed from its start to its end before the next is looked for, so a name in a
comment is never taken for a section.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slspg.solvers.arrays import Array

_START = re.compile(rb"(?:\xef\xbb\xbf)?[ \t]*\$(\w{1,60})[ \t\r]*(?:\n|\Z)")
_FORMAT = re.compile(rb"\s*(\S+)\s+([01])\s+(\d{1,2})\s*?\n(....)", re.DOTALL)
_NUMBERS = re.compile(rb"\s*\d[-+.\deE \t]*+\r*(?:\n|\Z)")
_NAME = re.compile(rb'^[ \t]*(\d)[ \t]+(-?\d{1,10})[ \t]+"(.*)"', re.MULTILINE)
_COMMENTS = ("Comment", "Comments")
# These are text even in a binary file.
_PROSE = (*_COMMENTS, "PhysicalNames")


class MeshFileError(ValueError):
    """A mesh file is damaged or unsupported."""


@dataclass(frozen=True)
class Format:
    """The header $MeshFormat. `byte_order` is None for text, and `size` is a count's dtype."""

    is_41: bool = False
    byte_order: str | None = None
    size: str = "i8"


class Section:
    """The content between $Name and $EndName, whose numbers are read in order or not at all."""

    def __init__(self, content: bytes, name: str, start: int, form: Format) -> None:
        self.name, self.is_41 = name, form.is_41
        self._content, self._start, self._size = content, start, form.size
        # Format 2.2 has no binary form of $Periodic.
        self._order = None if name == "Periodic" and not form.is_41 else form.byte_order
        self.is_binary = self._order is not None
        self._end = self._find_end(start)
        self._numbers: Array | None = None
        self._at = start if self.is_binary else 0

    @property
    def is_empty(self) -> bool:
        return self._end - self._start < 80 and not self._content[self._start : self._end].strip()

    def take(self, count: int, kind: str) -> Array:
        """Read `count` numbers, which a binary file stores as the dtype `kind` or as a "size"."""
        kind = self._size if kind == "size" else kind
        if not self._order:
            values = self._text()[self._advance(count, len(self._text()))]
            return values if kind == "f8" else self._whole(values)
        part = self._content[self._advance(count * int(kind[1]), self._end)]
        return np.frombuffer(part, self._order + kind).astype(float if kind == "f8" else int)

    def ints(self, count: int, kind: str = "i4") -> list[int]:
        return [int(value) for value in self.take(count, kind)]

    def count(self) -> int:
        return self.ints(1, "size")[0]

    def leading_count(self) -> int:
        """Read the count that starts a section of format 2.2, which is text even in binary."""
        if not self._order:
            return self.count()
        line = re.compile(rb"(\d{1,18})\s*?\n").match(self._content, self._at)
        if not line:
            raise MeshFileError(f"${self.name} does not start with a count")
        self._at = line.end()
        return int(line[1])

    def tagged_points(self, count: int) -> tuple[Array, Array]:
        if not self._order:
            rows = self.take(4 * count, "f8").reshape(count, 4)
            return self._whole(rows[:, 0]), rows[:, 1:]
        part = self._content[self._advance(28 * count, self._end)]
        nodes = np.frombuffer(part, [("tag", self._order + "i4"), ("x", self._order + "f8", 3)])
        return nodes["tag"].astype(int), nodes["x"].astype(float)

    def ahead(self) -> Array:
        """Return the integers that are left, without moving on."""
        if not self._order:
            return self._whole(self._text()[self._at :])
        count = (self._end - self._at) // 4
        return np.frombuffer(self._content, self._order + "i4", count, self._at)

    def names(self) -> dict[tuple[int, str], int]:
        """Return the ids in $PhysicalNames, by each group's dimension and name."""
        found = {}
        for dimension, number, name in _NAME.findall(self._content, self._start, self._end):
            try:
                text = name.decode()
            except UnicodeDecodeError:
                text = name.decode("cp1252", "replace")
            found[int(dimension), text.strip()] = abs(int(number))
        return found

    def finish(self) -> int:
        """Check that all the numbers or none were read, and return where the file goes on."""
        if self.is_binary:
            left = self._at > self._start and bool(self._content[self._at : self._end].strip())
        else:
            left = self._numbers is not None and self._at < len(self._numbers)
        if left:
            raise MeshFileError(f"${self.name} holds more than its counts announce")
        return self._end + len(f"$End{self.name}")

    def _find_end(self, start: int) -> int:
        for found in re.compile(rb"\$End%b\b" % self.name.encode()).finditer(self._content, start):
            line = self._content.rfind(b"\n", 0, found.start()) + 1
            # Prose may mention its own end, so there only a line that starts with it counts.
            if self.name not in _PROSE or not self._content[line : found.start()].strip():
                return found.start()
        raise MeshFileError(f"it is cut off: ${self.name} has no $End{self.name}")

    def _text(self) -> Array:
        if self._numbers is None:
            body = self._content[self._start : self._end]
            if self.name == "Periodic":
                # In format 2.2 a link may have a line for its transformation.
                body = re.sub(rb"Affine(?:\s+\S+){16}", b"", body)
            try:
                self._numbers = np.array(body.split(), dtype=float)
            except ValueError:
                raise MeshFileError(f"${self.name} holds something that is not a number") from None
        return self._numbers

    def _advance(self, count: int, limit: int) -> slice:
        if not 0 <= count <= limit - self._at:
            raise MeshFileError(f"${self.name} holds less than its counts announce")
        self._at += count
        return slice(self._at - count, self._at)

    def _whole(self, values: Array) -> Array:
        if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise MeshFileError(f"${self.name} has a fraction where a whole number belongs")
        return values.astype(int)


def sections(content: bytes) -> Iterator[Section]:
    """Yield each section but the comments and $MeshFormat, which governs those after it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    if not content:
        raise MeshFileError("it is empty")
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    form, at, last = None, 0, None
    while at < len(content):
        start = _START.match(content, at)
        if not start:
            # Like Gmsh, allow remarks between sections. A row of numbers is no remark.
            if form and _NUMBERS.match(content, at):
                raise MeshFileError(f"it has numbers after $End{last}, outside any section")
            at = content.find(b"\n", at) + 1 or len(content)
            continue
        last = start[1].decode()
        if last == "MeshFormat":
            form = _format(content, start.end())
        elif not form and last not in _COMMENTS:
            break
        elif last.startswith("End"):
            raise MeshFileError(f"${last} has no ${last[3:]} before it")
        section = Section(content, last, start.end(), form or Format())
        if last not in ("MeshFormat", *_COMMENTS):
            yield section
        at = section.finish()
    if not form:
        raise MeshFileError("it does not start with $MeshFormat, as a Gmsh mesh does")


def _format(content: bytes, start: int) -> Format:
    header = _FORMAT.match(content, start)
    if not header:
        raise MeshFileError("its $MeshFormat is cut off, or is not like '4.1 0 8'")
    written, size = header[1].decode(errors="replace"), int(header[3])
    try:
        # Other programs print the version as any number, even in single precision: 2.20000005.
        version = round(float(written.replace(",", ".")), 5)
    except ValueError:
        version = None
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise MeshFileError(f"it has format {written[:10]!a}: save it as 2.2 or 4.1")
    is_41 = version == 4.1
    if header[2] == b"0":
        return Format(is_41)
    # The size is that of a count in format 4.1, and that of a coordinate before it.
    if size not in ((4, 8) if is_41 else (8,)):
        raise MeshFileError(f"$MeshFormat gives its numbers {size} bytes each: save it as text")
    return Format(is_41, "<" if header[4][0] else ">", f"i{size}")
