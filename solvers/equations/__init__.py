"""The equations T₁ū = T₂ of a method, and `newton` and `march`, which stand above any equations.

`base` has the interface: `Expectations` take the E[·] in T₁ = E[ψψᵀ ⊗ ·] and T₂ = E[ψ ⊗ ·], and
give the `Equations` on a basis. Their kinds are:

- `separated`: for A = Σ θ_l·A_l, the moments of the θ_l come from one "quadrature" rule, or from
  "products" of one-dimensional tables. Their equations are in `kronecker`.
- "exponential": exact moments of exp(g(x)·ξ), at each quadrature point.
- "sampled": weighted sums over samples, with the user's M from `sampled_weighting`.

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
