"""Named columns of numbers, from CSV as people and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.text import PLAIN_CHARACTERS, decode, read_bytes, shorten

# The semicolon comes first, so that a lone column may have decimal commas.
_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
# A decimal in one country and a thousand in another.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|std|st\.? ?dev|min(imum)?|max(imum)?)\W*",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]


def read_columns(
    path: Path, names: Sequence[str] | None, advice: str, is_sample: bool = False
) -> tuple[Array, list[int]]:
    """The numbers under the headings `names`, of shape (rows, names), and the line of each row.

    With None, the file must have a single column. `advice` follows the news that one is missing.
    If the rows are a sample of measurements, blank ones are passed over, and a total is refused.
    """
    text = decode(read_bytes(path), str(path)).translate(PLAIN_CHARACTERS)
    try:
        names = names or [_lone_heading(text)]
        delimiter, rows = _columns(text, names, advice)
        if is_sample:
            rows = [row for row in rows if any(row[1])]
            _refuse_summaries(_rows(text, delimiter), {line for line, _ in rows})
        return _numbers(rows, names, delimiter), [line for line, _ in rows]
    except (InputError, csv.Error) as error:
        raise InputError(str(error), str(path)) from None


def _refuse_summaries(rows: Sequence[Row], lines: set[int]) -> None:
    for line, cells in rows:
        if line in lines and _SUMMARY.fullmatch(label := next(filter(None, cells))):
            raise InputError(
                f"line {line} is labelled '{label}', so it is no measurement: delete it"
            )


def _lone_heading(text: str) -> str:
    """What stands above the first number, if that could head a single column."""
    heading = "the values"
    for _, cells in _rows(text, ";"):
        if _is_data(cells):
            return heading
        if len(cells) == 1 and not re.search(r"[,|\t]", cells[0]):
            heading = cells[0]
    return "the values"


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells)]


def _loose(name: str) -> str:
    """`xi[0]`, `XI_0` and `# xi0` are one heading."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(name: str, names: Sequence[str], cells: Sequence[str]) -> list[int]:
    exact = [k for k, cell in enumerate(cells) if cell == name]
    # A heading is not loosened across a delimiter, nor when it could be another variable's.
    if exact or sum(_loose(other) == _loose(name) for other in names) > 1:
        return exact
    plain = [(k, cell) for k, cell in enumerate(cells) if not re.search(r"[,;|\t]", cell)]
    return [k for k, cell in plain if _loose(cell) == _loose(name)]


def _is_data(cells: Sequence[str]) -> bool:
    return all(_NUMBER.fullmatch(cell) for cell in cells if cell)


def _columns(text: str, names: Sequence[str], advice: str) -> tuple[str, list[Row]]:
    """The delimiter, and the cells under each variable's heading, wherever the header is."""
    tables = {d: _rows(text, d) for d in _DELIMITERS if d in text or d == _DELIMITERS[0]}
    missing = list(names)
    for delimiter, rows in tables.items():
        for position, (line, header) in enumerate(rows[:50]):
            if _is_data(header):
                break
            found = {name: _matches(name, names, header) for name in names}
            missing = min(missing, [name for name in names if not found[name]], key=len)
            for name in (name for name in names if len(found[name]) > 1):
                raise InputError(f"line {line}: there are two columns for '{name}'")
            if all(found.values()):
                columns = [found[name][0] for name in names]
                return delimiter, _under(header, columns, rows[position + 1 :])
    for delimiter, rows in tables.items():
        rows = [row for row in rows if not row[1][0].startswith("#")]
        first = rows[0][1] if rows and len(missing) == len(names) else []
        # With no header, a lone "0,5" might be two columns.
        unclear = len(first) == 1 and "," in first[0]
        if sum(map(bool, first)) == len(names) and _is_data(first) and not unclear:
            return delimiter, _under(list(names), range(len(names)), rows)
    raise InputError(f"there is no column for {shorten(', '.join(missing), 200)}: {advice}")


def _under(header: list[str], columns: Sequence[int], rows: Sequence[Row]) -> list[Row]:
    # The marker of `numpy.savetxt` heads no column.
    if header[0] == "#" and rows and len(rows[0][1]) < len(header):
        header, columns = header[1:], [column - 1 for column in columns]
    width = max(k for k, cell in enumerate(header) if cell) + 1
    kept = []
    for line, cells in rows:
        if cells == header or cells[0].partition(" ")[0] == "#":
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {line} has more values than the {width} column(s) of the header. "
                "Decimal commas need semicolons between the columns"
            )
        kept.append((line, [cells[k] if k < len(cells) else "" for k in columns]))
    return kept


def _ungrouped(cell: str) -> str:
    grouped = None if _AMBIGUOUS.fullmatch(cell) else _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def _numbers(rows: Sequence[Row], names: Sequence[str], delimiter: str) -> Array:
    rows = [(line, list(map(_ungrouped, cells))) for line, cells in rows]
    clear = (cell for _, cells in rows for cell in cells if not _AMBIGUOUS.fullmatch(cell))
    marks = {mark for cell in clear for mark in ".," if mark in cell}
    if not marks:
        commas = any("," in cell for _, cells in rows for cell in cells)
        marks = {"," if commas and delimiter == ";" else "."}
    values = np.empty((len(rows), len(names)))
    for row, (line, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            place = f"line {line}, column '{names[column]}'"
            if (unclear := _AMBIGUOUS.fullmatch(cell)) and marks != {unclear[1]}:
                cause = "could be a decimal or thousands: write it with no thousands separator"
                raise InputError(f"{place}: '{cell}' {cause}")
            plain = cell.lower().replace(",", ".").replace("d", "e")
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(plain)):
                raise InputError(f"{place}: expected a finite number, got '{shorten(cell)}'")
            values[row, column] = float(plain)
    return values
