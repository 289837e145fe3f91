"""The second choice: how the expectations in T₁ = E[ψψᵀ ⊗ ·] and T₂ = E[ψ ⊗ ·] are taken.

`base` has the interface, `Expectations`, and the `Equations` that it gives on a basis. The kinds:

- `separated`: for A = Σ θ_l·A_l, the moments of the θ_l come from one "quadrature" rule, or from
  "products" of one-dimensional tables. Their equations are in `kronecker`.
- "exponential": exact moments of exp(g(x)·ξ), at each quadrature point.
- "sampled": weighted sums over points, with the user's M from `sampled_weighting`.

`weighting` folds a user's M into a separated A and b, and `row_terms` lays out an exponential A.
"""

from typing import TYPE_CHECKING

from slspg.solvers.runtime.registry import Registry

if TYPE_CHECKING:
    from slspg.solvers.equations.base import Expectations

EXPECTATIONS: "Registry[Expectations]" = Registry(
    "solve.expectations",
    __name__,
    quadrature="separated.QuadratureExpectations",
    products="separated.ProductExpectations",
    exponential="exponential.ExponentialExpectations",
    sampled="sampled.SampledExpectations",
)
