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

# Beyond this root-mean-square error of a polynomial, adaptive quadrature would chase round-off.
_MOST_POLYNOMIAL_ERROR = 1e-9


class Law(ABC):
    """The law of one random variable ξ = shift + scale·t. Make one with `law`.

    A subclass gives the quantiles of the standard coordinate t, and the recurrence of the
    polynomials π_k(t) with E[π_j·π_k] = δ_jk. Expectations are taken as

        E[f] = ∫ f(t(z))·φ(z) dz,

    over the standard normal coordinate z, which moves end points and their singularities to
    infinity. For a discrete law they are sums.

    Attributes:
        name: The name of the distribution, as `law` takes it.
        parameters: The other arguments of `law`, which results store.
        support: The range of t.
        normal_limit: Integrals run over |z| below this. Beyond 37, the density φ(z) nears
            underflow.
        has_all_moments: Whether every moment of t is known to be finite.
        atoms: For a discrete law, its values of t with their probabilities. Otherwise None.
        breaks: The values of z at which the formula for t(z) changes.
        is_rough: Whether t(z) is known to have kinks or jumps.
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
        """Return the t that has each `probability` below it, or above it if `upper`."""

    @abstractmethod
    def recurrence(self, degree: int) -> Recurrence:
        """Return the recurrence of the orthonormal polynomials in t, up to `degree`."""

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        """Return t(z), the quantile of the probability Φ(z), and the normal density φ(z)."""
        tail, t = special.ndtr(-np.abs(z)), np.empty(z.shape)
        t[z <= 0] = self.quantile(tail[z <= 0])
        t[z > 0] = self.quantile(tail[z > 0], upper=True)
        # For a large |z|, t rounds to an end point, where a function may be infinite.
        rounding = min(3e-16 * abs(self.shift / self.scale), 1e-3) + 1e-300
        low, high = self.support
        if math.isfinite(low):
            low += 3e-16 * abs(low) + rounding
        if math.isfinite(high):
            high -= 3e-16 * abs(high) + rounding
        return np.clip(t, low, high), normal_density(z)

    def to_normal(self, t: Array) -> Array:
        """Return z(t), by bisection. It is infinite at the ends of the support and beyond."""
        z, step = np.zeros(t.shape), self.normal_limit
        for _ in range(60):
            step /= 2
            z += np.where(self.from_normal(z)[0] < t, step, -step)
        low, high = self.support
        return np.select([t <= low, t >= high, np.isnan(t)], [-np.inf, np.inf, np.nan], z)

    def from_normal_formula(self, z: Formula) -> Formula | None:
        """Return t(z) as a formula, or None if it has no closed form."""
        return None

    def compressed_gauss(self, z: Array, mass: Array, count: int) -> tuple[Array, Array]:
        """Return a Gauss rule of `count` nodes for the masses at the normal coordinates `z`.

        The rule is exact for polynomials in a coordinate with light tails, by default z itself. Its
        nodes are returned in t, with their weights.
        """
        nodes, weights = recurrences.discrete_gauss(z, mass, count)
        return self.from_normal(nodes)[0], weights

    def physical(self, t: Array) -> Array:
        """Return the value ξ at the standard coordinate t."""
        return self.shift + self.scale * t

    def standard(self, value: Array) -> Array:
        """Return the standard coordinate t at the value ξ."""
        return (value - self.shift) / self.scale

    def formula(self, t: Formula) -> Formula:
        """Return the value ξ as a formula, given a formula for the standard coordinate t."""
        return self.shift + self.scale * t

    @property
    def mean(self) -> float:
        """The mean E[ξ]."""
        return float(self.physical(self.recurrence(1).centres[0]))

    @cached_property
    def tail_index(self) -> float:
        """The α for which the heavier tail falls as |t|^−α. Moments of lower order exist."""
        if self.has_all_moments:
            return math.inf
        far = self.normal_limit * np.array([0.3, 0.4])
        with np.errstate(all="ignore"):
            logs = np.log1p(np.abs([self.from_normal(sign * far)[0] for sign in (-1, 1)]))
            return float(-np.diff(special.log_ndtr(-far))[0] / np.abs(np.diff(logs)).max())

    def polynomials(self, t: Array, degree: int) -> Array:
        """Return π_0, …, π_degree at n values of t, of shape (n, degree + 1)."""
        return recurrences.values(self.recurrence(degree), t)

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Return the nodes, in t, and the weights of the Gauss rule with `count` nodes."""
        return recurrences.gauss(self.recurrence(count - 1))


def normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


def _polynomial_error(recurrence: Recurrence, t: Array, weights: Array, vector: Array) -> float:
    """Return the distance of the recurrence's last polynomial from its Lanczos `vector`."""
    with np.errstate(all="ignore"):
        values = np.sqrt(weights / weights.sum()) * recurrences.values(recurrence, t)[:, -1]
        return float(np.linalg.norm(values - vector))


class LanczosLaw(Law):
    """A continuous law whose polynomials are not classical, but computed by Lanczos's method."""

    _known = Recurrence(np.zeros(0), np.zeros(0))

    def compressed_gauss(self, z: Array, mass: Array, count: int) -> tuple[Array, Array]:
        if self.has_all_moments:
            return super().compressed_gauss(z, mass, count)
        # A kink in the density would make t rough in z. It stays smooth in a logarithm.
        t, median = self.from_normal(z)[0], self.quantile(np.array([0.5]))[0]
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
        """Compute the recurrence on a fixed rule, and again on a rule adapted to those polynomials.

        If a moment is missing, the highest polynomial has its weight at the end of the range of z,
        and the adaptive rule refuses it.
        """
        panel = min(1.0, 8 / (degree + 1))
        edges = panel_edges(-self.normal_limit, self.normal_limit, [0.0, *self.breaks], panel)
        z, weights = composite_gauss(edges[:-1], edges[1:])
        t, weight = self.from_normal(z)
        with np.errstate(all="ignore"):
            rough, vectors = recurrences.lanczos_vectors(t, weights * weight, degree)

        def squares(t: Array) -> Array:
            values = recurrences.values(rough, t)
            return np.column_stack([values[:, 0], np.square(values).sum(axis=1)])

        if np.isfinite(rough.spreads).all():
            if (
                self.is_rough
                and not _polynomial_error(rough, t, weights * weight, vectors[-1])
                < _MOST_POLYNOMIAL_ERROR
            ):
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
