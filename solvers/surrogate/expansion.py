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

    def multipliers(self, points: Array) -> Array:
        """What multiplies the `columns`, with a column for each point."""
        psi = self.basis(points).T
        return psi if self.mixing is None else np.asarray(self.mixing @ psi)

    def at_points(self, points: Array) -> Array:
        """ũ at the free nodes, with a column for each row of standard coordinates."""
        return np.asarray(self.columns @ self.multipliers(points))

    def _field(self, free: Array, prescribed: Array, name: str) -> Any:
        return free if self.space is None else self.space.to_field(free, prescribed, name)

    def mean_and_variance(self) -> tuple[Array, Array]:
        """Plain arrays, at the free nodes."""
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
        """A plain array with a column for each variable, at the free nodes."""
        return self._sobol(self.columns, self.varies, total=total)

    @property
    def mean(self) -> Any:
        return self._field(self.columns[:, 0].copy(), self.prescribed[:, 0], "mean")

    @property
    def variance(self) -> Any:
        return self._field(variance(self.columns), variance(self.prescribed), "variance")

    @property
    def std(self) -> Any:
        free, prescribed = (np.sqrt(variance(c)) for c in (self.columns, self.prescribed))
        return self._field(free, prescribed, "std")

    def sobol(self, total: bool = False) -> list[Any]:
        """A field of first-order or total Sobol indices for each variable."""
        free, prescribed = (
            self.sobol_indices(total),
            self._sobol(self.prescribed, None, total=total),
        )
        return [
            self._field(free[:, m], prescribed[:, m], f"sobol_{name}")
            for m, name in enumerate(self.basis.variables.names)
        ]

    def __call__(self, values: Any) -> Any:
        """The field ũ at one value of each variable, given in their order or by their names."""
        points = points_at(self.basis.variables, values, single=True)
        multipliers = self.multipliers(points)[:, 0]
        return self._field(self.columns @ multipliers, self.prescribed @ multipliers, "solution")

    def __repr__(self) -> str:
        basis, rank = self.basis, "" if self.mixing is None else f", rank {len(self.mixing) - 1}"
        names = ", ".join([*basis.variables.names[:8], *["…"] * (len(basis.variables) > 8)])
        head = f"expansion in {names}: {len(basis)} modes of degree up to {basis.degree}{rank}"
        return "\n  ".join([head, *(self.outputs.lines() if self.outputs else ())])
