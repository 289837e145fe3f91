"""A continuous law with no name, such as a histogram or a mixture, as a table of its quantiles.

The value at the standard normal coordinate z is a polynomial on each of some panels of z. The
table is the law's parameters, so a result can be stored and read without the object that it came
from.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.base import LanczosLaw, Law
from slspg.solvers.errors import InputError

# Lobatto's nodes, drawn in slightly, see a kink near an edge and never touch a jump on it.
_NODES = chebyshev.chebpts2(12) * (1 - 1e-9)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# Relative errors of a quantile: in the bulk, and far in a tail, where few laws give more digits.
_QUANTILE_RTOL, _QUANTILE_RTOL_IN_TAILS = 1e-12, 1e-5
# A probability has this absolute error in z, and a value this error relative to the law's width.
_ROUND_OFF = 1e-14
# A histogram needs a panel or two for each bin, and a smooth law a few hundred in all.
_MOST_PANELS = 20_000
# A panel that is halved to this width holds a jump, and too little probability to matter.
_NARROWEST_PANEL = 1e-12
# Only a kink or a gap between peaks takes edges that are no multiples of this.
_NARROWEST_SMOOTH_PANEL = 1 / 16
# The table must reach this standard normal coordinate, where a probability of 1e-9 is left.
_LEAST_Z_REACHED = 6


class Tabulated(LanczosLaw):
    """The law of ξ = shift + scale·t, where t(z) is the Chebyshev series `series[k]` on panel k.

    `scores`, a key of stored results, has the edges of the panels in z. `ends` is the range of ξ,
    with None for an infinite end.
    """

    name = "tabulated"

    def __init__(
        self, scores: Any, series: Any, shift: float, scale: float, ends: list[float | None]
    ) -> None:
        self.breaks, self._series = np.asarray(scores, float), np.asarray(series, float)
        self.shift, self.scale = shift, scale
        self.is_rough = bool((self.breaks % _NARROWEST_SMOOTH_PANEL).any())
        self.parameters = {"scores": self.breaks.tolist(), "series": self._series.tolist()}
        self.parameters |= {"shift": shift, "scale": scale, "ends": ends}
        low = -math.inf if ends[0] is None else (ends[0] - shift) / scale
        high = math.inf if ends[1] is None else (ends[1] - shift) / scale
        self.support, self.has_all_moments = (low, high), None not in ends
        reaches = (abs(z) for z, end in zip(self.breaks[[0, -1]], ends, strict=True) if end is None)
        self.normal_limit = float(min(reaches, default=20.0))

    def __repr__(self) -> str:
        low, high = self.physical(self.quantile(np.array([0.05, 0.95])))
        return f"tabulated(90% from {low:.4g} to {high:.4g})"

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        edges = self.breaks
        z = np.clip(special.ndtri(probability) * (-1 if upper else 1), edges[0], edges[-1])
        panel = np.searchsorted(edges[1:-1], z)
        local = 2 * (z - edges[panel]) / np.diff(edges)[panel] - 1
        t = chebyshev.chebval(local, np.moveaxis(self._series[panel], -1, 0), tensor=False)
        return np.asarray(np.clip(t, *self.support))


def tabulated_law(given: Mapping[str, Any]) -> Tabulated:
    """Make the law from the parameters that a result has stored."""
    try:
        return Tabulated(**given)
    except (TypeError, ValueError, IndexError):
        cause = "'tabulated' is how a result stores a law of SciPy's: pass that law itself"
        raise InputError(cause, "distribution") from None


def _first_edges(value_at: Callable[[Array], Array], is_bounded: bool, kinks: Array) -> Array:
    """Return the first panel edges: the kinks, and the integers as far as the quantiles hold."""
    steps, reach = np.arange(1 + (20.0 if is_bounded else Law.normal_limit)), []
    for sign in (-1, 1):
        values = sign * value_at(sign * steps)
        is_sound = np.isfinite(values[1:]) & (values[1:] >= values[:-1])
        reach.append(int(np.logical_and.accumulate(is_sound).sum()))
    if min(reach) < _LEAST_Z_REACHED:
        raise InputError("SciPy cannot resolve the quantiles in this law's tails", "distribution")
    inside = kinks[(kinks > -reach[0]) & (kinks < reach[1])]
    return np.union1d(np.arange(-reach[0], reach[1] + 1.0), inside)


def tabulate(
    value_at: Callable[[Array], Array], support: tuple[float, float], kinks: Array
) -> Tabulated:
    """Tabulate the law whose quantile of the probability Φ(z) is `value_at(z)`.

    Known `kinks` in z save work, and bisection finds the others.
    """
    ends = [float(end) if math.isfinite(end) else None for end in support]
    edges = _first_edges(value_at, None not in ends, kinks)
    below, median, above = value_at(np.array([-1.0, 0.0, 1.0])).tolist()
    scale = (above - below) / 2
    # An end near the bulk is the origin, so that values close to it keep their digits.
    shift = min((e for e in support if abs(e - median) < 100 * scale), key=abs, default=median)
    low, high = edges[:-1], edges[1:]
    lows: list[Array] = []
    tables: list[Array] = []
    while len(low):
        if len(low) + sum(map(len, lows)) > _MOST_PANELS or not scale > 0:
            raise InputError("the quantiles of this law are too rough to tabulate", "distribution")
        middle, half = (low + high) / 2, (high - low) / 2
        z = middle[:, None] + half[:, None] * _NODES
        t = (value_at(z.ravel()).reshape(z.shape) - shift) / scale
        series = t @ _TO_SERIES.T
        relative = _QUANTILE_RTOL / np.sqrt(special.ndtr(-np.abs(middle)))
        allowed = np.minimum(relative, _QUANTILE_RTOL_IN_TAILS) * np.abs(t).min(axis=1)
        allowed += _ROUND_OFF * (1 + abs(shift) / scale + np.ptp(t, axis=1) / half)
        is_done = np.abs(series[:, -2:]).sum(axis=1) <= allowed
        # A polynomial across a jump would put values in a gap, where the law's own have none.
        is_step = half < _NARROWEST_PANEL
        series[is_step] = t[is_step, :1] * np.eye(1, len(_NODES))
        is_done |= is_step
        lows.append(low[is_done])
        tables.append(series[is_done])
        low, high = (
            np.append(low[~is_done], middle[~is_done]),
            np.append(middle[~is_done], high[~is_done]),
        )
    order = np.argsort(starts := np.concatenate(lows))
    panel_ends = np.append(starts[order], edges[-1])
    return Tabulated(panel_ends, np.vstack(tables)[order], float(shift), scale, ends)
