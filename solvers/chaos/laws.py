"""Laws of the random variables, each with a standard coordinate t and polynomials in it."""

from __future__ import annotations

import difflib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos import polynomials
from slspg.solvers.chaos.adaptive import adaptive_rule, composite_gauss, panel_edges
from slspg.solvers.chaos.densities import Density, density
from slspg.solvers.chaos.formula import Formula, apply, opaque, variable
from slspg.solvers.chaos.polynomials import Recurrence
from slspg.solvers.chaos.quantile_table import QuantileTable
from slspg.solvers.errors import InputError, require_accuracy


class Law(ABC):
    """The law of one variable ξ = shift + scale·t. Make one with `law`.

    `support` is the range of t. Integrals run over the normal score z, for |z| < `score_limit`,
    which takes end points and their singularities to infinity.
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
        return np.clip(t, low, high), _normal_density(z)

    def compressed_gauss(self, scores: Array, mass: Array, count: int) -> tuple[Array, Array]:
        """The Gauss rule of these masses, in a coordinate with light tails. Its nodes are in t."""
        nodes, weights = polynomials.discrete_gauss(scores, mass, count)
        return self.at_score(nodes)[0], weights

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

    def polynomials(self, t: Array, degree: int) -> Array:
        """The orthonormal polynomials at t, with a column for each degree."""
        return polynomials.values(self.recurrence(degree), t)

    def gauss(self, count: int) -> tuple[Array, Array]:
        """The nodes, in t, and the weights of the Gauss rule."""
        return polynomials.gauss(self.recurrence(count - 1))


def _normal_density(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi))


class Normal(Law):
    """t is standard normal, and the polynomials are Hermite's."""

    def __init__(self, mean: float, std: float) -> None:
        self.shift, self.scale = mean, std

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return np.asarray(special.ndtri(probability) * (-1 if upper else 1))

    def at_score(self, z: Array) -> tuple[Array, Array]:
        return z, _normal_density(z)

    def recurrence(self, degree: int) -> Recurrence:
        return Recurrence(np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1)))


class Gamma(Law):
    """t has the density t^(shape − 1)·exp(−t)/Γ(shape), and the polynomials are Laguerre's."""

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
    """t has a density ∝ t^(a − 1)·(1 − t)^(b − 1) on [0, 1], and the polynomials are Jacobi's.

    With a = b = 1 the law is uniform, and they are Legendre's.
    """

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
        # At k = 1 the ratio is 1, though its formula gives 0/0 if a + b = 1.
        ratio = np.append(1.0, (k[1:] + a + b - 2) / (n[1:] - 1))[:degree]
        spreads = np.sqrt(k * (k + a - 1) * (k + b - 1) * ratio / (n + 1)) / n
        return Recurrence(centres, spreads)


class Logarithmic(Law):
    """ξ = loc + exp(shift + scale·t), for a law that spans decades.

    Polynomials in such a ξ converge slowly, and for a lognormal one they are not complete.
    """

    loc = 0.0

    def physical(self, t: Array) -> Array:
        return np.asarray(self.loc + np.exp(super().physical(t)))

    def standard(self, value: Array) -> Array:
        return super().standard(np.log(value - self.loc))

    def formula(self, t: Formula) -> Formula:
        growth = apply("exp", super().formula(t))
        return self.loc + growth if self.loc else growth


class Lognormal(Logarithmic, Normal):
    """ξ = loc + exp(mu + sigma·t), with t standard normal."""

    def __init__(self, mu: float, sigma: float, loc: float = 0.0) -> None:
        super().__init__(mu, sigma)
        self.loc = loc

    @property
    def mean(self) -> float:
        return self.loc + math.exp(self.shift + self.scale**2 / 2)


class Loguniform(Logarithmic, Beta):
    """ξ = loc + scale·a·(b/a)^t, with t uniform on [0, 1]."""

    def __init__(self, a: float, b: float, loc: float, scale: float) -> None:
        super().__init__(1.0, 1.0, *(math.log(end) + math.log(scale) for end in (a, b)))
        self.loc = loc

    @property
    def mean(self) -> float:
        return self.loc - math.exp(self.shift + self.scale) * math.expm1(-self.scale) / self.scale


class ScipyLaw(Law):
    """ξ = loc + scale·x, for an x of SciPy's with no classical family of polynomials.

    Its quantiles come from a table of the density, and its polynomials from Lanczos on a fine
    rule. Both are made for x, so that loc and scale cost no digits.
    """

    def __init__(self, unit: Density, loc: float, scale: float) -> None:
        self._unit = unit
        below, median, above = unit.bulk
        # t = (x − origin) / width. Stored results hold formulas in t, so this choice must stay.
        self._width = float(above - below) / 2
        # An end near the bulk is the origin, so that values close to it keep their digits.
        near = [end for end in unit.frozen.support() if abs(end - median) < 100 * self._width]
        self._origin = float(min(near, key=lambda end: abs(loc + scale * end), default=median))
        self.shift, self.scale = loc + scale * self._origin, scale * self._width
        low, high = (float(end - self._origin) / self._width for end in unit.support)
        self.support = (low, high)
        self.has_all_moments = math.isfinite(low) and math.isfinite(high)
        self.score_limit = 20.0 if self.has_all_moments else Law.score_limit
        self._known = Recurrence(np.zeros(0), np.zeros(0))

    @cached_property
    def _table(self) -> QuantileTable:
        with warnings.catch_warnings():
            # SciPy warns in the far tails, where the table judges the density for itself.
            warnings.simplefilter("ignore")
            table = QuantileTable(self._unit.log, self._unit.support, self._unit.bulk)
        require_accuracy(abs(table.total - 1), f"the integral of the density of {self!r}")
        return table

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return (self._table.quantile(probability, upper) - self._origin) / self._width

    def compressed_gauss(self, scores: Array, mass: Array, count: int) -> tuple[Array, Array]:
        if self.has_all_moments:
            return super().compressed_gauss(scores, mass, count)
        # A kink in the density would make t rough in the score. It stays smooth in a logarithm.
        t, median = self.at_score(scores)[0], self.quantile(np.array([0.5]))[0]
        end = next(filter(math.isfinite, self.support), None)
        if end is None:
            nodes, weights = polynomials.discrete_gauss(np.arcsinh(t - median), mass, count)
            return median + np.sinh(nodes), weights
        logarithm = np.log((t - end) / (median - end))
        nodes, weights = polynomials.discrete_gauss(logarithm, mass, count)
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
        edges = panel_edges(-self.score_limit, self.score_limit, [0.0], panel)
        scores, weights = composite_gauss(edges[:-1], edges[1:])
        t, weight = self.at_score(scores)
        with np.errstate(all="ignore"):
            rough = polynomials.lanczos(t, weights * weight, degree)

        def squares(t: Array) -> Array:
            values = polynomials.values(rough, t)
            return np.column_stack([values[:, 0], np.square(values).sum(axis=1)])

        if np.isfinite(rough.spreads).all():
            with suppress(InputError):
                rule = adaptive_rule(self, squares, breaks=[0.0], panel=panel)
                return polynomials.lanczos(rule.points[:, 0], rule.weights, degree)
        raise InputError(
            f"the law {self!r} does not have enough finite moments within floating-point range: "
            f"polynomials of degree {degree} need {2 * degree}. "
            "Lower the degree, or choose a law with lighter tails",
            "variables",
        )

    @cached_property
    def mean(self) -> float:
        return float(self.physical((self._unit.frozen.mean() - self._origin) / self._width))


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
    """All the law's parameters: those given, after checking them, and the defaults of the rest."""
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


def _from_scipy(name: str, p: Mapping[str, float]) -> ScipyLaw:
    unit = density(name, {key: value for key, value in p.items() if key not in ("loc", "scale")})
    if np.isnan(unit.support).any():
        raise InputError(f"the parameters {p} are out of range for '{name}'", "distribution")
    if not unit.is_resolved:
        cause = f"SciPy cannot resolve the quantiles of '{name}' with parameters as extreme as {p}"
        raise InputError(cause, "distribution")
    return ScipyLaw(unit, p["loc"], p["scale"])


def _build(name: str, p: dict[str, float]) -> Law:
    """A law with classical polynomials where there is one, and otherwise a `ScipyLaw`."""
    if name == "normal":
        a, b = ((p[end] - p["mean"]) / p["std"] for end in ("lower", "upper"))
        if math.isfinite(a) or math.isfinite(b):
            return _from_scipy("truncnorm", {"a": a, "b": b, "loc": p["mean"], "scale": p["std"]})
        return Normal(p["mean"], p["std"])
    if name == "norm":
        return Normal(p["loc"], p["scale"])
    if name == "lognormal":
        return Lognormal(p["mu"], p["sigma"])
    if name in ("lognorm", "gibrat") and (sigma := p.get("s", 1.0)) > 0:
        return Lognormal(math.log(p["scale"]), sigma, p["loc"])
    if name in ("loguniform", "reciprocal") and 0 < p["a"] < p["b"]:
        return Loguniform(**p)
    if name == "gamma":
        return Gamma(**p)
    if name in ("uniform", "beta"):
        return Beta(**{"a": 1.0, "b": 1.0, **p})
    return _from_scipy(name, p)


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


def linear(original: Law) -> Law:
    """A logarithmic law of SciPy's with its polynomials in ξ itself, as old results have it."""
    made = _from_scipy(original.name, original.parameters)
    made.name, made.parameters = original.name, original.parameters
    return made


@dataclass(frozen=True, eq=False)
class Variables:
    """Independent variables by name. A point is a row of their standard coordinates.

    Their joint density is the ρ(ξ) of Lee, Carlberg and Elman, section 2.1. An array of n points
    has the shape (n, n_ξ).
    """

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

    def describe(self, point: Array) -> str:
        """The variables' values at a point, for a message."""
        pairs = zip(self.names, self.physical(point).tolist(), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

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
