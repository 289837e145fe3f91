"""A polynomial chaos expansion ũ(ξ) = Uψ(ξ), with its statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.values import points_at
from slspg.solvers.chaos.polynomials import sobol
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.sobol import variance
from slspg.solvers.linalg.dense import triangle
from slspg.solvers.surrogate.outputs import Outputs

if TYPE_CHECKING:
    from slspg.solvers.model.system import Space


@dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """The solution as a polynomial chaos expansion, ũ(ξ) = U·ψ(ξ) = Σ_i ū_i·ψ_i(ξ).

    A *field* is a Firedrake function if there is a `space`, and otherwise an array of this rank's
    n_local free values. A low-rank expansion keeps U as the product `columns`·`mixing`.

    Attributes:
        basis: The n_ψ orthonormal polynomials in n_ξ variables.
        columns: U at this rank's free nodes, of shape (n_local, n_ψ), or its left factor, of shape
            (n_local, r).
        prescribed: The corresponding rows at this rank's Dirichlet nodes.
        outputs: The quantities of interest, or None if the problem has none.
        space: What turns arrays of nodal values into Firedrake functions, or None.
        varies: Shape (n_local,). It is False where the variance is only round-off.
        mixing: The right factor, of shape (r, n_ψ), or None at full rank. Its rows are orthonormal
            and the first picks the constant, so means, variances and norms do not need it.
    """

    basis: Basis
    columns: Array
    prescribed: Array
    outputs: Outputs | None = None
    space: Space | None = None
    varies: Array | None = None
    mixing: Array | None = None

    def in_modes(self, rows: Array) -> Array:
        """Convert linear combinations of the rows of `columns` to coefficients in the basis.

        Args:
            rows: Shape (n, r) for a low-rank expansion, and otherwise (n, n_ψ).

        Returns:
            Shape (n, n_ψ).
        """
        return rows if self.mixing is None else np.asarray(rows @ self.mixing)

    @property
    def coefficients(self) -> Array:
        """The coefficients U at this rank's free nodes, of shape (n_local, n_ψ).

        A low-rank expansion multiplies its factors out at each access.
        """
        return self.in_modes(self.columns)

    def multipliers(self, points: Array) -> Array:
        """Return the M with ũ(ξ_k) = `columns`·M[:, k], which is ψ(ξ_k) or `mixing`·ψ(ξ_k).

        Args:
            points: Samples ξ_k in the standard coordinates, of shape (n, n_ξ).

        Returns:
            Shape (n_ψ, n), or (r, n) for a low-rank expansion.
        """
        psi = self.basis(points).T
        return psi if self.mixing is None else np.asarray(self.mixing @ psi)

    def at_samples(self, points: Array) -> Array:
        """Evaluate ũ at this rank's free nodes, for samples in the standard coordinates.

        Args:
            points: Shape (n, n_ξ).

        Returns:
            Shape (n_local, n).
        """
        return np.asarray(self.columns @ self.multipliers(points))

    def _field(self, free: Array, prescribed: Array, name: str) -> Any:
        return free if self.space is None else self.space.to_field(free, prescribed, name)

    def mean_and_variance(self) -> tuple[Array, Array]:
        """Return the mean and the variance at the free nodes, as arrays of shape (n_local,)."""
        return self.columns[:, 0].copy(), variance(self.columns)

    def _sobol(self, columns: Array, varies: Array | None, *, total: bool) -> Array:
        counted = (sobol.involved if total else sobol.alone)(self.basis.indices)
        if self.mixing is None:
            return sobol.of_variance(np.square(columns) @ counted, columns, varies)
        # A triangle with the same Gram matrix stands in for a variable's many modes.
        roots = (columns @ triangle(self.mixing.T[modes]).T for modes in counted.T)
        parts = np.column_stack([np.einsum("ij,ij->i", root, root) for root in roots])
        return sobol.of_variance(parts, columns, varies)

    def sobol_indices(self, total: bool = False) -> Array:
        """Return the Sobol indices of `sobol` as an array, at this rank's free nodes.

        Args:
            total: Whether to give total indices, instead of first-order ones.

        Returns:
            Shape (n_local, n_ξ).
        """
        return self._sobol(self.columns, self.varies, total=total)

    @property
    def mean(self) -> Any:
        """The field E[ũ] = ū_0."""
        return self._field(self.columns[:, 0].copy(), self.prescribed[:, 0], "mean")

    @property
    def variance(self) -> Any:
        """The field Var[ũ] = Σ_{i>0} ū_i², node by node."""
        return self._field(variance(self.columns), variance(self.prescribed), "variance")

    @property
    def std(self) -> Any:
        """The field of the standard deviation √Var[ũ], node by node."""
        free, prescribed = (np.sqrt(variance(c)) for c in (self.columns, self.prescribed))
        return self._field(free, prescribed, "std")

    def sobol(self, total: bool = False) -> list[Any]:
        """Return the Sobol indices S_m = Σ ū_i² / Var[ũ] of each variable m, node by node.

        Args:
            total: If True, the sum is over all the modes that depend on variable m. Otherwise it is
                over those that depend on it alone, which gives the first-order index.

        Returns:
            A list of n_ξ fields. They are zero where the solution does not vary.
        """
        free, prescribed = (
            self.sobol_indices(total),
            self._sobol(self.prescribed, None, total=total),
        )
        return [
            self._field(free[:, m], prescribed[:, m], f"sobol_{name}")
            for m, name in enumerate(self.basis.variables.names)
        ]

    def __call__(self, values: Any) -> Any:
        """Evaluate ũ at one value of each variable.

        Args:
            values: The n_ξ values in the variables' order, or a dict of them by name or by
                constant. A value outside its law's range gets an `AccuracyWarning`.

        Returns:
            The field ũ(ξ).
        """
        points = points_at(self.basis.variables, values, single=True)
        multipliers = self.multipliers(points)[:, 0]
        return self._field(self.columns @ multipliers, self.prescribed @ multipliers, "solution")

    def __repr__(self) -> str:
        basis, rank = self.basis, "" if self.mixing is None else f", rank {len(self.mixing) - 1}"
        names = ", ".join([*basis.variables.names[:8], *["…"] * (len(basis.variables) > 8)])
        head = f"expansion in {names}: {len(basis)} modes of degree up to {basis.degree}{rank}"
        return "\n  ".join([head, *(self.outputs.lines() if self.outputs else ())])
