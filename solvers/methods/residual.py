"""LSPG(AᵀA), which minimises the residual (the paper, section 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.linalg.dense import ratio
from slspg.solvers.methods.base import CoupledMethod

if TYPE_CHECKING:
    from slspg.solvers.equations.base import Equations, Expectations


class Residual(CoupledMethod):
    """M = I, so T₁ = E[ψψᵀ ⊗ AᵀA] and T₂ = E[ψ ⊗ Aᵀb]."""

    label = "LSPG(AᵀA)"
    measure = "eta_r"
    highest_moment = 2
    block_fill = 8
    advice = (
        "If A is ill-conditioned, a small residual allows a large error: 'galerkin' and "
        "'pseudospectral' do not suffer from that"
    )

    def expectations(self) -> Expectations:
        return self.problem.least_squares(weighted=self.needs_weighting)

    def equations(self, expectations: Expectations, basis: Basis) -> Equations:
        return expectations.least_squares_equations(basis)

    def estimate(self, coefficients: Array, basis: Basis, margin: Margin) -> tuple[float, Array]:
        """Return the method's η itself, and the squared coefficients of the residual."""
        expectations = self.expectations()
        residual = expectations.residual_modes(coefficients, basis, margin)
        eta = ratio(*expectations.residual_squares(coefficients, basis).sum(axis=1))
        return eta or 0.0, self.problem.column_products(residual, residual)
