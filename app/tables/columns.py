"""Reads named columns of numbers from CSV, as spreadsheets, R, pandas and loggers save it."""

import re
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.tables import numerals
from slspg.tables.missing_values import is_missing, likely_markers
from slspg.tables.table_layout import Row, Table, find_table
from slspg.text import PLAIN_CHARACTERS, decode, read_bytes

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|avg|median|std|sd|st(d|andard)?[. ]*dev(iation)?"
    r"|variance|min(imum)?|max(imum)?|summe|gesamt|mittelwert|somme|moyenne|suma|promedio)\W*",
    re.IGNORECASE,
)
# East Asian keyboards type digits and their signs at full width.
_NARROW = str.maketrans("０１２３４５６７８９．＋－", "0123456789.+-")
# A marker that went through single precision, as -999.900024 did, keeps this relative accuracy.
_SAME_MARKER = 1e-7


def read_columns(
    path: Path,
    names: Sequence[str] | None,
    advice: str,
    is_sample: bool = False,
    missing: Sequence[float | str] | None = None,
) -> tuple[Array, list[int]]:
    """Return the numbers under the headings `names`, of shape (rows, names), and each row's line.

    If `names` is None, the file must have a single column. `advice` ends the message about a column
    that is not found. `is_sample` says that the rows are measurements, so that a row of totals is
    refused and rows with no value are skipped. `missing` lists further numbers and words that stand
    for no value.
    """
    text = decode(read_bytes(path), str(path)).translate(PLAIN_CHARACTERS).translate(_NARROW)
    lines = text.split("\n")
    try:
        table = find_table(lines, names and [name.translate(_NARROW) for name in names], advice)
        rows = _measurements(table, missing or ()) if is_sample else table.rows
        values = _numbers(table, rows, lines, is_sample=is_sample)
    except InputError as error:
        raise InputError(str(error), str(path)) from None
    markers = [marker for marker in missing or () if not isinstance(marker, str)]
    is_marker = np.isclose(values[..., None], markers, _SAME_MARKER, 0)
    kept = np.flatnonzero(~is_marker.any(axis=(1, 2)))
    remarks = table.remarks
    if missing is None or len(missing):
        remarks += _remarks_on_markers(table.names, values[kept], is_sample=is_sample)
    for remark in remarks:
        warnings.warn(f"{path}: {remark}", AccuracyWarning, stacklevel=2)
    return values[kept], [rows[k].line for k in kept]


def stated_markers(given: Any) -> list[float | str] | None:
    """Return the argument `missing` as a list, with any number in a string converted."""
    if given is None:
        return None
    markers: list[float | str] = []
    for marker in given if isinstance(given, list | tuple | np.ndarray) else [given]:
        if isinstance(marker, bool) or not isinstance(marker, str | Real):
            raise InputError(f"expected numbers or words, got {marker!r}", "missing")
        try:
            markers.append(float(marker) if np.isfinite(float(marker)) else str(marker))
        except ValueError:
            markers.append(str(marker).strip())
    return markers


def _measurements(table: Table, missing: Sequence[float | str]) -> list[Row]:
    """Return the rows that have a value, and refuse a row that is labelled as a total."""
    words = {marker.casefold() for marker in missing if isinstance(marker, str)}
    rows = [
        row
        for row in table.rows
        if not all(is_missing(cell) or cell.casefold() in words for cell in row.at(table.columns))
    ]
    for line, cells, _ in rows:
        if _SUMMARY.fullmatch(label := next(filter(None, cells))):
            raise InputError(
                f"line {line} is labelled '{label}', so it is no measurement: delete it"
            )
    return rows


def _numbers(table: Table, rows: Sequence[Row], lines: Sequence[str], *, is_sample: bool) -> Array:
    """Return the values of the rows, and add whatever deserves a warning to the table's remarks."""
    wanted = [row.at(table.columns) for row in rows]
    marks = _separators(table, rows, lines, is_sample=is_sample)
    values = np.empty((len(rows), len(table.names)))
    for k, name in enumerate(table.names):
        column = [cells[k] for cells in wanted]
        for j, cell in enumerate(column):
            try:
                values[j, k] = numerals.value_of(cell, *marks)
            except InputError as error:
                is_word = is_sample and not re.search(r"\d\W*$", cell)
                hint = ". If that stands for no value, list it in `missing`" if is_word else ""
                raise InputError(f"line {rows[j].line}, column '{name}': {error}{hint}") from None
        try:
            if remark := numerals.check_units(column, [row.line for row in rows]):
                table.remarks.append(f"in the column '{name}', {remark}")
        except InputError as error:
            raise InputError(f"in the column '{name}', {error}") from None
    return values


def _separators(
    table: Table, rows: Sequence[Row], lines: Sequence[str], *, is_sample: bool
) -> tuple[str, str]:
    """Return the decimal mark and the thousands separator for cells such as 1,450.

    Either is an empty string if the file does not show it.
    """
    wanted = [(row.line, cell) for row in rows for cell in row.at(table.columns)]
    unclear = [(line, cell) for line, cell in wanted if numerals.is_ambiguous(cell)]
    if not unclear:
        return "", ""
    commas = [(line, cell) for line, cell in unclear if "," in cell]
    cells = [cell for row in rows for cell in row.cells]
    marks = numerals.decimal_marks(cell for _, cell in wanted)
    if not marks and (commas or table.delimiter != ","):
        marks = numerals.decimal_marks(cells)
        # Other columns may hold dates and lists, so they do not overrule the usual mark.
        if len(marks) > 1:
            marks = set()
    # Only a program that separates columns by commas puts a number in quotes for its comma.
    is_quoted = bool(commas) and f'"{commas[0][1]}"' in lines[commas[0][0] - 1]
    is_from_commas = table.delimiter == "," or (is_quoted and not table.delimiter)
    if len(marks) == 1:
        (decimal,) = marks
        other = "," if decimal == "." else "."
        is_proved = numerals.groups_thousands(cells, other) or (other == "," and is_from_commas)
        return decimal, other if is_proved else ""
    if marks:
        return "", ""
    line, cell = (commas or unclear)[0]
    mark = "," if commas else "."
    if is_from_commas and commas and is_sample:
        taken, meaning = (".", ","), "to separate thousands"
    elif commas and table.delimiter != ";" and (is_from_commas or len(rows[0].cells) > 1):
        return ".", ""
    else:
        taken, meaning = (mark, ""), "as a decimal mark"
        is_usual = (mark == ",") == (table.delimiter == ";")
        if is_usual and not numerals.look_grouped([cell for _, cell in wanted]):
            return taken
    table.remarks.append(
        f"the '{mark}' in '{cell}' on line {line} is taken {meaning}, though the file does not "
        "settle that. To be sure, write the numbers with four decimals, or with no separator"
    )
    return taken


def _remarks_on_markers(names: Sequence[str], values: Array, *, is_sample: bool) -> list[str]:
    remarks = []
    for name, column in zip(names, values.T, strict=True):
        if markers := likely_markers(column):
            listed = ", ".join(f"{marker:.10g}" for marker in markers)
            advice = (
                f"State missing = [{listed}] to leave them out, or missing = [] if they are data"
            )
            remarks.append(
                f"{sum(markers.values())} of the {len(column)} rows of the column '{name}' hold "
                f"{listed.replace(', ', ' or ')}, which may stand for a missing value but is taken "
                f"as data{f'. {advice}' if is_sample else ''}"
            )
    return remarks
