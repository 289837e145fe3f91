"""A continuous law, given that its value lies between two ends."""

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.base import LanczosLaw, Law
from slspg.solvers.chaos.rules.adaptive import NotIntegrableError, adaptive_rule
from slspg.solvers.errors import InputError

# Quantiles are differences of tail probabilities. An interval with this fraction of the tail that
# it lies in loses seven digits of sixteen.
_LEAST_FRACTION_OF_TAIL = 1e-7


def truncation_ends(given: Any) -> tuple[float, float]:
    """Check and return [lower, upper]. None means an infinite end, as JSON has no infinity."""
    ends = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    if len(ends) != 2 or any(isinstance(e, bool) or not isinstance(e, Real | None) for e in ends):
        raise InputError(f"expected two numbers, [lower, upper], got {given!r}", "truncate")
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if not lower < upper:
        raise InputError(f"lower must be less than upper, got [{lower:g}, {upper:g}]", "truncate")
    return lower, upper


class Truncated(LanczosLaw):
    """The `whole` law, with distribution function P, restricted to [lower, upper].

    The quantile of p is the whole law's quantile of P(lower) + p·(P(upper) − P(lower)). The
    coordinate t is the whole law's, so a law that is expanded in its logarithm stays so.
    """

    def __init__(self, whole: Law, lower: float, upper: float) -> None:
        self._whole, self._ends = whole, (lower, upper)
        self.name, self.shift, self.scale = whole.name, whole.shift, whole.scale
        self.is_rough = whole.is_rough
        stored = [end if math.isfinite(end) else None for end in self._ends]
        self.parameters = {**whole.parameters, "truncate": stored}
        with np.errstate(all="ignore"):
            t = whole.standard(np.array(self._ends))
        # An end below the range of a logarithmic law has no logarithm.
        t = np.clip(np.where(np.isnan(t), -np.inf, t), *whole.support)
        self.support = (float(t[0]), float(t[1]))
        low, high = whole.to_normal(t)
        # The probabilities below the range and above it.
        self._outside = float(special.ndtr(low)), float(special.ndtr(-high))
        tails = special.ndtr([-low, -high] if low > 0 else [high, low])
        self._mass = float(tails[0] - tails[1])
        if not self._mass > max(
            _LEAST_FRACTION_OF_TAIL * tails[0], special.ndtr(5 - whole.normal_limit)
        ):
            cause = f"{whole!r} has no probability, or too little to resolve"
            raise InputError(f"{cause}, from {lower:g} to {upper:g}", "truncate")
        is_bounded = bool(np.isfinite(t).all())
        self.has_all_moments = whole.has_all_moments or is_bounded
        self.normal_limit = 20.0 if is_bounded else min(whole.normal_limit, self._last_z())

    def _last_z(self) -> float:
        """Return the standard normal coordinate beyond which the whole law's tail underflows."""
        return float(-special.ndtri(min(special.ndtr(-Law.normal_limit) / self._mass, 1e-20)))

    def __repr__(self) -> str:
        return f"{self._whole!r} truncated to [{self._ends[0]:g}, {self._ends[1]:g}]"

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        # A quantile is taken from the nearer tail of the whole law, where it has all its digits.
        behind = self._outside[upper] + probability * self._mass
        ahead = self._outside[not upper] + (1 - probability) * self._mass
        near, t = behind <= ahead, np.empty(probability.shape)
        t[near] = self._whole.quantile(behind[near], upper)
        t[~near] = self._whole.quantile(ahead[~near], not upper)
        return np.asarray(np.clip(t, *self.support))

    def physical(self, t: Array) -> Array:
        return self._whole.physical(t)

    def standard(self, value: Array) -> Array:
        return self._whole.standard(value)

    def formula(self, t: Formula) -> Formula:
        return self._whole.formula(t)

    @cached_property
    def mean(self) -> float:
        try:
            rule = adaptive_rule(self, lambda t: self.physical(t)[:, None])
        except NotIntegrableError:
            return math.nan
        return float(rule.weights @ self.physical(rule.points[:, 0]))
