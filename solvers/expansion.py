"""A polynomial chaos expansion ũ(ξ) = Uψ(ξ) with its statistics, and the outputs that it gives."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.linalg.dense import triangle

if TYPE_CHECKING:
    from slspg.solvers.system import Space

_SAMPLES = 2**17
# With fewer samples in a tail, its probability is uncertain by more than a fifth.
_FEWEST_IN_TAIL = 25


def _variance(coefficients: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", coefficients[:, 1:], coefficients[:, 1:]))


def _sobol(
    columns: Array, indices: Array, total: bool, varies: Array | None, mixing: Array | None = None
) -> Array:
    """Each variable's share of each row's variance, with a column for each variable.

    It is Σ c_α² / Var, over the α that involve only that variable, or for the `total` index over
    all that involve it. The c_α are the `columns`, times `mixing` if there is one. A row that does
    not vary gets zeros.
    """
    involved = indices > 0
    counted = involved if total else involved & (involved.sum(axis=1) == 1)[:, None]
    variance = _variance(columns)
    resolved = variance > 1e-26 * np.square(columns[:, 0])
    if varies is not None:
        resolved &= varies
    if mixing is None:
        parts = np.square(columns) @ counted
    else:
        # A triangle with the same Gram matrix stands in for a variable's many modes.
        roots = (columns @ triangle(mixing.T[modes]).T for modes in counted.T)
        parts = np.column_stack([np.einsum("ij,ij->i", root, root) for root in roots])
    return np.asarray(parts / np.where(resolved, variance, np.inf)[:, None])


def _warn_if_rare(counts: Array, what: str) -> None:
    """`counts` are the numbers of samples in the tails that some results rest on."""
    if (fewest := int(counts.min(initial=_SAMPLES))) < _FEWEST_IN_TAIL:
        warnings.warn(
            f"{what} rests on {fewest} of {_SAMPLES} samples. Of so rare an event they tell only "
            f"that its probability is below about {(2 * fewest + 3) / _SAMPLES:.0e}",
            AccuracyWarning,
            stacklevel=3,
        )


def _points(basis: Basis, values: ArrayLike) -> Array:
    array = np.atleast_2d(np.asarray(values, dtype=float))
    if array.ndim != 2 or array.shape[1] != len(basis.variables):
        names = ", ".join(basis.variables.names)
        raise InputError(f"expected a value for each variable ({names}), got shape {array.shape}")
    with np.errstate(all="ignore"):
        points = basis.variables.standard(array)
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"{basis.variables.names[column]} cannot be {array[row, column]}")
    return points


@dataclass(frozen=True, eq=False)
class Outputs:
    """q(ξ) = F(ξ)ũ(ξ) = Σ_k factors[k](ξ)·coefficients[k]·ψ(ξ), the same on every rank.

    Moments and Sobol indices are integrals. Quantiles and probabilities come from 2¹⁷ scrambled
    Sobol samples. `varies` is False for an output whose variance is only round-off.
    """

    basis: Basis
    factors: Sequence[Formula]
    coefficients: Array
    varies: Array | None = None

    def __call__(self, values: ArrayLike) -> Array:
        """A row of outputs for each row of the variables' values."""
        return self.at_points(_points(self.basis, values))

    def at_points(self, points: Array) -> Array:
        """The same, for rows of standard coordinates."""
        outputs = np.zeros((len(points), self.coefficients.shape[1]))
        step = max(1, 4_000_000 // len(self.basis))
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            psi, factors = self.basis(points[rows]), evaluate(self.factors, points[rows])
            for factor, coefficients in zip(factors.T, self.coefficients, strict=True):
                outputs[rows] += factor[:, None] * (psi @ coefficients.T)
        return outputs

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        """The outputs' coefficients in orthonormal products, with the multi-index of each."""
        frame = ProductMoments(self.basis.variables).frame(self.factors, [ONE], self.basis)
        return np.hstack(list(self.coefficients)) @ frame.coupling, frame.functions

    @cached_property
    def _samples(self) -> Array:
        return self.at_points(self.basis.variables.sample(_SAMPLES))

    @property
    def mean(self) -> Array:
        return self._orthonormal[0][:, 0].copy()

    @property
    def std(self) -> Array:
        return np.asarray(np.sqrt(_variance(self._orthonormal[0])))

    @property
    def covariance(self) -> Array:
        deviations = self._orthonormal[0][:, 1:]
        return np.asarray(deviations @ deviations.T)

    @property
    def sobol_first(self) -> Array:
        """First-order indices, with a row for each output and a column for each variable."""
        return _sobol(*self._orthonormal, total=False, varies=self.varies)

    @property
    def sobol_total(self) -> Array:
        """Total indices, with a row for each output and a column for each variable."""
        return _sobol(*self._orthonormal, total=True, varies=self.varies)

    def quantiles(self, probabilities: ArrayLike) -> Array:
        """The outputs' quantiles, with a last axis for the outputs."""
        levels = np.asarray(probabilities, float)
        found = np.quantile(self._samples, levels, axis=0)
        _warn_if_rare(np.minimum(levels, 1 - levels) * _SAMPLES, "a quantile")
        return np.asarray(found)

    def exceedance(self, thresholds: ArrayLike) -> Array:
        """P(q > threshold) for each threshold, with a last axis for the outputs."""
        levels = np.asarray(thresholds, dtype=float)
        counts = np.array([(self._samples > level).sum(axis=0) for level in levels.ravel()])
        varying = counts if self.varies is None else counts[..., self.varies]
        _warn_if_rare(varying, "a probability of exceedance")
        return np.reshape(counts / _SAMPLES, (*levels.shape, -1))


@dataclass(frozen=True, eq=False)
class Expansion:
    """U is `columns` at this rank's free nodes, and `prescribed` at its Dirichlet nodes.

    In a low-rank expansion, both are to be multiplied by `mixing`, of r × n_ψ. Its rows are
    orthonormal and the first picks the constant, so means, variances and norms do not need it.

    Fields are Firedrake functions where there is a `space`, and otherwise this rank's free values.
    `varies` is False at the free nodes whose variance is only round-off.
    """

    basis: Basis
    columns: Array
    prescribed: Array
    outputs: Outputs | None = None
    space: Space | None = None
    varies: Array | None = None
    mixing: Array | None = None

    def in_modes(self, rows: Array) -> Array:
        """Combinations of the rows of `columns`, with a column for each mode."""
        return rows if self.mixing is None else np.asarray(rows @ self.mixing)

    @property
    def coefficients(self) -> Array:
        """U at this rank's free nodes. A low-rank expansion multiplies it out each time."""
        return self.in_modes(self.columns)

    def _functions(self, points: Array) -> Array:
        """What multiplies the `columns`, with a column for each point."""
        psi = self.basis(points).T
        return psi if self.mixing is None else np.asarray(self.mixing @ psi)

    def at_points(self, points: Array) -> Array:
        """ũ at the free nodes, with a column for each row of standard coordinates."""
        return np.asarray(self.columns @ self._functions(points))

    def _field(self, free: Array, prescribed: Array, name: str) -> Any:
        return free if self.space is None else self.space.to_field(free, prescribed, name)

    def mean_and_variance(self) -> tuple[Array, Array]:
        """Plain arrays, at the free nodes."""
        return self.columns[:, 0].copy(), _variance(self.columns)

    def sobol_indices(self, total: bool = False) -> Array:
        """A plain array with a column for each variable, at the free nodes."""
        return _sobol(self.columns, self.basis.indices, total, self.varies, self.mixing)

    @property
    def mean(self) -> Any:
        return self._field(self.columns[:, 0].copy(), self.prescribed[:, 0], "mean")

    @property
    def variance(self) -> Any:
        return self._field(_variance(self.columns), _variance(self.prescribed), "variance")

    @property
    def std(self) -> Any:
        free, prescribed = (np.sqrt(_variance(c)) for c in (self.columns, self.prescribed))
        return self._field(free, prescribed, "std")

    def sobol(self, total: bool = False) -> list[Any]:
        """A field of first-order or total Sobol indices for each variable."""
        free, prescribed = (
            self.sobol_indices(total),
            _sobol(self.prescribed, self.basis.indices, total, None, self.mixing),
        )
        return [
            self._field(free[:, m], prescribed[:, m], f"sobol_{name}")
            for m, name in enumerate(self.basis.variables.names)
        ]

    def __call__(self, values: ArrayLike) -> Any:
        """The field ũ at one value of each variable."""
        functions = self._functions(_points(self.basis, np.ravel(values)))[:, 0]
        return self._field(self.columns @ functions, self.prescribed @ functions, "solution")
