"""What every law has: a standard coordinate t, its quantiles, and polynomials in it."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials import recurrences
from slspg.solvers.chaos.polynomials.recurrences import Recurrence
from slspg.solvers.chaos.rules.adaptive import Rule, adaptive_rule, composite_gauss, panel_edges
from slspg.solvers.errors import InputError

# The error of a polynomial in the mean square, beyond which quadrature would chase its round-off.
_MOST_DRIFT = 1e-9


class Law(ABC):
    """The law of one variable ξ = shift + scale·t. Make one with `law`.

    `support` is the range of t. Integrals run over the normal score z, for |z| < `normal_limit`,
    which takes end points and their singularities to infinity. A discrete law has `atoms`, its
    values of t with their probabilities, and sums over those take the place of integrals.
    `breaks` are scores at which the formula for t changes, and the law `is_rough` if t is known to
    have kinks or jumps.
    """

    name: str
    parameters: dict[str, Any]
    shift = 0.0
    scale = 1.0
    support = (-math.inf, math.inf)
    normal_limit = 37.0
    has_all_moments = True
    atoms: Rule | None = None
    breaks: Array = np.zeros(0)
    is_rough = False

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:g}' for k, v in self.parameters.items())})"

    @abstractmethod
    def quantile(self, probability: Array, upper: bool = False) -> Array:
        """The t that leaves `probability` below it, or above it if `upper`."""

    @abstractmethod
    def recurrence(self, degree: int) -> Recurrence:
        """The recurrence of the orthonormal polynomials in t, up to `degree`."""

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        """t(z), the quantile of the probability Φ(z), and the standard normal density φ(z)."""
        tail, t = special.ndtr(-np.abs(z)), np.empty(z.shape)
        t[z <= 0] = self.quantile(tail[z <= 0])
        t[z > 0] = self.quantile(tail[z > 0], upper=True)
        # Far scores round to an end point, where a function may be infinite.
        rounding = min(3e-16 * abs(self.shift / self.scale), 1e-3) + 1e-300
        low, high = self.support
        if math.isfinite(low):
            low += 3e-16 * abs(low) + rounding
        if math.isfinite(high):
            high -= 3e-16 * abs(high) + rounding
        return np.clip(t, low, high), normal_density(z)

    def to_normal(self, t: Array) -> Array:
        """The inverse of `from_normal`, by bisection. It is infinite from the support's ends on."""
        z, step = np.zeros(t.shape), self.normal_limit
        for _ in range(60):
            step /= 2
            z += np.where(self.from_normal(z)[0] < t, step, -step)
        low, high = self.support
        return np.select([t <= low, t >= high, np.isnan(t)], [-np.inf, np.inf, np.nan], z)

    def from_normal_formula(self, z: Formula) -> Formula | None:
        """The t of `from_normal` as a formula, where it has a closed form."""
        return None

    def compressed_gauss(self, scores: Array, mass: Array, count: int) -> tuple[Array, Array]:
        """The Gauss rule of these masses, in a coordinate with light tails. Its nodes are in t."""
        nodes, weights = recurrences.discrete_gauss(scores, mass, count)
        return self.from_normal(nodes)[0], weights

    def physical(self, t: Array) -> Array:
        """The value ξ at the standard coordinate t."""
        return self.shift + self.scale * t

    def standard(self, value: Array) -> Array:
        """The standard coordinate t at the value ξ."""
        return (value - self.shift) / self.scale

    def formula(self, t: Formula) -> Formula:
        """`physical`, for a formula."""
        return self.shift + self.scale * t

    @property
    def mean(self) -> float:
        """E[ξ]."""
        return float(self.physical(self.recurrence(1).centres[0]))

    @cached_property
    def tail_index(self) -> float:
        """The α with which the heavier tail falls as |t|^−α, far out. Lower moments exist."""
        if self.has_all_moments:
            return math.inf
        far = self.normal_limit * np.array([0.3, 0.4])
        with np.errstate(all="ignore"):
            logs = np.log1p(np.abs([self.from_normal(sign * far)[0] for sign in (-1, 1)]))
            return float(-np.diff(special.log_ndtr(-far))[0] / np.abs(np.diff(logs)).max())

    def polynomials(self, t: Array, degree: int) -> Array:
        """The orthonormal polynomials at t, with a column for each degree."""
        return recurrences.values(self.recurrence(degree), t)

    def gauss(self, count: int) -> tuple[Array, Array]:
        """The nodes, in t, and the weights of the Gauss rule."""
        return recurrences.gauss(self.recurrence(count - 1))


def normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


def _drift(recurrence: Recurrence, t: Array, weights: Array, vector: Array) -> float:
    """How far the recurrence takes its last polynomial from the Lanczos `vector` of that."""
    with np.errstate(all="ignore"):
        values = np.sqrt(weights / weights.sum()) * recurrences.values(recurrence, t)[:, -1]
        return float(np.linalg.norm(values - vector))


class LanczosLaw(Law):
    """A continuous law with no classical polynomials. They come from Lanczos on a fine rule."""

    _known = Recurrence(np.zeros(0), np.zeros(0))

    def compressed_gauss(self, scores: Array, mass: Array, count: int) -> tuple[Array, Array]:
        if self.has_all_moments:
            return super().compressed_gauss(scores, mass, count)
        # A kink in the density would make t rough in the score. It stays smooth in a logarithm.
        t, median = self.from_normal(scores)[0], self.quantile(np.array([0.5]))[0]
        end = next(filter(math.isfinite, self.support), None)
        if end is None:
            nodes, weights = recurrences.discrete_gauss(np.arcsinh(t - median), mass, count)
            return median + np.sinh(nodes), weights
        logarithm = np.log((t - end) / (median - end))
        nodes, weights = recurrences.discrete_gauss(logarithm, mass, count)
        return end + (median - end) * np.exp(nodes), weights

    def recurrence(self, degree: int) -> Recurrence:
        if len(self._known.centres) <= degree:
            self._known = self._lanczos(degree)
        return Recurrence(self._known.centres[: degree + 1], self._known.spreads[:degree])

    def _lanczos(self, degree: int) -> Recurrence:
        """The polynomials of a plain rule over all scores show where a finer one must be good.

        Where a moment is missing, the last of them has its weight at the end of the scores.
        """
        panel = min(1.0, 8 / (degree + 1))
        edges = panel_edges(-self.normal_limit, self.normal_limit, [0.0, *self.breaks], panel)
        scores, weights = composite_gauss(edges[:-1], edges[1:])
        t, weight = self.from_normal(scores)
        with np.errstate(all="ignore"):
            rough, vectors = recurrences.lanczos_vectors(t, weights * weight, degree)

        def squares(t: Array) -> Array:
            values = recurrences.values(rough, t)
            return np.column_stack([values[:, 0], np.square(values).sum(axis=1)])

        if np.isfinite(rough.spreads).all():
            if self.is_rough and not _drift(rough, t, weights * weight, vectors[-1]) < _MOST_DRIFT:
                raise InputError(
                    f"the law {self!r} has peaks so far apart that round-off spoils its "
                    f"polynomials of degree {degree}. Lower the degree, or set basis.tolerance",
                    "basis.degree",
                )
            with suppress(InputError):
                rule = adaptive_rule(self, squares, breaks=[0.0], panel=panel)
                return recurrences.lanczos(rule.points[:, 0], rule.weights, degree)
        raise InputError(
            f"the law {self!r} does not have enough finite moments within floating-point range: "
            f"polynomials of degree {degree} need {2 * degree}. "
            "Lower the degree, or choose a law with lighter tails",
            "variables",
        )
