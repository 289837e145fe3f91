"""Solves a parameterized system A(ξ)u = b(ξ) for the expansion ũ = Uψ(ξ) that minimises an error.

A run is three independent choices, each with a package, an interface in its `base` and a registry:

- `methods`: which error is minimised, that is, the weighting M;
- `expectations`: how E[·] of A and b is taken, which gives the equations T₁ū = T₂;
- `algebra`: how those equations are solved.

`study` picks the route and drives the runs. It takes a `system.ParameterizedSystem` with
`settings.Settings`, and gives an `expansion.Expansion`:

    study = Study(system, Settings(errors="all"))
    run = study.solve("residual", index_set(system.variables, 4))
    print(run.errors["eta_r"], run.expansion.outputs.std)

"The paper" is Lee, Carlberg and Elman, Stochastic Least-squares Petrov–Galerkin Method for
Parameterized Linear Systems. docs/architecture.md maps it to the code, and lists all the packages.
"""
