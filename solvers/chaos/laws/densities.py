"""SciPy's continuous laws with loc 0 and scale 1, mended where a density or a support misleads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array


@dataclass(frozen=True)
class Density:
    """The density of SciPy's law `frozen`, continued beyond ±`reach` as |x|^−(`tail_index` + 1)."""

    frozen: Any
    support: tuple[float, float]
    reach: float = math.inf
    tail_index: float = 0.0

    @cached_property
    def bulk(self) -> Array:
        """The quantiles at 0.16, 0.5 and 0.84, or NaN where SciPy's search for them fails."""
        try:
            return np.asarray(self.frozen.ppf([0.16, 0.5, 0.84]))
        except (ValueError, RuntimeError):
            return np.full(3, np.nan)

    @property
    def is_resolved(self) -> bool:
        """Whether floating point tells the median from its neighbours and from the ends."""
        (low, high), (below, median, above) = self.support, self.bulk
        return bool(max(below, low) < median < min(above, high))

    def log(self, x: Array) -> Array:
        """Return the logarithm of the density at each x, of shape (n,)."""
        near, back = np.unique(np.clip(x, -self.reach, self.reach), return_inverse=True)
        fall = (self.tail_index + 1) * np.log(np.maximum(np.abs(x) / self.reach, 1))
        return np.asarray(self.frozen.logpdf(near)[back] - fall)


def density(name: str, shapes: Mapping[str, float]) -> Density:
    """Return the density of the family `scipy.stats.NAME`.

    Its support is NaN if the shapes are wrong.
    """
    from scipy import stats

    # The density of `vonmises` repeats along the whole line. The law is one period of it.
    frozen = getattr(stats, "vonmises_line" if name == "vonmises" else name)(**shapes)
    if name == "pearson3" and shapes["skew"]:
        end = -2 / shapes["skew"]
        return Density(frozen, (end, math.inf) if end < 0 else (-math.inf, end))
    # These two are integrals that SciPy loses far out, so they would seem to have all moments.
    if name == "levy_stable":
        return Density(frozen, frozen.support(), 1e5, shapes["alpha"])
    if name == "studentized_range":
        return Density(frozen, frozen.support(), 100.0, shapes["df"])
    return Density(frozen, frozen.support())
