"""Quantiles from a density alone, with their relative accuracy kept far into both tails.

SciPy's densities are good where many of its quantiles are slow, or lose a tail to 1 − p. Its
`NumericalInversePolynomial` bounds the absolute error in p, too loose a bound for high moments.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from slspg.solvers.arrays import Array

LogDensity = Callable[[Array], Array]

# Lobatto's nodes, drawn in slightly, see a kink near an edge and never touch a pole on it.
_NODES = chebyshev.chebpts2(16) * (1 - 1e-9)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# The relative error of the density on a panel. Adaptive quadrature aims at the same accuracy.
_DENSITY_RTOL = 1e-13
# An error that bisection does not reduce is noise in SciPy's density. Up to the loosest accuracy
# that any result may have it is accepted, and beyond that the table soon ends.
_MOST_NOISE = 1e-3
# The table ends where the density nears underflow.
_LEAST_LOG_DENSITY = math.log(1e-300)
# This bounds the work on each side for a density that bisection never resolves.
_MOST_FITS = 2000


@dataclass(frozen=True)
class _Panel:
    """The logarithm of the density of u, from `low` to `high`, as a Chebyshev series."""

    low: float
    high: float
    series: Array

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def error(self) -> float:
        """The relative error of the density, infinite if a value had no logarithm."""
        error = float(np.abs(self.series[-2:]).sum())
        return error if math.isfinite(error) else math.inf

    @property
    def ends(self) -> Array:
        return np.asarray(chebyshev.chebval([-1.0, 1.0], self.series))

    def subpanels(self) -> tuple[Array, Array]:
        """Split the panel until the density varies little: return lower edges and its series."""
        slope = np.abs(chebyshev.chebval(_NODES, chebyshev.chebder(self.series))).max()
        count = min(int(2 * slope) + 1, 2000)
        nodes = (2 * np.arange(count) + 1 + _NODES[:, None]) / count - 1
        values = np.exp(chebyshev.chebval(nodes, self.series))
        return self.low + self.width * np.arange(count) / count, _TO_SERIES @ values


class _Side:
    """The law from the median to one end, in a coordinate u ≥ 0 that makes power laws exponential.

    x = end − reach·exp(−u) towards a finite end, and x = median + reach·(exp(u) − 1) otherwise.
    `bulk_width` is the signed width of the bulk on this side.
    """

    def __init__(
        self, log_density: LogDensity, median: float, bulk_width: float, end: float
    ) -> None:
        self._log_density, self._median, self._end = log_density, median, end
        self._finite = math.isfinite(end)
        self._reach = end - median if self._finite else bulk_width
        self._step = min(1.0, bulk_width / self._reach)
        self._fits = 0
        panels = list(self._panels())
        lows, series = zip(*(panel.subpanels() for panel in panels), strict=True)
        self._edges = np.concatenate([*lows, [panels[-1].high]])
        self._descents = np.hstack(series) * np.diff(self._edges) / 2
        # The mass from a point of a subpanel to its outer edge.
        self._masses = -chebyshev.chebint(self._descents, lbnd=1)
        # Beyond the table the density of u goes on falling at the same rate. The last panel may
        # be too narrow and noisy to measure it.
        last = panels[-1]
        first = next((p for p in reversed(panels) if p.low <= 0.8 * last.high), last)
        inner, outer = first.ends[0], last.ends[1]
        self._rate = (inner - outer) / (last.high - first.low) if inner > outer else math.inf
        masses = np.append(chebyshev.chebval(-1, self._masses), math.exp(outer) / self._rate)
        # The mass beyond each edge.
        self.tails = np.cumsum(masses[::-1])[::-1]

    def _x_at(self, u: Array) -> Array:
        """Return x at the coordinate u."""
        if not self._finite:
            return self._median + self._reach * np.expm1(u)
        near_end = self._end - self._reach * np.exp(-u)
        return np.where(u < 0.5, self._median - self._reach * np.expm1(-u), near_end)

    def _fit(self, low: float, high: float) -> _Panel:
        """Interpolate log(ρ(x)·|dx/du|) for u from `low` to `high`, with ρ the density."""
        self._fits += 1
        u = low + (high - low) * (1 + _NODES) / 2
        x = self._x_at(u)
        if not self._finite:
            logs = self._log_density(x) + math.log(abs(self._reach)) + u
            return _Panel(low, high, _TO_SERIES @ logs)
        # Near an end x has few digits left, so the nodes move to where it was rounded.
        nodes = 2 * (-np.log((self._end - x) / self._reach) - low) / (high - low) - 1
        if not (low > 1 and np.abs(nodes - _NODES).max() < 2e-3):
            nodes = _NODES
        logs = self._log_density(x) + np.log(np.abs(self._end - x))
        return _Panel(low, high, np.linalg.solve(chebyshev.chebvander(nodes, len(u) - 1), logs))

    def _is_accurate(self, panel: _Panel) -> bool:
        # A kink, a zero or a pole is accurate enough once it is in a panel of little mass.
        mass = panel.width * max(1 / self._step, np.exp(panel.series[0]))
        rounding = _DENSITY_RTOL * max(1.0, np.abs(panel.series[:2]).sum() / 10)
        return bool(panel.error * min(1.0, 10 * mass) <= rounding < math.inf)

    def _resolved(self, panel: _Panel, stalls: int = 0) -> Iterator[_Panel | None]:
        """Yield accurate parts of the panel, outwards, and None where the density is unusable."""
        rounding = 4e-16 * abs(self._median / self._reach)
        narrowest = max(1e-13 * panel.high, rounding, 1e-100 * self._step)
        if self._is_accurate(panel) or (panel.width < narrowest and panel.error < math.inf):
            yield panel
        elif stalls > 3 or self._fits > _MOST_FITS:
            yield None
        else:
            middle = panel.low + panel.width / 2
            halves = [self._fit(panel.low, middle), self._fit(middle, panel.high)]
            # Bisection leaves a kink in one half, and noise in both.
            stalled = all(half.error >= panel.error / 8 for half in halves)
            for half in halves:
                if stalled and half.error < _MOST_NOISE:
                    yield half
                else:
                    yield from self._resolved(half, stalls + (stalled or half.error == math.inf))

    def _panels(self) -> Iterator[_Panel]:
        """Yield accurate panels from the median outwards, until the density underflows or fails."""
        # Closer to an end than this, x has too few digits to tell nodes apart.
        nearest = max(1e-10 * abs(self._end), 1e-290)
        last = max(math.log(abs(self._reach) / nearest), 1.0) if self._finite else 600.0
        low = 0.0
        while low < last:
            high = low + max(self._step, low / 2)
            high = high if high + self._step / 2 < last else last
            for panel in self._resolved(self._fit(low, high)):
                if panel is None:
                    return
                yield panel
                inner, outer = panel.ends
                if outer < min(_LEAST_LOG_DENSITY, inner) and panel.high >= self._step:
                    return
            low = high

    def with_tail_mass(self, mass: Array) -> Array:
        """Return the x that has each `mass` between it and the end."""
        inside = mass > self.tails[-1]
        u = np.full(mass.shape, np.inf)
        beyond = ~inside & (mass > 0)
        u[beyond] = self._edges[-1] + np.log(self.tails[-1] / mass[beyond]) / self._rate
        k = np.maximum(np.searchsorted(-self.tails, -mass[inside], side="right") - 1, 0)
        local = _invert(self._masses[:, k], self._descents[:, k], mass[inside] - self.tails[k + 1])
        u[inside] = self._edges[k] + np.diff(self._edges)[k] * (1 + local) / 2
        return self._x_at(u)


def _invert(series: Array, descents: Array, targets: Array) -> Array:
    """Find where on [−1, 1] each decreasing series takes its target, by Newton's method.

    `series` has a column for each target, and `descents` is minus its derivative. This changes
    by a factor of e at most, so the chord is a safe start.
    """
    x = np.clip(1 - 2 * targets / chebyshev.chebval(-1, series), -1, 1)
    for _ in range(20):
        powers = chebyshev.chebvander(x, len(series) - 1).T
        excess = np.einsum("kn,kn->n", powers, series) - targets
        descent = np.einsum("kn,kn->n", powers[:-1], descents)
        before, x = x, np.clip(x + excess / descent, -1, 1)
        # A step of 1e-8 leaves an error of its square.
        if not (np.abs(x - before) > 1e-8).any():
            break
    return np.asarray(x)


class QuantileTable:
    """Quantiles from piecewise polynomials through a density, integrated from each end.

    `bulk` has three rough quantiles: one below the median, the median, and one above it. The table
    goes on until the density underflows or turns to noise. `total` is the mass that it found, which
    should be 1.
    """

    def __init__(self, log_density: LogDensity, support: tuple[float, float], bulk: Array) -> None:
        below, median, above = map(float, bulk)
        # An end close to the median sets the scale on the other side of it too.
        room = min(median - support[0], support[1] - median)
        with np.errstate(all="ignore"):
            self._sides = (
                _Side(log_density, median, -min(median - below, room), support[0]),
                _Side(log_density, median, min(above - median, room), support[1]),
            )
        self.total = float(sum(side.tails[0] for side in self._sides))

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        """Return the x that has `probability` below it, or above it if `upper`."""
        near, far = self._sides[::-1] if upper else self._sides
        p = np.asarray(probability, dtype=float)
        x, own = np.empty(p.shape), p * self.total <= near.tails[0]
        with np.errstate(all="ignore"):
            for side, part, tail in (near, own, p), (far, ~own, 1 - p):
                if part.any():
                    x[part] = side.with_tail_mass(tail[part] * self.total)
        return np.where((p >= 0) & (p <= 1), x, np.nan)
