"""An output's density as the coordinates of a small drawing, which the page holds as SVG."""

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from slspg.report.answers import Answer
from slspg.solvers.arrays import Array
from slspg.solvers.surrogate.digits import rounded

WIDTH, HEIGHT = 320, 90
_BINS = 60


@dataclass(frozen=True)
class Density:
    """`whole` and `central` are polygons, the second of the central 90%. The rest are abscissae."""

    whole: str
    central: str
    mean: float
    limit: float | None
    ticks: list[tuple[float, str]]


def density_of(answer: Answer) -> Density:
    """A histogram of the surrogate's samples. It shows a limit that is not far outside them."""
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
