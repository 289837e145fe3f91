"""Computes the coordinates of a small SVG drawing of an output's probability density."""

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from slspg.report.answers import Answer
from slspg.solvers.arrays import Array
from slspg.solvers.surrogate.digits import rounded

# These SVG units give a drawing that fits one column of an output's row in the report.
WIDTH, HEIGHT = 320, 90
# The bins are then about five units wide, and even the fewest samples give dozens to a bin.
_BINS = 60


@dataclass(frozen=True)
class Density:
    """The coordinates of a density's drawing.

    `whole` is the polygon of the histogram, and `central` that of its central 90%. The other
    attributes are horizontal positions.
    """

    whole: str
    central: str
    mean: float
    limit: float | None
    ticks: list[tuple[float, str]]


def density_of(answer: Answer) -> Density:
    """Return a histogram of the surrogate's samples, with the limit if that is near them."""
    low, high = np.quantile(answer.samples, [0.001, 0.999])
    if high <= low:  # Nearly all the probability is at one value.
        low, high = answer.samples.min(), answer.samples.max()
    # The fractions keep their digits, however narrow the range.
    counts, edges = np.histogram((answer.samples - low) / (high - low), _BINS, (0, 1))
    edges, heights = low + (high - low) * edges, HEIGHT * (1 - 0.95 * counts / counts.max())
    limit, reach = answer.limit, high - low
    limit = limit if limit is not None and low - reach < limit < high + reach else None
    shown = [low, high] if limit is None else [low, high, limit]
    left, right = min(shown) - 0.04 * reach, max(shown) + 0.04 * reach

    def across(values: Array | float) -> Array:
        return np.asarray(np.round(WIDTH * (values - left) / (right - left), 1))

    def polygon(first: float, last: float) -> str:
        x = across(np.clip(np.repeat(edges, 2), first, last))
        y = np.concatenate([[HEIGHT], np.repeat(heights, 2), [HEIGHT]])
        return " ".join(f"{a:g},{b:.1f}" for a, b in zip(x, y, strict=True))

    ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, right - left))
    step = float(ticks[1] - ticks[0])
    values = step * np.arange(np.ceil(left / step), np.floor(right / step) + 1)
    return Density(
        polygon(low, high),
        polygon(*answer.ends),
        float(across(answer.mean)),
        None if limit is None else float(across(limit)),
        [(float(across(value)), rounded(value, step / 4)) for value in values],
    )
