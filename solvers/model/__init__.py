"""The problem M·∂u/∂t + A(ξ)·u + N(u; ξ) = b(ξ), as the solvers see it.

A maker states it as a `system`: Firedrake's forms do so in `slspg.forms`, and `from_matrices` and
`from_function` here. `assembled` keeps its terms once they are assembled, and `model` has the
interface on top of that:

- `batch`: residuals, Jacobians and outputs at many samples, from `matrices` and `field_maps`;
- `separation`: the form A = Σ θ_l(ξ)·A_l, and `stage_terms`: that form for a stage in time;
- `adjoint` and `projection`: the systems of other models.

`positivity` finds the tails of the laws in which the problem makes no sense.
"""
