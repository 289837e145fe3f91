"""A polynomial chaos expansion ũ(ξ) = Uψ(ξ) with its statistics, and the outputs that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.common import Array, InputError
from slspg.solvers.chaos.formula import Formula, evaluate
from slspg.solvers.chaos.products import ProductMoments

if TYPE_CHECKING:
    from slspg.solvers.system import Space

_SAMPLES = 2**17


def _variance(coefficients: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", coefficients[:, 1:], coefficients[:, 1:]))


def _sobol(coefficients: Array, indices: Array, total: bool) -> Array:
    """Each variable's share of each row's variance. A row that does not vary gets zeros."""
    involved = indices > 0
    counted = involved if total else involved & (involved.sum(axis=1) == 1)[:, None]
    variance = _variance(coefficients)
    varies = variance > 1e-26 * np.square(coefficients[:, 0])
    return np.asarray(
        np.square(coefficients) @ counted / np.where(varies, variance, np.inf)[:, None]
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
    Sobol samples.
    """

    basis: Basis
    factors: Sequence[Formula]
    coefficients: Array

    def __call__(self, values: ArrayLike) -> Array:
        """A row of outputs for each row of the variables' values."""
        return self._at(_points(self.basis, values))

    def _at(self, points: Array) -> Array:
        outputs = np.zeros((len(points), self.coefficients.shape[1]))
        step = max(1, 4_000_000 // len(self.basis))
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            psi, factors = self.basis(points[rows]), evaluate(self.factors, points[rows])
            for factor, coefficients in zip(factors.T, self.coefficients, strict=True):
                outputs[rows] += factor[:, None] * (psi @ coefficients.T)
        return outputs

    @cached_property
    def _orthonormal(self) -> tuple[Array, Array]:
        coupling, indices = ProductMoments(self.basis.variables).span(self.factors, self.basis)
        return np.hstack(list(self.coefficients)) @ coupling, indices

    @cached_property
    def _samples(self) -> Array:
        return self._at(self.basis.variables.sample(_SAMPLES))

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
        return _sobol(*self._orthonormal, total=False)

    @property
    def sobol_total(self) -> Array:
        """Total indices, with a row for each output and a column for each variable."""
        return _sobol(*self._orthonormal, total=True)

    def quantiles(self, probabilities: ArrayLike) -> Array:
        """The outputs' quantiles, with a last axis for the outputs."""
        return np.asarray(np.quantile(self._samples, np.asarray(probabilities, float), axis=0))

    def exceedance(self, thresholds: ArrayLike) -> Array:
        """P(q > threshold) for each threshold, with a last axis for the outputs."""
        levels = np.asarray(thresholds, dtype=float)
        shares = [(self._samples > level).mean(axis=0) for level in levels.ravel()]
        return np.reshape(shares, (*levels.shape, -1))


@dataclass(frozen=True, eq=False)
class Expansion:
    """`coefficients` is U at this rank's free nodes, and `prescribed` at all the Dirichlet nodes.

    Fields are Firedrake functions where there is a `space`, and otherwise this rank's free values.
    """

    basis: Basis
    coefficients: Array
    prescribed: Array
    outputs: Outputs | None = None
    space: Space | None = None

    def _field(self, free: Array, prescribed: Array, name: str) -> Any:
        return free if self.space is None else self.space.to_field(free, prescribed, name)

    def mean_and_variance(self, prescribed: bool = False) -> tuple[Array, Array]:
        """Plain arrays, at the free nodes or at the prescribed ones."""
        coefficients = self.prescribed if prescribed else self.coefficients
        return coefficients[:, 0].copy(), _variance(coefficients)

    def sobol_indices(self, total: bool = False, prescribed: bool = False) -> Array:
        """A plain array with a column for each variable, at the free or the prescribed nodes."""
        coefficients = self.prescribed if prescribed else self.coefficients
        return _sobol(coefficients, self.basis.indices, total)

    @property
    def mean(self) -> Any:
        return self._field(self.coefficients[:, 0].copy(), self.prescribed[:, 0], "mean")

    @property
    def variance(self) -> Any:
        return self._field(_variance(self.coefficients), _variance(self.prescribed), "variance")

    @property
    def std(self) -> Any:
        free, prescribed = (np.sqrt(_variance(c)) for c in (self.coefficients, self.prescribed))
        return self._field(free, prescribed, "std")

    def sobol(self, total: bool = False) -> list[Any]:
        """A field of first-order or total Sobol indices for each variable."""
        free, prescribed = self.sobol_indices(total), self.sobol_indices(total, prescribed=True)
        return [
            self._field(free[:, m], prescribed[:, m], f"sobol_{name}")
            for m, name in enumerate(self.basis.variables.names)
        ]

    def __call__(self, values: ArrayLike) -> Any:
        """The field ũ at one value of each variable."""
        psi = self.basis(_points(self.basis, np.ravel(values)))[0]
        return self._field(self.coefficients @ psi, self.prescribed @ psi, "solution")
