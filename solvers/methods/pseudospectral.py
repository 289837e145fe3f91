"""LSPG(2), which is pseudo-spectral projection (the paper, sections 2.3 and 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.methods.base import SampleMethod

if TYPE_CHECKING:
    from slspg.solvers.points.reference import Reference


class Pseudospectral(SampleMethod):
    """M = A⁻¹. T₁ is the identity, so the modes decouple: U = T₂ = E[uψᵀ]."""

    label = "LSPG(2), pseudo-spectral"
    measure = "eta_e"

    def fit(self, solution: Reference, basis: Basis) -> Array:
        return solution.project(basis)
