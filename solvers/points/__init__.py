"""Deterministic solves at samples ξ, and the expectations of the exact solution u(ξ).

The `evaluator` solves any model: a `linear` one at once, and a nonlinear one by `newton`'s method,
which in a `steady` problem starts from known solutions. `termwise` spares solves where samples of a
separated problem differ only in scalar factors. `stated` solves on the user's own forms, and
`given` at the user's own samples.

A `reference` takes expectations of u: by `quadrature` in a few variables (over a `chebyshev`
interpolant in one), on a `sparse` grid, or by `regression` at the samples of a rule.
"""
