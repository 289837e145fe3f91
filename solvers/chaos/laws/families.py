"""The named laws, and `law`, which makes any law from its name and parameters."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, apply
from slspg.solvers.chaos.laws.base import LanczosLaw, Law, normal_density
from slspg.solvers.chaos.laws.data import Data, data_law
from slspg.solvers.chaos.laws.densities import Density, density
from slspg.solvers.chaos.laws.quantile_table import QuantileTable
from slspg.solvers.chaos.laws.tabulated import tabulated_law
from slspg.solvers.chaos.laws.truncation import Truncated, truncation_ends
from slspg.solvers.chaos.polynomials.recurrences import Recurrence
from slspg.solvers.errors import InputError, require_accuracy


class Normal(Law):
    """The normal law: t is standard normal, and the polynomials are Hermite's."""

    def __init__(self, mean: float, std: float) -> None:
        self.shift, self.scale = mean, std

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return np.asarray(special.ndtri(probability) * (-1 if upper else 1))

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        return z, normal_density(z)

    def to_normal(self, t: Array) -> Array:
        return t

    def from_normal_formula(self, z: Formula) -> Formula:
        return z

    def recurrence(self, degree: int) -> Recurrence:
        return Recurrence(np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1)))


class Gamma(Law):
    """The gamma law: t has a density ∝ t^(shape − 1)·exp(−t), with Laguerre's polynomials."""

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
    """The beta law: t has a density ∝ t^(a − 1)·(1 − t)^(b − 1) on [0, 1].

    The polynomials are Jacobi's. With a = b = 1 the law is uniform, and they are Legendre's.
    """

    support = (0.0, 1.0)
    # Beyond this |z| SciPy's inverse fails for some shapes, and t hardly moves.
    normal_limit = 20.0

    def __init__(self, a: float, b: float, lower: float, upper: float) -> None:
        self.a, self.b, self.shift, self.scale = a, b, lower, upper - lower

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        if self.a == self.b == 1:
            return 1 - probability if upper else probability
        inverse = special.betainccinv if upper else special.betaincinv
        return np.asarray(np.nan_to_num(inverse(self.a, self.b, probability), nan=float(upper)))

    def to_normal(self, t: Array) -> Array:
        return np.asarray(special.ndtri(special.betainc(self.a, self.b, np.clip(t, 0, 1))))

    def from_normal_formula(self, z: Formula) -> Formula | None:
        return 0.5 + 0.5 * apply("erf", math.sqrt(0.5) * z) if self.a == self.b == 1 else None

    def recurrence(self, degree: int) -> Recurrence:
        a, b, k = self.a, self.b, np.arange(1.0, degree + 1)
        n = 2 * k + a + b - 2
        centres = np.append(a / (a + b), 0.5 + (a - b) * (a + b - 2) / (2 * n * (n + 2)))
        # At k = 1 the ratio is 1, though its formula gives 0/0 if a + b = 1.
        ratio = np.append(1.0, (k[1:] + a + b - 2) / (n[1:] - 1))[:degree]
        off_diagonal = np.sqrt(k * (k + a - 1) * (k + b - 1) * ratio / (n + 1)) / n
        return Recurrence(centres, off_diagonal)


class Logarithmic(Law):
    """A law that spans decades, and is expanded in its logarithm: ξ = loc + exp(shift + scale·t).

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
    """The lognormal law: ξ = loc + exp(mu + sigma·t), with t standard normal."""

    def __init__(self, mu: float, sigma: float, loc: float = 0.0) -> None:
        super().__init__(mu, sigma)
        self.loc = loc

    @property
    def mean(self) -> float:
        return self.loc + math.exp(self.shift + self.scale**2 / 2)


class Loguniform(Logarithmic, Beta):
    """The log-uniform law: ξ = loc + scale·a·(b/a)^t, with t uniform on [0, 1]."""

    def __init__(self, a: float, b: float, loc: float, scale: float) -> None:
        super().__init__(1.0, 1.0, *(math.log(end) + math.log(scale) for end in (a, b)))
        self.loc = loc

    @property
    def mean(self) -> float:
        return self.loc - math.exp(self.shift + self.scale) * math.expm1(-self.scale) / self.scale


class ScipyLaw(LanczosLaw):
    """The law of ξ = loc + scale·x, for a law of x from SciPy that has no classical polynomials.

    The quantiles come from a table of the density. Both they and the polynomials are computed for
    x, so that loc and scale cost no digits.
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
        self.normal_limit = 20.0 if self.has_all_moments else Law.normal_limit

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
_LOGNORMAL_MOMENTS: dict[str, float | None] = {"mean": None, "std": None}


def _nearest(word: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def _scipy_family(name: str) -> Any:
    from scipy import stats  # It is slow to import, and most laws do without it.

    families = [n for n in dir(stats) if isinstance(getattr(stats, n), stats.rv_continuous)]
    if name not in families:
        hint = _nearest(name, [*_DEFAULTS, "data", *families])
        raise InputError(f"unknown distribution '{name}'{hint}", "distribution")
    return getattr(stats, name)


def _complete(name: str, given: Mapping[str, float]) -> dict[str, float]:
    """Check the given parameters of a law, and return them with the defaults of the others."""
    defaults = _DEFAULTS.get(name)
    if name == "lognormal" and given.keys() & _LOGNORMAL_MOMENTS.keys():
        for key in sorted(given.keys() & _DEFAULTS[name].keys()):
            raise InputError("give either `mean` and `std`, or `mu` and `sigma`, not both", key)
        defaults = _LOGNORMAL_MOMENTS
    if defaults is None:
        shapes = (_scipy_family(name).shapes or "").replace(",", " ").split()
        defaults = {**dict.fromkeys(shapes), "loc": 0.0, "scale": 1.0}
    for key, value in given.items():
        if key not in defaults:
            known = [*defaults, "truncate"]
            raise InputError(f"'{name}' takes {', '.join(defaults)}{_nearest(key, known)}", key)
        if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
            raise InputError(f"expected a number, got {value!r}", key)
        if not math.isfinite(value) and value != defaults[key]:
            raise InputError(f"must be finite, got {value}", key)
    values = {}
    for key, chosen in {**defaults, **given}.items():
        if chosen is None:
            raise InputError(f"is required by the distribution '{name}'", key)
        positive = ("std", "scale", "shape", "sigma", *(("a", "b") if name == "beta" else ()))
        if (key in positive or (name, key) == ("lognormal", "mean")) and chosen <= 0:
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
    """Return a law with classical polynomials where there is one, and otherwise a `ScipyLaw`."""
    if name == "normal":
        a, b = ((p[end] - p["mean"]) / p["std"] for end in ("lower", "upper"))
        if math.isfinite(a) or math.isfinite(b):
            return _from_scipy("truncnorm", {"a": a, "b": b, "loc": p["mean"], "scale": p["std"]})
        return Normal(p["mean"], p["std"])
    if name == "norm":
        return Normal(p["loc"], p["scale"])
    if name == "lognormal" and "mean" in p:
        # sigma² = log(1 + (std/mean)²), and mu = log(mean) − sigma²/2.
        variance = float(np.logaddexp(0, 2 * (math.log(p["std"]) - math.log(p["mean"]))))
        return Lognormal(math.log(p["mean"]) - variance / 2, math.sqrt(variance))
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


def law(distribution: str, /, **parameters: Any) -> Law:
    """Make the law of one variable, from the names that a parameter file uses.

    Args:
        distribution: "normal", "uniform", "gamma", "beta", "lognormal", "data", or the name of a
            continuous law of `scipy.stats`.
        **parameters: The distribution's own parameters, and optionally `truncate=[lower, upper]`.

    Raises:
        InputError: If a parameter is unknown, missing or out of range. Its key is that parameter.
    """
    name = distribution.strip().lower()
    if (ends := parameters.pop("truncate", None)) is not None:
        whole, (lower, upper) = law(name, **parameters), truncation_ends(ends)
        if isinstance(whole, Data):
            return whole.between(lower, upper)
        return Truncated(whole, lower, upper)
    if name == "data":
        return data_law(parameters)
    if name == "tabulated":
        return tabulated_law(parameters)
    values = _complete(name, parameters)
    made = _build(name, values)
    made.name = name
    made.parameters = {key: value for key, value in values.items() if math.isfinite(value)}
    return made


def linear(original: Law) -> Law:
    """Remake a logarithmic law with its polynomials in ξ itself, as old results store it."""
    made = _from_scipy(original.name, original.parameters)
    made.name, made.parameters = original.name, original.parameters
    return made
