"""Laws of the random variables, each with a standard coordinate t and polynomials in it."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.base import LanczosLaw, normal_density
from slspg.solvers.chaos.base import Law as Law
from slspg.solvers.chaos.copula import Copula, correlation_matrix
from slspg.solvers.chaos.data import Data, data_law
from slspg.solvers.chaos.densities import Density, density
from slspg.solvers.chaos.formula import Formula, apply, opaque, variable
from slspg.solvers.chaos.polynomials import Recurrence
from slspg.solvers.chaos.quantile_table import QuantileTable
from slspg.solvers.chaos.tabulated import tabulated_law
from slspg.solvers.chaos.truncation import Truncated, truncation_ends
from slspg.solvers.errors import InputError, require_accuracy

# 32 MB of samples at a time, where all those of a thousand variables would take a gigabyte.
_NUMBERS_IN_A_BLOCK = 2**22


class Normal(Law):
    """t is standard normal, and the polynomials are Hermite's."""

    def __init__(self, mean: float, std: float) -> None:
        self.shift, self.scale = mean, std

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        return np.asarray(special.ndtri(probability) * (-1 if upper else 1))

    def at_score(self, z: Array) -> tuple[Array, Array]:
        return z, normal_density(z)

    def score(self, t: Array) -> Array:
        return t

    def at_score_formula(self, z: Formula) -> Formula:
        return z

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

    def score(self, t: Array) -> Array:
        return np.asarray(special.ndtri(special.betainc(self.a, self.b, np.clip(t, 0, 1))))

    def at_score_formula(self, z: Formula) -> Formula | None:
        return 0.5 + 0.5 * apply("erf", math.sqrt(0.5) * z) if self.a == self.b == 1 else None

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


class ScipyLaw(LanczosLaw):
    """ξ = loc + scale·x, for an x of SciPy's with no classical family of polynomials.

    Its quantiles come from a table of the density. They and its polynomials are made for x, so
    that loc and scale cost no digits.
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
    """All the law's parameters: those given, after checking them, and the defaults of the rest."""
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
    """A law with classical polynomials where there is one, and otherwise a `ScipyLaw`."""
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
    """The law of one variable, by the names of the parameter file.

    An `InputError` has the parameter at fault as its key.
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
    """A logarithmic law of SciPy's with its polynomials in ξ itself, as old results have it."""
    made = _from_scipy(original.name, original.parameters)
    made.name, made.parameters = original.name, original.parameters
    return made


@dataclass(frozen=True, eq=False)
class Variables:
    """Variables by name. A point is a row of their standard coordinates, which are independent.

    Their joint density is the ρ(ξ) of Lee, Carlberg and Elman, section 2.1. An array of n points
    has the shape (n, n_ξ). `laws` are those of the coordinates. For the members of a `copula` they
    are standard normal, and only `marginals` has the laws that the user gave. `aliases` has the
    position of each constant that stands for a variable in a user's forms.
    """

    names: Sequence[str]
    laws: Sequence[Law]
    copula: Copula | None = None
    aliases: Mapping[Any, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.laws)

    @property
    def marginals(self) -> Sequence[Law]:
        """The law of each variable's own value."""
        return self.copula.marginals if self.copula else self.laws

    @property
    def has_jumps(self) -> bool:
        """Whether a correlated variable is discrete, and so a step function of the coordinates."""
        return bool(self.copula and any(self.marginals[m].atoms for m in self.copula.members))

    def correlated(self, correlation: Any) -> Variables:
        """The same marginals, with this correlation matrix of all their normal scores, or None."""
        if correlation is None:
            return self
        copula = Copula(self.marginals, correlation_matrix(correlation, self.names, "correlation"))
        laws = [
            law("normal") if m in copula.members else own for m, own in enumerate(self.marginals)
        ]
        return Variables(self.names, laws, copula if copula.members else None, self.aliases)

    def with_time(self, end: float) -> Variables:
        """These variables, and then the time. Its law says only where to look at a formula."""
        time, copula = law("uniform", lower=0.0, upper=end), None
        if self.copula:
            matrix = np.eye(len(self) + 1)
            matrix[:-1, :-1] = self.copula.matrix
            copula = Copula([*self.marginals, time], matrix)
        return Variables([*self.names, "time"], [*self.laws, time], copula)

    def position(self, key: Any) -> int:
        """That of a variable, by its name or by its constant."""
        if isinstance(key, Hashable) and key in self.aliases:
            return self.aliases[key]
        name = getattr(key, "name", key)
        if (name := name() if callable(name) else name) not in self.names:
            raise InputError(f"{name!r} is none of the variables ({', '.join(self.names)})")
        return self.names.index(name)

    def groups(self, given: Mapping[str, Any]) -> dict[str, Sequence[int]]:
        """The positions of each group's variables. "xi" stands for xi[0], xi[1] and so on."""
        if not isinstance(given, Mapping):
            raise InputError("expected a dict, as {'soil': ['k1', 'k2']}", "groups")

        def positions(key: Any) -> list[int]:
            is_name = isinstance(key, str)
            copies = [
                m for m, name in enumerate(self.names) if is_name and name.startswith(f"{key}[")
            ]
            return copies or [self.position(key)]

        listed = {
            name: keys if isinstance(keys, list | tuple) else [keys] for name, keys in given.items()
        }
        found = {name: [m for key in keys for m in positions(key)] for name, keys in listed.items()}
        members = [m for group in found.values() for m in group]
        if len(set(members)) < len(members) or not all(found.values()):
            raise InputError("each group needs variables, and no two may share one", "groups")
        return dict(found)

    def physical(self, points: Array) -> Array:
        """The variables' own values at the points."""
        t = self.copula.to_marginals(points) if self.copula else points
        return np.stack([law.physical(t[..., m]) for m, law in enumerate(self.marginals)], -1)

    def standard(self, values: Array) -> Array:
        """The points at which the variables take these values."""
        t = np.stack([law.standard(values[..., m]) for m, law in enumerate(self.marginals)], -1)
        return self.copula.from_marginals(t) if self.copula else t

    def describe(self, point: Array) -> str:
        """The variables' values at a point, for a message."""
        pairs = zip(self.names, self.physical(point).tolist(), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def formula(self, index: int) -> Formula:
        """The value of one variable, as a formula in the standard coordinates."""
        if self.copula:
            return self.copula.formulas[index]
        return self.laws[index].formula(variable(index))

    def function(self, function: Callable[[Array], float]) -> Formula:
        """A formula for a Python function of the array of the variables' values."""

        def guarded(values: Array) -> float:
            # Far tails are probed, where `math` raises and NumPy would give infinity or NaN.
            try:
                return float(np.squeeze(function(values)))
            except ArithmeticError:
                return math.nan
            except ValueError as error:
                if "math domain error" not in str(error):
                    raise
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
        return np.vstack(list(self.sample_blocks(count, seed)))

    def sample_blocks(self, count: int, seed: int = 0) -> Iterator[Array]:
        """The same points, some rows at a time."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self), seed=seed, bits=52)
        size = min(count, _NUMBERS_IN_A_BLOCK >> (len(self) - 1).bit_length())
        for first in range(0, count, size):
            unit = sequence.random(min(size, count - first))
            yield np.stack([law.quantile(unit[:, m]) for m, law in enumerate(self.laws)], -1)


def carried_degrees(variables: Variables, degrees: Array) -> Array:
    """The degrees, lowered to what each law's moments allow."""
    limits = degrees.copy()
    for m, own in enumerate(variables.laws):
        while limits[m]:
            try:
                own.recurrence(int(limits[m]))
                break
            except InputError:
                limits[m] -= 1
    return limits
