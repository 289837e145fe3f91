"""Solves a parameterized system A(ξ)u = b(ξ) for the expansion ũ = Uψ(ξ) that minimises an error.

A `model` is the problem, which may be nonlinear or transient, and `points` solves it at samples.
One of the `methods` picks the error to minimise, which gives the `equations` that `algebra` solves,
perhaps on a subspace of `lowrank`. `estimates` judge the result, and `study` has the loop over it
all. What comes out is a `surrogate`:

    shared = Study(system, Settings(errors="all"))
    (run,) = study(shared, "residual", index_set(system.variables, 4))
    print(run.errors["eta_r"], run.expansion.outputs.std)

"The paper" is Lee, Carlberg and Elman, Stochastic Least-squares Petrov–Galerkin Method for
Parameterized Linear Systems. docs/architecture.md maps it to the code, and lists all the packages.
"""
