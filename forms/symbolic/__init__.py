"""Takes the random variables out of UFL expressions. Nothing is assembled here.

In a form, each variable is a Firedrake `Constant`. For the solvers, a function of ξ is a `Formula`,
a tree that they can analyse.

- `symbols` owns those constants, and translates scalar coefficients between UFL and formulas.
- `splitting` writes an integrand as Σ_k c_k(x, ξ)·r_k(u, v), with formulas c_k and with r_k free
  of ξ. For example, exp(ξx)·∇u·∇v + ξ·u·v gives {exp(ξx): ∇u·∇v, ξ: u·v}.

`slspg.solvers.chaos.formulas.separation` then parts x from ξ inside each c_k, as far as it can.
"""
