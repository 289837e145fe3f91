"""From weak forms that hold ξ to the terms of A(ξ), b(ξ) and F(ξ).

Each integrand is split into coefficients c(x, ξ) times parts r(u, v) that are free of ξ, and each
coefficient is separated:

    c(x, ξ) = Σ θ(ξ)·f(x)·m(x, ξ).

The code calls θ the `factor`, f `deterministic` and m `mixed`. Where m = 1, the result is a `Term`:
θ(ξ) times the fixed matrix or vector ∫ f·r. Otherwise it is a `FieldTerm`, whose integral ∫ f·m·r
is a linear function of the values of m, which the solvers supply.

`discretisation` is the entry point. It makes the system from:

- `integrals`: the terms of a form, as above;
- `dirichlet`: the terms of the values at prescribed nodes;
- `snapshots`: the system at one ξ with nothing split, against which the terms are checked.

Those use:

- `terms`: sums and linear images of terms;
- `kernels`: compiled forms, and the one sparsity pattern of all matrices;
- `quadrature`: the rule that Firedrake takes for each integral;
- `places`: formulas evaluated at quadrature points or nodes;
- `by_point`: the share of each quadrature point in a matrix or a load;
- `numbering`: from Firedrake's degrees of freedom (dofs) to free and prescribed nodes.

`outputs` adds F(ξ) to a system, and `points` has values at places. `periodic` and `null_space` take
nodes out of the unknowns, and put them back for users. `bases` reads a user's `VectorSpaceBasis`,
`near_null` describes a space to multigrid, and `pictures` shows one in result files.

A *point* alone is a value of ξ, and a *place* is a value of x. A `key`, such as "pde.source", names
the user's input in error messages.
"""
