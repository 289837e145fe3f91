"""Converts SciPy's distribution objects, of either interface, to a name and parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws import families
from slspg.solvers.chaos.laws.quantile_table import QuantileTable
from slspg.solvers.chaos.laws.tabulated import tabulate
from slspg.solvers.chaos.laws.truncation import truncation_ends
from slspg.solvers.errors import InputError, require_accuracy

Described = tuple[str, dict[str, Any]]
Function = Callable[[Array], Array]

# An unbounded discrete distribution is cut off where this probability is left, which is about the
# round-off of a sum of probabilities.
_TAIL = 1e-15
# Every value of a discrete distribution is stored, and expectations are sums over all of them.
_MOST_VALUES = 100_000
# SciPy's probabilities add up to 1 only within this, for a distribution as wide as `poisson(1e7)`.
_LOST_MASS = 1e-6
# Two distributions count as the same if their quantiles agree to this fraction of their width. That
# leaves room for the round-off of SciPy's quantile functions.
_SAME_QUANTILES = 1e-11


def _is_newer(given: Any) -> bool:
    """Return whether the object has SciPy's newer interface, as `stats.Normal(...)` does."""
    return not isinstance(given, type) and all(hasattr(given, n) for n in ("icdf", "iccdf"))


def _is_named(family: Any) -> bool:
    return type(getattr(stats, family.name or "", None)) is type(family)


def is_stated(given: Any) -> bool:
    """Return whether the object is a SciPy distribution that needs no further parameters."""
    family = getattr(given, "dist", given)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return _is_newer(given)
    return family is not given or not (_is_named(family) or (family.shapes or "").strip())


def _support(given: Any) -> tuple[float, float]:
    low, high = given.support()
    if np.ndim(low) or np.ndim(high):
        raise InputError("each parameter must be one number: give a list of laws", "distribution")
    if not low <= high:
        raise InputError("the law's parameters are out of range", "distribution")
    return float(low), float(high)


def _whole_numbers(given: Any, ends: tuple[float, float]) -> tuple[Array, Array]:
    """Return the values of a discrete distribution between `ends`, and their probabilities.

    Values in a negligible tail are left out. The others are found in a growing window around the
    mean, since SciPy's own search for a far quantile stores every value on the way to it, which for
    a heavy tail fills the memory.
    """
    first, last = _support(given)
    low, high = max(first, np.ceil(ends[0])), min(last, np.floor(ends[1]))
    is_cut = (low, high) != (first, last)
    if high - low < _MOST_VALUES and is_cut:
        return (values := np.arange(low, high + 1)), given.pmf(values)
    centre, reach = np.clip(np.rint(given.mean()), low, high), 64
    while math.isfinite(centre) and reach < 8 * _MOST_VALUES:
        values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        weights = given.pmf(values)
        tails = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1])
        kept = tails >= _TAIL * weights.sum()
        # The outer half of the window shows that what lies beyond it is negligible.
        is_held = np.abs(values[kept] - centre).max(initial=0) <= reach / 2
        if is_held and (is_cut or weights.sum() > 1 - _LOST_MASS) and kept.sum() <= _MOST_VALUES:
            return values[kept], weights[kept]
        reach *= 2
    raise InputError(
        f"a discrete law can have at most {_MOST_VALUES} values. Bound it, as in "
        "slspg.law(scipy.stats.zipf(2.5), truncate=[1, 1000]), or use a continuous law",
        "distribution",
    )


def _quantile_of_normal(below: Function, above: Function) -> Function:
    """Return the map from a standard normal coordinate z to the quantile at probability Φ(z).

    `below` and `above` are the inverses of the lower and the upper tail probability.
    """

    def value_at(z: Array) -> Array:
        tails, values = special.ndtr(-np.abs(z)), np.empty(z.shape)
        for side, inverse in ((z <= 0, below), (z > 0, above)):
            if side.any():
                values[side] = inverse(tails[side])
        return values

    return value_at


def _by_quantiles(value_at: Function, support: tuple[float, float], kinks: Array) -> Described:
    """Describe a distribution by name if a classical one has its quantiles, or else as a table."""
    z = np.array([-1.0, 0.0, 1.0, -5.0, -2.7, -0.4, 0.6, 1.9, 5.0])
    values, (low, high) = value_at(z), support
    below, median, above = values[:3].tolist()
    candidates: list[Described] = []
    if support == (-math.inf, math.inf):
        candidates.append(("normal", {"mean": median, "std": (above - below) / 2}))
    elif math.isfinite(high - low):
        candidates.append(("uniform", {"lower": low, "upper": high}))
        candidates += [("loguniform", {"a": low, "b": high})] * (low > 0)
    elif math.isfinite(low) and low < median < above:
        sigma = math.log((above - low) / (median - low))
        candidates.append(("lognorm", {"s": sigma, "loc": low, "scale": median - low}))
    allowed = _SAME_QUANTILES * (np.abs(values - median) + above - below)
    for name, parameters in candidates if not len(kinks) else ():
        named = families.law(name, **parameters)
        errors = np.abs(named.physical(named.from_normal(z)[0]) - values)
        if (errors <= allowed + 16 * np.spacing(np.abs(values))).all():
            return name, parameters
    return "tabulated", tabulate(value_at, support, kinks).parameters


def _unnamed(given: Any, family: Any) -> Described:
    """Describe a histogram, or a user's own subclass of `rv_continuous`."""
    support = _support(given)
    if isinstance(family, stats.rv_histogram):
        # SciPy has no public name for the edges of the bins.
        kinks = special.ndtri(family.cdf(getattr(family, "_hbins", [])))
        return _by_quantiles(_quantile_of_normal(given.ppf, given.isf), support, kinks)
    # Such a class often has a density alone, and SciPy's quantiles are then slow and rough.
    table = QuantileTable(given.logpdf, support, given.ppf([0.16, 0.5, 0.84]))
    require_accuracy(
        abs(table.total - 1), f"the integral of the density of {type(family).__name__}"
    )
    value_at = _quantile_of_normal(table.quantile, lambda tail: table.quantile(tail, upper=True))
    return _by_quantiles(value_at, support, np.zeros(0))


def _named(name: str, found: dict[str, Any]) -> Described:
    """Translate the name and the parameters of a SciPy family to those of a parameter file."""
    if name == "truncnorm" and np.isinf([found["a"], found["b"]]).any():
        # Parameters must be finite, so a law that is cut on one side is a normal one with a bound.
        mean, std = found.get("loc", 0.0), found.get("scale", 1.0)
        ends = {"lower": mean + std * found["a"], "upper": mean + std * found["b"]}
        return "normal", {"mean": mean, "std": std} | ends
    if name not in ("uniform", "beta", "gamma"):
        return name, found
    # These three have other parameters here, and a gamma law that is shifted has SciPy's name.
    loc, scale = found.pop("loc", 0.0), found.pop("scale", 1.0)
    if name != "gamma":
        return name, found | {"lower": loc, "upper": loc + scale}
    if loc == 0:
        return "gamma", {"shape": found["a"], "scale": scale}
    return "gengamma", {"a": found["a"], "c": 1.0, "loc": loc, "scale": scale}


def _of_newer(given: Any, ends: tuple[float, float]) -> Described:
    support = _support(given)
    # SciPy does not export this class, and gives its continuous laws a `pmf` too.
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__):
        values, weights = _whole_numbers(given, ends)
        return "data", {"values": values, "weights": weights}
    return _by_quantiles(_quantile_of_normal(given.icdf, given.iccdf), support, np.zeros(0))


def _of_classical(given: Any, ends: tuple[float, float]) -> Described:
    family = getattr(given, "dist", given)
    shapes = (family.shapes or "").replace(",", " ").split()
    found = dict(zip([*shapes, "loc", "scale"], getattr(given, "args", ()), strict=False))
    found |= getattr(given, "kwds", {})
    if isinstance(family, stats.rv_continuous):
        return _named(family.name, found) if _is_named(family) else _unnamed(given, family)
    _support(given)
    # SciPy finds no probability at a shifted value that does not round back to a whole number.
    loc = found.pop("loc", 0)
    if hasattr(family, "xk"):
        return "data", {"values": family.xk + loc, "weights": family.pk}
    values, weights = _whole_numbers(family(**found), (ends[0] - loc, ends[1] - loc))
    return "data", {"values": values + loc, "weights": weights}


def described(given: Any, truncate: Any) -> Described:
    """Return the name and the parameters of a SciPy distribution.

    The caller applies `truncate`. Here it only bounds the search for a discrete distribution's
    values.
    """
    if not is_stated(given):
        raise InputError(
            "expected a name, as in slspg.law('normal', mean=1, std=0.1), or a law of SciPy's "
            f"with its parameters, as scipy.stats.norm(1, 0.1). Got {type(given).__name__}",
            "distribution",
        )
    ends = truncation_ends([None, None] if truncate is None else truncate)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # SciPy warns in the far tails, where the values are judged here.
        warnings.simplefilter("ignore", RuntimeWarning)
        return _of_newer(given, ends) if _is_newer(given) else _of_classical(given, ends)
