"""From weak forms that hold ξ to the terms of A(ξ), b(ξ) and F(ξ).

Each integrand is split into coefficients c(x, ξ) times parts r(u, v) that are free of ξ, and each
coefficient is separated:

    c(x, ξ) = Σ θ(ξ)·f(x)·m(x, ξ).

The code calls θ the `factor`, f `deterministic` and the non-separable m `mixed`. Where m = 1, the
result is a `Term`: θ(ξ) times the fixed matrix or vector ∫ f·r. Otherwise it is a `FieldTerm`,
whose integral ∫ f·m·r is a linear function of the values of m, which the solvers supply.

`discretisation` is the entry point. It makes the system from:

    state           the solution inside forms, and the linear and nonlinear parts of a residual
    integrals       the terms of a form, as above
    dirichlet       the terms of the values at prescribed nodes
    batched         the nonlinear part and its Jacobian, at many samples at once
    snapshots       the system at one sample with nothing split, against which terms are checked

Those use:

    terms           sums and linear images of terms
    kernels         compiled forms, and the one sparsity pattern of all matrices
    quadrature      the rule that Firedrake takes for each integral
    spatial_points  formulas evaluated at quadrature points or nodes
    by_point        the contribution of each quadrature point to a matrix or a load

Afterwards `outputs` adds F(ξ) to the system, and `null_space` takes a null space out of it.

A *sample* is a value of ξ, which arguments named `point` hold in the standard coordinates. A
*spatial point* or *quadrature point* is a value of x. A `key`, such as "pde.source", names the
user's input in error messages.
"""
