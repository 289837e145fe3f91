"""Finds the table in a text file: its delimiter, its header, and the rows that hold values."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from slspg.solvers.errors import InputError
from slspg.tables.missing_values import is_missing
from slspg.tables.numerals import is_number, quantity
from slspg.text import shorten

# The semicolon comes first, so that a lone column may have decimal commas.
_DELIMITERS = (";", "\t", ",", "|", " ")
# The header is looked for in so many rows besides comments, so that a long file is read only once.
_ROWS_SEARCHED = 1000
# Loggers put up to three rows under the names: units, kinds of average, and sensors.
_MOST_UNIT_ROWS = 3
_COMMENT = re.compile(r"(#+|%+|//|!) |#$|[#%]{2}|#[-=]{2}|```")
# A flag, a unit or a sample's name may look like these. A spreadsheet's #N/A or #REF! does not.
_LIKE_COMMENT = re.compile(r"(%|//|!)$|#[a-zA-Z]([a-z ]|$)")
_COMMENT_MARK = re.compile(r"^\s*(#+|%+|//|!)\s*")
_RULE = re.compile(r":?[-=_+]{3,}:?")
_UNIT_OF_HEADING = re.compile(r"\s*[(\[](?!\d+[)\]]).*[)\]]$")
_SYMBOL = (
    r"([nuµμmcdhkMG]?(m|g|s|A|K|N|Pa|J|W|Wh|V|Hz|S|T|F|L|l|mol|bar|Ω)|°[CF]?|deg ?[CF]?|C|%|h|d|min"
    r"|yr|t|ft|in|lb|psi|ksi|cfs|mph|ppm|rad|1)(\^?-?\d)?"
)
_UNIT_CELL = re.compile(rf"[(\[].*[)\]]|{_SYMBOL}([ /*·.]{_SYMBOL})*")
_NUMBER_AS_A_WORD = re.compile(r"(?<![\w^-])(?!\d+-[^\W\d])\d")
# A number that is qualified, such as <5, ca. 12 or 3 ± 1, is a value and never a heading.
_QUALIFIED = re.compile(
    r"([<>≤≥~≈=(']+|(ca|approx|about|est|circa)\.?)? ?[-+]?[\d.,]*\d\.?"
    r"( ?(±|\+/?-|-) ?[\d.,]+)?[*?+)-]*( [^\d\s]+)?|[-+]?inf|#[A-Z/0]+[!?]",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    def at(self, columns: Sequence[int]) -> list[str]:
        return [self.cells[k] if k < len(self.cells) else "" for k in columns]


@dataclass(frozen=True)
class Table:
    """The `rows` of values in a file, whose wanted cells are at the indices `columns`.

    `remarks` deserve a warning. A file of one column has an empty `delimiter`.
    """

    names: Sequence[str]
    delimiter: str
    columns: Sequence[int]
    rows: list[Row]
    remarks: list[str] = field(default_factory=list)


def find_table(lines: Sequence[str], names: Sequence[str] | None, advice: str) -> Table:
    """Find the columns under the headings `names`, or with None the file's only column."""
    present = [d for d in _DELIMITERS if d == ";" or any(d in line for line in lines)]
    tops = {delimiter: list(_top(_rows(lines, delimiter))) for delimiter in present}
    if names is None:
        return _beside_an_index(lines, tops) or _lone_column(lines, advice)
    headers, missing, headings = [], list(names), _Headings(names)
    for order, (delimiter, rows) in enumerate(tops.items()):
        for position, row in enumerate(rows):
            if not headings.may_be_in(row):
                continue
            cells = _header_cells(row, delimiter)
            found = headings.matches(cells)
            missing = min(missing, [name for name in names if not found[name]], key=len)
            if all(found.values()):
                columns = [matches[0] for matches in found.values()]
                # Titles and comments name the columns too. The header is nearest to the values.
                preference = (
                    any(map(is_number, cells)),
                    _first_values(lines, delimiter, rows[position:], len(cells), columns),
                    row.is_comment or delimiter == " ",
                    -row.line,
                    order,
                )
                headers.append((preference, delimiter, row, found))
    if headers:
        _, delimiter, row, found = min(headers, key=lambda header: header[0])
        for name in (name for name in names if len(found[name]) > 1):
            raise InputError(f"line {row.line}: there are two columns for '{name}'")
        return _under(lines, delimiter, row, names, [found[name][0] for name in names])
    for delimiter, rows in tops.items() if len(missing) == len(names) else ():
        first = next((row.cells for row in rows if not row.is_comment), [])
        # With no header, a lone "0,5" might be two columns.
        is_unclear = len(first) == 1 and "," in first[0]
        filled = list(filter(None, first))
        if len(filled) == len(names) and all(map(is_number, filled)) and not is_unclear:
            return _under(lines, delimiter, Row(0, list(names)), names, range(len(names)))
    raise InputError(f"there is no column for {shorten(', '.join(missing), 200)}: {advice}")


def _rows(lines: Sequence[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """Yield the rows that are not empty, from the line after `start`."""
    at = start
    while at < len(lines):
        cells, count = _record(lines, at, delimiter)
        at += count
        if any(cells) and not all(_RULE.fullmatch(cell) for cell in cells if cell):
            yield Row(at, cells, _is_comment(cells, delimiter))


def _is_comment(cells: Sequence[str], delimiter: str) -> bool:
    if _LIKE_COMMENT.match(cells[0]) and (delimiter == " " or not any(map(quantity, cells))):
        return True
    return bool(_COMMENT.match(cells[0]))


def _record(lines: Sequence[str], at: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the record that starts at this line, and its count of lines."""
    line = lines[at].replace("\t", " ") if delimiter == " " else lines[at]
    plain = line.split(None if delimiter == " " else delimiter)
    if '"' not in line:
        return [cell.strip() for cell in plain], 1
    # A quotation mark that opens no cell, such as one for inches, must not swallow the next rows.
    is_closed = line.count('"') % 2 == 0 or line.lstrip().startswith("#")
    following = (f"{text}\n" for text in lines[at : at + _ROWS_SEARCHED])
    reader = csv.reader(
        [line.strip(" ")] if is_closed else following,
        delimiter=delimiter,
        skipinitialspace=True,
        strict=not is_closed,
    )
    try:
        cells = next(reader)
    except csv.Error:
        return [cell.strip() for cell in plain], 1
    spanned = lines[at : at + reader.line_num]
    if len(spanned) > 1 and all(text.count(delimiter) == len(cells) - 1 > 0 for text in spanned):
        return [cell.strip() for cell in plain], 1
    return [cell.strip() for cell in cells], reader.line_num


def _top(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows at the top of the file, among which the header is looked for."""
    count = 0
    for row in rows:
        yield row
        if (count := count + (not row.is_comment)) == _ROWS_SEARCHED:
            return


def _loose(name: str) -> str:
    """Normalise a heading, so that `xi[0]`, `XI_0` and `# xi0` are the same."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class _Headings:
    """Finds names among cells: exactly, or else loosely, or else with a unit after them."""

    def __init__(self, names: Sequence[str]) -> None:
        self._loosened = {name: _loose(name) for name in names}
        self._counts = Counter(self._loosened.values())
        self._has_numbers = any(map(is_number, names))

    def may_be_in(self, row: Row) -> bool:
        return self._has_numbers or not all(is_number(cell) for cell in row.cells if cell)

    def matches(self, cells: Sequence[str]) -> dict[str, list[int]]:
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        with_unit: dict[str, list[int]] = {}
        for k, cell in enumerate(cells):
            exact.setdefault(cell, []).append(k)
            # A heading is not loosened across a delimiter.
            if not re.search(r"[,;|\t]", cell):
                loose.setdefault(_loose(cell), []).append(k)
                with_unit.setdefault(_loose(_UNIT_OF_HEADING.sub("", cell)), []).append(k)
        found = {}
        for name, key in self._loosened.items():
            # Nor is it loosened when it could be another variable's.
            near = loose.get(key) or with_unit.get(key) if key and self._counts[key] == 1 else None
            found[name] = exact.get(name) or near or []
        return found


def _header_cells(row: Row, delimiter: str) -> list[str]:
    """Return a row's headings. Between spaces, a comment mark or a unit is not one."""
    if delimiter != " ":
        return row.cells
    cells = row.cells[1:] if _COMMENT_MARK.fullmatch(row.cells[0]) else row.cells
    return cells[:1] + [cell for cell in cells[1:] if not _UNIT_OF_HEADING.match(cell)]


def _has_row_names(lines: Sequence[str], delimiter: str, rows: Sequence[Row], width: int) -> bool:
    """Return whether each row starts with a name that has no heading, as in R's tables."""
    if not rows or any(len(row.cells) != width + 1 or not row.cells[-1] for row in rows):
        return False
    names, texts = [row.cells[0] for row in rows], [lines[row.line - 1] for row in rows]
    if all(text.startswith('"') and text.count('"') <= 2 * width for text in texts):
        return len(set(names)) == len(names)
    counted = [str(k) for k in range(len(rows) + 1)]
    return delimiter == " " and len(rows) > 1 and names in (counted[:-1], counted[1:])


def _first_values(
    lines: Sequence[str], delimiter: str, rows: Sequence[Row], width: int, columns: Sequence[int]
) -> float:
    """Return the line of the first values under the header `rows[0]`, or inf if they do not fit."""
    below = [row for row in rows[1:] if not row.is_comment]
    shift = int(_has_row_names(lines, delimiter, below, width))
    for row in below:
        if any(map(quantity, row.at([column + shift for column in columns]))):
            must_be_as_wide = delimiter == " " or rows[0].is_comment
            is_within = not must_be_as_wide and not any(row.cells[width:])
            fits = is_within or len(row.cells) == width + shift
            return row.line if fits else math.inf
    return math.inf


def _under(
    lines: Sequence[str], delimiter: str, header: Row, names: Sequence[str], columns: Sequence[int]
) -> Table:
    """Return the table under a header, without comments, repeated headers, units and footnotes."""
    rows = [
        row
        for row in _rows(lines, delimiter, header.line)
        if row.cells != header.cells and not row.is_comment
    ]
    cells = _header_cells(header, delimiter)
    width = max(k for k, cell in enumerate(cells) if cell) + 1
    if _has_row_names(lines, delimiter, rows, width):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    while rows and width > 1 and _is_footnote(rows[-1]):
        rows.pop()
    remarks = _drop_units(rows, columns)
    # Between spaces an empty cell leaves no trace, unless the last column is of optional remarks.
    has_remarks = any(len(row.cells) == width and not quantity(row.cells[-1]) for row in rows)
    for line, cells, _ in rows:
        if any(cells[width:]):
            raise InputError(
                f"line {line} has more values than the {width} column(s) of the header. "
                "Decimal commas need semicolons between the columns"
            )
        if delimiter == " " and len(cells) < width - has_remarks:
            raise InputError(
                f"line {line} has {len(cells)} value(s) for the {width} words of the header, so "
                "its columns are unclear. Separate them by commas or tabs"
            )
    is_lone = all(len(row.cells) == 1 for row in (header, *rows))
    return Table(names, "" if is_lone else delimiter, columns, rows, remarks)


def _is_value(cell: str) -> bool:
    return bool(quantity(cell) or _QUALIFIED.fullmatch(cell))


def _is_measured(cell: str) -> bool:
    """Return whether the cell holds a quantity, and not a unit such as 1/s."""
    return bool(quantity(cell)) and not cell.startswith("1/")


def _is_footnote(row: Row) -> bool:
    """Return whether the row has only a phrase in its first column, such as "Source: a survey"."""
    return " " in row.cells[0] and not any(row.cells[1:]) and not re.match(r"\W*\d", row.cells[0])


def _drop_units(rows: list[Row], columns: Sequence[int]) -> list[str]:
    """Remove the rows of units from the top, and return remarks on any that may not be units."""
    remarks = []
    # The USGS gives each column's width and type there, as 5s, 10d or 14n.
    formats = [all(re.fullmatch(r"\d+[sdn]", cell) for cell in row.cells) for row in rows[:2]]
    if formats == [True, False] and len(rows[0].cells) > 1:
        del rows[0]
    first = next((row for row in rows if any(map(_is_measured, row.at(columns)))), None)
    if first is None:
        return []
    for row in rows[:_MOST_UNIT_ROWS]:
        words = [cell for cell in row.at(columns) if not is_missing(cell)]
        unknown = [w for w in words if not _UNIT_CELL.fullmatch(unicodedata.normalize("NFKC", w))]
        if any(map(is_number, row.cells)) or any(map(_NUMBER_AS_A_WORD.search, unknown)):
            break
        # A dash is the unit of a pure number.
        is_gap = all(is_missing(cell) and cell != "-" for cell in row.cells)
        if row is first or is_gap or any(map(_is_value, unknown)):
            break
        # A row with no number in any of several columns of numbers is no measurement.
        if unknown and sum(cell[:1].isdigit() or is_number(cell) for cell in first.cells) < 2:
            remarks.append(f"line {row.line} is taken as a unit: '{shorten(unknown[0])}'")
        del rows[0]
    return remarks


def _beside_an_index(lines: Sequence[str], tops: dict[str, list[Row]]) -> Table | None:
    """Find a single headed column beside an index, as pandas and R save a vector."""
    for delimiter, rows in tops.items():
        rows = [row for row in rows if not row.is_comment]
        if len(rows) < 2:
            continue
        header, first = rows[:2]
        columns = [k for k, cell in enumerate(header.cells) if cell]
        if header.cells[0] == "" and columns == [1] and len(first.cells) == 2 and first.cells[0]:
            return _under(lines, delimiter, header, header.at(columns), columns)
        is_quoted = lines[first.line - 1].startswith('"')
        if len(header.cells) == 1 and is_quoted and _has_row_names(lines, delimiter, rows[1:], 1):
            return _under(lines, delimiter, header, header.cells, columns)
    return None


def _lone_column(lines: Sequence[str], advice: str) -> Table:
    """Return the table of a file that has one column, below any titles and heading."""
    # Spreadsheets pad each row with as many delimiters as the widest has.
    trimmed = [line.rstrip(",;\t ") for line in lines]
    rows = [row for row in _rows(trimmed, ";") if not row.is_comment]
    cells, remarks = [";".join(row.cells) for row in rows], []
    found = list(map(quantity, cells))
    units = Counter(each.unit for each in found if each)

    def starts_the_values(k: int) -> bool:
        if (own := found[k]) and (not own.unit or units[own.unit] > 1):
            return True
        # A title such as "12 specimens" has a heading after it.
        is_next_a_value = k + 1 == len(cells) or _is_value(cells[k + 1]) or is_missing(cells[k + 1])
        return k > 0 and _is_value(cells[k]) and is_next_a_value

    start = next(filter(starts_the_values, range(len(cells))), len(cells))
    if cells[:1] == ["0"] and len(cells) > 2 and all("." in cell for cell in cells[1:]):
        remarks.append("line 1 is taken as the value 0, but pandas heads an unnamed column so")
    # A heading may hold a number, but so may a value that is written in an unknown way.
    above = cells[start - 1] if start else ""
    if _is_value(above) or (start > 1 and _NUMBER_AS_A_WORD.search(above)):
        remarks.append(f"line {rows[start - 1].line} is taken as the heading: '{shorten(above)}'")
    heading = next((cell for cell in cells[:start][::-1] if not is_missing(cell)), "")
    values = [trimmed[row.line - 1].strip() for row in rows[start:]]
    has_commas = any("," in text and text[0] != '"' for text in values)
    words = len(_UNIT_OF_HEADING.sub("", heading).split())
    is_several = (
        (has_commas and ("," in heading or not heading))
        or (words > 1 and all(len(text.split()) == words and is_number(text) for text in values))
        or any(len(row.cells) > 1 for row in rows[start:])
    )
    if is_several or not values:
        raise InputError(f"it does not hold a single column of numbers: {advice}")
    return Table([shorten(heading) or "the values"], "", [0], rows[start:], remarks)
