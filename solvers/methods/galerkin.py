"""LSPG(A), which is the stochastic Galerkin method (the paper, sections 2.2 and 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.linalg.dense import ratio, spd_inverse
from slspg.solvers.methods.base import CoupledMethod
from slspg.solvers.settings import EXACT_RTOL

if TYPE_CHECKING:
    from slspg.solvers.equations.base import Equations, Expectations


class Galerkin(CoupledMethod):
    """M = C⁻¹, where A = CCᵀ. Then AᵀMᵀMA = A, so T₁ = E[ψψᵀ ⊗ A] and T₂ = E[ψ ⊗ b].

    If A is not symmetric positive definite, the same equations are solved, but minimise nothing.
    """

    label = "LSPG(A), stochastic Galerkin"
    measure = "eta_A"
    block_fill = 1

    def equations(self, expectations: Expectations, basis: Basis) -> Equations:
        return expectations.galerkin_equations(basis)

    def estimate(self, coefficients: Array, basis: Basis, margin: Margin) -> tuple[float, Array]:
        """Estimate the error's energy, with A(ξ) taken as s(ξ)·A₀, or without one its ℓ² norm."""
        problem, expectations = self.problem, self.problem.expectations()
        residual = expectations.residual_modes(coefficients, basis, margin)
        if not problem.is_definite():
            error = expectations.mean_solver(EXACT_RTOL).solve(residual)
            indicators = problem.column_products(error, error)
            missed = float(indicators @ margin.weights)
            whole = problem.column_products(coefficients, coefficients).sum() + missed
            return ratio(missed, whole) or 0.0, indicators

        error = expectations.mean_solver(None).solve(residual)
        indicators = np.abs(problem.column_products(residual, error))
        missed = float(indicators @ margin.weights)
        if (scales := expectations.scale_moments(basis.followed_by(margin))) is not None:
            outside = slice(len(basis), None)
            inverse = spd_inverse(scales)[outside, outside]
            missed = abs(float(problem.column_products(residual @ inverse, error) @ margin.weights))
            indicators /= np.diag(scales)[outside]
        return ratio(missed, problem.energy(coefficients, basis) + missed) or 0.0, indicators
