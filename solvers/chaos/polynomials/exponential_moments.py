"""E[exp(g·t)·ππᵀ] = L·D·Lᵀ for one variable, as a function of g.

L is unit triangular, so in a downward-closed basis the factors of several variables apply one after
another and never leave it. For a normal law Lᵀ is the shift t → t + g, and D = exp(g²/2).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.families import Normal
from slspg.solvers.errors import require_accuracy

# The C kernel has room for this many Chebyshev polynomials.
MOST_CHEBYSHEV_TERMS = 128
# Chebyshev coefficients below this fraction of the largest are near round-off, and are dropped.
_SERIES_RTOL = 1e-14


@dataclass(frozen=True)
class MomentFactors:
    """The factors L and D, whose entries f_e(g) are the Chebyshev `series[e]` in g / radius.

    For coefficients c of the polynomials norms[k]·π_k, Lᵀ is c[j] += f_e·c[i] for each (e, i, j) of
    `steps` in turn. D is exp(f_0)·norms[k]², and for each (e, k) of `scalings` it is times f_e.
    """

    radius: float
    series: Array
    norms: Array
    steps: list[tuple[int, int, int]]
    scalings: list[tuple[int, int]]

    def log_mean(self, g: Array) -> Array:
        """Return log E[exp(g·t)]."""
        return np.asarray(chebyshev.chebval(g / self.radius, self.series[0]))


def can_factor(law: Law) -> bool:
    """Return whether `moment_factors` serves this law, which must be normal or bounded."""
    return isinstance(law, Normal) or all(map(math.isfinite, law.support))


def moment_factors(law: Law, degree: int, radius: float) -> MomentFactors:
    """Compute the factors of E[exp(g·t)·ππᵀ] for |g| ≤ `radius`, and π up to `degree`."""
    levels = range(1, degree + 1)
    if not radius:
        return MomentFactors(1.0, np.zeros((1, 1)), np.ones(degree + 1), [], [])
    if isinstance(law, Normal):
        # In monic Hermite polynomials a shift is Horner's scheme.
        series = np.array([[radius**2 / 4, 0, radius**2 / 4], [0, radius, 0]])
        steps = [(1, i, i - 1) for least in levels for i in range(degree, least - 1, -1)]
        return MomentFactors(
            radius, series, np.sqrt(special.factorial(np.arange(degree + 1))), steps, []
        )
    lower, upper = np.triu_indices(degree + 1, 1)
    t, weights = law.gauss(degree + 20 + int(radius * (law.support[1] - law.support[0])))
    samples = np.sqrt(weights)[:, None] * law.polynomials(t, degree)

    def entries(x: float) -> Array:
        root = linalg.qr(np.exp(radius * x * t / 2)[:, None] * samples, mode="r")[0]
        pivots = np.diag(root)
        ratios, multipliers = (pivots[1:] / pivots[0]) ** 2, root[lower, upper] / pivots[lower]
        return np.concatenate([[np.log(pivots[0] ** 2)], ratios, multipliers])

    for count in (16, 32, 64, MOST_CHEBYSHEV_TERMS):
        nodes = chebyshev.chebpts1(count)
        series = chebyshev.chebfit(nodes, [entries(x) for x in nodes], count - 1).T
        sizes = np.abs(series).max(axis=0) / max(np.abs(series).max(), 1)
        if sizes[-3:].max() <= _SERIES_RTOL:
            break
    require_accuracy(sizes[-3:].max(), "the expectation of an exponential")
    kept = np.flatnonzero(sizes > _SERIES_RTOL).max(initial=0) + 1
    pairs = enumerate(zip(upper.tolist(), lower.tolist(), strict=True), degree + 1)
    steps = [(e, i, j) for e, (i, j) in pairs]
    return MomentFactors(
        radius, series[:, :kept], np.ones(degree + 1), steps, [(k, k) for k in levels]
    )
