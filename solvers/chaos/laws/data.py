"""The law of measured or discrete values, under which E[f] = Σ_j w_j·f(ξ_j)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, discrete
from slspg.solvers.chaos.laws.base import Law, normal_density
from slspg.solvers.chaos.polynomials import recurrences
from slspg.solvers.chaos.polynomials.recurrences import Recurrence
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.errors import InputError

# A degree is usable while the recurrence gives its polynomial to this root-mean-square error. The
# continuous laws of `base` have the same bound.
_MOST_POLYNOMIAL_ERROR = 1e-9
# The way from a value to t and back rounds four times, and the mean is a sum of many values.
_VALUE_ROUND_OFF = 16 * np.finfo(float).eps


class Data(Law):
    """A discrete law of n distinct, increasing `values` with positive `weights`.

    Its standard coordinate is t = (ξ − mean)/std. There are only n orthonormal polynomials, since
    one of higher degree would vanish at every value.
    `round_off` bounds the error of shift + scale·t at the values.
    """

    name = "data"
    normal_limit = 20.0
    atoms: Rule
    is_rough = True

    def __init__(self, values: Array, weights: Array) -> None:
        self.parameters = {"values": values.tolist(), "weights": weights.tolist()}
        self._values, self._weights = values, weights / weights.sum()
        self.shift, width = float(self._weights @ values), float(np.ptp(values))
        self.scale = width * float(np.sqrt(self._weights @ ((values - self.shift) / width) ** 2))
        self._t = self.standard(values)
        self.round_off = float(_VALUE_ROUND_OFF * np.abs(values).max())
        self.support = (float(self._t[0]), float(self._t[-1]))
        self.atoms = Rule(self._t[:, None], self._weights)
        self._known, self._at_values = Recurrence(np.zeros(0), np.zeros(0)), np.zeros((0, 0))
        self._highest_usable = 0

    def __repr__(self) -> str:
        return f"data({len(self._t)} values from {self._values[0]:g} to {self._values[-1]:g})"

    def between(self, lower: float, upper: float) -> Data:
        """Return the law restricted to the values from `lower` to `upper`, both included."""
        kept = (lower <= self._values) & (self._values <= upper)
        if kept.sum() < 2:
            cause = f"{self!r} has fewer than two values from {lower:g} to {upper:g}"
            raise InputError(cause, "truncate")
        return Data(self._values[kept], self._weights[kept])

    def physical(self, t: Array) -> Array:
        """Return ξ at t. At the t of one of the law's values, ξ is that value to the last bit."""
        rounded = super().physical(t)
        above = np.clip(np.searchsorted(self._t, t), 1, len(self._t) - 1)
        nearest = self._values[above - (t - self._t[above - 1] < self._t[above] - t)]
        return np.where(np.abs(rounded - nearest) <= self.round_off, nearest, rounded)

    def formula(self, t: Formula) -> Formula:
        assert t.op == "variable"
        return discrete(t.value, self)

    def quantile(self, probability: Array, upper: bool = False) -> Array:
        way = -1 if upper else 1
        passed = np.searchsorted(np.cumsum(self._weights[::way])[:-1], probability)
        return np.asarray(self._t[::way][passed])

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        tail = special.ndtr(-np.abs(z))
        return np.where(z > 0, self.quantile(tail, True), self.quantile(tail)), normal_density(z)

    def to_normal(self, t: Array) -> Array:
        """Return z at the middle of each value's probability, interpolating between values."""
        below = np.cumsum(self._weights) - self._weights / 2
        above = np.cumsum(self._weights[::-1])[::-1] - self._weights / 2
        middles = np.sign(above - below) * special.ndtri(np.minimum(below, above))
        return np.asarray(np.interp(t, self._t, middles, left=-np.inf, right=np.inf))

    def _usable_degree(self, degree: int) -> int:
        """Run Lanczos far enough, and return `degree`, lowered to the highest accurate one.

        Beside an outlier the recurrence amplifies round-off, and fails before degree n − 1.
        """
        if len(self._known.centres) <= min(degree, len(self._t) - 1):
            top = min(degree + degree // 2 + 4, len(self._t) - 1)
            roots = np.sqrt(self._weights)[:, None]
            with np.errstate(all="ignore"):
                self._known, vectors = recurrences.lanczos_vectors(self._t, self._weights, top)
                errors = np.linalg.norm(
                    roots * recurrences.values(self._known, self._t) - vectors.T, axis=0
                )
            self._at_values = np.nan_to_num(vectors.T / roots)
            self._highest_usable = (
                int(np.logical_and.accumulate(errors <= _MOST_POLYNOMIAL_ERROR).sum()) - 1
            )
        return min(degree, self._highest_usable)

    def recurrence(self, degree: int) -> Recurrence:
        if (most := self._usable_degree(degree)) < degree:
            limit = "" if most == len(self._t) - 1 else " in floating point"
            raise InputError(
                f"the law {self!r} carries polynomials only up to degree {most}{limit}, "
                f"not {degree}. Lower the degree, give this variable a larger entry in "
                "basis.weights, or set basis.tolerance",
                "basis.degree",
            )
        return Recurrence(self._known.centres[: degree + 1], self._known.spreads[:degree])

    def polynomials(self, t: Array, degree: int) -> Array:
        """Return π_0, …, π_degree at t. Above the usable degree they hold only at the values."""
        most, table = self._usable_degree(degree), np.zeros((len(t), degree + 1))
        table[:, : most + 1] = super().polynomials(t, most)
        for k in range(most + 1, min(degree + 1, len(self._t))):
            table[:, k] = np.interp(t, self._t, self._at_values[:, k])
        return table

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Return the Gauss rule of `count` nodes, or the law's own values if there is none."""
        if (
            count >= len(self._t)
            or self._usable_degree(2 * count - 1) < min(2 * count, len(self._t)) - 1
        ):
            return self._t, self._weights
        return super().gauss(count)

    def piecewise_gauss(
        self, breaks: Array, count: int, *, on_values: bool = False
    ) -> tuple[Array, Array]:
        """Return a rule that is exact to degree 2·count − 1 between each pair of `breaks` in z.

        The rule has at most `count` nodes in each interval. With `on_values` it may have twice as
        many, but each is a value of the law, as is needed for a function that is not analytic
        between them.
        """
        shorten, most = recurrences.golub_welsch, count
        if on_values:
            shorten, most = recurrences.thinned, 2 * count
        cuts = np.searchsorted(self.to_normal(self._t), np.sort(breaks))
        nodes, weights = [], []
        for t, mass in zip(np.split(self._t, cuts), np.split(self._weights, cuts), strict=True):
            x, w = (t, mass) if len(t) <= most else shorten(t, mass, most)
            nodes.append(x)
            weights.append(w)
        return np.concatenate(nodes), np.concatenate(weights)


def _numbers(given: Any, key: str) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise InputError("expected a list of numbers", key)
    for k in np.flatnonzero(~np.isfinite(array))[:1]:
        raise InputError(f"must be finite, but entry {k} is {array[k]}", key)
    return array.astype(float)


def data_law(given: Mapping[str, Any]) -> Data:
    """Make the law of `values`, with probabilities in proportion to `weights`, or all equal."""
    for key in sorted(given.keys() - {"values", "weights"}):
        raise InputError("'data' takes values and weights, or file and column", key)
    if given.get("values") is None:
        raise InputError("is required by the distribution 'data', unless `file` is given", "values")
    values = _numbers(given["values"], "values")
    weights = np.ones(len(values))
    if given.get("weights") is not None:
        weights = _numbers(given["weights"], "weights")
    if len(weights) != len(values):
        cause = f"expected {len(values)} numbers, one for each value, got {len(weights)}"
        raise InputError(cause, "weights")
    if len(weights) and (weights.min() < 0 or not weights.any()):
        raise InputError("must not be negative, nor all zero", "weights")
    distinct, positions = np.unique(values[weights > 0], return_inverse=True)
    if len(distinct) < 2:
        raise InputError(
            "needs at least two different values; a single one is a constant", "values"
        )
    return Data(distinct, np.bincount(positions, weights[weights > 0]))


def covering_normals(laws: Sequence[Law], size: int) -> list[Array]:
    """Return up to three batches of standard normal coordinates that visit the discrete values.

    Each batch has the shape (size, n_ξ). Evenly spaced coordinates would miss the rare values. With
    no discrete law there are no batches.
    """
    counts = [len(law.atoms) for law in laws if law.atoms]
    if not counts:
        return []
    generator, batches = (
        np.random.default_rng(0),
        min(3, -(-int(np.prod(counts, dtype=float)) // size)),
    )
    z, stride = generator.uniform(-4, 4, (batches * size, len(laws))), 1
    rows, is_whole = np.arange(len(z)), np.prod(counts, dtype=float) <= len(z)
    for m, law in enumerate(laws):
        if law.atoms:
            count = len(law.atoms)
            evenly = np.rint(np.linspace(0, count - 1, len(rows))).astype(int)
            chosen = rows // stride % count if is_whole else generator.permutation(evenly)
            z[:, m], stride = law.to_normal(law.atoms.points[chosen, 0]), stride * count
    return list(np.split(z, batches))
