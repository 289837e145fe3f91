"""LSPG(2), which is pseudo-spectral projection (the paper, sections 2.3 and 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.solution import Solution

if TYPE_CHECKING:
    from slspg.solvers.algebra.base import Monitor


class Pseudospectral(Method):
    """M = A⁻¹. T₁ is the identity, so the modes decouple: U = T₂ = E[uψᵀ]."""

    label = "LSPG(2), pseudo-spectral"
    measure = "eta_e"

    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        reference = self.problem.reference()
        return Solution(reference.project(basis), quadrature_error=reference.error)

    def estimate(self, coefficients: Array, basis: Basis, margin: Margin) -> tuple[float, Array]:
        """The method's η itself, and the squares of the modes of u that the basis lacks."""
        reference = self.problem.reference()
        errors, _ = reference.errors(lambda points: coefficients @ basis(points).T, definite=False)
        return errors.get(self.measure, 0.0), self.squared_norms(reference.project(margin))

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        exact = self.problem.reference().project(modes)
        return np.asarray(exact - modes.adopt(coefficients, basis))

    def squared_norms(self, columns: Array) -> Array:
        """‖M·A·v‖² for each column v."""
        return self.problem.column_products(columns, columns)
