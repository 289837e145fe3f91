"""Laws of the random variables, each with a standard coordinate t and polynomials in it."""

from __future__ import annotations

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.chaos import polynomials
from slspg.solvers.chaos.adaptive import adaptive_rule
from slspg.solvers.chaos.common import Array, InputError
from slspg.solvers.chaos.formula import Formula, apply, opaque, variable
from slspg.solvers.chaos.polynomials import Recurrence


class Law(ABC):
    """The law of one variable ξ = shift + scale·t. Make one with `law`.

    Integrals run over a score z, in which t(z) is monotone and the weight is smooth and decays.
    By default z is the normal score, which takes end points and their singularities to infinity.
    """

    name: str
    parameters: dict[str, float]
    shift = 0.0
    scale = 1.0
    support = (-math.inf, math.inf)
    score_limit = 37.0
    has_all_moments = True

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:g}' for k, v in self.parameters.items())})"

    @abstractmethod
    def quantile(self, probability: Array, upper: bool = False) -> Array:
        """The t that leaves `probability` below it, or above it if `upper`."""

    @abstractmethod
    def recurrence(self, degree: int) -> Recurrence:
        """The recurrence of the orthonormal polynomials in t, up to `degree`."""

    def at_score(self, z: Array) -> tuple[Array, Array]:
        """t(z), and the density of z."""
        tail, t = special.ndtr(-np.abs(z)), np.empty(z.shape)
        t[z <= 0] = self.quantile(tail[z <= 0])
        t[z > 0] = self.quantile(tail[z > 0], upper=True)
        # Far scores round to an end point, where a function may be infinite.
        low, high = (
            end + inward * (3e-16 * (abs(end) + abs(self.shift / self.scale)) + 1e-300)
            if math.isfinite(end)
            else end
            for end, inward in zip(self.support, (1, -1), strict=True)
        )
        return np.clip(t, low, high), _normal_density(z)

    def physical(self, t: Array) -> Array:
        return self.shift + self.scale * t

    def standard(self, value: Array) -> Array:
        return (value - self.shift) / self.scale

    def formula(self, t: Formula) -> Formula:
        """`physical`, for a formula."""
        return self.shift + self.scale * t

    @property
    def mean(self) -> float:
        """E[ξ]."""
        return float(self.physical(self.recurrence(1).centres[0]))

    def polynomials(self, t: Array, degree: int) -> Array:
        """The orthonormal polynomials at t, with a column for each degree."""
        return polynomials.values(self.recurrence(degree), t)

    def gauss(self, count: int) -> tuple[Array, Array]:
        """The nodes, in t, and the weights of the Gauss rule."""
        return polynomials.gauss(self.recurrence(count - 1))


def _normal_density(z: Array) -> Array:
    density: Array = np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    return density


class Normal(Law):
    def __init__(self, mean: float, std: float) -> None:
        self.shift, self.scale = mean, std

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return np.asarray(special.ndtri(probability) * (-1 if upper else 1))

    def at_score(self, z: Array) -> tuple[Array, Array]:
        return z, _normal_density(z)

    def recurrence(self, degree: int) -> Recurrence:
        return Recurrence(np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1)))


class Lognormal(Normal):
    """ξ = exp(shift + scale·t). Polynomials in ξ are not complete, so they are taken in t."""

    def physical(self, t: Array) -> Array:
        return np.asarray(np.exp(super().physical(t)))

    def standard(self, value: Array) -> Array:
        return super().standard(np.log(value))

    def formula(self, t: Formula) -> Formula:
        return apply("exp", super().formula(t))

    @property
    def mean(self) -> float:
        return math.exp(self.shift + self.scale**2 / 2)


class Gamma(Law):
    support = (0.0, math.inf)

    def __init__(self, shape: float, scale: float) -> None:
        self.shape, self.scale = shape, scale

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        inverse = special.gammainccinv if upper else special.gammaincinv
        return np.asarray(inverse(self.shape, probability))

    def recurrence(self, degree: int) -> Recurrence:
        k = np.arange(degree + 1.0)
        return Recurrence(2 * k + self.shape, np.sqrt(k[1:] * (k[1:] + self.shape - 1)))


class Beta(Law):
    support = (0.0, 1.0)
    # Beyond this score SciPy's inverse fails for some shapes, and t hardly moves.
    score_limit = 20.0

    def __init__(self, a: float, b: float, lower: float, upper: float) -> None:
        self.a, self.b, self.shift, self.scale = a, b, lower, upper - lower

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        if self.a == self.b == 1:
            return 1 - probability if upper else probability
        inverse = special.betainccinv if upper else special.betaincinv
        return np.asarray(np.nan_to_num(inverse(self.a, self.b, probability), nan=float(upper)))

    def recurrence(self, degree: int) -> Recurrence:
        a, b, k = self.a, self.b, np.arange(1.0, degree + 1)
        n = 2 * k + a + b - 2
        centres = np.append(a / (a + b), 0.5 + (a - b) * (a + b - 2) / (2 * n * (n + 2)))
        ratio = np.append(1.0, (k[1:] + a + b - 2) / (n[1:] - 1))[:degree]
        return Recurrence(centres, np.sqrt(k * (k + a - 1) * (k + b - 1) * ratio / (n + 1)) / n)


class ScipyLaw(Law):
    """A law with no classical family: its polynomials come from Lanczos on a fine rule."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        low, high = frozen.support()
        below, median, above = frozen.ppf([0.16, 0.5, 0.84])
        self.scale = float(above - below) / 2
        # An end near the bulk is the origin, so that values close to it keep their digits.
        ends = [end for end in (low, high) if abs(end - median) < 100 * self.scale]
        self.shift = float(min(ends, key=abs) if ends else median)
        self.support = (float(self.standard(low)), float(self.standard(high)))
        self._median = float(self.standard(median))
        self._bounded = math.isfinite(low) and math.isfinite(high)
        self.score_limit = 20.0 if self._bounded else 100.0
        self.has_all_moments = self._bounded
        self._known = Recurrence(np.zeros(0), np.zeros(0))

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return self.standard((self.frozen.isf if upper else self.frozen.ppf)(probability))

    def at_score(self, z: Array) -> tuple[Array, Array]:
        if self._bounded:
            return super().at_score(z)
        # Many of SciPy's quantiles are poor in an infinite tail, where its densities are good.
        ends = [end for end in self.support if math.isfinite(end)]
        if ends:
            reach = self._median - ends[0]
            rate = math.copysign(min(1.0, 1 / abs(reach)), reach)
            t, slope = ends[0] + reach * np.exp(rate * z), reach * rate * np.exp(rate * z)
        else:
            t, slope = self._median + np.sinh(z), np.cosh(z)
        with np.errstate(all="ignore"):
            density = self.frozen.pdf(self.physical(t)) * self.scale * slope
        return t, np.nan_to_num(density, nan=0.0, posinf=0.0)

    def recurrence(self, degree: int) -> Recurrence:
        if len(self._known.centres) <= degree:
            self._known = self._lanczos(degree)
        return Recurrence(self._known.centres[: degree + 1], self._known.spreads[:degree])

    def _lanczos(self, degree: int) -> Recurrence:
        def powers(t: Array) -> Array:
            return np.asarray(np.power.outer(t - self._median, [0, degree, 2 * degree]))

        try:
            rule = adaptive_rule(self, powers, panel=min(1.0, 8 / (degree + 1)))
        except InputError:
            raise InputError(
                f"the law {self!r} does not have enough finite moments: polynomials of degree "
                f"{degree} need {2 * degree}. Lower the degree, or choose a law with lighter tails",
                "variables",
            ) from None
        return polynomials.lanczos(rule.points[:, 0], rule.weights, degree)

    @cached_property
    def mean(self) -> float:
        return float(self.frozen.mean())


_DEFAULTS: dict[str, dict[str, float | None]] = {
    "normal": {"mean": 0.0, "std": 1.0, "lower": -math.inf, "upper": math.inf},
    "uniform": {"lower": 0.0, "upper": 1.0},
    "gamma": {"shape": None, "scale": 1.0},
    "beta": {"a": None, "b": None, "lower": 0.0, "upper": 1.0},
    "lognormal": {"mu": 0.0, "sigma": 1.0},
}


def _nearest(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def _scipy_family(name: str) -> Any:
    from scipy import stats  # It is slow to import, and most laws do without it.

    families = [n for n in dir(stats) if isinstance(getattr(stats, n), stats.rv_continuous)]
    if name not in families:
        hint = _nearest(name, [*_DEFAULTS, *families])
        raise InputError(f"unknown distribution '{name}'{hint}", "distribution")
    return getattr(stats, name)


def _complete(name: str, given: Mapping[str, float]) -> dict[str, float]:
    defaults = _DEFAULTS.get(name)
    if defaults is None:
        shapes = (_scipy_family(name).shapes or "").replace(",", " ").split()
        defaults = {**dict.fromkeys(shapes), "loc": 0.0, "scale": 1.0}
    for key, value in given.items():
        if key not in defaults:
            known = list(defaults)
            raise InputError(f"'{name}' takes {', '.join(known)}{_nearest(key, known)}", key)
        if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
            raise InputError(f"expected a number, got {value!r}", key)
        if not math.isfinite(value) and value != defaults[key]:
            raise InputError(f"must be finite, got {value}", key)
    values = {}
    for key, chosen in {**defaults, **given}.items():
        if chosen is None:
            raise InputError(f"is required by the distribution '{name}'", key)
        positive = ("std", "scale", "shape", "sigma", *(("a", "b") if name == "beta" else ()))
        if key in positive and chosen <= 0:
            raise InputError(f"must be positive, got {chosen:g}", key)
        values[key] = float(chosen)
    if values.get("lower", -math.inf) >= values.get("upper", math.inf):
        raise InputError(f"must be greater than lower, which is {values['lower']:g}", "upper")
    return values


def _build(name: str, p: dict[str, float]) -> Law:
    if name == "normal":
        cuts = [(p[end] - p["mean"]) / p["std"] for end in ("lower", "upper")]
        if any(map(math.isfinite, cuts)):
            return ScipyLaw(_scipy_family("truncnorm")(*cuts, loc=p["mean"], scale=p["std"]))
        return Normal(p["mean"], p["std"])
    if name == "norm":
        return Normal(p["loc"], p["scale"])
    if name == "lognormal":
        return Lognormal(p["mu"], p["sigma"])
    if name == "lognorm" and p["loc"] == 0 and p["s"] > 0:
        return Lognormal(math.log(p["scale"]), p["s"])
    if name == "gamma":
        return Gamma(**p)
    if name in ("uniform", "beta"):
        return Beta(**{"a": 1.0, "b": 1.0, **p})
    frozen = _scipy_family(name)(**p)
    if np.isnan(frozen.support()).any():
        raise InputError(f"the parameters {p} are out of range for '{name}'", "distribution")
    return ScipyLaw(frozen)


def law(distribution: str, /, **parameters: float) -> Law:
    """The law of one variable, by the names of the parameter file.

    An `InputError` has the parameter at fault as its key.
    """
    name = distribution.strip().lower()
    values = _complete(name, parameters)
    made = _build(name, values)
    made.name = name
    made.parameters = {key: value for key, value in values.items() if math.isfinite(value)}
    return made


@dataclass(frozen=True, eq=False)
class Variables:
    """Independent variables by name. A point is a row of their standard coordinates."""

    names: Sequence[str]
    laws: Sequence[Law]

    def __len__(self) -> int:
        return len(self.laws)

    def physical(self, points: Array) -> Array:
        """The variables' own values at the points."""
        return np.stack([law.physical(points[..., m]) for m, law in enumerate(self.laws)], -1)

    def standard(self, values: Array) -> Array:
        """The points at which the variables take these values."""
        return np.stack([law.standard(values[..., m]) for m, law in enumerate(self.laws)], -1)

    def formula(self, index: int) -> Formula:
        """The value of one variable, as a formula in the standard coordinates."""
        return self.laws[index].formula(variable(index))

    def function(self, function: Callable[[Array], float]) -> Formula:
        """A formula for a Python function of the array of the variables' values."""

        def guarded(values: Array) -> float:
            # Far tails are probed, where `math` raises and NumPy would give infinity.
            try:
                return float(np.squeeze(function(values)))
            except ArithmeticError:
                return math.nan

        def at(points: Array) -> Array:
            return np.array([guarded(values) for values in self.physical(points)])

        return opaque(at, frozenset(range(len(self))))

    def at_scores(self, scores: Array) -> Array:
        """The points with these scores, a row for each."""
        return np.stack([law.at_score(scores[:, m])[0] for m, law in enumerate(self.laws)], -1)

    @cached_property
    def centre(self) -> Array:
        """The point of the medians."""
        return np.array([law.quantile(np.array([0.5]))[0] for law in self.laws])

    def along(self, index: int, t: Array) -> Array:
        """Points that differ from the centre in one coordinate."""
        points = np.tile(self.centre, (len(t), 1))
        points[:, index] = t
        return points

    def sample(self, count: int, seed: int = 0) -> Array:
        """Scrambled Sobol points. `count` is a power of two."""
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self), seed=seed, bits=52).random(count)
        return np.stack([law.quantile(unit[:, m]) for m, law in enumerate(self.laws)], -1)
