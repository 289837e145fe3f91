"""Reads a table's cells as numbers, whatever their decimal mark, thousands separator and unit."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from slspg.solvers.errors import InputError
from slspg.text import shorten

_PLAIN = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
# India groups all but the last three digits in twos.
_GROUPS = (
    r"[-+]?[1-9]\d{0,2}(?P<gap>[., '’])(?:(?<=,)\d\d,)*\d{3}(?:(?P=gap)\d{3})*"
    r"(?:(?!(?P=gap))[.,]\d*)?"
)
# A digit in a unit is an exponent, as in m3/s or kg m-2. So 2x10^3 and 5 March 2024 have no unit.
_UNIT = (
    r"(?![eExX](?:\b|\d))(?:[^\W\d_²³¹⁰-⁹]|[%‰°℃℉€£$/])"
    r"(?:[^\d,;|\t?]|(?<![ \d.])[1-4](?!\d))*"
)
_QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)(?P<currency>[$€£¥] ?)?(?P<number>{_GROUPS}|{_PLAIN}) *(?P<unit>{_UNIT})?"
)
_NUMBER, _GROUPED = re.compile(_PLAIN), re.compile(_GROUPS)
# Such a number has a decimal mark in one country, and a thousands separator in another.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# These may stand for a factor, which the number may or may not be meant to include.
_FACTOR = re.compile(r"[%‰kM]|bn|mio\.?|(thousand|million|billion)s?\b.*")


@dataclass(frozen=True)
class Quantity:
    """A cell's number as it is written, and its unit or an empty string."""

    number: str
    unit: str


def quantity(cell: str) -> Quantity | None:
    """Return the cell's number and unit, or None if it does not hold exactly one number."""
    if _NUMBER.fullmatch(cell):
        return Quantity(cell, "")
    if not (found := _QUANTITY.fullmatch(cell)) or (found["sign"] and found["number"][0] in "+-"):
        return None
    unit = " ".join(f"{found['currency'] or ''} {found['unit'] or ''}".split())
    return Quantity(found["sign"] + found["number"], unit)


def is_number(cell: str) -> bool:
    """Return whether the cell holds a number with no unit."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _clear_mark(number: str) -> str:
    """Return the decimal mark that this number alone proves, or an empty string."""
    if _AMBIGUOUS.fullmatch(number):
        return ""
    if (grouped := _GROUPED.fullmatch(number)) and grouped["gap"] in ".,":
        return "." if grouped["gap"] == "," else ","
    return "." if "." in number else "," if "," in number else ""


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove."""
    found = (quantity(cell) for cell in cells if "," in cell or "." in cell)
    return {_clear_mark(each.number) for each in found if each} - {""}


def is_ambiguous(cell: str) -> bool:
    """Return whether the cell is like 1,450 or 1.450, which only other cells can settle."""
    return bool((found := quantity(cell)) and _AMBIGUOUS.fullmatch(found.number))


def groups_thousands(cells: Iterable[str], separator: str) -> bool:
    """Return whether a cell such as 1,450.5 or 1,450,000 proves that this separates thousands."""
    found = (quantity(cell) for cell in cells if separator in cell)
    numbers = (each.number for each in found if each and not _AMBIGUOUS.fullmatch(each.number))
    return any((match := _GROUPED.fullmatch(n)) and match["gap"] == separator for n in numbers)


def look_grouped(cells: Sequence[str]) -> bool:
    """Return whether cells such as 1.450 are likely thousands, from the whole numbers among them.

    A program that writes 380 does not pad 1.450 with a zero. Also, by their ratios, 380 is nearer
    to 1450 than to 1.45.
    """
    numbers = [found.number.lstrip("+-") for found in map(quantity, cells) if found]
    whole = [float(number) for number in numbers if number.isdigit() and float(number)]
    unclear = [number for number in numbers if _AMBIGUOUS.fullmatch(number)]
    if not whole or max(whole) >= 1000:
        return False
    least = min(float(number.replace(",", ".")) for number in unclear)
    return any(number.endswith("0") for number in unclear) or min(whole) > least * math.sqrt(1000)


def value_of(cell: str, decimal: str, thousands: str) -> float:
    """Return the cell's number.

    A cell like 1,450 is refused unless its mark is the given `decimal` or `thousands`, either of
    which may be empty.
    """
    number = found.number if (found := quantity(cell)) else "nan"
    if unclear := _AMBIGUOUS.fullmatch(number):
        if unclear[1] not in (decimal, thousands):
            cause = "could be a decimal or thousands: write it with no thousands separator"
            raise InputError(f"'{cell}' {cause}")
        number = number if unclear[1] == decimal else number.replace(thousands, "")
    elif grouped := _GROUPED.fullmatch(number):
        number = number.replace(grouped["gap"], "")
    value = float(number.lower().replace(",", ".").replace("d", "e"))
    if not math.isfinite(value):
        is_negative = re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell)
        hint = ". If that is negative, write its minus sign first" if is_negative else ""
        raise InputError(f"expected a finite number, got '{shorten(cell)}'{hint}")
    return value


def check_units(cells: Sequence[str], lines: Sequence[int]) -> str | None:
    """Refuse a column with several units, since none is converted. Return any warning's text."""
    first: dict[str, str] = {}
    for line, cell in zip(lines, cells, strict=True):
        if (found := quantity(cell)) and found.unit not in first:
            first[found.unit] = f"line {line} has '{shorten(cell)}'"
    if not (units := [unit for unit in first if unit]):
        return None
    may_be_factor = _FACTOR.fullmatch(units[0])
    if len(units) > 1 or (may_be_factor and "" in first):
        examples = " and ".join(list(first.values())[:3])
        raise InputError(f"{examples}: write the whole column in one unit")
    if "" in first:
        return f"{' and '.join(first.values())}, and all are taken to be in the same unit"
    if may_be_factor:
        return f"{first[units[0]]}, and the numbers are read as written, with no factor for that"
    return None
