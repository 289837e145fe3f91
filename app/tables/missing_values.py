"""Recognises the markers of missing measurements: words such as NA, and numbers such as -999."""

import re
from itertools import product

import numpy as np

from slspg.solvers.arrays import Array

# These are the words that R, pandas, spreadsheets, databases, SAS, Julia and loggers write.
_WORDS = re.compile(
    r"|#?n[./]?a\.?|<na>|#nv|[-+]?nan|null|\\n|none|missing|[-—]+|[.?]", re.IGNORECASE
)
# The leading digits of customary markers: nines, and the limits of integers and of netCDF's floats.
_CUSTOMARY = re.compile(r"9{2,}|9{3,}[0-8]|99925|8{4,}|7{4,}|3276[78]|65535|214748364[78]|99692\d*")
# A value is far from the others if the gap is this many times their range. The largest value of a
# lognormal sample with sigma 2 is that far in one sample of twenty, but is not repeated exactly.
_FAR = 3
# Levels (distinct values) that rise by decades leave a gap of 9 times the range of the lower ones.
_FAR_FROM_LEVELS = 10
# The levels of a discrete quantity may be anything, so there the gap must be larger: the first
# multiple is for several levels, and the second for three or four that are evenly spaced.
_FAR_FROM_SEVERAL, _FAR_FROM_FEW = 30, 1000
# Beside a value so many times larger, the others are lost in round-off.
_BEYOND_PRECISION = 1e15
# A gap of so many times the neighbouring ones sets a value apart from a clipped tail.
_APART = 5
# With the first count of distinct values, a column is taken for a continuous measurement if they
# are seldom repeated. With the second count, it is taken for one however coarsely it is rounded.
_SEVERAL_LEVELS, _MANY_LEVELS = 5, 10
# A value that is this many times as frequent as the other measurements is unlikely to be one.
_FREQUENT = 3


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty, or says in words that it has no value."""
    return bool(_WORDS.fullmatch(cell))


def likely_markers(values: Array) -> dict[float, int]:
    """Return the values that seem to stand for missing ones, each with its count.

    Up to two values at each end are compared with the rest, by ratios and signs. The digits of a
    customary marker lower the bar. Zero is never a marker, as many quantities are often just that.
    """
    levels, counts = np.unique(values, return_counts=True)
    for low, high in sorted(product(range(3), repeat=2), key=sum, reverse=True):
        rest, ends = slice(low, len(levels) - high), [*range(low), *range(-high, 0)]
        if 0 < len(ends) <= len(levels) - 2 and all(
            _is_marker(levels[k], counts[k], levels[rest], counts[rest]) for k in ends
        ):
            return {float(levels[k]): int(counts[k]) for k in ends}
    # Within the range only its digits give a marker away. 99.9 may be where a sensor saturates.
    if len(levels) >= _MANY_LEVELS:
        second, first = np.argsort(np.where(levels == 0, 0, counts))[-2:]
        is_long = _customary_digits(levels[first]) >= (2 if levels[first] < 0 else 4)
        if is_long and counts[first] >= _FREQUENT * counts[second]:
            return {float(levels[first]): int(counts[first])}
    return {}


def _customary_digits(value: float) -> int:
    """Count the value's significant digits if they are a customary marker's, or else return 0."""
    digits = f"{abs(value):.9e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(digits) if _CUSTOMARY.fullmatch(digits) else 0


def _is_marker(value: float, count: int, levels: Array, counts: Array) -> bool:
    """Return whether a value outside the range of the other `levels` seems to be a marker."""
    if value == 0:
        return False
    if abs(value) / _BEYOND_PRECISION > np.abs(levels).max():
        return True
    nearest = levels if value < levels[0] else levels[::-1]
    gap, steps = abs(nearest[0] - value), np.abs(np.diff(nearest))
    ranges_away, is_apart = gap / np.ptp(levels), gap > _APART * np.median(steps[:_APART])
    is_only_negative = value < 0 <= levels[0]
    is_seldom_tied = len(levels) >= max(_SEVERAL_LEVELS, 0.75 * counts.sum())
    is_measured = is_seldom_tied or len(levels) >= _MANY_LEVELS
    is_frequent = is_measured and count >= _FREQUENT * np.median(counts)
    digits = _customary_digits(value)
    if is_only_negative and (digits > 2 or (is_apart and (digits or is_frequent))):
        return True
    # A lone 99 or 9.9 is an ordinary number.
    if digits > (2 if count == 1 else 0) and (ranges_away > _FAR or (is_apart and is_frequent)):
        return True
    if count == 1:
        return False
    if len(levels) == 2:
        return bool(-value > _FAR_FROM_SEVERAL * np.abs(levels).max())
    if is_measured:
        return bool(ranges_away > (_FAR if is_seldom_tied else _FAR_FROM_LEVELS))
    if value < 0 or len(levels) >= _SEVERAL_LEVELS:
        return bool(ranges_away > _FAR_FROM_SEVERAL)
    return bool(steps.max() < _FAR * steps.min() and ranges_away > _FAR_FROM_FEW)
